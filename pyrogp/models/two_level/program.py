"""The arguments, priors and forecasts of the two-level model."""

import dataclasses
import functools
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from pyrogp._defaults import checks, lines, starts
from pyrogp._defaults.basis import SHARE_OF_EXTENT
from pyrogp._tables import Table
from pyrogp._util.priors import Prior
from pyrogp.geometry import Grid, NeighborGraph
from pyrogp.models.base import mixing
from pyrogp.models.base.hyperprior import HYPER_SITES
from pyrogp.models.base.program import Program
from pyrogp.models.base.rows import Rows
from pyrogp.models.base.variation import Variation
from pyrogp.models.two_level.model import two_level_model
from pyrogp.results import replay
from pyrogp.results.draws import Draws

_EXACT = 1e-6  # The noise, in units of the signal's scale, under which a sampled field counts as observed.


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoLevelProgram(Program):
    """The program of ``TwoLevelGP``, on the grid that ``axis`` describes."""

    name = "TwoLevelGP"
    model = staticmethod(two_level_model)
    _finer_fit = "Raise grid_size, or give hyper_loc a prior at a shorter length scale."

    axis: lines.Axis
    hyperprior: str | None

    @cached_property
    def grid(self) -> Grid:
        return Grid(*self.axis).to(self.table.x.device)

    def _within_data(self, x: Tensor) -> Tensor:
        """Beyond the data, a varying parameter keeps its value at the edge."""
        return x.clamp(self.table.x[0], self.table.x[-1])

    def _arguments(self, table: Table) -> tuple:
        places = {"scale": self.grid.points[:, None], "noise": table.x}
        bases = {name: self._bases["inputs"](self._within_data(places[name])) for name in self._low_rank}
        variation = Variation(dict.fromkeys(bases, ()), bases)
        return self.grid, self._rows(table), self.likelihood, self._priors, variation, self.hyperprior

    def _default_priors(self) -> dict[str, Prior]:
        priors = self._shared_priors(self._low_rank)
        if self.likelihood.is_gaussian:
            priors |= lines.gaussian_priors(self._level)
        return priors | self._line_priors(0, self.grid, self.hyperprior)

    def _start(self) -> dict[str, float]:
        found = self._variography.along(0)
        start = lines.length_scale_start(found, self.table.x[:, 0], self.grid, "range" in self.vary)
        if start and self.likelihood.in_units_of_y:
            start |= starts.variance_start(self._variography.joint)
        return start

    def _warn_of_inputs(self) -> None:
        checks.warn_of_coarse_grid(self.table, 0, "x", self.grid)

    def _centered_sites(self) -> list[str]:
        own = ["scale", "noise_scale", *HYPER_SITES]
        return [*own, "loc"] if self.likelihood.is_gaussian else own

    def _basis_supports(self) -> dict[str, tuple[NeighborGraph, Tensor | float]]:
        if not self._low_rank:
            return {}
        return {"inputs": (NeighborGraph(self.table.x, 1), SHARE_OF_EXTENT * self._widths[0])}

    def _block_size(self, num_new: int) -> int:
        return super()._block_size(num_new + self.grid.shape[0])

    def _bind(self, table: Table, draws: Draws) -> functools.partial:
        if table is not self.table and not self.likelihood.is_gaussian:  # ``_signal`` forecasts from there.
            table = dataclasses.replace(table, x=self._within_data(table.x))
        return super()._bind(table, draws)

    def _signal(self, fitted: replay.Replayed, run: replay.Replayed, new: Table, rows: Rows) -> mixing.Signal:
        """A sampled field is forecast as if its values over the data had been observed without noise."""
        if self.likelihood.is_gaussian or (rows.x == new.x).all():
            return super()._signal(fitted, run, new, rows)
        field = fitted.distribution("f")
        value = fitted.value("f")
        f, _ = mixing.returned_by(run)
        trend = f - self.grid.interpolate(value, rows.x)
        known = self._within_data(self.grid.points).unique()
        observed = field.marginal(_EXACT * field.scale[..., None], at=known, forecast=True)
        wanted = field.marginal(1.0, at=new.x, offset=trend, forecast=True)
        return mixing.Signal.of(observed.extend(self.grid.interpolate(value, known), wanted))
