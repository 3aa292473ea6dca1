"""Replacing a file atomically, with its permissions, and clearing up after writers that were killed."""

import contextlib
import glob
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_TOKEN_BYTES = 4


def _lock(descriptor: int, wait: bool) -> None:
    """Mark a file as in use until it is closed or its process dies. Windows does so for any open file."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_SH | fcntl.LOCK_NB)


def _remove_abandoned(target: Path) -> None:
    """Remove the partial files of this target that no living writer holds."""
    token = "[0-9a-f]" * 2 * _TOKEN_BYTES
    for partial in target.parent.glob(f".{glob.escape(target.name)}.{token}.partial"):
        with contextlib.suppress(OSError), open(partial, "rb") as file:
            _lock(file.fileno(), wait=False)
            if sys.platform == "win32":
                file.close()
            partial.unlink()


def _create_partial(target: Path) -> tuple[Path, int]:
    """A new, locked file beside the target, and its descriptor. It is private if it is to replace one."""
    mode = 0o600 if target.exists() else 0o666
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    while True:
        partial = target.with_name(f".{target.name}.{secrets.token_hex(_TOKEN_BYTES)}.partial")
        descriptor = os.open(partial, flags, mode)
        with contextlib.suppress(OSError):  # Some file systems have no locks. Nothing is removed there.
            _lock(descriptor, wait=True)
        if partial.exists():  # Another writer may have removed it before it was locked.
            return partial, descriptor
        os.close(descriptor)


def _copy_permissions(target: Path, partial: Path) -> None:
    """Give a file the target's mode, access list, group and owner, as far as this user may."""
    old = target.stat()
    if sys.platform != "win32":
        for owner in (-1, old.st_uid):
            with contextlib.suppress(OSError):
                os.chown(partial, owner, old.st_gid)
    shutil.copystat(target, partial)
    if partial.stat().st_gid != old.st_gid:  # Another group must not gain the old one's rights.
        partial.chmod(old.st_mode & 0o707)


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[BinaryIO]:
    """A file to write, which takes the target's place once it is whole."""
    _remove_abandoned(target)
    partial, descriptor = _create_partial(target)
    try:
        with open(descriptor, "wb") as file:
            with contextlib.suppress(OSError):  # There is no old file, or the file system has no permissions.
                _copy_permissions(target, partial)
            yield file
            file.flush()
            os.fsync(descriptor)
            if sys.platform == "win32":  # It cannot rename an open file.
                file.close()
            os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
