"""Predictions and plots of a fitted two-level model."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyrogp.distributions import NonstationaryGMRF
from pyrogp.geometry import Grid
from pyrogp.models import data, mixing
from pyrogp.models.forecast import Forecast
from pyrogp.models.observed import ObservedRows
from pyrogp.results import Fit, Prediction, plots

_BLOCK = 2**20  # The most (draw, point) pairs to condition at once.


@dataclass(frozen=True, eq=False)
class TwoLevelPredictor(ObservedRows):
    """The observed rows, sorted, and the grid."""

    name = "TwoLevelGP"
    size: int
    spacing: float
    origin: float

    @property
    def grid(self) -> Grid:
        return Grid(self.size, self.spacing, self.origin).to(self.x.device)

    def predict(
        self, draws: dict[str, Tensor], num_draws: int, x_new: Any, noise: bool, **given: Any
    ) -> Prediction:
        points, parts, repeats = self.read_new(x_new, given), [], -(-num_draws // len(draws["scale"]))
        for block in self._blocks(draws):
            part = self._signal(block, points[:, 0], repeats)
            parts.append(mixing.with_noise(part, block["noise_scale"][:, None]) if noise else part)
        return mixing.mixture(points, parts, num_draws)

    def _blocks(self, draws: Mapping[str, Tensor]) -> Iterator[dict[str, Tensor]]:
        return mixing.in_blocks(draws, _BLOCK // (self.size + len(self.x)), self.x)

    def _marginal(self, draws: dict[str, Tensor]) -> Any:
        field = NonstationaryGMRF(
            self.grid, self._log_length_scale(draws), draws["scale"], loc=draws["loc"][:, None]
        )
        return field.marginal(draws["noise_scale"][:, None], at=self.x)

    def log_likelihood(self, draws: Mapping[str, Tensor]) -> Tensor:
        return torch.cat([self._marginal(block).log_prob(self.y) for block in self._blocks(draws)])

    def pointwise(self, draws: Mapping[str, Tensor]) -> Tensor:
        parts = []
        for block in self._blocks(draws):
            signal = self._marginal(block).posterior(self.y).predict(self.x)
            parts.append(mixing.left_out(self.y, signal.mean, signal.variance, block["noise_scale"][:, None]))
        return torch.cat(parts)

    def _signal(self, draws: dict[str, Tensor], x: Tensor, repeats: int) -> tuple[Tensor, Tensor, Tensor]:
        """For each draw, the signal's mean and variance at x, and ``repeats`` joint samples."""
        posterior = self._marginal(draws).posterior(self.y)
        paths, inside = posterior.rsample((repeats,)), x.clamp(self.x[0], self.x[-1])
        within = posterior.predict(inside)
        results = within.mean.clone(), within.variance.clone(), self.grid.interpolate(paths, inside)
        for edge, direction in ((self.x[0], -1), (self.x[-1], 1)):
            distance = direction * (x - edge)
            if (beyond := distance > 0).any():
                forecast = Forecast(posterior, edge, direction)
                values = *forecast.moments(distance[beyond]), forecast.continue_paths(paths, distance[beyond])
                for result, value in zip(results, values, strict=True):
                    result[..., beyond] = value
        return results

    def _log_length_scale(self, draws: dict[str, Tensor]) -> Tensor:
        return draws["log_length_scale"].reshape(len(draws["scale"]), -1).expand(-1, self.size)

    def plot(self, fit: Fit) -> Any:
        """The signal above its length scale, each with a 95% band."""
        x = torch.cat([self.x[[0, -1]], self.grid.points.clamp(self.x[0], self.x[-1])]).unique()
        axis, draws = data.for_axis(x, self.epoch), fit._thinned(400)
        figure, (top, bottom) = plots.figure(2, 1, sharex=True)
        top.plot(
            data.for_axis(self.x, self.epoch), self.y.cpu(), ".", color="0.4", markersize=2.5, label="data"
        )
        signal = fit.predict(axis)
        plots.band(top, axis, signal.mean, *signal.interval(0.95), label="signal, with 95% band")
        top.set(ylabel="y")
        top.legend()
        length_scale = self.grid.interpolate(self._log_length_scale(draws).to(x), x).exp()
        plots.band_of_draws(bottom, axis, length_scale, "length scale", "C1")
        bottom.set(xlabel="x", ylabel="length scale" + (" (s)" if self.epoch else ""), yscale="log")
        return figure
