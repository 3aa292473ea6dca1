"""The settings of the additive model, and its choice of grids and method."""

import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyrogp._defaults import lines
from pyrogp._util.inputs import as_count, check_choice
from pyrogp._util.priors import Prior
from pyrogp.likelihoods import Likelihood
from pyrogp.models.additive import schemes
from pyrogp.models.additive.program import AdditiveProgram
from pyrogp.models.base.hyperprior import HYPERPRIORS, choose_vary
from pyrogp.models.base.methods import Options, Plan, check_papers_model, nuts_options
from pyrogp.models.base.ready_made import ReadyMade

#: Beyond both of these, neither exact way to integrate a lattice's missing cells out suits NUTS.
_MOST_GAPS = 500
_MOST_ROWS = 1200
_MOST_GAPS_FOR_EACH_ROW = 3  # Rows that leave more of their lattice empty count as scattered.
#: Off a complete lattice the cost is cubic in the number of grid points, which these sizes keep in bounds.
_SCATTERED_GRID = 100
_COARSE_GRID = 24


class _Occupancy(NamedTuple):
    """How some rows fill the lattice of their inputs' distinct values."""

    sizes: list[int]
    gaps: int
    is_lattice: bool

    @classmethod
    def of(cls, x: Tensor) -> "_Occupancy":
        sizes = [len(column.unique()) for column in x.T]
        gaps = math.prod(sizes) - len(x)
        return cls(sizes, gaps, gaps <= _MOST_GAPS_FOR_EACH_ROW * len(x) and len(x.unique(dim=0)) == len(x))


def _automatic_grid_size(x: Tensor, interactions: list[list[int]]) -> tuple[int | None, str]:
    """The number of points on each axis, or None for grids as fine as the inputs; and the reason."""
    occupancy = _Occupancy.of(x)
    if interactions and len(x) > _MOST_ROWS:
        is_separable = occupancy.is_lattice and len(interactions[-1]) == x.shape[1]
        if not is_separable:
            return _COARSE_GRID, "since a finer interaction of so many rows would cost too much"
    if occupancy.is_lattice or max(occupancy.sizes) <= _SCATTERED_GRID:
        return None, "from the spacing and range of the inputs"
    return _SCATTERED_GRID, "since finer grids under scattered inputs would cost too much"


class AdditiveGP(ReadyMade[AdditiveProgram]):
    """Regression on several inputs, as a sum of effects that are each smooth in places and sharp in others.

    Rows may fill a grid, fill part of an uneven grid, or be scattered. Grids are by far the quickest. Besides
    the common methods, ``fit`` takes the paper's sampler "termwise-slice", and "block-slice", which takes
    the same steps with every effect integrated out. Both impute missing cells.

    Args:
        interactions: Tuples of inputs, by position or column name, such as ``[(0, 1)]``.
        likelihood: A :class:`~pyrogp.likelihoods.Likelihood` or its shorthand.
        vary: Any of "range", "scale" and "noise"; by default, the range.
        hyperprior: "ar1" lets a length scale change abruptly; "se" makes it change smoothly.
        stationary: Use one length scale for each effect and input, for comparison.
        grid_size: The number of grid points on each axis, margins included.
        pad: The margin beyond each end of each input, as a share of its range. Predictions must lie within
            it.
        impute: Whether NUTS samples a grid's missing cells; by default, only if there are too many to
            integrate out.
        priors: Replacements, each a Pyro distribution or a fixed number in the data's units. The sites are
            ``loc``, ``noise_scale``, and those of :class:`TwoLevelGP` behind a prefix, such as
            ``"x0.hyper_scale"``. A name without the prefix stands for all.
        device: Where to compute; by default, where the data are.

    Reference:
        Section 5 of Monterrubio-Gómez et al., "Posterior inference for sparse hierarchical non-stationary
        models".

    Example:
        >>> x = torch.cartesian_prod(torch.arange(8.0), torch.arange(6.0))
        >>> y = x[:, 0].sqrt() + x[:, 1] / 2 + 0.05 * torch.randn(48)
        >>> AdditiveGP(stationary=True).fit(x, y, method="map").predict([[4, 2]]).mean.round().item()
        3.0
    """

    _samplers = schemes.SAMPLERS

    def __init__(
        self,
        interactions: Sequence[Sequence[int | str]] = (),
        *,
        likelihood: str | Likelihood = "gaussian",
        vary: str | Sequence[str] | None = None,
        hyperprior: str = "ar1",
        stationary: bool = False,
        grid_size: int | None = None,
        pad: float = lines.DEFAULT_PAD,
        impute: bool | None = None,
        priors: Mapping[str, Prior] | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(likelihood, choose_vary(vary, stationary), priors, device)
        check_choice(hyperprior, "hyperprior", HYPERPRIORS)
        self._interactions = tuple(interactions)
        for term in self._interactions:
            if not (isinstance(term, tuple | list) and len(set(term)) == len(term) > 1):
                raise ValueError(
                    f"interactions must list tuples of distinct inputs, as [(0, 1)], "
                    f"not {self._interactions}."
                )
        if not 0 <= pad < math.inf:
            raise ValueError(f"pad must be zero or positive, but is {pad}.")
        self._hyperprior = hyperprior if "range" in self._vary else None
        self._grid_size = None if grid_size is None else as_count(grid_size, "grid_size", 4)
        self._pad = pad
        self._impute = impute

    def _interacting_axes(self, names: list[str]) -> list[list[int]]:
        found = set()
        for term in self._interactions:
            axes = [names.index(key) if key in names else key for key in term]
            are_known = all(
                isinstance(axis, numbers.Integral) and 0 <= int(axis) < len(names) for axis in axes
            )
            if not are_known or len(set(axes)) < len(axes):
                raise ValueError(
                    f"interactions has {tuple(term)}, but the inputs are {dict(enumerate(names))}."
                )
            found.add(tuple(sorted(map(int, axes))))
        return [list(axes) for axes in sorted(found)]

    def _program(self, **shared: Any) -> AdditiveProgram:
        x = shared["table"].x
        names = shared["schema"].names or [f"x{axis}" for axis in range(x.shape[1])]
        interactions = self._interacting_axes(names)
        occupancy = _Occupancy.of(x)
        if 1 in occupancy.sizes:
            constant = names[occupancy.sizes.index(1)]
            raise ValueError(f"The input {constant} is constant, so it has no effect to fit. Drop it.")
        size = self._grid_size or _automatic_grid_size(x, interactions)[0]
        grids = [
            lines.padded_grid(column, size, self._pad * (column.max() - column.min()).item())
            for column in x.T
        ]
        axes = [lines.axis_of(grid) for grid in grids]
        return AdditiveProgram(**shared, interactions=interactions, axes=axes, hyperprior=self._hyperprior)

    def _route(self, program: AdditiveProgram) -> dict[str, str]:
        if self._grid_size is not None:
            return {}
        sizes = ", ".join(str(grid.shape[0]) for grid in program.grids)
        _, reason = _automatic_grid_size(program.table.x, program.interactions)
        return {"grid": f"{sizes} points, {reason}"}

    def _imputation(self, program: AdditiveProgram, method: str) -> tuple[bool, dict[str, str]]:
        """Whether to sample a lattice's missing cells, and the route if that was a choice."""
        x = program.table.x
        occupancy = _Occupancy.of(x)
        has_full_interaction = list(range(x.shape[1])) in program.interactions
        has_even_noise = "noise" not in program.vary and "errors" not in program.table.columns
        is_separable = has_full_interaction and has_even_noise and program.likelihood.is_gaussian
        can_impute = is_separable and occupancy.is_lattice and occupancy.gaps > 0
        if self._impute and not can_impute:
            raise ValueError(
                "impute=True needs an interaction of all inputs, on a grid with some cells missing, under "
                "constant Gaussian noise."
            )
        if not can_impute or method not in ("nuts", "svi", *self._samplers):
            return False, {}
        if self._impute is not None:
            return self._impute, {}
        cells = f"the {occupancy.gaps:,} missing cells are"
        if method in self._samplers:
            return True, {"imputation": f"{cells} sampled, as in the paper"}
        if occupancy.gaps > _MOST_GAPS and len(x) > _MOST_ROWS:
            return True, {"imputation": f"{cells} sampled, being too many to integrate out"}
        return False, {"imputation": f"{cells} integrated out, which at this size is cheap"}

    def _plan(self, program: AdditiveProgram, method: str, options: Options) -> Plan:
        imputes, route = self._imputation(program, method)
        model = program.imputing() if imputes else functools.partial(program.model, *program.arguments)
        if method in self._samplers:
            check_papers_model(program, method)
        if method == "termwise-slice":
            plan = schemes.termwise_slice(program, imputes, options)
        elif method == "block-slice":
            plan = schemes.block_slice(program, model, options)
        else:
            plan = Plan(model, nuts_options(program, options) if method == "nuts" else options)
        return plan._replace(route=route)
