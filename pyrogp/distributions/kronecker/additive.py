"""Main effects plus separable interactions, on a grid of any number of axes."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Self

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.kronecker.field import KroneckerGP
from pyrogp.distributions.kronecker.lines import Line, grid_of
from pyrogp.distributions.kronecker.marginal import Product
from pyrogp.distributions.kronecker.separable import SeparableField, check_lines
from pyrogp.geometry.grid import rounding_slack
from pyrogp.ops import kronecker
from pyrogp.ops.operator import broadcast_shapes


def _check_interaction(axes: object, field: object, main: Sequence[GaussianField]) -> None:
    if not (
        isinstance(axes, tuple)
        and len(axes) >= 2
        and all(isinstance(axis, numbers.Integral) and 0 <= int(axis) < len(main) for axis in axes)
        and list(axes) == sorted(set(axes))
    ):
        raise ValueError(f"interactions has the key {axes}; give two or more rising axes below {len(main)}.")
    shape = tuple(int(main[axis].event_shape[0]) for axis in axes)
    if not isinstance(field, KroneckerGP) or field.event_shape != shape:
        raise ValueError(f"interactions[{axes}] must be a KroneckerGP of shape {shape}, not {field}.")


class KroneckerAdditive(SeparableField):
    """A main effect along each axis, plus separable interactions.

    It has no density, so sample it under ``WhitenReparam``, or better, observe its :meth:`marginal`, which
    integrates out every component at once. That marginal's ``posterior(y).components`` gives each apart.

    Args:
        main: A one-dimensional field for each axis.
        interactions: Maps tuples of axes, such as ``(0, 1)``, to a :class:`KroneckerGP` over them.
        loc: The mean, a scalar or of shape (..., *event_shape). The components' own means add to it.

    Reference:
        Section 5 of Monterrubio-Gómez et al., "Posterior inference for sparse hierarchical non-stationary
        models".

    Example:
        >>> main = [OrnsteinUhlenbeck(Grid(size), 3.0) for size in (8, 5)]
        >>> posterior = KroneckerAdditive(main).marginal(0.1).posterior(torch.randn(8, 5))
        >>> posterior.components[0].mean.shape
        torch.Size([8])
    """

    def __init__(
        self,
        main: Sequence[GaussianField],
        interactions: Mapping[tuple[int, ...], KroneckerGP] | None = None,
        loc: ArrayLike = 0.0,
    ) -> None:
        self.main = check_lines(main, "main")
        self.interactions = dict(interactions or {})
        products = [Product((axis,), [field]) for axis, field in enumerate(self.main)]
        for axes, field in self.interactions.items():
            _check_interaction(axes, field, self.main)
            products.append(Product(axes, field.factors))
        self._components = [*self.main, *self.interactions.values()]
        super().__init__(products, self.main, loc)
        self.loc = self.loc + self._sum([field.loc for field in self._components])
        self._batch_shape = broadcast_shapes(self.batch_shape, self.loc.shape[: -self.event_dim])

    def predict(self, value: ArrayLike, x_new: ArrayLike) -> Gaussian:
        """Interpolates, if the fields along each axis share a grid."""
        if not all(self._shares_grid(axis) for axis in range(self.event_dim)):
            raise NotImplementedError(
                "The sum does not determine its parts off the sites. Use marginal(...).posterior(y).predict."
            )
        return self._predict_by_axes(value, x_new, None)

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([sum(field.noise_shape.numel() for field in self._components)])

    def _sum(self, values: Sequence[Tensor]) -> Tensor:
        """Add a value for each component, over the whole grid."""
        spread = []
        for value, product in zip(values, self._products, strict=True):
            index = [slice(None) if axis in product.axes else None for axis in range(self.event_dim)]
            spread.append(value[(..., *index)])
        return sum(spread[1:], spread[0])

    @property
    def site_variance(self) -> Tensor:
        return self._sum([field.site_variance for field in self._components])

    def color_residual(self, noise: Tensor) -> Tensor:
        parts = noise.split([field.noise_shape.numel() for field in self._components], -1)
        pairs = zip(self._components, parts, strict=True)
        values = [field.color_residual(part.unflatten(-1, field.noise_shape)) for field, part in pairs]
        return self._sum(values)

    def _fields_on(self, axis: int) -> list[GaussianField]:
        """The main effect along an axis, and the interactions' factors along it."""
        products = sorted(self._products, key=lambda product: (len(product.axes), product.axes))
        return [factors[axes.index(axis)] for axes, factors in products if axis in axes]

    def _shares_grid(self, axis: int) -> bool:
        grids = [grid_of(field) for field in self._fields_on(axis)]
        return grids[0] is not None and all(grid == grids[0] for grid in grids)

    def _same_sites_on(self, axis: int, onto: Self) -> bool:
        pairs = zip(self._fields_on(axis), onto._fields_on(axis), strict=True)
        return all(type(field) is type(new) and field._same_sites(new) for field, new in pairs)

    def _same_sites(self, onto: Self) -> bool:
        if onto.event_dim != self.event_dim or onto.interactions.keys() != self.interactions.keys():
            raise ValueError("onto must have the same axes and interactions as the fitted field.")
        return all(self._same_sites_on(axis, onto) for axis in range(self.event_dim))

    def extend_residual(self, residual: Tensor, onto: Self) -> Tensor:
        return kronecker.multiply([self._reading(axis, onto) for axis in range(self.event_dim)], residual)

    def _reading(self, axis: int, onto: Self) -> Tensor:
        """The matrix that reads the sum at the new sites of one axis, if the fitted sum determines it."""
        if self._same_sites_on(axis, onto):
            return torch.eye(self.event_shape[axis], dtype=torch.float64, device=self._device)
        new_grid = grid_of(onto.main[axis])
        if new_grid is not None and self._shares_grid(axis) and onto._shares_grid(axis):
            matrix = Line(self.main[axis]).interpolation(new_grid.points)
            rough = any(field._varies_between_points for field in self._fields_on(axis))
            if not rough or torch.allclose(matrix, matrix.round(), atol=rounding_slack(new_grid)[0]):
                return matrix
        raise ValueError(
            f"The sum does not determine its components at new sites on axis {axis}. Sample each component "
            "as a site of its own, or observe marginal(noise_scale)."
        )
