"""The data and grids of an additive model, and predictions and plots from its fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrogp.distributions import KroneckerAdditive, KroneckerGP, NonstationaryGMRF
from pyrogp.distributions.kronecker.terms import Lattice
from pyrogp.geometry import Grid
from pyrogp.models import data, mixing
from pyrogp.models.observed import ObservedRows
from pyrogp.results import Fit, Prediction, plots

Values = Mapping[str, Tensor]
_BLOCK = 2**15  # The most (draw, row) pairs to condition at once.


@dataclass(frozen=True, eq=False)
class AdditivePredictor(ObservedRows):
    """The observed rows, sorted. ``layout`` has each grid's size, spacing and origin."""

    name = "AdditiveGP"
    names: list[str] = field(kw_only=True)
    interactions: list[list[int]]
    layout: list[list[Any]]
    impute: bool

    @cached_property
    def grids(self) -> list[Grid]:
        return [Grid(*axis).to(self.x.device) for axis in self.layout]

    @cached_property
    def terms(self) -> dict[str, dict[str, int]]:
        """For each term's name, the prefix of the sites of each of its length scales, and that one's axis."""
        found = {name: {f"{name}.": axis} for axis, name in enumerate(self.names)}
        for axes in self.interactions:
            term = ":".join(self.names[axis] for axis in axes)
            found[term] = {f"{term}.{self.names[axis]}.": axis for axis in axes}
        return found

    @cached_property
    def _completed(self) -> tuple[Tensor, Tensor, Tensor]:
        """Every cell of the rows' lattice, y with zeros in the gaps, and the gaps."""
        lattice = Lattice.of_rows(self.x, "x", len(self.names), self.x.device)
        x = torch.cartesian_prod(*lattice.coordinates)
        cells = torch.from_numpy(lattice.cells()).to(self.x.device)
        empty = torch.ones_like(x[:, 0]).index_fill(0, cells, 0.0)
        return x, torch.zeros_like(empty).index_copy(0, cells, self.y), empty.nonzero()[:, 0]

    @property
    def gaps(self) -> Tensor:
        return self._completed[2]

    @property
    def gap_inputs(self) -> Tensor:
        return self._completed[0][self.gaps]

    def _log_length_scale(self, values: Values, prefix: str) -> Tensor:
        value = values[f"{prefix}log_length_scale"]
        return value[..., None] if value.dim() == values["noise_scale"].dim() else value

    def marginal(self, values: Values) -> tuple[Any, Tensor]:
        """The distribution of the data under some parameter values, and the data."""
        fields: dict[Any, Any] = {}
        for term, lines in self.terms.items():
            scales = [values[f"{term}.scale"], *[torch.ones_like(values[f"{term}.scale"])] * (len(lines) - 1)]
            fields[tuple(lines.values())] = [
                NonstationaryGMRF(self.grids[axis], self._log_length_scale(values, prefix), scale)
                for (prefix, axis), scale in zip(lines.items(), scales, strict=True)
            ]
        main = [factors[0] for factors in fields.values() if len(factors) == 1]
        interactions = {axes: KroneckerGP(factors) for axes, factors in fields.items() if len(factors) > 1}
        total = KroneckerAdditive(main, interactions, loc=values["loc"][(..., *[None] * len(main))])
        noise_scale = values["noise_scale"][..., None]
        if not self.impute:
            return total.marginal(noise_scale, at=self.x), self.y
        (x, y, gaps), imputed = self._completed, values["imputed"]
        offset = imputed.new_zeros(*imputed.shape[:-1], len(y)).index_copy(-1, gaps, -imputed)
        return total.marginal(noise_scale, at=x, offset=offset), y

    def _posteriors(self, draws: Values, extra: int = 0) -> Any:
        size = len(self.x) + extra + sum(grid.shape[0] for grid in self.grids)
        for values in mixing.in_blocks(draws, _BLOCK // (size * (8 if self.interactions else 1)), self.x):
            marginal, y = self.marginal(values)
            yield values, marginal.posterior(y)

    def predict(
        self, draws: dict[str, Tensor], num_draws: int, x_new: Any, noise: bool, **given: Any
    ) -> Prediction:
        x = self.read_new(x_new, given)
        for grid, name, column in zip(self.grids, self.names, x.T, strict=True):
            grid._locate(column, f"x_new's {name}", "Refit with a larger pad.")
        parts, repeats = [], -(-num_draws // len(draws["noise_scale"]))
        for values, posterior in self._posteriors(draws, len(x)):
            part = mixing.part_of(posterior.predict(x), repeats)
            parts.append(mixing.with_noise(part, values["noise_scale"][:, None]) if noise else part)
        return mixing.mixture(x, parts, num_draws)

    def log_likelihood(self, draws: Mapping[str, Tensor]) -> Tensor:
        pairs = map(self.marginal, mixing.in_blocks(draws, 1, self.x))
        return torch.cat([marginal.log_prob(y) for marginal, y in pairs])

    def pointwise(self, draws: Values) -> Tensor:
        parts = []
        for values, posterior in self._posteriors(draws, len(self.x)):
            signal = posterior.predict(self.x)
            parts.append(
                mixing.left_out(self.y, signal.mean, signal.variance, values["noise_scale"][:, None])
            )
        return torch.cat(parts)

    def plot(self, fit: Fit) -> Any:
        """The surface over the first two inputs, and each term's centred effect and length scales."""
        draws = fit._thinned(60)
        spans = [torch.lerp(c.min(), c.max(), torch.linspace(0, 1, 120).to(c)) for c in self.x.T]
        with torch.no_grad():
            effects = self._effects(draws, -(-400 // len(draws["noise_scale"])))
        figure, axes = plots.figure(len(self.terms) + (len(spans) > 1), 2, (5.5, 2.9))
        if len(spans) > 1:
            plane = torch.cartesian_prod(*spans[:2])
            x = torch.cat([plane, self.x.median(0).values[2:].expand(len(plane), -1)], 1)
            surface = fit.predict(x, num_draws=20)
            for ax, name in zip(axes[:2], ("mean", "std"), strict=True):
                plots.surface(ax, plane, getattr(surface, name), f"surface: {name}")
                ax.set(xlabel=self.names[0], ylabel=self.names[1])
        rows = axes[2 * (len(spans) > 1) :].reshape(-1, 2)
        for (term, lines), effect, (left, right) in zip(self.terms.items(), effects, rows, strict=True):
            self._plot_effect(left, term, list(lines.values()), effect, spans)
            for color, (prefix, axis) in enumerate(lines.items(), 1):
                logs = self._log_length_scale(draws, prefix).expand(-1, self.layout[axis][0]).to(self.x)
                along = spans[axis].cpu().numpy() if len(lines) == 1 else np.linspace(0, 1, len(spans[axis]))
                plots.band_of_draws(
                    right,
                    along,
                    self.grids[axis].interpolate(logs, spans[axis]).exp(),
                    self.names[axis],
                    f"C{color}",
                )
            right.set(
                title=f"{term}: length scale",
                yscale="log",
                xlabel=term if len(lines) == 1 else "share of the range",
            )
            if len(lines) > 1:
                right.legend()
        return figure

    def _effects(self, draws: Values, repeats: int) -> list[Tensor]:
        """Draws of each main effect, and the mean of each interaction, over their grids."""
        blocks = [
            [
                part.rsample((repeats,)).flatten(0, 1) if part.event_dim == 1 else part.mean
                for part in posterior.components.values()
            ]
            for _, posterior in self._posteriors(draws)
        ]
        return [torch.cat(parts) for parts in zip(*blocks, strict=True)]

    def _plot_effect(self, ax: Any, term: str, axes: list[int], effect: Tensor, spans: list[Tensor]) -> None:
        """The data fix only the sum of the effects' levels, so each is centred."""
        for axis in axes:
            effect = self.grids[axis].interpolate(effect.movedim(1, -1), spans[axis])
        effect = effect - effect.flatten(1).mean(1)[(..., *[None] * len(axes))]
        if len(axes) == 1:
            plots.band_of_draws(ax, data.for_axis(spans[axes[0]], self.epoch), effect, term)
            ax.set(title=f"{term}: effect", xlabel=term)
        else:
            mean = effect.mean(0).reshape(len(spans[0]) ** 2, -1).mean(1)
            plots.surface(ax, torch.cartesian_prod(spans[axes[0]], spans[axes[1]]), mean, f"{term}: effect")
            ax.set(xlabel=self.names[axes[0]], ylabel=self.names[axes[1]])
