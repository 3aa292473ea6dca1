"""The saved format: one ``.npz`` of plain arrays, with a JSON header that says how they fit together.

The entry ``header`` holds ``{"format": "pyrogp", "version", "written_by", "kind", "content"}``. ``content``
is a tree of JSON values in which ``{"array": key}`` stands for an entry and ``{"items": {...}}`` for a
mapping. Nothing is pickled, so loading runs no code.

Version 2 adds a fit's ``notes``, its model's ``names`` and ``rows``, and the kind "checkpoint". Version 3
adds a fit's ``conditional`` draws, its arguments' ``checksums`` and users' likelihoods, and holds a model's
data as a ``table`` with its ``schema``. Version 4 adds a fit's ``route``, and version 5 its ``params``.
A fit that has dropped its model may hold the ``element_names`` of its coefficients and effects.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

from pyrogp._util.files import replacing
from pyrogp._version import __version__

FORMAT_VERSION = 5
PathLike = str | os.PathLike[str]


def _encode(value: object, key: str, arrays: dict[str, np.ndarray]) -> object:
    """The JSON tree of a value, whose arrays are moved into ``arrays``."""
    if isinstance(value, torch.Tensor | np.ndarray):
        key = key if key not in arrays else f"{key}~{len(arrays)}"
        arrays[key] = value.numpy(force=True) if isinstance(value, torch.Tensor) else value
        return {"array": key}
    if isinstance(value, Mapping):
        return {"items": {name: _encode(item, f"{key}/{name}", arrays) for name, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_encode(item, f"{key}/{k}", arrays) for k, item in enumerate(value)]
    return value


def _decode(node: object, arrays: Mapping[str, np.ndarray]) -> object:
    if isinstance(node, dict) and "array" in node:
        return torch.from_numpy(arrays[node["array"]])
    if isinstance(node, dict):
        return {name: _decode(item, arrays) for name, item in node["items"].items()}
    return [_decode(item, arrays) for item in node] if isinstance(node, list) else node


def resolve(path: PathLike) -> Path:
    """Where a file is to be written."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    return target


def write(path: PathLike, kind: str, content: Mapping[str, object]) -> None:
    """Write atomically: whatever happens, ``path`` holds either its old contents or all of the new."""
    target = resolve(path)
    arrays: dict[str, np.ndarray] = {}
    header = {"format": "pyrogp", "version": FORMAT_VERSION, "written_by": __version__, "kind": kind}
    text = json.dumps(header | {"content": _encode(content, kind, arrays)})
    with replacing(target) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)  # type: ignore[arg-type]


def read(path: PathLike) -> tuple[str, dict]:
    """The kind and the content of a saved file."""
    with open(Path(path).expanduser(), "rb") as file:
        try:
            arrays = np.lib.npyio.NpzFile(file, allow_pickle=False)
            header = json.loads(arrays["header"].tobytes()) if "header" in arrays else None
            if not isinstance(header, dict) or header.get("format") != "pyrogp":
                problem = "was not saved by pyrogp"
            elif header["version"] > FORMAT_VERSION:
                problem = (
                    f"has format version {header['version']}, from pyrogp {header['written_by']}, and this "
                    f"release reads up to version {FORMAT_VERSION}. Upgrade pyrogp"
                )
            else:
                content = _decode(header["content"], arrays)
                assert isinstance(content, dict)
                return header["kind"], content
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, OSError) as error:
            problem = f"is truncated, damaged or not a pyrogp file ({error})"
    raise ValueError(f"{path} {problem}.")
