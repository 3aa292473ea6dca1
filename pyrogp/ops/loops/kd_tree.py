"""A k-d tree for two searches that SciPy's lacks: the max-min order, and the nearest *earlier* points.

The tree is complete. Node 1 is the root, node v has children 2v and 2v + 1, and of L leaves, node L + k
holds the points from ``k n // L``. ``boxes[v]`` is (lower corner, upper corner). Ties go to the lower label.
"""

import numpy as np

from pyrogp.ops.loops import Array, compiled, inlined

_STACK_SIZE = 128  # A depth-first search holds one node for each level of the tree, and one more.

# A linear congruential generator picks the pivots, so that sorted input is not the worst case.
_MULTIPLIER = 1103515245
_INCREMENT = 12345
_MODULUS = 2**31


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
        seed = (seed * _MULTIPLIER + _INCREMENT) % _MODULUS
        pivot = keys[labels[low + seed % (high - low + 1)]]
        i = low
        j = high
        while i <= j:
            while keys[labels[i]] < pivot:
                i += 1
            while keys[labels[j]] > pivot:
                j -= 1
            if i <= j:
                labels[i], labels[j] = labels[j], labels[i]
                i += 1
                j -= 1
        if j < middle:
            low = i
        if middle < i:
            high = j


@compiled
def build(points: Array, leaves: int) -> tuple[Array, Array]:
    """The points' labels in the order of the leaves, and the boxes."""
    n, dim = points.shape
    labels = np.arange(n)
    boxes = np.empty((2 * leaves, 2, dim))
    level_size = 1
    for node in range(1, 2 * leaves):
        if node == 2 * level_size:
            level_size *= 2
        place = node - level_size
        low = place * n // level_size
        high = (place + 1) * n // level_size
        widest = 0
        for k in range(dim):
            least = np.inf
            most = -np.inf
            for i in range(low, high):
                least = min(least, points[labels[i], k])
                most = max(most, points[labels[i], k])
            boxes[node, 0, k] = least
            boxes[node, 1, k] = most
            if most - least > boxes[node, 1, widest] - boxes[node, 0, widest]:
                widest = k
        if node < leaves:
            middle = (2 * place + 1) * n // (2 * level_size)
            _partition(points[:, widest], labels, low, middle, high - 1)
    return labels, boxes


@inlined
def _farther(gaps: Array, labels: Array, i: int, j: int) -> int:
    return i if gaps[i] > gaps[j] or (gaps[i] == gaps[j] and labels[i] < labels[j]) else j


@compiled
def maxmin(points: Array, labels: Array, boxes: Array, chosen: int) -> Array:
    """The labels in max-min order: from ``chosen``, always the point farthest from all those taken."""
    n = len(points)
    leaves = len(boxes) // 2
    gaps = np.full(n, np.inf)  # Each point's squared distance from those taken, or -1 once it is taken.
    farthest = np.zeros(2 * leaves, np.int64)  # The point with the largest gap under each node.
    order = np.empty(n, np.int64)
    visited = np.empty(2 * leaves, np.int64)
    for step in range(n):
        order[step] = labels[chosen]

        # List, from the root down, the nodes in which the chosen point could narrow a gap.
        visited[0] = 1
        count = 1
        done = 0
        while done < count and visited[done] < leaves:
            for child in range(2 * visited[done], 2 * visited[done] + 2):
                if step == 0 or _square_to_box(points, chosen, boxes, child) <= gaps[farthest[child]]:
                    visited[count] = child
                    count += 1
            done += 1

        # Update them, from the leaves up.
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
    n = len(points)
    leaves = len(boxes) // 2
    last = found.shape[1] - 1
    pending = np.empty(_STACK_SIZE, np.int64)
    bounds = np.empty(_STACK_SIZE)  # The squared distance to each pending node's box.
    found[:] = -1
    squares[:] = np.inf
    for q in range(len(queries)):
        pending[0] = 1
        bounds[0] = 0.0
        count = 1
        while count:
            count -= 1
            node = pending[count]
            if bounds[count] > squares[q, last] or lowest[node] >= limits[q]:
                continue
            if node < leaves:  # Push the farther child, and then the nearer.
                left = _square_to_box(queries, q, boxes, 2 * node)
                right = _square_to_box(queries, q, boxes, 2 * node + 1)
                pending[count] = 2 * node + (left <= right)
                bounds[count] = max(left, right)
                pending[count + 1] = 2 * node + (left > right)
                bounds[count + 1] = min(left, right)
                count += 2
                continue
            for i in range((node - leaves) * n // leaves, (node - leaves + 1) * n // leaves):
                if ranks[i] >= limits[q]:
                    continue
                # Insert the point in the sorted list, from whose end the farthest falls.
                square = _square(points, i, queries, q)
                k = last
                while k >= 0 and (
                    square < squares[q, k] or (square == squares[q, k] and ranks[i] < found[q, k])
                ):
                    if k < last:
                        found[q, k + 1] = found[q, k]
                        squares[q, k + 1] = squares[q, k]
                    k -= 1
                if k < last:
                    found[q, k + 1] = ranks[i]
                    squares[q, k + 1] = square
