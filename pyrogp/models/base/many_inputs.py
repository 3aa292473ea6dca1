"""What the models with a length scale for each input share: their priors, their basis and their plot."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pyro.distributions as dist
from torch import Tensor

from pyrogp._defaults import starts
from pyrogp._util.priors import Prior
from pyrogp.geometry import NeighborGraph
from pyrogp.models.base import figures
from pyrogp.models.base.priors import Shape
from pyrogp.models.base.program import Program, draw_fit
from pyrogp.models.base.variation import Variation
from pyrogp.results import panels
from pyrogp.results.draws import Draws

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

    @cached_property
    def _typical_distance(self) -> Tensor:
        """Each input's spread, times √d so that distances in these units do not grow with d."""
        return self._spreads.within * math.sqrt(self.table.x.shape[1])

    @property
    def _length_scale_prior(self) -> dist.LogNormal:
        """Around the typical distance. Along plots far apart it widens, to reach from one to another."""
        log_ratio = (self._spreads.overall / self._spreads.within).log()
        return dist.LogNormal(self._typical_distance.log() + log_ratio / 2, 1 + log_ratio / 4)

    def _default_priors(self) -> dict[str, Prior]:
        return {"length_scale": self._length_scale_prior.to_event(1)} | self._shared_priors(self._low_rank)

    def _isotropic_inputs(self) -> tuple[Tensor, float]:
        return self.table.x / self._spreads.within, self.nu

    def _start(self) -> dict[str, Tensor | float]:
        """Each length scale starts at its prior's median, or at a far shorter one that the data show."""
        spread = self._spreads.within
        medians = (self._length_scale_prior.loc.exp() / spread).tolist()
        lengths = list(medians)
        for axis, median in enumerate(medians):
            for found in (self._variography.joint, self._variography.along(axis)):
                if found is not None and starts.is_short(found, median):
                    lengths[axis] = min(lengths[axis], found.length_scale)
        if lengths == medians:
            return {}
        start: dict[str, Tensor | float] = {"length_scale": spread * spread.new_tensor(lengths)}
        if self.likelihood.in_units_of_y:
            start.update(starts.variance_start(self._variography.joint))
        return start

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


@draw_fit.register(ManyInputProgram)
def draw(program: ManyInputProgram, draws: Draws) -> "Figure":
    """The signal along each of the most relevant inputs, with the others at their medians."""
    x = program.table.x
    relevance = x.std(0) / draws.values["length_scale"].median(0).values.to(x)
    chosen = relevance.argsort(descending=True)[:_MOST_PROFILES].tolist()
    size = (9.0 if len(chosen) == 1 else 4.0, 3.0)
    figure, axes = panels.wrapped(len(chosen), _PROFILES_IN_A_ROW, size, sharey=True)
    if x.shape[1] == 1:
        figures.plot_observations(axes[0], program)
    draws = draws.thinned(_PROFILE_DRAWS)
    for ax, column in zip(axes, chosen, strict=False):
        points = x.median(0).values.repeat(_PROFILE_POINTS, 1)
        points[:, column] = figures.span(x[:, column], _PROFILE_POINTS)
        signal = figures.typical_signal(program, draws, points)
        along = program.schema.for_axis(points[:, column])
        panels.band(ax, along, signal.mean, *signal.interval(0.95), label="signal")
        ax.set_xlabel(figures.input_names(program)[column])
    axes[0].set_ylabel(figures.signal_name(program))
    return figure
