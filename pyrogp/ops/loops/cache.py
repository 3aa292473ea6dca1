"""The compiled loops' cache on disk.

Numba's own is keyed by the file that defines a loop, although the machine code holds every helper and
constant that the loop uses. So an entry here begins with a digest of itself and of all the loops' sources.
One that is stale or damaged fails that check, and is compiled again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import secrets
from collections.abc import Callable
from pathlib import Path

import numba

_FOLDER = Path(__file__).parent
_CONSTANTS = _FOLDER.parent / "recipe.py"  # The one file outside this folder that is compiled in.
_DIGEST_SIZE = hashlib.sha256().digest_size


@functools.cache
def _sources_digest() -> bytes:
    digest = hashlib.sha256(numba.__version__.encode())
    for path in [*sorted(_FOLDER.rglob("*.py")), _CONSTANTS]:
        digest.update(path.read_bytes())
    return digest.digest()


def _seal(payload: bytes) -> bytes:
    return hashlib.sha256(_sources_digest() + payload).digest()


class _Entries:
    """One loop's machine code, in a file for each signature. It stands in for Numba's indexed files."""

    def __init__(self, folder: str, stem: str, dumps: Callable[[object], bytes]) -> None:
        self._folder = Path(folder)
        self._stem = stem
        self._dumps = dumps

    def _path(self, key: object) -> Path:
        return self._folder / f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc"

    def load(self, key: object) -> object:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        payload = content[_DIGEST_SIZE:]
        return pickle.loads(payload) if content[:_DIGEST_SIZE] == _seal(payload) else None

    def save(self, key: object, entry: object) -> None:
        payload = self._dumps(entry)
        partial = self._folder / f"{secrets.token_hex(8)}.partial"
        try:
            partial.write_bytes(_seal(payload) + payload)
            os.replace(partial, self._path(key))
        finally:
            partial.unlink(missing_ok=True)


def enable_cache(dispatcher: numba.core.dispatcher.Dispatcher) -> None:
    """Cache a loop. If no folder is writable, or this Numba has other internals, each process compiles it."""
    with contextlib.suppress(ImportError, AttributeError, RuntimeError, OSError):
        from numba.core.caching import FunctionCache
        from numba.core.serialize import dumps

        cache = FunctionCache(dispatcher.py_func)
        _sources_digest()  # Now, since an upgrade may replace the files under a running process.
        cache._cache_file = _Entries(cache.cache_path, cache._impl.filename_base, dumps)
        cache._guard_against_spurious_io_errors = functools.partial(contextlib.suppress, OSError)
        dispatcher._cache = cache
