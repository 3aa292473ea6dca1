"""A sampler's changing state as plain data, from which a freshly set-up sampler goes on exactly.

A class lists the attributes that change in ``_resumed``, and inherits its bases' lists. Those names are part
of the checkpoint format: renaming one needs a migration.
"""

import collections
import itertools
from collections.abc import Callable
from typing import cast

import numpy as np
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from pyrogp._hamiltonian.metric import Metric
from pyrogp._hamiltonian.tree import State
from pyrogp._tracing import History

#: Classes that are stored as the list of their fields, by the names that they have in a checkpoint.
_RECORDS: dict[str, Callable[..., object]] = {"Metric": Metric, "State": State, "History": History}


def _attributes(value: object) -> list[str]:
    if isinstance(value, DualAveraging):
        return list(vars(value))
    return [name for kind in type(value).__mro__ for name in vars(kind).get("_resumed", ())]


def capture(value: object) -> object:
    """A copy made of arrays and JSON values, in which a container is a pair of its kind and its content."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.random.Generator):
        return ["generator", value.bit_generator.state]
    if type(value) in _RECORDS.values():
        parts = value if isinstance(value, tuple) else vars(value).values()
        return [type(value).__name__, [capture(part) for part in parts]]
    if isinstance(value, dict):
        return ["dict", {name: capture(item) for name, item in value.items()}]
    if isinstance(value, list) and value and all(isinstance(item, np.ndarray) for item in value):
        return ["rows", np.stack(value)]
    if isinstance(value, list | tuple):
        return ["list", [capture(item) for item in value]]
    if isinstance(value, collections.deque):
        return ["deque", [value.maxlen, [capture(item) for item in value]]]
    return ["object", {name: capture(getattr(value, name)) for name in _attributes(value)}]


def restore(saved: object, current: object = None) -> object:
    """The value that was captured. An object is not built, but is ``current`` changed in place."""
    if isinstance(saved, Tensor | np.ndarray):
        return np.asarray(saved).copy()
    if not isinstance(saved, list):
        return saved
    kind, content = saved
    if kind == "generator":
        cast(np.random.Generator, current).bit_generator.state = content
        return current
    if kind == "object":
        for name in _attributes(current):
            setattr(current, name, restore(content[name], getattr(current, name)))
        return current
    if kind == "dict":
        return {name: restore(item) for name, item in content.items()}
    if kind == "rows":
        return list(np.asarray(content).copy())
    if kind == "deque":
        max_length, items = content
        return collections.deque(map(restore, items), max_length)
    if kind == "list":
        existing = current if isinstance(current, list | tuple) else ()
        return list(map(restore, content, itertools.chain(existing, itertools.repeat(None))))
    return _RECORDS[kind](*map(restore, content))
