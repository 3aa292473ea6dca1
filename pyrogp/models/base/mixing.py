"""From the distribution of f under each posterior draw to one ``Prediction``."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp._tables import Table
from pyrogp.distributions import Gaussian
from pyrogp.likelihoods import Likelihood
from pyrogp.models.base.rows import Rows
from pyrogp.results import Prediction, replay
from pyrogp.results.draws import Draws
from pyrogp.results.linked import LinkedPrediction


class Signal(NamedTuple):
    """Gaussians (..., m) over m rows, whose ``sample(count)`` gives joint draws (count, ..., m)."""

    mean: Tensor
    variance: Tensor
    sample: Callable[[int], Tensor]

    @classmethod
    def of(cls, gaussian: Gaussian) -> "Signal":
        return cls(gaussian.mean, gaussian.variance, lambda count: gaussian.rsample((count,)))

    @classmethod
    def independent(cls, mean: Tensor, variance: Tensor) -> "Signal":
        return cls(mean, variance, lambda count: mean + variance.sqrt() * _noise(count, mean))

    def plus_noise(self, variance: Tensor) -> "Signal":
        def sample(count: int) -> Tensor:
            return self.sample(count) + variance.sqrt() * _noise(count, self.mean)

        return Signal(self.mean, self.variance + variance, sample)


def _noise(count: int, like: Tensor) -> Tensor:
    return torch.randn(count, *like.shape, dtype=like.dtype, device=like.device)


def returned_by(run: replay.Replayed) -> tuple[Tensor, dict[str, Tensor]]:
    """What every ready-made program returns: each row's f, and the likelihood's arguments."""
    assert isinstance(run.returned, tuple)
    return run.returned


def signal_of(run: replay.Replayed, rows: Rows) -> Signal:
    """The distribution of f, from a run at new rows in which each field was set to its conditional mean."""
    if "y" in run.conditionals:
        return Signal.of(run.conditionals["y"])
    f, _ = returned_by(run)
    if rows.site is None:  # The rows interpolate a grid, on which the draw gives the field.
        return Signal.independent(f, torch.zeros_like(f))
    field = run.conditionals["f"]

    def sample(count: int) -> Tensor:
        return f + (field.rsample((count,)) - field.mean)[..., rows.site]

    return Signal(f, field.variance[..., rows.site], sample)


class Mixture:
    """Collects one Gaussian for each posterior draw, and ``count`` samples among them."""

    def __init__(self, new: Table, likelihood: Likelihood, draws: Draws, count: int, noise: bool) -> None:
        self._new = new
        self._likelihood = likelihood
        self._draws = draws
        self._count = count
        self._noise = noise
        self._repeats = math.ceil(count / len(draws))
        self._means: list[Tensor] = []
        self._variances: list[Tensor] = []
        self._noise_scales: list[Tensor] = []
        self._done = 0
        self._samples = new.x.new_empty(self._repeats, len(draws), len(new.x))

    def add(self, signal: Signal, count: int, run: replay.Replayed, draws: replay.Draw) -> None:
        """Take in the signal of the next ``count`` draws, and the run at the new rows that it came from."""
        _, arguments = returned_by(run)
        shape = (count, len(self._new.x))
        if self._noise and "group_scale" in draws and "groups" not in self._new.columns:
            of_a_new_group = draws["group_scale"][..., None].square()
            signal = signal.plus_noise(of_a_new_group)
        if self._noise and self._likelihood.is_gaussian:
            signal = signal.plus_noise(arguments["noise_scale"].square())
        elif "noise_scale" in self._likelihood.parameters and not self._likelihood.is_gaussian:
            self._noise_scales.append(arguments["noise_scale"].expand(shape))
        if self._count:
            distinct = signal.mean.shape[:-1].numel()  # Draws that share every parameter come as one.
            with torch.no_grad():
                samples = signal.sample(self._repeats * count // distinct)
            self._samples[:, self._done : self._done + count] = samples.reshape(-1, *shape)
        self._means.append(signal.mean.expand(shape))
        self._variances.append(signal.variance.expand(shape))
        self._done += count

    def _stacked(self, rows: list[Tensor]) -> Tensor:
        return torch.cat(rows) if rows else self._new.x.new_empty(len(self._draws), 0)

    def prediction(self, classes: list[str]) -> Prediction:
        """The mixture. ``classes`` are the names of y's values 0, 1, ..., if it had any."""
        x = self._new.x
        scale = self._stacked(self._variances).clamp(min=1e-300).sqrt()  # The root of 0 has no gradient.
        samples = self._samples.flatten(0, 1)[: self._count]
        latent = Prediction(x.detach(), self._stacked(self._means), scale, samples)
        if self._likelihood.is_gaussian:
            return latent
        values = {name: self._draws.values[name].to(x) for name in self._likelihood.parameters}
        row_values = {}
        if self._noise_scales:
            row_values["noise_scale"] = torch.cat(self._noise_scales)
            del values["noise_scale"]
        if "trials" in self._new.columns:
            row_values["trials"] = self._new.columns["trials"].expand(len(self._draws), -1)
        return LinkedPrediction(
            latent, self._likelihood, values, self._noise, row_values=row_values, classes=classes
        )
