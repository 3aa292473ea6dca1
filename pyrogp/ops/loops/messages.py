"""What each site of a Vecchia process hears from the observations at its descendants.

Site i is b·parents + Normal(0, v). Going backwards, all that its descendants say is a quadratic form M,
which is kept on the graph's own pattern as in an incomplete Cholesky factorisation. With m = M[i, parents]
and q = M[i, i], integrating site i out adds to the parents' block

    q b bᵀ + b mᵀ + m bᵀ - (q b + m)(q b + m)ᵀ v / (1 + v q).

Two parents that are not linked have no entry. Theirs goes to their diagonals, which suits a smooth field.
"""

import numpy as np

from pyrogp.ops.loops import Array, compiled

# Descendants only add precision, so a row that loses this much was spoilt by dropped entries.
LEAST_SHARE = 0.5


@compiled
def backward_pass(
    weights: Array, variance: Array, neighbors: Array, order: Array, precision: Array, cross: Array
) -> None:
    """``precision`` starts as each site's own and ends as q; ``cross`` ends as m."""
    own = precision.copy()
    rank = np.argsort(order)
    slot = np.full(len(order), -1)  # Where a site stands among the neighbours of j, if it is one.
    cross[:] = 0.0
    for i in order[::-1]:
        if not precision[i] > own[i] * LEAST_SHARE:
            precision[i] = own[i]
            cross[i] = 0.0
        q = precision[i]
        b = weights[i]
        m = cross[i]
        parents = neighbors[i]
        keep = 1 / (1 + variance[i] * q)
        for a, j in enumerate(parents):
            if j < 0:
                continue
            for c, k in enumerate(neighbors[j]):
                if k >= 0:
                    slot[k] = c
            for c, k in enumerate(parents):
                if k < 0 or rank[k] > rank[j]:
                    continue
                entry = keep * (q * b[a] * b[c] + b[a] * m[c] + m[a] * b[c] - variance[i] * m[a] * m[c])
                if k == j:
                    precision[j] += entry
                elif slot[k] >= 0 and neighbors[j, slot[k]] == k:
                    cross[j, slot[k]] += entry
                else:
                    precision[j] += entry
                    precision[k] += entry
