"""What tells one model and its data from another, so that a checkpoint resumes only its own run.

Data are compared by a hash. The model is compared by its log densities at one stored point, to a tolerance,
so that a run can move to another machine.
"""

import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Iterator, Mapping
from typing import TypedDict

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine import Trace
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from pyrogp._engine.density import is_derived
from pyrogp._engine.isolation import isolated
from pyrogp._engine.observations import BoundModel
from pyrogp._engine.start import init_near_center
from pyrogp._engine.supports import Model, Params, value_of
from pyrogp.geometry import NeighborGraph
from pyrogp.reparam.auto import whitened

_DOUBLE_TOLERANCE = 1e-9
_SINGLE_TOLERANCE = 1e-5
_EARLY_TOLERANCE = 1e-7
_NEAR_ZERO = 1e-12


class Fingerprint(TypedDict):
    """A model and its data, as a checkpoint holds them.

    Attributes:
        point: Values of the latent sites, with fields whitened.
        shapes: Their shapes.
        data: A hash of the arguments and observations.
        numbers: The arrays of one number among those, which may have been computed and so rounded.
        densities: Each site's log density at the point; for a deterministic site, its sum.
        single: Whether any site is in float32.
    """

    point: Params
    shapes: dict[str, list[int]]
    data: str
    numbers: Tensor
    densities: dict[str, float]
    single: bool


def _parts(value: object) -> list[object] | None:
    """What a container among a model's arguments holds, or None if it is no container."""
    if isinstance(value, functools.partial):
        inner = [value.func] if isinstance(value.func, BoundModel) else []
        return [*inner, *value.args, value.keywords]
    if isinstance(value, NeighborGraph):
        return [value.points, value.index]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    if isinstance(value, Mapping):
        return [value[key] for key in sorted(value, key=str)]
    if hasattr(value, "columns"):
        return [value[column] for column in sorted(value.columns, key=str)]  # type: ignore[index]
    if isinstance(value, list | tuple):
        return list(value)
    return None


def _leaves(value: object) -> Iterator[np.ndarray | str | float]:
    """The arrays, numbers and strings among a model's arguments. Other objects are left to the densities."""
    parts = _parts(value)
    if parts is not None:
        for part in parts:
            yield from _leaves(part)
    elif isinstance(value, str | int | float):
        yield value
    elif isinstance(value, Tensor):
        if not value.requires_grad:
            yield value.numpy(force=True) if value.layout == torch.strided else _stored_entries(value)
    elif hasattr(value, "__array__"):
        yield np.asarray(value)


def _stored_entries(sparse: Tensor) -> np.ndarray:
    entries = sparse.to_sparse_coo().coalesce()
    return np.append(entries.indices().numpy(force=True), entries.values().numpy(force=True))


def _digest(value: object) -> tuple[str, list[float]]:
    """A hash, and apart from it the arrays of one number."""
    digest = hashlib.blake2b(digest_size=16)
    numbers = []
    for leaf in _leaves(value):
        array = np.asarray(leaf)
        if array.dtype.kind not in "biuf":
            digest.update(" ".join(map(str, array.flat)).encode())
        elif array.size == 1 and isinstance(leaf, np.ndarray):
            numbers.append(float(array.item()))
        else:
            digest.update(np.ascontiguousarray(array, np.float64).data)
    return digest.hexdigest(), numbers


def _repeatable_trace(model: Model) -> Trace:
    """A run that is the same every time, minibatches included."""
    with isolated(0), torch.no_grad():
        return prune_subsample_sites(poutine.trace(model).get_trace())


def _shapes(point: Params) -> dict[str, list[int]]:
    return {name: list(value.shape) for name, value in point.items()}


def take_fingerprint(model: Model, arguments: object, earlier: Params | None) -> Fingerprint:
    """A model's fingerprint, at the point of an ``earlier`` one if that has this model's sites."""
    with isolated(0), warnings.catch_warnings(action="ignore"):
        model = whitened(model)
        trace = _repeatable_trace(InitMessenger(init_near_center)(model))
        point = {name: value_of(site) for name, site in trace.iter_stochastic_nodes()}
        if earlier is not None and _shapes(earlier) == _shapes(point):
            point = {name: earlier[name].to(value) for name, value in point.items()}
        trace = _repeatable_trace(poutine.condition(model, point))
        with pyro.validation_enabled(False), torch.no_grad():
            trace.compute_log_prob()
    sites = {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
    observed = [site["value"] for name, site in sites.items() if name not in point and not is_derived(site)]
    data, numbers = _digest([arguments, observed])
    densities = {
        name: float(value_of(site).sum() if is_derived(site) else site["log_prob_sum"])
        for name, site in sites.items()
    }
    return {
        "point": point,
        "shapes": _shapes(point),
        "data": data,
        "numbers": torch.tensor(numbers, dtype=torch.float64, device="cpu"),
        "densities": densities,
        "single": any(value_of(site).dtype == torch.float32 for site in sites.values()),
    }


def _has_same_data(then: Fingerprint, now: Fingerprint, tolerance: float) -> bool:
    if then["data"] != now["data"] or len(then["numbers"]) != len(now["numbers"]):
        return False
    return torch.allclose(then["numbers"], now["numbers"], tolerance, _NEAR_ZERO, equal_nan=True)


def difference(then: Fingerprint, now: Fingerprint, compare_data: bool = True) -> str | None:
    """Whose the earlier fingerprint is, in words, or None if it is this model's."""
    if then["shapes"] != now["shapes"] or then["densities"].keys() != now["densities"].keys():
        return f"another model or other data: its sites are {then['shapes']}, and this one's {now['shapes']}"
    tolerance = _SINGLE_TOLERANCE if now["single"] else _DOUBLE_TOLERANCE
    if not compare_data:  # The ready-made models of early checkpoints held one prior's scale in float32.
        tolerance = max(tolerance, _EARLY_TOLERANCE)
    if compare_data and not _has_same_data(then, now, tolerance):
        return "other data, or other arguments to the model"
    for name, density in now["densities"].items():
        if not np.isclose(density, then["densities"][name], tolerance, tolerance, equal_nan=True):
            return f"another model or other data: the site {name!r} differs"
    return None


def is_ready_made(model: object) -> bool:
    """Whether a model is the program of one of ``pyrogp.models``, under any partials and handlers."""
    if isinstance(model, functools.partial):
        is_handler = getattr(model.func, "__module__", "").startswith("pyro.")  # Its model is an argument.
        return any(map(is_ready_made, model.args)) if is_handler else is_ready_made(model.func)
    return callable(model) and (getattr(model, "__module__", None) or "").startswith("pyrogp.models")
