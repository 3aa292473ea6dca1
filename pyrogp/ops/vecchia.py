"""Many small Gaussian conditionals under an RBF or Matérn kernel, in one compiled, threaded pass.

``axes`` (..., d) holds inverse length scales. ``values`` (..., sites, 2 + k) holds for each site a value, a
variance and a metric; ``loops.blocks`` gives the covariance that they define. ``nu`` is infinite for RBF.
For a sum of products, a recipe (``ops.recipe``) stands in for ``nu``, and its parameters for ``axes``.
Under a single kernel, the last ``moving`` columns of ``values`` may be the sites' coordinates, with a
gradient.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from pyrogp._util.transforms import needs_derivative
from pyrogp.ops.operator import define, flatten_batch
from pyrogp.ops.recipe import Recipe, as_numbers


class Tiles(NamedTuple):
    """Blocks of sites, laid out for the loop in tiles of one block a lane, and in chunks of tiles.

    Attributes:
        starts: (chunks + 1, 2), each chunk's first tile and first label.
        labels: The sites that each chunk touches. Its first stands for padding.
        places: For each label, 1 and its coordinates; zeros for padding.
        members: (tiles, 1 + m, lanes), each block's own site and neighbours, among its chunk's labels.
        rows: (tiles, lanes), the block in each lane, or -1.
        sizes: (tiles,), the number of members in use.
    """

    starts: Tensor
    labels: Tensor
    places: Tensor
    members: Tensor
    rows: Tensor
    sizes: Tensor


class Groups(NamedTuple):
    """Runs of blocks that share most of their neighbours, laid out for ``loops.groups``.

    Attributes:
        points: The coordinates of all sites.
        own: (n,), each block's own site.
        bounds: (groups + 1, 2), each group's first block, and its first entry of ``sites``.
        sites: All the neighbours of each group's blocks, starting with its core: those that every block has.
        cores: (groups,), the size of each core.
        positions: (n, m), where each neighbour is among its group's sites, or -1.
        fringes: Each block's positions beyond the core, in rising order, and then -1.
    """

    points: Tensor
    own: Tensor
    bounds: Tensor
    sites: Tensor
    cores: Tensor
    positions: Tensor
    fringes: Tensor


def _density_shapes(
    axes: Tensor, values: Tensor, form: object, moving: int, gradient: bool, *tiles: Tensor
) -> list[Sequence[int]]:
    gradients: list[Sequence[int]] = [axes.shape, values.shape] if gradient else [(0,), (0,)]
    return [axes.shape[:1], *gradients]


def _factor_shapes(
    axes: Tensor, values: Tensor, form: object, moving: int, count: int, *layout: Tensor
) -> list[Sequence[int]]:
    width = Tiles(*layout[: len(Tiles._fields)]).members.shape[1] - 1
    return [(axes.shape[0], count, width), (axes.shape[0], count)]


_KERNEL = "Tensor axes, Tensor values, float nu, int moving"
_COMPOSITE = "Tensor axes, Tensor values, float[] recipe, int moving"
_TILES = ", ".join(f"Const {name}" for name in Tiles._fields)
_GROUPS = ", ".join(f"Const {name}" for name in Groups._fields)
_density = define(
    "vecchia", "vecchia_density", f"{_KERNEL}, bool gradient, {_TILES}", _density_shapes, workspace=2
)
_factor = define("vecchia", "vecchia_factor", f"{_KERNEL}, int count, {_TILES}", _factor_shapes, results=2)
_grouped_factor = define(
    "groups", "grouped_factor", f"{_KERNEL}, int count, {_TILES}, {_GROUPS}", _factor_shapes, results=2
)
_composite_density = define(
    "vecchia", "composite_density", f"{_COMPOSITE}, bool gradient, {_TILES}", _density_shapes, workspace=2
)
_composite_factor = define(
    "vecchia", "composite_factor", f"{_COMPOSITE}, int count, {_TILES}", _factor_shapes, results=2
)


def log_density(axes: Tensor, values: Tensor, form: float | Recipe, tiles: Tiles, moving: int = 0) -> Tensor:
    """The sum of each block's conditional log density, without its 2π."""
    batch, flat = flatten_batch((axes, 1), (values, 2))
    gradient = needs_derivative(axes) or needs_derivative(values)
    if isinstance(form, tuple):
        return _composite_density(*flat, as_numbers(form), 0, gradient, *tiles)[0].reshape(batch)
    return _density(*flat, form, moving, gradient, *tiles)[0].reshape(batch)


def factor(
    axes: Tensor,
    values: Tensor,
    form: float | Recipe,
    tiles: Tiles,
    count: int,
    groups: Groups | None = None,
    moving: int = 0,
) -> tuple[Tensor, Tensor]:
    """The weights (..., count, m) on its neighbours and the variance (..., count) of each conditional.

    With ``groups`` of the same blocks, the result is the same to rounding, and each group shares its work
    under a single kernel.
    """
    batch, flat = flatten_batch((axes, 1), (values, 2))
    if isinstance(form, tuple):
        weights, variance = _composite_factor(*flat, as_numbers(form), 0, count, *tiles)
    elif groups is None or moving:
        weights, variance = _factor(*flat, form, moving, count, *tiles)
    else:
        weights, variance = _grouped_factor(*flat, form, 0, count, *tiles, *groups)
    return weights.reshape(batch + weights.shape[1:]), variance.reshape(*batch, count)
