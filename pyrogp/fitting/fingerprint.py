"""What tells one model and its data from another, so that a checkpoint resumes only its own run.

Data are compared by a hash. The model is compared by its log densities at one stored point, to a tolerance,
so that a run can move to another machine.
"""

import hashlib
import warnings
from typing import TypedDict

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine import Trace
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from pyrogp._program.arguments import leaves
from pyrogp._program.sites import Model, Params, is_derived, value_of
from pyrogp._program.strategies import init_near_center
from pyrogp._util.isolation import isolated
from pyrogp.reparam.auto import whitened

_DOUBLE_TOLERANCE = 1e-9
_SINGLE_TOLERANCE = 1e-5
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


def _digest(value: object) -> tuple[str, list[float]]:
    """A hash, and apart from it the arrays of one number. Other objects are left to the densities."""
    digest = hashlib.blake2b(digest_size=16)
    numbers = []
    for leaf in leaves(value):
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


def difference(then: Fingerprint, now: Fingerprint) -> str | None:
    """Whose the earlier fingerprint is, in words, or None if it is this model's."""
    if then["shapes"] != now["shapes"] or then["densities"].keys() != now["densities"].keys():
        return f"another model or other data: its sites are {then['shapes']}, and this one's {now['shapes']}"
    tolerance = _SINGLE_TOLERANCE if now["single"] else _DOUBLE_TOLERANCE
    if not _has_same_data(then, now, tolerance):
        return "other data, or other arguments to the model"
    for name, density in now["densities"].items():
        if not np.isclose(density, then["densities"][name], tolerance, tolerance, equal_nan=True):
            return f"another model or other data: the site {name!r} differs"
    return None
