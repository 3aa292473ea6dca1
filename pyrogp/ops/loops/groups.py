"""Gaussian conditionals of many points whose neighbours are nearly the same, as on a fine map.

A group is a few near points. Its *core* is the c sites that all of them have for neighbours, and its other
sites are its *fringe*. With the core first, Gaussian elimination of the core alone,

    U[i] = K[i] - Σ_{k < min(i, c)} L[i, k] U[k],    L[i, k] = U[k, i] / U[k, k],

is done once for the group, on the columns of its sites and of its points. It leaves the covariance of the
fringe and the points given the core. Each point then has a small block of its own fringe sites to factorise,
and its weights on the core follow from w[k] = (U[k, point] - Σ_{i > k} U[k, i] w[i]) / U[k, k].

Columns are held in panels of ``WIDTH`` lanes: the sites' panels, and then the points'. See
``ops.vecchia.Groups`` for the layout of the arguments.
"""

import math
from collections.abc import Iterator

import numpy as np

from pyrogp.ops.loops import Array, blocks, compiled, vecchia
from pyrogp.ops.loops.lanes import WIDTH, Lanes, Stack, fused, splat, stack
from pyrogp.ops.loops.ldl import LAST_COLUMN, NUM_VECTORS, factorize
from pyrogp.ops.threads import share
from pyrogp.ops.vecchia import Groups

_GROUPS_A_TASK = 8
_NANOSECONDS_A_WEIGHT = 10


@fused
def _combine(factors: Array, row: int, start: int, stop: int, rows: Stack, panel: int) -> Lanes:
    """The sum over k in [start, stop) of ``factors[row, k] * rows[k, panel]``."""
    even = splat(0.0)  # Two sums keep the processor's pipeline full.
    odd = splat(0.0)
    i = np.uint32(row)
    k = start
    while k + 1 < stop:
        even += factors[i, np.uint32(k)] * rows[k, panel]
        odd += factors[i, np.uint32(k + 1)] * rows[k + 1, panel]
        k += 2
    if k < stop:
        even += factors[i, np.uint32(k)] * rows[k, panel]
    return even + odd


@compiled
def _load(
    labels: Array, first_panel: int, values: Array, points: Array, site_rows: Array, place_rows: Array
) -> int:
    """Lay sites out in panels, repeating the last to fill its own. Returns the first free panel."""
    num_panels = math.ceil(len(labels) / WIDTH)
    for panel in range(first_panel, first_panel + num_panels):
        for lane in range(WIDTH):
            label = labels[min((panel - first_panel) * WIDTH + lane, len(labels) - 1)]
            for k in range(values.shape[1]):
                site_rows[panel, k, lane] = values[label, k]
            place_rows[panel, 0, lane] = 1.0
            for k in range(points.shape[1]):
                place_rows[panel, 1 + k, lane] = points[label, k]
    return first_panel + num_panels


@compiled
def _eliminate_core(
    size: int, core: int, num_panels: int, upper_rows: Array, factors: Array, inverse: Array
) -> None:
    """Overwrite K, from each row's diagonal panel on, by U. A pivot that is not positive gives NaN."""
    upper = stack(upper_rows)
    entries = upper_rows.reshape(len(upper_rows), -1)
    for i in range(size):
        depth = min(i, core)
        for k in range(depth):
            factors[0, k] = entries[k, i] * inverse[k]
        for panel in range(i // WIDTH, num_panels):
            upper[i, panel] -= _combine(factors, 0, 0, depth, upper, panel)
        inverse[i] = 1.0 / entries[i, i] if entries[i, i] > 0 else math.nan


@compiled
def _gather_fringe(fringe: Array, panel: int, upper_rows: Array, matrix_rows: Array) -> None:
    """Each lane's block of its own fringe sites (lanes, depth), and then its point, less the last pivot."""
    entries = upper_rows.reshape(len(upper_rows), -1)
    depth = fringe.shape[1]
    matrix = stack(matrix_rows)
    for a in range(depth + 1):  # Padding is an independent site.
        for b in range(a):
            matrix[a, b] = 0.0
        matrix[a, a] = 1.0
    for lane in range(len(fringe)):
        for a in range(depth):
            if fringe[lane, a] < 0:
                break
            i = np.uint32(fringe[lane, a])
            for b in range(a + 1):
                matrix_rows[a, b, lane] = entries[np.uint32(fringe[lane, b]), i]
            matrix_rows[depth, a, lane] = upper_rows[i, panel, lane]


@compiled
def _condition_panel(
    size: int, core: int, panel: int, fringe: Array, inverse: Array,
    site_rows: Array, upper_rows: Array, matrix_rows: Array, vector_rows: Array, weight_rows: Array,
) -> None:  # fmt: skip
    """Leave the points' weights on all the group's sites, and their variances as the last pivot."""
    upper = stack(upper_rows)
    matrix = stack(matrix_rows)
    weights = stack(weight_rows)
    depth = fringe.shape[1]

    variance = stack(site_rows)[panel, blocks.VARIANCE]
    for k in range(core):
        variance -= inverse[k] * upper[k, panel] * upper[k, panel]
    _gather_fringe(fringe, panel, upper_rows, matrix_rows)
    matrix[depth, depth] = variance
    factorize(matrix, stack(vector_rows), depth + 1)

    for i in range(core, size):
        weights[i, 0] = 0.0
    for lane in range(len(fringe)):
        for a in range(depth):
            if fringe[lane, a] >= 0:
                weight_rows[np.uint32(fringe[lane, a]), 0, lane] = -vector_rows[LAST_COLUMN, a, lane]
    entries = upper_rows.reshape(len(upper_rows), -1)
    for k in range(core - 1, -1, -1):
        weights[k, 0] = inverse[k] * (upper[k, panel] - _combine(entries, k, k + 1, size, weights, 0))


@compiled
def _sweep(
    first: int, last: int, nu: float, table: Array, values: Array,
    points: Array, own: Array, bounds: Array, sites: Array, cores: Array, positions: Array, fringes: Array,
    weights: Array, variance: Array,
    site_rows: Array, place_rows: Array, axis_rows: Array,
    upper_rows: Array, spare_rows: Array, matrix_rows: Array, vector_rows: Array, weight_rows: Array,
) -> None:  # fmt: skip
    """The groups from ``first`` up to ``last``."""
    inverse = np.empty(len(upper_rows))
    factors = np.empty((1, len(upper_rows)))
    for group in range(first, last):
        first_row, first_site = bounds[group]
        end_row, end_site = bounds[group + 1]
        size = end_site - first_site
        core = np.intp(cores[group])
        site_panels = _load(sites[first_site:end_site], 0, values, points, site_rows, place_rows)
        num_panels = _load(own[first_row:end_row], site_panels, values, points, site_rows, place_rows)
        blocks.row_covariances(
            nu, table, size, num_panels, site_rows, place_rows, axis_rows, upper_rows, spare_rows
        )
        _eliminate_core(size, core, num_panels, upper_rows, factors, inverse)

        for panel in range(site_panels, num_panels):
            start = first_row + (panel - site_panels) * WIDTH
            stop = min(start + WIDTH, end_row)
            depth = 0
            for row in range(start, stop):
                while depth < fringes.shape[1] and fringes[row, depth] >= 0:
                    depth += 1
            _condition_panel(
                size, core, panel, fringes[start:stop, :depth], inverse,
                site_rows, upper_rows, matrix_rows, vector_rows, weight_rows,
            )  # fmt: skip
            for row in range(start, stop):
                lane = np.uint32(row - start)
                variance[row] = matrix_rows[depth, depth, lane]
                for slot in range(positions.shape[1]):
                    position = positions[row, slot]
                    weights[row, slot] = weight_rows[np.uint32(position), 0, lane] if position >= 0 else 0.0


def grouped_factor(axes: Array, values: Array, nu: float, moving: int, count: int, *arrays: Array) -> None:
    """The loop of the operator, whose ``arrays`` are the tiles, the groups and then the two outputs."""
    groups = arrays[vecchia.NUM_TILE_ARRAYS : -2]
    weights, variance = arrays[-2:]
    _, _, bounds, _, cores, positions, fringes = groups
    most_rows, most_sites = np.diff(bounds, axis=0).max(0).tolist()
    panels = math.ceil(most_rows / WIDTH) + math.ceil(most_sites / WIDTH)
    depth = fringes.shape[1] + 1
    dim = axes.shape[1]
    shapes = (
        (panels + 1, values.shape[2]),  # The last row is for the one site that is set against the panels.
        (panels + 1, 1 + dim),
        (1, max(dim, 3)),
        (most_sites, panels),
        (most_sites, panels),
        (depth, depth),
        (NUM_VECTORS, depth),
        (most_sites, 1),
    )
    table = blocks.matern_table(nu)
    tasks_a_member = math.ceil(len(cores) / _GROUPS_A_TASK)

    def work(tasks: Iterator[int]) -> None:
        scratch = vecchia.scratch_stacks(shapes)
        axis_rows = scratch[2]
        for task in tasks:
            member, part = divmod(task, tasks_a_member)
            first = part * _GROUPS_A_TASK
            last = min(first + _GROUPS_A_TASK, len(cores))
            axis_rows[:] = 0.0
            axis_rows[0, :dim] = axes[member, :, None]
            _sweep(
                first, last, nu, table, values[member], *groups, weights[member], variance[member], *scratch
            )

    share(work, len(values) * tasks_a_member, _NANOSECONDS_A_WEIGHT * len(values) * positions.size)


def grouped_factor_adjoint(
    axes: Array, values: Array, nu: float, moving: int, count: int, *arrays: Array
) -> None:
    """The conditionals are those of ``vecchia_factor``, so its adjoint serves."""
    tiles = arrays[: vecchia.NUM_TILE_ARRAYS]
    outputs_and_gradients = arrays[vecchia.NUM_TILE_ARRAYS + len(Groups._fields) :]
    vecchia.vecchia_factor_adjoint(axes, values, nu, moving, count, *tiles, *outputs_and_gradients)


@compiled
def overlaps(neighbors: Array, bounds: Array, num_sites: int) -> tuple[Array, Array]:
    """For the groups of rows between ``bounds``, their numbers of sites in all and in the core."""
    sizes = np.zeros(len(bounds) - 1, np.int64)
    cores = np.zeros(len(bounds) - 1, np.int64)
    uses = np.zeros(num_sites, np.int32)
    for group in range(len(sizes)):
        rows = neighbors[bounds[group] : bounds[group + 1]]
        for site in rows.flat:
            if site >= 0:
                uses[site] += 1
                sizes[group] += uses[site] == 1
                cores[group] += uses[site] == len(rows)
        for site in rows.flat:
            uses[site] = 0
    return sizes, cores


@compiled
def lay_out(neighbors: Array, bounds: Array, cores: Array, num_sites: int) -> tuple[Array, Array, Array]:
    """The sites, positions and fringes of ``vecchia.Groups``, with fringes as wide as ``neighbors``."""
    sites = np.empty(bounds[-1, 1], np.int32)
    positions = np.full(neighbors.shape, -1, np.int32)
    fringes = np.full(neighbors.shape, -1, np.int32)
    uses = np.zeros(num_sites, np.int32)
    position_of = np.full(num_sites, -1, np.int32)
    for group in range(len(cores)):
        rows = neighbors[bounds[group, 0] : bounds[group + 1, 0]]
        group_sites = sites[bounds[group, 1] : bounds[group + 1, 1]]
        for site in rows.flat:
            if site >= 0:
                uses[site] += 1
        next_core = 0
        next_fringe = cores[group]
        for row in range(bounds[group, 0], bounds[group + 1, 0]):
            depth = 0
            for slot, site in enumerate(neighbors[row]):
                if site < 0:
                    continue
                if position_of[site] < 0 and uses[site] == len(rows):
                    position_of[site] = next_core
                    next_core += 1
                elif position_of[site] < 0:
                    position_of[site] = next_fringe
                    next_fringe += 1
                position = position_of[site]
                group_sites[position] = site
                positions[row, slot] = position
                if position >= cores[group]:
                    k = depth  # Insert it in rising order.
                    while k > 0 and fringes[row, k - 1] > position:
                        fringes[row, k] = fringes[row, k - 1]
                        k -= 1
                    fringes[row, k] = position
                    depth += 1
        for site in group_sites:
            uses[site] = 0
            position_of[site] = -1
    return sites, positions, fringes
