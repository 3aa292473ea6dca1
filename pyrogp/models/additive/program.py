"""The grids, terms and priors of the additive model."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from pyrogp._defaults import checks, lines
from pyrogp._defaults.basis import SHARE_OF_EXTENT
from pyrogp._tables import Table
from pyrogp._util.inputs import ArrayLike
from pyrogp._util.priors import Prior, log_normal
from pyrogp.geometry import Grid, NeighborGraph
from pyrogp.geometry.grid import locate
from pyrogp.models.additive.imputation import Completion, imputing_model
from pyrogp.models.additive.model import Terms, additive_model
from pyrogp.models.base import figures
from pyrogp.models.base.hyperprior import HYPER_SITES
from pyrogp.models.base.priors import check_names
from pyrogp.models.base.program import Program
from pyrogp.models.base.variation import Variation
from pyrogp.results.draws import Draws

_COST = 8
_COST_WITH_INTERACTIONS = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class AdditiveProgram(Program):
    """The program of ``AdditiveGP``, on the grids that ``axes`` describe."""

    name = "AdditiveGP"
    model = staticmethod(additive_model)
    _finer_fit = "Raise grid_size, or add the interactions that are missing."

    interactions: list[list[int]]
    axes: list[lines.Axis]
    hyperprior: str | None

    @cached_property
    def grids(self) -> list[Grid]:
        return [Grid(*axis).to(self.table.x.device) for axis in self.axes]

    @cached_property
    def terms(self) -> Terms:
        names = figures.input_names(self)
        terms = {name: {f"{name}.": axis} for axis, name in enumerate(names)}
        for axes in self.interactions:
            term = ":".join(names[axis] for axis in axes)
            terms[term] = {f"{term}.{names[axis]}.": axis for axis in axes}
        return terms

    @cached_property
    def completion(self) -> Completion:
        return Completion.of(self.table.x, self._y)

    @property
    def _lines(self) -> dict[str, int]:
        """The input of every term's lines, by the prefix of their sites."""
        return {prefix: axis for term in self.terms.values() for prefix, axis in term.items()}

    def _basis_supports(self) -> dict[str, tuple[NeighborGraph, Tensor | float]]:
        x = self.table.x
        extents = x.new_tensor(self._widths)
        supports: dict[str, tuple[NeighborGraph, Tensor | float]] = {}
        if "scale" in self.vary:
            for axis, extent in enumerate(self._widths):
                supports[f"axis {axis}"] = (NeighborGraph(x[:, axis], 1), SHARE_OF_EXTENT * extent)
        if "noise" in self.vary:
            length_scales = SHARE_OF_EXTENT * math.sqrt(len(extents)) * extents
            supports["inputs"] = (NeighborGraph(x, 1, axis_scale=extents), length_scales)
        return supports

    def _variation(self, table: Table) -> Variation:
        """Each line's scale varies along its own input, and the noise over them all."""
        bases = {}
        if "scale" in self.vary:
            for prefix, axis in self._lines.items():
                bases[f"{prefix}scale"] = self._bases[f"axis {axis}"](self.grids[axis].points)
        if "noise" in self.vary:
            bases["noise"] = self._bases["inputs"](table.x)
        return Variation(dict.fromkeys(bases, ()), bases)

    def _arguments(self, table: Table) -> tuple:
        variation = self._variation(table)
        return (
            self.grids,
            self._rows(table),
            self.likelihood,
            self._priors,
            variation,
            self.terms,
            self.hyperprior,
        )

    def _default_priors(self) -> dict[str, Prior]:
        """The terms share the observations' variance."""
        varying = [f"{prefix}scale" for prefix in self._lines] if "scale" in self.vary else []
        priors = self._shared_priors([*varying, "noise"] if "noise" in self.vary else varying)
        del priors["scale"]
        if self.likelihood.is_gaussian:
            priors |= lines.gaussian_priors(self._level)
        for term in self.terms:
            priors[f"{term}.scale"] = log_normal(math.log(self._level.scale / len(self.terms) ** 0.5), 1.0)
        for prefix, axis in self._lines.items():
            of_line = self._line_priors(axis, self.grids[axis], self.hyperprior)
            priors |= {prefix + name: prior for name, prior in of_line.items()}
        return priors

    def _chosen_priors(self) -> dict[str, Prior]:
        """A name without a prefix stands for every term's site of that name."""
        priors = self._default_priors()
        short_names = {name: name.rpartition(".")[2] for name in priors}
        check_names(
            self.given_priors, dict.fromkeys([*priors, *short_names.values(), *self.likelihood.parameters])
        )
        for name, short in short_names.items():
            priors[name] = self.given_priors.get(short, priors[name])
        known = [*priors, *self.likelihood.parameters]
        return priors | {name: prior for name, prior in self.given_priors.items() if name in known}

    def _isotropic_inputs(self) -> tuple[Tensor, float]:
        return self.table.x / self._spreads.within, 1.5

    @property
    def _absorbed_noise(self) -> float | None:
        """Effects of several inputs have too few values between them to follow the noise."""
        return super()._absorbed_noise if len(self.axes) == 1 else None

    def _start(self) -> dict[str, float]:
        """Each main effect starts from what shows along its own input."""
        start: dict[str, float] = {}
        for axis, name in enumerate(figures.input_names(self)):
            found = self._variography.along(axis)
            if found is None:
                continue
            found = found._replace(length_scale=found.length_scale * self._spreads.within[axis].item())
            of_line = lines.length_scale_start(
                found, self.table.x[:, axis], self.grids[axis], "range" in self.vary
            )
            if of_line and self.likelihood.in_units_of_y:
                of_line["scale"] = found.scale
            start |= {f"{name}.{site}": value for site, value in of_line.items()}
        return start

    def _warn_of_inputs(self) -> None:
        for axis, name in enumerate(figures.input_names(self)):
            checks.warn_of_coarse_grid(self.table, axis, f"The input {name}", self.grids[axis])

    def _centered_sites(self) -> list[str]:
        own = ["noise_scale", *(f"{term}.scale" for term in self.terms)]
        own += [prefix + name for prefix in self._lines for name in HYPER_SITES]
        return [*own, "loc"] if self.likelihood.is_gaussian else own

    def _read_new(self, x_new: ArrayLike, columns: Mapping[str, ArrayLike], noise: bool) -> Table:
        table = super()._read_new(x_new, columns, noise)
        for grid, name, column in zip(self.grids, figures.input_names(self), table.x.T, strict=True):
            locate(grid, column.detach(), f"x_new's {name}", "Refit with a larger pad.")
        return table

    def _block_size(self, num_new: int) -> int:
        cost = _COST_WITH_INTERACTIONS if self.interactions else _COST
        return super()._block_size(num_new + sum(grid.shape[0] for grid in self.grids)) // cost

    def imputing(self) -> functools.partial:
        """The program with the lattice's missing cells sampled."""
        arguments: tuple = (*self.arguments, self.completion)
        return functools.partial(imputing_model, *arguments)

    def _bind(self, table: Table, draws: Draws) -> functools.partial:
        if table is self.table and "imputed" in draws.values:
            return self.imputing()
        return super()._bind(table, draws)

    def left_out(self, draws: Draws) -> Tensor:
        densities = super().left_out(draws)
        return densities[:, self.completion.cells.cpu()] if "imputed" in draws.values else densities
