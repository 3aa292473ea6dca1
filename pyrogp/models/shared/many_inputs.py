"""What the models with a length scale for each input share: their priors, their basis and their plot."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pyro.distributions as dist
from torch import Tensor

from pyrogp._util.priors import Prior
from pyrogp.geometry import NeighborGraph
from pyrogp.models.shared import figures
from pyrogp.models.shared.priors import Shape
from pyrogp.models.shared.program import Program
from pyrogp.models.shared.variation import Variation
from pyrogp.results import Fit, plots
from pyrogp.results.fit import draws_of
from pyrogp.sparse.inducing import spread_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The smooth fields' length scale, as a share of the typical distance between inputs. For one input that is
#: about a fifth of its range.
_SMOOTH_SHARE = 0.7
_MOST_PROFILES = 6
_PROFILES_IN_A_ROW = 3
_PROFILE_POINTS = 200
_PROFILE_DRAWS = 60


@dataclass(frozen=True, eq=False, kw_only=True)
class ManyInputProgram(Program):
    """A program whose kernel has the smoothness ``nu`` and a length scale for each input."""

    nu: float

    @property
    def _low_rank(self) -> list[str]:
        """The parameters that vary through the smooth basis."""
        return self.vary

    @cached_property
    def _typical_distance(self) -> Tensor:
        """Each input's spread, times √d so that distances in these units do not grow with d."""
        return spread_of(self.table.x) * math.sqrt(self.table.x.shape[1])

    def _default_priors(self) -> dict[str, Prior]:
        length_scale = dist.LogNormal(self._typical_distance.log(), 1.0).to_event(1)
        return {"length_scale": length_scale} | self._shared_priors(self._low_rank)

    def _site_shapes(self) -> dict[str, Shape]:
        return {"length_scale": (self.table.x.shape[1],)}

    def _basis_supports(self) -> dict[str, tuple[NeighborGraph, Tensor | float]]:
        if not self._low_rank:
            return {}
        graph = NeighborGraph(self.table.x, 1, axis_scale=self._typical_distance)
        return {"inputs": (graph, _SMOOTH_SHARE * self._typical_distance)}

    def _variation(self, sites: Tensor, x: Tensor) -> Variation:
        """The noise varies over the rows ``x``, and the other parameters over the field's ``sites``."""
        bases = {name: self._bases["inputs"](x if name == "noise" else sites) for name in self._low_rank}
        return Variation(dict.fromkeys(bases, ()), bases)

    def plot(self, fit: Fit) -> "Figure":
        """The signal along each of the most relevant inputs, with the others at their medians."""
        x = self.table.x
        relevance = x.std(0) / fit.samples["length_scale"].flatten(0, 1).median(0).values.to(x)
        chosen = relevance.argsort(descending=True)[:_MOST_PROFILES].tolist()
        size = (9.0 if len(chosen) == 1 else 4.0, 3.0)
        rows = math.ceil(len(chosen) / _PROFILES_IN_A_ROW)
        figure, axes = plots.figure(rows, min(len(chosen), _PROFILES_IN_A_ROW), size, sharey=True)
        if x.shape[1] == 1:
            figures.plot_observations(axes[0], self)
        draws = draws_of(fit).thinned(_PROFILE_DRAWS)
        for ax, column in zip(axes, chosen, strict=False):
            points = x.median(0).values.repeat(_PROFILE_POINTS, 1)
            points[:, column] = figures.span(x[:, column], _PROFILE_POINTS)
            signal = figures.typical_signal(self, draws, points)
            along = self.schema.for_axis(points[:, column])
            plots.band(ax, along, signal.mean, *signal.interval(0.95), label="signal")
            ax.set_xlabel(figures.input_names(self)[column])
        for ax in axes[len(chosen) :]:
            ax.remove()
        axes[0].set_ylabel("signal")
        return figure
