"""A number that stands for a call's arguments, from which its random stream is seeded."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping

import numpy as np
from torch import Tensor

_DEEPEST = 6  # Objects may refer to one another in circles.


def _contents(value: object, depth: int) -> Iterator[bytes]:
    """The bytes of the arrays, numbers and strings within a value, by way of its public attributes."""
    if isinstance(value, Tensor):
        value = value.to_dense().numpy(force=True)
    if isinstance(value, str | int | float):
        yield repr(value).encode()
    elif hasattr(value, "__array__"):
        array = np.asarray(value)
        yield " ".join(map(str, array.flat)).encode() if array.dtype.kind == "O" else array.tobytes()
    elif depth < _DEEPEST:
        for part in _parts(value):
            yield from _contents(part, depth + 1)


def _parts(value: object) -> list[object]:
    if isinstance(value, Mapping):
        return [value[key] for key in sorted(value, key=str)]
    if isinstance(value, list | tuple | range):
        return list(value)
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    attributes = getattr(value, "__dict__", {})
    return [attributes[name] for name in sorted(attributes) if not name.startswith("_")]


def stream_for(*values: object) -> int:
    """A hash of the data within some values, which is the same in every process."""
    digest = hashlib.blake2b(digest_size=8)
    for content in _contents(values, 0):
        digest.update(content)
    return int.from_bytes(digest.digest())
