"""Kernels in the form that the compiled Vecchia loop takes."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp._util.inputs import device_of
from pyrogp.ops.operator import broadcast_shapes
from pyrogp.ops.recipe import Ingredient, Recipe

_MOST_FACTORS = 64  # A product of sums grows exponentially when it is multiplied out.


class Fused(NamedTuple):
    """A kernel in the form that ``ops.vecchia`` takes, times an ``amplitude`` at each of two sites.

    ``form`` is a single kernel's ν, or the recipe of a sum of products. ``metric`` is (..., sites, k), and
    ``variance`` and ``amplitude`` (..., sites); sites may be 1. A variance of None is the kernel's diagonal.
    """

    form: float | Recipe
    axes: Tensor
    metric: Tensor
    variance: Tensor | None
    amplitude: Tensor

    @property
    def smoothness(self) -> float:
        """The greatest ν of any factor."""
        if isinstance(self.form, tuple):
            return max(factor.nu for term in self.form for factor in term)
        return self.form


class FusedFactor(NamedTuple):
    """One factor of a product, with its row of ``parameters`` (..., 2 + columns) as in ``ops.recipe``."""

    ingredient: Ingredient
    parameters: Tensor


#: A kernel as a sum of products.
Terms = list[list[FusedFactor]]


def _side_by_side(parts: list[Tensor]) -> Tensor:
    batch_shape = broadcast_shapes(*(part.shape[:-1] for part in parts))
    device = device_of(*parts)
    return torch.cat([part.to(device).expand(*batch_shape, -1) for part in parts], -1)


def one_factor(kind: int, nu: float, scale: Tensor, setting: Tensor, axes: Tensor) -> Terms:
    """The sum that is a single factor."""
    parameters = _side_by_side([scale[..., None], setting[..., None], axes])
    return [[FusedFactor(Ingredient(kind, nu), parameters)]]


def multiply_out(first: Terms | None, second: Terms | None) -> Terms | None:
    """The product of two sums, or None if either is None or it has too many factors."""
    if first is None or second is None:
        return None
    terms = [left + right for left in first for right in second]
    return terms if sum(map(len, terms)) <= _MOST_FACTORS else None


def fuse(terms: Terms) -> Fused:
    """The compiled loop's form of a sum of products."""
    recipe = tuple(tuple(factor.ingredient for factor in term) for term in terms)
    parameters = _side_by_side([factor.parameters for term in terms for factor in term])
    return Fused(recipe, parameters, parameters.new_ones(1, 0), None, parameters.new_ones(1))
