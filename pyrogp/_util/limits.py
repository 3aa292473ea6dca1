"""How much more memory this process may take, under the limits of its machine, its container and itself."""

import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_ASSUMED_MEMORY = 64 * 2**30  # Where the system will not say; generous, so as to refuse little.


class Room(NamedTuple):
    """The bytes that are ``free`` under a ``limit``, and whose limit it is."""

    free: int
    limit: int
    owner: str


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


@functools.cache
def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return _ASSUMED_MEMORY


def container_limit(root: Path = Path("/")) -> int | None:
    """The least limit of this process's control group and those above it, as Docker or Slurm sets it."""
    mount = root / "sys/fs/cgroup"
    files = [mount / "memory.max", mount / "memory/memory.limit_in_bytes"]
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # Version 2 has a single hierarchy.
                files.append(mount / folder / "memory.max")
            elif "memory" in controllers.split(","):
                files.append(mount / "memory" / folder / "memory.limit_in_bytes")
    texts = (_read(file).strip() for file in files)
    return min((int(text) for text in texts if text.isdigit()), default=None)


def _in_use() -> dict[str, int]:
    """This process's bytes of each kind, under Linux's names. Other systems give none."""
    lines = (line.split() for line in _read(Path("/proc/self/status")).splitlines())
    return {words[0].rstrip(":"): 1024 * int(words[1]) for words in lines if words[-1:] == ["kB"]}


def _limits() -> Iterator[tuple[int | None, str, str]]:
    """Each limit, the kind of memory that counts against it, and whose it is."""
    yield _physical_memory(), "RssAnon", "this machine"
    yield container_limit(), "RssAnon", "this container"
    if sys.platform != "win32":
        import resource

        for name, kind, flag in (
            (resource.RLIMIT_AS, "VmSize", "-v"),
            (resource.RLIMIT_DATA, "VmData", "-d"),
        ):
            limit, _ = resource.getrlimit(name)
            yield None if limit == resource.RLIM_INFINITY else limit, kind, f"this process (ulimit {flag})"


def find_room() -> Room:
    """The room under the tightest limit. Other processes are not counted, since they come and go."""
    used = _in_use()
    return min(
        Room(max(limit - used.get(kind, 0), 0), limit, owner)
        for limit, kind, owner in _limits()
        if limit is not None
    )
