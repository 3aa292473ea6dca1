"""The incomplete Cholesky factorisation of a Vecchia process's precision, given observations of its sites.

Site i is b·parents + Normal(0, v). Going backwards, all that its descendants say is a quadratic form M,
which is kept on the graph's own pattern. With m = M[i, parents] and q = M[i, i], integrating site i out
adds to the parents' block

    q b bᵀ + b mᵀ + m bᵀ - (q b + m)(q b + m)ᵀ v / (1 + v q).

Two parents that are not linked have no entry. Theirs goes to their diagonals, which suits a smooth field.

Sites are numbered so that parents come first. Each row of ``parents`` ascends, and so starts with any -1.
"""

import numpy as np

from pyrogp.ops.loops import Array, compiled

# Descendants only add precision, so a row that loses this much was spoilt by dropped entries.
LEAST_SHARE = 0.5


@compiled
def local_order(neighbors: Array, schedule: Array, order: Array) -> None:
    """Fill ``order`` with the sites of ``schedule``, but with each one's ancestors brought in before it."""
    is_placed = np.zeros(len(order), np.bool_)
    waiting = np.empty(len(order), np.int64)
    placed = 0
    for site in schedule:
        waiting[0] = site
        depth = 0 if is_placed[site] else 1
        while depth > 0:
            top = waiting[depth - 1]
            missing = -1
            for parent in neighbors[top]:
                if parent >= 0 and not is_placed[parent]:
                    missing = parent
            if missing >= 0:
                waiting[depth] = missing
                depth += 1
            else:
                is_placed[top] = True
                order[placed] = top
                placed += 1
                depth -= 1


@compiled
def find_links(parents: Array, links: Array) -> None:
    """For each pair of a site's parents, where the earlier stands among the later's own, or else the width.

    The pair (a, c), with c < a, is in column a (a - 1) / 2 + c of ``links``.
    """
    size, width = parents.shape
    slot = np.full(size + 1, width)  # The last stands for -1.
    for i in range(size):
        for a in range(width):
            j = parents[i, a]
            if j < 0:
                continue
            for c in range(width):
                slot[parents[j, c]] = c
            for c in range(a):
                links[i, a * (a - 1) // 2 + c] = slot[parents[i, c]]
            for c in range(width):
                slot[parents[j, c]] = width


@compiled
def factorize(
    parents: Array,
    links: Array,
    weights: Array,
    scale: Array,
    own: Array,
    new_weights: Array,
    new_scale: Array,
    heard: Array,
) -> None:
    """The weights and scales of the process, given observations that have the precisions ``own``.

    ``heard`` (size, width + 1) starts as zeros. Each of its rows ends as m and then q.
    """
    size, width = parents.shape
    dropped = np.empty(width)
    for i in range(size - 1, -1, -1):
        q = own[i] + heard[i, width]
        if not q > own[i] * LEAST_SHARE:
            q = own[i]
            heard[i] = 0.0
        heard[i, width] = q
        variance = scale[i] ** 2
        keep = 1 / (1 + variance * q)
        new_scale[i] = np.sqrt(keep * variance)
        first = 0
        for a in range(width):
            new_weights[i, a] = keep * (weights[i, a] - variance * heard[i, a])
            first += parents[i, a] < 0
            dropped[a] = 0.0
        for a in range(first, width):
            j = np.uint32(parents[i, a])
            on_weight = keep * (q * weights[i, a] + heard[i, a])
            on_heard = new_weights[i, a]
            start = a * (a - 1) // 2
            diagonal = on_weight * weights[i, a] + on_heard * heard[i, a]
            for c in range(np.uint32(first), np.uint32(a)):
                entry = on_weight * weights[i, c] + on_heard * heard[i, c]
                slot = links[i, np.uint32(start + c)]
                heard[j, slot] += entry
                dropped[c] += entry * (slot == width)  # A branch here would be mispredicted half the time.
            heard[j, width] += diagonal
        for c in range(first, width):
            heard[np.uint32(parents[i, c]), width] += dropped[c]
