"""A k-d tree for two searches that SciPy's lacks: the max-min order, and the nearest *earlier* points.

The tree is complete. Node 1 is the root, node v has children 2v and 2v + 1, and of L leaves, node L + k
holds the points from ``k n // L``. ``boxes[v]`` is (lower corner, upper corner). Ties go to the lower label.
"""

import numpy as np

from pyrogp.ops.loops import Array, compiled, inlined


@inlined
def _square(points: Array, i: int, others: Array, j: int) -> float:
    total = 0.0
    for k in range(points.shape[1]):
        total += (points[i, k] - others[j, k]) ** 2
    return total


@inlined
def _square_to_box(points: Array, i: int, boxes: Array, node: int) -> float:
    total = 0.0
    for k in range(points.shape[1]):
        total += max(boxes[node, 0, k] - points[i, k], points[i, k] - boxes[node, 1, k], 0.0) ** 2
    return total


@compiled
def _partition(keys: Array, labels: Array, low: int, middle: int, high: int) -> None:
    """Quickselect: move the labels of [low, high] with the least keys in front of ``middle``."""
    seed = low
    while low < high:
        seed = (seed * 1103515245 + 12345) % 2147483648
        pivot, i, j = keys[labels[low + seed % (high - low + 1)]], low, high
        while i <= j:
            while keys[labels[i]] < pivot:
                i += 1
            while keys[labels[j]] > pivot:
                j -= 1
            if i <= j:
                labels[i], labels[j] = labels[j], labels[i]
                i, j = i + 1, j - 1
        low, high = (i if j < middle else low), (j if middle < i else high)


@compiled
def build(points: Array, leaves: int) -> tuple[Array, Array]:
    """The points' labels in the order of the leaves, and the boxes."""
    (n, dim), width = points.shape, 1
    labels, boxes = np.arange(n), np.empty((2 * leaves, 2, dim))
    for node in range(1, 2 * leaves):
        width *= 2 if node == 2 * width else 1
        low, high, widest = (node - width) * n // width, (node - width + 1) * n // width, 0
        for k in range(dim):
            least, most = np.inf, -np.inf
            for i in range(low, high):
                least, most = min(least, points[labels[i], k]), max(most, points[labels[i], k])
            boxes[node, 0, k], boxes[node, 1, k] = least, most
            widest = k if most - least > boxes[node, 1, widest] - boxes[node, 0, widest] else widest
        if node < leaves:
            _partition(points[:, widest], labels, low, (2 * (node - width) + 1) * n // (2 * width), high - 1)
    return labels, boxes


@inlined
def _farther(gaps: Array, labels: Array, i: int, j: int) -> int:
    return i if gaps[i] > gaps[j] or (gaps[i] == gaps[j] and labels[i] < labels[j]) else j


@compiled
def maxmin(points: Array, labels: Array, boxes: Array, chosen: int) -> Array:
    """From ``chosen``, always take the point farthest from all those taken. Each node tracks its own."""
    n, leaves = len(points), len(boxes) // 2
    gaps, farthest = np.full(n, np.inf), np.zeros(2 * leaves, np.int64)
    order, visited = np.empty(n, np.int64), np.empty(2 * leaves, np.int64)
    for step in range(n):
        order[step], visited[0], count, done = labels[chosen], 1, 1, 0
        while done < count:
            node, done = visited[done], done + 1
            for child in range(2 * node, 2 * node + 2 if node < leaves else 0):
                if step == 0 or _square_to_box(points, chosen, boxes, child) <= gaps[farthest[child]]:
                    visited[count], count = child, count + 1
        gaps[chosen] = -1.0
        for k in range(count - 1, -1, -1):
            node = visited[k]
            if node < leaves:
                farthest[node] = _farther(gaps, labels, farthest[2 * node], farthest[2 * node + 1])
                continue
            best = (node - leaves) * n // leaves
            for i in range(best, (node - leaves + 1) * n // leaves):
                gaps[i] = min(gaps[i], _square(points, i, points, chosen))
                best = _farther(gaps, labels, i, best)
            farthest[node] = best
        chosen = farthest[1]
    return order


@compiled
def lowest_ranks(ranks: Array, leaves: int) -> Array:
    """The least rank under each node."""
    lowest = np.zeros(2 * leaves, np.int64)
    for k in range(leaves):
        lowest[leaves + k] = ranks[k * len(ranks) // leaves : (k + 1) * len(ranks) // leaves].min()
    for node in range(leaves - 1, 0, -1):
        lowest[node] = min(lowest[2 * node], lowest[2 * node + 1])
    return lowest


@compiled
def nearest(
    points: Array, ranks: Array, boxes: Array, lowest: Array,
    queries: Array, limits: Array, found: Array, squares: Array,
) -> None:  # fmt: skip
    """For each query, the ranks below its limit that are nearest, and their squared distances; else -1."""
    n, leaves, last = len(points), len(boxes) // 2, found.shape[1] - 1
    pending, bounds = np.empty(128, np.int64), np.empty(128)
    found[:], squares[:] = -1, np.inf
    for q in range(len(queries)):
        pending[0], bounds[0], count = 1, 0.0, 1
        while count:
            count -= 1
            node = pending[count]
            if bounds[count] > squares[q, last] or lowest[node] >= limits[q]:
                continue
            if node < leaves:
                left = _square_to_box(queries, q, boxes, 2 * node)
                right = _square_to_box(queries, q, boxes, 2 * node + 1)
                pending[count], pending[count + 1] = 2 * node + (left <= right), 2 * node + (left > right)
                bounds[count], bounds[count + 1], count = max(left, right), min(left, right), count + 2
                continue
            for i in range((node - leaves) * n // leaves, (node - leaves + 1) * n // leaves):
                if ranks[i] >= limits[q]:
                    continue
                square, k = _square(points, i, queries, q), last
                while k >= 0 and (
                    square < squares[q, k] or (square == squares[q, k] and ranks[i] < found[q, k])
                ):
                    if k < last:
                        found[q, k + 1], squares[q, k + 1] = found[q, k], squares[q, k]
                    k -= 1
                if k < last:
                    found[q, k + 1], squares[q, k + 1] = ranks[i], square
