"""How a sum of products of simple kernels is described to the compiled Vecchia loop.

Each factor has a row of parameters: its scale, one setting, and an inverse length for each input column,
which is zero where the column is not in use. With Δ a difference of inputs, a factor is its scale squared
times the correlation that its kind names.
"""

import itertools
from typing import NamedTuple

# The kinds of factor. The last two read only the last column, which is time.
MATERN = 0  # Matérn, or RBF for an infinite ν, in the distance |inverse lengths · Δ|.
PERIODIC = 1  # RBF in the distance |inverse lengths · 2 sin(π setting Δ)|.
AUTOREGRESSIVE = 2  # exp(-inverse length |Δ|) cos(π setting Δ). The setting has no gradient.
WALK = 3  # 1 plus the way that two times share from the setting, which has no gradient.

# The places in a row of parameters.
SCALE = 0
SETTING = 1
AXES = 2


class Ingredient(NamedTuple):
    """One factor: its ``kind``, and its Matérn smoothness ``nu``, which is infinite for an analytic one."""

    kind: int
    nu: float


#: The terms of a sum, each of which is a product.
Recipe = tuple[tuple[Ingredient, ...], ...]


def as_numbers(recipe: Recipe) -> list[float]:
    """For each factor in turn: its kind, its ν, its term's first factor, and the next term's."""
    bounds = itertools.pairwise(itertools.accumulate(map(len, recipe), initial=0))
    rows = [(*factor, *ends) for term, ends in zip(recipe, bounds, strict=True) for factor in term]
    return [float(number) for row in rows for number in row]
