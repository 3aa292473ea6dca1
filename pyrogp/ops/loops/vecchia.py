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
from collections.abc import Iterator

import numpy as np
import torch

from pyrogp.ops.loops import Array, blocks, compiled
from pyrogp.ops.loops.lanes import WIDTH, Stack, fused, if_above, stack
from pyrogp.ops.threads import share

_DENSITY, _DENSITY_ADJOINT, _FACTOR, _FACTOR_ADJOINT = range(4)
_W, _A, _INVERSE, _SCALARS = range(4)  # The rows of ``vectors``.


@fused
def _factorize(matrix: Stack, vectors: Stack, size: int) -> None:
    """Overwrite the lower triangle by L and D, and find w. A pivot that is not positive gives NaN."""
    for i in range(size):
        pivot = matrix[i, i]
        for j in range(i):
            total = matrix[i, j]
            for k in range(j):
                total -= vectors[_A, k] * matrix[j, k]
            vectors[_A, j], matrix[i, j] = total, total * vectors[_INVERSE, j]
            pivot -= total * matrix[i, j]
        matrix[i, i], vectors[_INVERSE, i] = pivot, 1.0 / if_above(pivot, 0.0, pivot, math.nan)
    for i in range(size - 1):
        vectors[_W, i] = 0.0
    vectors[_W, size - 1] = 1.0
    _back_substitute(matrix, vectors, _W, size)


@fused
def _back_substitute(matrix: Stack, vectors: Stack, row: int, size: int) -> None:
    for i in range(size - 1, 0, -1):
        known = vectors[row, i]
        for j in range(i):
            vectors[row, j] -= matrix[i, j] * known


@fused
def _solve(matrix: Stack, vectors: Stack, size: int) -> None:
    """Apply the inverse of the leading ``size`` rows and columns to the vector a."""
    for i in range(size):
        total = vectors[_A, i]
        for j in range(i):
            total -= matrix[i, j] * vectors[_A, j]
        vectors[_A, i] = total
    for i in range(size):
        vectors[_A, i] *= vectors[_INVERSE, i]
    _back_substitute(matrix, vectors, _A, size)


@compiled
def _sweep(
    task: int, nu: float, table: Array, values: Array,
    labels: Array, places: Array, members: Array, rows: Array, sizes: Array,
    weights: Array, variance: Array, local: Array, local_bar: Array,
    site_rows: Array, place_rows: Array, axis_rows: Array,
    matrix_rows: Array, kept_rows: Array, vector_rows: Array, bar_rows: Array,
) -> float:  # fmt: skip
    """One chunk. ``weights`` and ``variance`` are outputs, or for the factor's adjoint their gradients."""
    sites, matrix, vectors, bars = stack(site_rows), stack(matrix_rows), stack(vector_rows), stack(bar_rows)
    columns, dim, log_density = values.shape[1], places.shape[1] - 1, 0.0
    for i in range(len(labels)):
        for k in range(columns):
            local[i, k] = values[np.uint32(labels[i]), k]
    local[0, 0], local[0, 1] = 0.0, 1.0  # Padding is an independent site at its mean.
    local_bar[:] = 0.0
    for group in range(len(members)):
        size = np.intp(sizes[group])
        last = size - 1
        for i in range(size):
            slot = i + 1 if i < last else 0
            for k in range(columns):
                for lane in range(WIDTH):
                    site_rows[i, k, lane] = local[np.uint32(members[group, slot, lane]), k]
            for k in range(dim + 1):
                for lane in range(WIDTH):
                    place_rows[i, k, lane] = places[np.uint32(members[group, slot, lane]), k]
        blocks.covariances(nu, table, size, dim, site_rows, place_rows, axis_rows, matrix_rows, kept_rows)
        _factorize(matrix, vectors, size)

        if task == _FACTOR:
            for lane in range(WIDTH):
                row = rows[group, lane]
                if row >= 0:
                    variance[row] = matrix_rows[last, last, lane]
                    for i in range(weights.shape[1]):
                        weights[row, i] = -vector_rows[_W, i, lane] if i < last else 0.0
            continue
        if task == _FACTOR_ADJOINT:
            for lane in range(WIDTH):
                row = rows[group, lane]
                vector_rows[_SCALARS, 0, lane] = variance[row] if row >= 0 else 0.0
                for i in range(last):
                    vector_rows[_A, i, lane] = weights[row, i] if row >= 0 else 0.0
            for i in range(size):
                bars[i, 0] = 0.0
        else:
            error = sites[last, 0]
            for i in range(last):
                error += vectors[_W, i] * sites[i, 0]
            pull = error * vectors[_INVERSE, last]
            vectors[_SCALARS, 0] = error * pull
            for lane in range(WIDTH):
                log_density -= 0.5 * (
                    math.log(matrix_rows[last, last, lane]) + vector_rows[_SCALARS, 0, lane]
                )
            if task == _DENSITY:
                continue
            vectors[_SCALARS, 0] = 0.5 * (pull * pull - vectors[_INVERSE, last])
            for i in range(size):
                vectors[_A, i], bars[i, 0] = pull * sites[i, 0], -pull * vectors[_W, i]

        _solve(matrix, vectors, last)
        vectors[_A, last] = 0.0
        for i in range(size):
            vectors[_A, i] += vectors[_SCALARS, 0] * vectors[_W, i]
        blocks.covariances_adjoint(
            size, dim, site_rows, place_rows, axis_rows, kept_rows, vector_rows, bar_rows
        )
        for i in range(size):
            slot = i + 1 if i < last else 0
            for k in range(columns):
                for lane in range(WIDTH):
                    local_bar[np.uint32(members[group, slot, lane]), k] += bar_rows[i, k, lane]
    local_bar[:1] = 0.0
    return log_density


@compiled
def _scatter(labels: Array, local_bar: Array, values_bar: Array) -> None:
    values_bar[:] = 0.0
    for b in range(len(values_bar)):
        for i in range(len(labels)):
            for k in range(values_bar.shape[2]):
                values_bar[b, np.uint32(labels[i]), k] += local_bar[b, i, k]


@functools.lru_cache(maxsize=32)
def _scratch(thread: int, slots: int, columns: int, dim: int) -> list[Array]:
    """A thread's stacks for ``_sweep``. PyTorch aligns its memory to cache lines, as wide loads need."""
    shapes = [(slots, columns), (slots, 1 + dim), (2, max(dim, 3))]
    shapes += [(slots, slots), (slots, slots), (4, slots), (slots, columns)]
    return [torch.empty(*shape, WIDTH, dtype=torch.float64, device="cpu").numpy() for shape in shapes]


def _run(
    task: int, axes: Array, values: Array, nu: float, tiles: tuple[Array, ...],
    factor: tuple[Array, Array] | None, bars: tuple[Array, Array] | None,
) -> Array:  # fmt: skip
    """Sweep every chunk of every member of the batch, and return the log densities."""
    starts, labels, places, members, rows, sizes = tiles
    (batch, _, columns), chunks, slots, dim = values.shape, len(starts) - 1, members.shape[1], axes.shape[1]
    weights, variance = factor or (np.empty((batch, 0, 0)), np.empty((batch, 0)))
    local_bar = np.empty((batch, len(labels) if bars else 0, columns))
    totals, table, bounds = np.empty((batch, chunks, 1 + dim)), blocks.matern_table(nu), starts.tolist()

    def work(tasks: Iterator[int]) -> None:
        local = np.empty((min(len(labels), values.shape[1] + 1), columns))
        scratch = _scratch(threading.get_ident(), slots, columns, dim)
        for index in tasks:
            b, chunk = divmod(index, chunks)
            groups, own = map(slice, bounds[chunk], bounds[chunk + 1])
            scratch[2][:], scratch[2][0, :dim] = 0.0, axes[b, :, None]
            totals[b, chunk, 0] = _sweep(
                task, nu, table, values[b], labels[own], places[own], members[groups], rows[groups],
                sizes[groups], weights[b], variance[b], local, local_bar[b, own], *scratch,
            )  # fmt: skip
            totals[b, chunk, 1:] = scratch[2][1, :dim].sum(-1)

    with np.errstate(all="ignore"):
        share(work, batch * chunks, batch * members.size * slots)
        summed = totals.sum(1)
    if bars:
        bars[0][:] = summed[:, 1:]
        _scatter(labels, local_bar, bars[1])
    return summed[:, 0]


def vecchia_density(axes: Array, values: Array, nu: float, gradient: bool, *arrays: Array) -> None:
    *tiles, log_density, axes_bar, values_bar = arrays
    task, bars = (_DENSITY_ADJOINT, (axes_bar, values_bar)) if gradient else (_DENSITY, None)
    log_density[:] = _run(task, axes, values, nu, tuple(tiles), None, bars)


def vecchia_density_adjoint(axes: Array, values: Array, nu: float, gradient: bool, *arrays: Array) -> None:
    *tiles, _, axes_unit, values_unit, seed, axes_bar, values_bar = arrays
    if not gradient:
        axes_unit, values_unit = axes_bar, values_bar
        _run(_DENSITY_ADJOINT, axes, values, nu, tuple(tiles), None, (axes_bar, values_bar))
    with np.errstate(all="ignore"):
        np.multiply(axes_unit, seed[:, None], out=axes_bar)
        np.multiply(values_unit, seed[:, None, None], out=values_bar)


def vecchia_factor(axes: Array, values: Array, nu: float, count: int, *arrays: Array) -> None:
    *tiles, weights, variance = arrays
    _run(_FACTOR, axes, values, nu, tuple(tiles), (weights, variance), None)


def vecchia_factor_adjoint(axes: Array, values: Array, nu: float, count: int, *arrays: Array) -> None:
    *tiles, _, _, weights_bar, variance_bar, axes_bar, values_bar = arrays
    _run(_FACTOR_ADJOINT, axes, values, nu, tuple(tiles), (weights_bar, variance_bar), (axes_bar, values_bar))


@compiled
def tile(blocks: Array, schedule: Array, chunk_size: int, num_sites: int) -> tuple[Array, ...]:
    """The starts, labels, members, rows and sizes of ``ops.vecchia.Tiles``."""
    groups, chunks, slots = -(-len(blocks) // WIDTH), -(-len(blocks) // chunk_size), blocks.shape[1]
    starts, labels = np.zeros((chunks + 1, 2), np.int64), np.empty(blocks.size + chunks, np.int32)
    members, rows = np.zeros((groups, slots, WIDTH), np.int32), np.full((groups, WIDTH), -1, np.int32)
    sizes, position, count = np.ones(groups, np.int32), np.full(num_sites, -1, np.int64), 0
    for chunk in range(chunks):
        first = count
        labels[first] = 0
        count += 1
        for k in range(chunk * chunk_size, min((chunk + 1) * chunk_size, len(blocks))):
            group, lane = divmod(k, WIDTH)
            rows[group, lane] = schedule[k]
            for slot in range(slots):
                site = blocks[schedule[k], slot]
                if site >= 0:
                    if position[site] < first:
                        position[site], labels[count] = count, site
                        count += 1
                    members[group, slot, lane] = position[site] - first
                    sizes[group] = max(sizes[group], slot + 1)
        starts[chunk + 1, 0], starts[chunk + 1, 1] = min(groups, (chunk + 1) * chunk_size // WIDTH), count
    return starts, labels[: starts[-1, 1]].copy(), members, rows, sizes
