"""Measuring what the rest of a model says about each of its fields."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from torch import Tensor

from pyrogp._program.sites import Model, Params, as_site, field_at
from pyrogp._program.start import Start
from pyrogp.distributions import GaussianField
from pyrogp.distributions.internal import tune_surrogate
from pyrogp.distributions.transport import Surrogate
from pyrogp.reparam.base import FieldReparam

_LEVEL_SHARE = 1e-3  # A field that is nearly constant is nudged in proportion to this share of its level.


class Probe(Messenger):
    """Notes each field and its value, and nudges the value that the rest of the model sees."""

    def __init__(self) -> None:
        super().__init__()
        self.nudges: Params = {}
        self.fields: dict[str, GaussianField] = {}
        self.values: Params = {}

    def _pyro_sample(self, msg: Message) -> None:
        field = field_at(msg)
        if field is not None:
            self.fields[as_site(msg)["name"]] = field

    def _pyro_post_sample(self, msg: Message) -> None:
        site = as_site(msg)
        name = site["name"]
        if name in self.fields:
            self.values[name] = site["value"].detach()
        if name in self.nudges:
            site["value"] = site["value"] + self.nudges[name]

    def wrap(self, model: Model, config: Mapping[str, FieldReparam]) -> Model:
        """The model under this probe and then the fields' handlers."""
        return poutine.reparam(self(model), dict(config))

    def visit(self, start: Start, point: Params) -> None:
        """Run the wrapped model of a ``start``, so that ``fields`` and ``values`` are those at a point."""
        with torch.no_grad(), pyro.validation_enabled(False):
            start.potential_fn(point)

    def slopes(self, start: Start, point: Params, nudges: Params) -> Params:
        """The gradient of everything downstream in each nudged field. Other fields keep their noise."""
        self.nudges = {name: nudge.clone().requires_grad_() for name, nudge in nudges.items()}
        try:
            with pyro.validation_enabled(False), torch.enable_grad():
                energy = start.potential_fn(point)
                if not energy.requires_grad:  # Nothing depends on the fields.
                    return {name: torch.zeros_like(nudge) for name, nudge in nudges.items()}
                gradients = torch.autograd.grad(-energy, list(self.nudges.values()), materialize_grads=True)
        finally:
            self.nudges = {}
        return dict(zip(nudges, gradients, strict=True))


class _Reading(NamedTuple):
    """A field's value, and the slope and Hessian of everything downstream. The diagonal is an estimate."""

    center: Tensor
    slope: Tensor
    row_sum: Tensor
    diagonal: Tensor


def _difference_step(value: Tensor) -> Tensor | float:
    size = value.std(correction=0) + _LEVEL_SHARE * value.abs().max()
    return torch.finfo(value.dtype).eps ** (1 / 3) * (size if size > 0 else 1.0)


def _read(start: Start, probe: Probe, point: Params, names: Sequence[str]) -> dict[str, _Reading]:
    """Each field's reading at one point, by differences of gradients along ones and along random signs."""
    probe.visit(start, point)
    values = {name: probe.values[name] for name in names}
    slopes = probe.slopes(start, point, {name: torch.zeros_like(value) for name, value in values.items()})
    readings = {}
    for name, value in values.items():
        step = _difference_step(value)
        curvatures = []
        for direction in (torch.ones_like(value), torch.randn_like(value).sign()):
            nudged = probe.slopes(start, point, {name: step * direction})[name]
            curvatures.append((slopes[name] - nudged) * direction / step)
        readings[name] = _Reading(value, slopes[name], *curvatures)
    return readings


def fit_surrogates(
    start: Start, probe: Probe, points: Sequence[Params], names: Sequence[str]
) -> dict[str, Surrogate]:
    """A surrogate for each named field, from its average reading over some posterior draws."""
    readings = [_read(start, probe, point, names) for point in points]
    probe.visit(start, {name: torch.stack([point[name] for point in points]).mean(0) for name in points[0]})
    surrogates = {}
    for name in names:
        average = torch.stack([torch.stack(reading[name]).double() for reading in readings]).mean(0)
        if not average.isfinite().all():
            raise ArithmeticError(f"the likelihood's curvature at {name!r} is not finite")
        center, slope, row_sum, diagonal = average
        # A smooth field feels the row sum. The cap is for a likelihood that reads far-apart sites together.
        curvature = row_sum.minimum(2 * diagonal).clamp(min=0)
        with torch.no_grad(), pyro.validation_enabled(False):
            surrogates[name] = tune_surrogate(probe.fields[name], center, slope, curvature)
    return surrogates
