"""The latent values that belong to each row, from the Gaussian core's loadings.

Values that load on the same predictors, as a field's and an independent effect's at one site, make a
*cluster*, with the rows that read those predictors. A row takes the cluster in which it has most leverage,
if it holds a large share of all that the data say of that cluster. Clusters with no row in common can be
moved at once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

#: Of a cluster's information. With less, a row's plain importance weights have a Pareto k below this too.
_LEAST_SHARE = 0.22


@dataclass
class Clusters:
    """Clusters of which no row reads more than one.

    Attributes:
        rows: The rows that read any.
        cluster: The cluster of each of those rows.
        chosen: Which of them take their density from these clusters.
        elements: The clusters' latent values, by their places among the residuals.
        owner: The cluster of each of those values.
    """

    rows: np.ndarray
    cluster: np.ndarray
    chosen: np.ndarray
    elements: np.ndarray
    owner: np.ndarray

    def total(self, terms: np.ndarray) -> np.ndarray:
        """Sum a value for each of the model's rows within each cluster."""
        return np.bincount(self.cluster, terms[self.rows])


def _membership(loadings: sparse.csr_array, site: np.ndarray, movable: np.ndarray) -> sparse.csr_array:
    """Which cluster each movable value is in. One from each site joins, as the others depend on it."""
    keys = np.random.default_rng(0).integers(0, 2**63, loadings.shape[0], dtype=np.uint64)
    patterns = (loadings != 0).astype(np.uint64).T @ keys
    elements = np.flatnonzero(movable)
    _, cluster = np.unique(patterns[elements], return_inverse=True)
    _, first = np.unique(cluster * (site.max() + 1) + site[elements], return_index=True)
    shape = (loadings.shape[1], cluster.max() + 1)
    return sparse.csr_array((np.ones(len(first)), (elements[first], cluster[first])), shape)


def _choices(information: sparse.csr_array) -> np.ndarray:
    """Each row's cluster or -1, from the precision that each row gives to each cluster's unit prior."""
    totals = information.sum(0)
    entries = information.tocoo()
    is_own = entries.data > _LEAST_SHARE * totals[entries.col]
    leverage = (entries.data / (1 + totals[entries.col]))[is_own]
    order = leverage.argsort(kind="stable")
    choices = np.full(information.shape[0], -1)
    choices[entries.row[is_own][order]] = entries.col[is_own][order]  # The last one stays.
    return choices


def _apart(reads: sparse.csr_array, candidates: np.ndarray) -> np.ndarray:
    """Some candidates that share no row, to which no other could be added. It is Luby's algorithm."""
    priority = 1 + np.random.default_rng(0).permutation(len(candidates))
    entries = reads.tocoo()
    taken = np.zeros_like(candidates)
    while candidates.any():
        bids = (priority * candidates)[entries.col]
        highest = np.zeros(reads.shape[0], dtype=int)
        np.maximum.at(highest, entries.row, bids)
        is_outbid = np.bincount(entries.col, bids < highest[entries.row], len(candidates)) > 0
        taken |= candidates & ~is_outbid
        candidates = candidates & (reads.T @ (reads @ taken) == 0)
    return taken


def find_clusters(
    reads: sparse.csr_array,
    loadings: sparse.csr_array,
    curvature: np.ndarray,
    variance: np.ndarray,
    site: np.ndarray,
) -> list[Clusters]:
    """The clusters to integrate out, in as many sets as must be moved apart.

    Args:
        reads: (rows, predictors), with a 1 where a row reads a predictor.
        loadings: (predictors, residuals).
        curvature: The likelihood's, in each predictor.
        variance: Each residual's given all the others, or 0 if it must stay put.
        site: A number for each residual's site.
    """
    if not variance.any():
        return []
    members = _membership(loadings, site, variance > 0)
    for_each_row = curvature / reads.sum(0).clip(min=1)
    information = (reads * for_each_row) @ (loadings.power(2) * variance) @ members
    choices = _choices(sparse.csr_array(information))
    reads_cluster = sparse.csr_array(reads @ abs(loadings) @ members)
    left = np.isin(np.arange(members.shape[1]), choices)
    found = []
    while left.any():
        taken = np.flatnonzero(_apart(reads_cluster, left))
        left[taken] = False
        rows, cluster = reads_cluster[:, taken].tocoo().coords
        elements, owner = members[:, taken].tocoo().coords
        found.append(Clusters(rows, cluster, choices[rows] == taken[cluster], elements, owner))
    return found
