"""Gaussian conditionals of many sites, each given a few others, with the kernel and its adjoint fused in.

A block lists its neighbours and then its own site, and has covariance K = L D Lᵀ. The last pivot is the
conditional variance v, and w = L⁻ᵀ e is (-weights, 1). For gradients v̄ and b̄ of those two,

    K̄ = (v̄ w + (C⁻¹ b̄, 0)) wᵀ,    with C the neighbours' part of K.

The density's own b̄ is known at once, so its gradient comes from the same pass. See ``ops.vecchia.Tiles``
for the layout. A chunk reads and writes a private copy of its sites, so threads never meet.
"""

import functools
import math
import threading
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from pyrogp.ops.loops import Array, blocks, compiled, composite
from pyrogp.ops.loops.blocks import VALUE, VARIANCE
from pyrogp.ops.loops.lanes import WIDTH, stack
from pyrogp.ops.loops.ldl import INVERSE_PIVOT, LAST_COLUMN, NUM_VECTORS, SCALARS, WORK, factorize, solve
from pyrogp.ops.threads import share
from pyrogp.ops.vecchia import Tiles

NUM_TILE_ARRAYS = len(Tiles._fields)

#: A single kernel's ν, or the numbers of a recipe.
Form = float | Sequence[float]

_DENSITY, _DENSITY_ADJOINT, _FACTOR, _FACTOR_ADJOINT = range(4)  # What a sweep computes.


@compiled
def _sweep(
    task: int, nu: float, factors: Array | None, table: Array, values: Array,
    labels: Array, places: Array, members: Array, rows: Array, sizes: Array,
    weights: Array, variance: Array, local: Array, local_bar: Array,
    site_rows: Array, place_rows: Array, axis_rows: Array,
    matrix_rows: Array, kept_rows: Array, vector_rows: Array, bar_rows: Array,
) -> float:  # fmt: skip
    """One chunk. ``weights`` and ``variance`` are outputs, or for the factor's adjoint their gradients.

    A sum of products has ``factors``. With None for them, Numba compiles the single kernel's loop alone.
    """
    sites = stack(site_rows)
    matrix = stack(matrix_rows)
    vectors = stack(vector_rows)
    bars = stack(bar_rows)
    columns = values.shape[1]
    own_columns = site_rows.shape[1]  # Any others are coordinates, which stand in for those in ``places``.
    dim = places.shape[1] - 1
    log_density = 0.0
    for i in range(len(labels)):
        for k in range(columns):
            local[i, k] = values[np.uint32(labels[i]), k]
    local[0, VALUE] = 0.0  # Padding is an independent site at its mean.
    local[0, VARIANCE] = 1.0
    local_bar[:] = 0.0
    for tile in range(len(members)):
        size = np.intp(sizes[tile])
        last = size - 1

        # Gather the blocks, with each one's own site last, and factorise them.
        for i in range(size):
            slot = i + 1 if i < last else 0
            for k in range(own_columns):
                for lane in range(WIDTH):
                    site_rows[i, k, lane] = local[np.uint32(members[tile, slot, lane]), k]
            for k in range(dim + 1):
                for lane in range(WIDTH):
                    place_rows[i, k, lane] = places[np.uint32(members[tile, slot, lane]), k]
            for k in range(own_columns, columns):
                for lane in range(WIDTH):
                    place_rows[i, 1 + k - own_columns, lane] = local[np.uint32(members[tile, slot, lane]), k]
        if factors is None:
            blocks.covariances(nu, table, size, dim, site_rows, place_rows, axis_rows, matrix_rows, kept_rows)
        else:
            composite.covariances(
                factors, table, size, dim, site_rows, place_rows, axis_rows, matrix_rows, kept_rows
            )
        factorize(matrix, vectors, size)

        if task == _FACTOR:
            for lane in range(WIDTH):
                row = rows[tile, lane]
                if row >= 0:
                    variance[row] = matrix_rows[last, last, lane]
                    for i in range(weights.shape[1]):
                        weights[row, i] = -vector_rows[LAST_COLUMN, i, lane] if i < last else 0.0
            continue
        if task == _FACTOR_ADJOINT:
            for lane in range(WIDTH):
                row = rows[tile, lane]
                vector_rows[SCALARS, 0, lane] = variance[row] if row >= 0 else 0.0
                for i in range(last):
                    vector_rows[WORK, i, lane] = weights[row, i] if row >= 0 else 0.0
            for i in range(size):
                bars[i, VALUE] = 0.0
        else:
            error = sites[last, VALUE]
            for i in range(last):
                error += vectors[LAST_COLUMN, i] * sites[i, VALUE]
            pull = error * vectors[INVERSE_PIVOT, last]
            vectors[SCALARS, 0] = error * pull
            for lane in range(WIDTH):
                log_variance = math.log(matrix_rows[last, last, lane])
                log_density -= 0.5 * (log_variance + vector_rows[SCALARS, 0, lane])
            if task == _DENSITY:
                continue
            vectors[SCALARS, 0] = 0.5 * (pull * pull - vectors[INVERSE_PIVOT, last])
            for i in range(size):
                vectors[WORK, i] = pull * sites[i, VALUE]
                bars[i, VALUE] = -pull * vectors[LAST_COLUMN, i]

        # From the gradients of the variance (in SCALARS) and the weights (in WORK) to those of the sites.
        solve(matrix, vectors, last)
        vectors[WORK, last] = 0.0
        for i in range(size):
            vectors[WORK, i] += vectors[SCALARS, 0] * vectors[LAST_COLUMN, i]
        if factors is None:
            blocks.covariances_adjoint(
                size, dim, site_rows, place_rows, axis_rows, kept_rows, vector_rows, bar_rows
            )
        else:
            composite.covariances_adjoint(
                factors, size, dim, place_rows, axis_rows, kept_rows, vector_rows, bar_rows
            )
        for i in range(size):
            slot = i + 1 if i < last else 0
            for k in range(columns):
                for lane in range(WIDTH):
                    local_bar[np.uint32(members[tile, slot, lane]), k] += bar_rows[i, k, lane]
    local_bar[:1] = 0.0
    return log_density


@compiled
def _scatter(labels: Array, local_bar: Array, values_bar: Array) -> None:
    """Add up the chunks' private gradients, in an order that the threads cannot change."""
    values_bar[:] = 0.0
    for b in range(len(values_bar)):
        for i in range(len(labels)):
            for k in range(values_bar.shape[2]):
                values_bar[b, np.uint32(labels[i]), k] += local_bar[b, i, k]


@functools.lru_cache(maxsize=32)
def _stacks_of(thread: int, shapes: tuple[tuple[int, int], ...]) -> list[Array]:
    # PyTorch aligns its memory to cache lines, as wide loads need.
    return [torch.empty(*shape, WIDTH, dtype=torch.float64, device="cpu").numpy() for shape in shapes]


def scratch_stacks(shapes: tuple[tuple[int, int], ...]) -> list[Array]:
    """Uninitialised stacks of these shapes, which belong to the calling thread and are used again."""
    return _stacks_of(threading.get_ident(), shapes)


def _read_form(form: Form) -> tuple[float, Array | None, Array]:
    """The ``nu``, ``factors`` and ``table`` of a sweep."""
    if isinstance(form, Sequence):
        return math.nan, *composite.prepare(tuple(form))
    return form, None, blocks.matern_table(form)


def _run(
    task: int, axes: Array, values: Array, form: Form, moving: int, tiles: Sequence[Array],
    factor: tuple[Array, Array] | None, bars: tuple[Array, Array] | None,
) -> Array:  # fmt: skip
    """Sweep every chunk of every member of the batch, and return the log densities.

    ``factor`` is the weights and variances, or their gradients; ``bars`` receives those of the arguments.
    """
    starts, labels, places, members, rows, sizes = tiles
    batch, num_sites, columns = values.shape
    chunks = len(starts) - 1
    slots = members.shape[1]
    num_axes = axes.shape[1]
    weights, variance = factor or (np.empty((batch, 0, 0)), np.empty((batch, 0)))
    local_bar = np.empty((batch, len(labels) if bars else 0, columns))
    totals = np.empty((batch, chunks, 1 + num_axes))  # The log density, and then the gradient of the axes.
    nu, factors, table = _read_form(form)
    num_kept = 1 if factors is None else 2 * len(factors)
    bounds = starts.tolist()
    shapes = (
        (slots, columns - moving),
        (slots, places.shape[1]),
        (2, max(num_axes, 3)),
        (slots, slots),
        (num_kept * slots, slots),
        (NUM_VECTORS, slots),
        (slots, columns),
    )

    def work(tasks: Iterator[int]) -> None:
        local = np.empty((min(len(labels), num_sites + 1), columns))
        scratch = scratch_stacks(shapes)
        axis_rows = scratch[2]
        for index in tasks:
            b, chunk = divmod(index, chunks)
            tiled, own = map(slice, bounds[chunk], bounds[chunk + 1])
            axis_rows[:] = 0.0
            axis_rows[0, :num_axes] = axes[b, :, None]
            totals[b, chunk, 0] = _sweep(
                task, nu, factors, table, values[b], labels[own], places[own], members[tiled],
                rows[tiled], sizes[tiled], weights[b], variance[b], local, local_bar[b, own], *scratch,
            )  # fmt: skip
            totals[b, chunk, 1:] = axis_rows[1, :num_axes].sum(-1)

    with np.errstate(all="ignore"):
        share(work, batch * chunks, batch * members.size * slots)
        summed = totals.sum(1)
    if bars:
        axes_bar, values_bar = bars
        axes_bar[:] = summed[:, 1:]
        _scatter(labels, local_bar, values_bar)
    return summed[:, 0]


def vecchia_density(
    axes: Array, values: Array, form: Form, moving: int, gradient: bool, *arrays: Array
) -> None:
    *tiles, log_density, axes_bar, values_bar = arrays
    if gradient:
        log_density[:] = _run(
            _DENSITY_ADJOINT, axes, values, form, moving, tiles, None, (axes_bar, values_bar)
        )
    else:
        log_density[:] = _run(_DENSITY, axes, values, form, moving, tiles, None, None)


def vecchia_density_adjoint(
    axes: Array, values: Array, form: Form, moving: int, gradient: bool, *arrays: Array
) -> None:
    *tiles, _, axes_unit, values_unit, seed, axes_bar, values_bar = arrays
    if not gradient:  # The forward pass did not know that a gradient would be wanted.
        _run(_DENSITY_ADJOINT, axes, values, form, moving, tiles, None, (axes_bar, values_bar))
        axes_unit = axes_bar
        values_unit = values_bar
    with np.errstate(all="ignore"):
        np.multiply(axes_unit, seed[:, None], out=axes_bar)
        np.multiply(values_unit, seed[:, None, None], out=values_bar)


def vecchia_factor(axes: Array, values: Array, form: Form, moving: int, count: int, *arrays: Array) -> None:
    *tiles, weights, variance = arrays
    _run(_FACTOR, axes, values, form, moving, tiles, (weights, variance), None)


def vecchia_factor_adjoint(
    axes: Array, values: Array, form: Form, moving: int, count: int, *arrays: Array
) -> None:
    *tiles, _, _, weights_bar, variance_bar, axes_bar, values_bar = arrays
    _run(
        _FACTOR_ADJOINT,
        axes,
        values,
        form,
        moving,
        tiles,
        (weights_bar, variance_bar),
        (axes_bar, values_bar),
    )


# The operators for a sum of products differ only in the type of their form.
composite_density = vecchia_density
composite_density_adjoint = vecchia_density_adjoint
composite_factor = vecchia_factor
composite_factor_adjoint = vecchia_factor_adjoint


@compiled
def lay_out(block_sites: Array, schedule: Array, chunk_size: int, num_sites: int) -> tuple[Array, ...]:
    """The starts, labels, members, rows and sizes of ``ops.vecchia.Tiles``."""
    num_blocks, slots = block_sites.shape
    tiles = math.ceil(num_blocks / WIDTH)
    chunks = math.ceil(num_blocks / chunk_size)
    starts = np.zeros((chunks + 1, 2), np.int64)
    labels = np.empty(block_sites.size + chunks, np.int32)
    members = np.zeros((tiles, slots, WIDTH), np.int32)
    rows = np.full((tiles, WIDTH), -1, np.int32)
    sizes = np.ones(tiles, np.int32)
    position = np.full(num_sites, -1, np.int64)  # Where each site was last put in ``labels``.
    count = 0
    for chunk in range(chunks):
        first = count
        labels[first] = 0
        count += 1
        for k in range(chunk * chunk_size, min((chunk + 1) * chunk_size, num_blocks)):
            tile, lane = divmod(k, WIDTH)
            rows[tile, lane] = schedule[k]
            for slot in range(slots):
                site = block_sites[schedule[k], slot]
                if site < 0:
                    continue
                if position[site] < first:
                    position[site] = count
                    labels[count] = site
                    count += 1
                members[tile, slot, lane] = position[site] - first
                sizes[tile] = max(sizes[tile], slot + 1)
        starts[chunk + 1, 0] = min(tiles, (chunk + 1) * chunk_size // WIDTH)
        starts[chunk + 1, 1] = count
    return starts, labels[: starts[-1, 1]].copy(), members, rows, sizes
