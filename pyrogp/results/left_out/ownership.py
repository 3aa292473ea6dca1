"""Finding the latent value that each row reads, by nudging a model's Gaussian sites.

A *reading* is a set of elements of one site, of which no row depends on more than one. They can all be moved
at once, and each row then feels only its own. A whole field is such a set if rows index it. If rows
interpolate a grid, its points are split by the parity of their indices.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyrogp.results.left_out.rows import RowLikelihood

_COARSEST = 2.0  # A row ignores latent values that are shared by this many times more rows than its finest.
_ALIGNED = 1 - 1e-5  # The cosine above which two directions are the same.
_NEGLIGIBLE = 1e-3  # An effect this far below the typical one is mostly rounding.
_MOST_AXES = 3  # Of a grid.


@dataclass
class Clusters:
    """Rows grouped by the latent values that they share.

    Attributes:
        rows: The rows that depend on any.
        cluster: The cluster of each of those rows.
        first_row: A row of each cluster.
        elements: For each site that the clusters own (a field and a site effect, say), the position of each
            cluster's element in the flat vector. Its shape is (sites, clusters).
        chosen: Which of ``rows`` take their density from these clusters rather than from others.
    """

    rows: np.ndarray
    cluster: np.ndarray
    first_row: np.ndarray
    elements: np.ndarray
    chosen: np.ndarray

    @classmethod
    def of(cls, element_of_row: np.ndarray) -> "Clusters":
        """Clusters are numbered in the order of their first rows, so equal groupings compare equal."""
        rows = np.flatnonzero(element_of_row >= 0)
        elements, first, cluster = np.unique(element_of_row[rows], return_index=True, return_inverse=True)
        order = first.argsort()
        everything = np.ones(len(rows), dtype=bool)
        return cls(rows, order.argsort()[cluster], rows[first[order]], elements[order][None], everything)

    def groups_like(self, other: "Clusters") -> bool:
        return np.array_equal(self.rows, other.rows) and np.array_equal(self.cluster, other.cluster)

    def effects(self, likelihood: RowLikelihood, spread: np.ndarray) -> np.ndarray:
        """How each cluster's row feels each site (2, sites, clusters), an sd above and below the draw."""
        step = likelihood.rounding**0.25
        found = np.empty((2, *self.elements.shape))
        for side, sign in enumerate((1, -1)):
            center = np.zeros_like(spread)
            center[self.elements] = sign * spread[self.elements]
            for site, elements in enumerate(self.elements):
                nudge = np.zeros_like(spread)
                nudge[elements] = step * spread[elements]
                found[side, site] = (likelihood(center + nudge) - likelihood(center - nudge))[self.first_row]
        return found

    def have_one_predictor(self, likelihood: RowLikelihood, spread: np.ndarray) -> bool:
        """Whether the rows feel their sites only through one linear combination, wherever those lie."""
        effects = self.effects(likelihood, spread)
        sizes = np.linalg.norm(effects, axis=1, keepdims=True)
        is_measurable = (sizes > _NEGLIGIBLE * np.median(sizes)).all(0)[0]
        above, below = effects[..., is_measurable] / sizes[..., is_measurable]
        return bool((np.abs((above * below).sum(0)) > _ALIGNED).all())

    def total(self, terms: np.ndarray) -> np.ndarray:
        """Sum a value for each of the model's rows within each cluster."""
        return np.bincount(self.cluster, terms[self.rows], len(self.first_row))


def _element_of_each_row(
    likelihood: RowLikelihood, elements: np.ndarray, nudge: np.ndarray
) -> np.ndarray | None:
    """The one of ``elements`` that each row depends on, or -1. None if a row depends on several.

    Nudging the elements whose number has a given bit set, and then the others, tells that bit for every row.
    """
    before = likelihood()

    def changed_by(moved: np.ndarray) -> np.ndarray:
        shift = np.zeros_like(nudge)
        shift[moved] = nudge[moved]
        return likelihood(shift) != before

    numbers = np.zeros(len(before), dtype=np.int64)
    for bit in range((len(elements) - 1).bit_length()):
        has_bit = (np.arange(len(elements)) >> bit) % 2 == 1
        reads_one_with_bit = changed_by(elements[has_bit])
        if (reads_one_with_bit & changed_by(elements[~has_bit])).any():
            return None
        numbers += reads_one_with_bit * 2**bit
    return np.where(changed_by(elements), elements[numbers.clip(max=len(elements) - 1)], -1)


def _readings(
    likelihood: RowLikelihood, name: str, grid_axes: int, nudge: np.ndarray
) -> Iterator[np.ndarray]:
    """For each reading of a site, the element that each row depends on."""
    span = likelihood.layout.slices[name]
    elements = np.arange(span.start, span.stop).reshape(likelihood.layout.sites[name][0])
    whole = _element_of_each_row(likelihood, elements.ravel(), nudge)
    if whole is not None:
        yield whole
    elif 0 < grid_axes <= _MOST_AXES:
        for parities in itertools.product((0, 1), repeat=grid_axes):
            batch = [slice(None)] * (elements.ndim - grid_axes)
            part = elements[(*batch, *(slice(parity, None, 2) for parity in parities))].ravel()
            found = _element_of_each_row(likelihood, part, nudge) if part.size else None
            if found is not None:
                yield found


def find_clusters(likelihood: RowLikelihood, grid_axes: dict[str, int], spread: np.ndarray) -> list[Clusters]:
    """The groupings of rows whose latent values are to be integrated out. Each row is chosen by at most one.

    Args:
        grid_axes: For each moving site, the number of its event axes if it lies on a grid, and otherwise 0.
        spread: Each element's standard deviation given all the others.
    """
    groupings: list[Clusters] = []
    for name, axes in grid_axes.items():
        for reading in _readings(likelihood, name, axes, spread):
            clusters = Clusters.of(reading)
            if len(clusters.rows):
                _merge_or_add(likelihood, groupings, clusters, spread)
    if len(groupings) > 1:
        _share_out(likelihood, groupings, spread)
    return [clusters for clusters in groupings if clusters.chosen.any()]


def _merge_or_add(
    likelihood: RowLikelihood, groupings: list[Clusters], new: Clusters, spread: np.ndarray
) -> None:
    """Sites that group the rows alike and add up in one predictor are integrated out together."""
    for number, known in enumerate(groupings):
        if known.groups_like(new):
            merged = dataclasses.replace(known, elements=np.concatenate([known.elements, new.elements]))
            if merged.have_one_predictor(likelihood, spread):
                groupings[number] = merged
                return
    groupings.append(new)


def _share_out(likelihood: RowLikelihood, groupings: list[Clusters], spread: np.ndarray) -> None:
    """Give each row to the grouping that it is most sensitive to, among those that are about its finest."""
    before = likelihood()
    size = np.full((len(groupings), len(before)), np.inf)
    sensitivity = np.zeros_like(size)
    for number, clusters in enumerate(groupings):
        shift = np.zeros_like(spread)
        shift[clusters.elements] = spread[clusters.elements]
        size[number, clusters.rows] = len(clusters.rows) / len(clusters.first_row)
        sensitivity[number] = np.abs(likelihood(shift) - before)
    best = np.where(size <= _COARSEST * size.min(0), sensitivity, -1.0).argmax(0)
    for number, clusters in enumerate(groupings):
        clusters.chosen = best[clusters.rows] == number
