"""Measuring what the rest of a model says about each of its fields."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyrogp._engine.density import Params
from pyrogp._engine.start import Start
from pyrogp.distributions import GaussianField
from pyrogp.distributions.transport import Surrogate
from pyrogp.reparam.base import FieldReparam


def field_at(site: Mapping[str, Any]) -> GaussianField | None:
    """The field of a latent site."""
    if site["type"] != "sample" or site["is_observed"]:
        return None
    fn = site["fn"]
    while isinstance(fn, torch.distributions.Independent):
        fn = fn.base_dist
    return fn if isinstance(fn, GaussianField) else None


def is_tempered(site: Mapping[str, Any]) -> bool:
    """Whether a site's density is masked, or scaled by more than its plates' subsampling."""
    frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
    subsampling = math.prod((frame.full_size or frame.size) / frame.size for frame in frames)
    scale = torch.as_tensor(site["scale"], dtype=torch.float64)
    return (site["mask"] is not None and site["mask"] is not True) or bool(
        ((scale / subsampling - 1).abs() > 1e-6).any()
    )


class Probe(Messenger):
    """Notes each field and its value, and nudges the value that the rest of the model sees."""

    def __init__(self) -> None:
        super().__init__()
        self.nudges: Params = {}
        self.fields: dict[str, GaussianField] = {}
        self.values: Params = {}

    def _pyro_sample(self, msg: Any) -> None:
        if (field := field_at(msg)) is not None:
            self.fields[msg["name"]] = field

    def _pyro_post_sample(self, msg: Any) -> None:
        if (name := msg["name"]) in self.fields:
            self.values[name] = msg["value"].detach()
            msg["value"] = msg["value"] + self.nudges[name] if name in self.nudges else msg["value"]

    def wrap(self, model: Callable[[], Any], config: Mapping[str, FieldReparam]) -> Callable[[], Any]:
        return poutine.reparam(self(model), dict(config))


class Reading(NamedTuple):
    """Averages over some draws, for one field: its value, and the slope and curvature of everything
    downstream.
    """

    center: Tensor
    slope: Tensor
    curvature: Tensor


def _slopes(start: Start, probe: Probe, point: Params, nudges: Params) -> Params:
    probe.nudges = {name: nudge.clone().requires_grad_() for name, nudge in nudges.items()}
    try:
        with pyro.validation_enabled(False), torch.enable_grad():
            energy = start.potential_fn(point)
            if not energy.requires_grad:  # Nothing depends on the fields.
                return {name: torch.zeros_like(nudge) for name, nudge in nudges.items()}
            grads = torch.autograd.grad(-energy, list(probe.nudges.values()), materialize_grads=True)
    finally:
        probe.nudges = {}
    return dict(zip(nudges, grads, strict=True))


def measure(start: Start, probe: Probe, points: Sequence[Params], names: Sequence[str]) -> dict[str, Reading]:
    """The curvature is the Hessian's row sum, which is what a smooth field feels, but at most twice its
    diagonal.

    Both come from differences of gradients, the diagonal under random signs. Other fields keep their noise.
    """
    found: dict[str, list[Tensor]] = {name: [] for name in names}
    for point in points:
        with torch.no_grad(), pyro.validation_enabled(False):
            start.potential_fn(point)
        values = {name: probe.values[name] for name in names}
        slopes = _slopes(
            start, probe, point, {name: torch.zeros_like(value) for name, value in values.items()}
        )
        for name, value in values.items():
            size = value.std(correction=0) + 1e-3 * value.abs().max()
            step = torch.finfo(value.dtype).eps ** (1 / 3) * (size if size > 0 else 1.0)
            directions = torch.ones_like(value), torch.randn_like(value).sign()
            bends = [
                (slopes[name] - _slopes(start, probe, point, {name: step * d})[name]) * d / step
                for d in directions
            ]
            found[name].append(torch.stack([value, slopes[name], *bends]).double())
    readings = {}
    for name, rows in found.items():
        center, slope, row_sum, diagonal = torch.stack(rows).mean(0)
        if not all(part.isfinite().all() for part in (center, slope, row_sum, diagonal)):
            raise ArithmeticError(f"the likelihood's curvature at {name!r} is not finite")
        readings[name] = Reading(center, slope, row_sum.minimum(2 * diagonal).clamp(min=0))
    return readings


def surrogates(
    start: Start, probe: Probe, points: Sequence[Params], names: Sequence[str]
) -> dict[str, Surrogate]:
    """A surrogate for each named field, from some posterior draws."""
    readings = measure(start, probe, points, names)
    with torch.no_grad(), pyro.validation_enabled(False):
        start.potential_fn({name: torch.stack([p[name] for p in points]).mean(0) for name in points[0]})
        return {name: probe.fields[name]._tune(*reading) for name, reading in readings.items()}
