"""Orderings and neighbour searches over sites that are a place and a time, which is their last column.

No one distance suits space and time, since which matters more depends on parameters that are yet to be
fitted. Times come in turn, and each one's places in max-min order. A site takes as neighbours:

1. the nearest sites at its own time;
2. the nearest at other times, fewer the farther those are, since noisy rows do not screen off their past;
3. the *predecessor* of each of the first, which is the nearest site to it at the time before;
4. the nearest at any time, for what room is left.

A site and its predecessor show what is new at their time. Without such pairs the news at distant places would
be nearly independent, and a regional mean would change too little. For the same places at every time, they
make the Kronecker product of a spatial NNGP and a Markov chain. Every share grows with the number of
neighbours.

The shares gave about the least Kullback-Leibler divergence from the exact process, with and without noise,
over repeated, gappy and fresh places, and correlations in time from 0.4 to 0.95.
"""

import functools

import numpy as np

from pyrogp.geometry.search import Search

_APART = 4.0  # Times lie this many diameters of the region apart, so that a search exhausts one time first.
_OWN_SHARE = 0.36  # The share of a site's neighbours that are at its own time.
_ADJACENT_SHARE = 0.2  # That at the next time. The time k steps away has this over k to the power _DECAY.
_DECAY = 1.5
_LONGEST_SPAN = 0.5  # In the search at any time, all the times span at most this share of the region's width.
_MOST_SAMPLED = 2048  # Sites that measure the typical spacing.


def _spread(values: np.ndarray) -> np.ndarray:
    """The range of each column, without its strays."""
    return np.ptp(np.quantile(values, [0.1, 0.9], axis=0), axis=0)


class TimeSearch(Search):
    """A search among points (n, d + 1), whose places are measured in units of ``place_scale`` (d,).

    Args:
        across_times: Whether a point may have neighbours at other times than its own.
    """

    best_ordering = "time"

    def __init__(self, points: np.ndarray, place_scale: np.ndarray, across_times: bool) -> None:
        self._sites = points
        self._place_scale = place_scale
        self._across_times = across_times
        self._times, self._layers = np.unique(points[:, -1], return_inverse=True)
        diameter = float(np.linalg.norm(np.ptp(points[:, :-1], axis=0) / place_scale)) or 1.0
        # The inherited tree holds each time as a layer of its own.
        layered = np.column_stack([points[:, :-1], self._layers])
        super().__init__(layered, np.append(place_scale, 1 / (_APART * diameter)))

    def like(self, points: np.ndarray, axis_scale: np.ndarray | None = None) -> "TimeSearch":
        place_scale = self._place_scale if axis_scale is None else axis_scale[:-1]
        return TimeSearch(points, place_scale, self._across_times)

    def scaled(self, points: np.ndarray) -> np.ndarray:
        layers = np.unique(points[:, -1], return_inverse=True)[1]
        return super().scaled(np.column_stack([points[:, :-1], layers]))

    @functools.cached_property
    def _predecessors(self) -> np.ndarray:
        """For each point, the nearest at the time before, or -1. The last entry is for the label -1."""
        found, _ = self._nearest_in_layers(
            self.schedule, len(self._sites), self._sites[:, :-1], self._layers - 1, 1
        )
        return np.append(found, np.int32(-1))

    def _typical_spacing(self) -> float:
        """The median distance from a site to the nearest other at its time, which is infinite for none."""
        count = len(self._sites)
        sample = self.schedule[:: 1 + count // _MOST_SAMPLED]
        places = self._sites[sample, :-1]
        found, _ = self._nearest_in_layers(self.schedule, count, places, self._layers[sample], 2)
        distances = np.linalg.norm((self._sites[found[:, 1], :-1] - places) / self._place_scale, axis=1)
        return float(np.median(np.where(found[:, 1] < 0, np.inf, distances)))

    @functools.cached_property
    def _any_time(self) -> Search:
        """A search in which a step in time is as long as one to the next place, unless the times are many."""
        speed = 0.0
        if len(self._times) > 1:
            width = np.sqrt(np.square(_spread(self._sites[:, :-1]) / self._place_scale).mean())
            step = np.median(np.diff(self._times))
            speed = min(self._typical_spacing() / step, _LONGEST_SPAN * width / _spread(self._times))
        return Search(self._sites, np.append(self._place_scale, 1 / (speed or 1.0)))

    def order(self, name: str, seed: int = 0) -> np.ndarray:
        """The points' labels in one of the ``ORDERINGS``, or by "time" and then in max-min order."""
        if name != self.best_ordering:
            return super().order(name, seed)
        order = super().order("maxmin")
        return order[self._layers[order].argsort(kind="stable")]

    def earlier(self, order: np.ndarray, count: int) -> np.ndarray:
        neighbors = np.empty((len(order), count), np.int32)
        ranks = order.argsort()[self.schedule]
        neighbors[self.schedule], _ = self.nearest(order, ranks, self._sites[self.schedule], count)
        return neighbors

    def nearest(
        self, order: np.ndarray, among: int | np.ndarray, points: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """As ``Search.nearest``. The squared distances are those at the one time that is nearest."""
        from pyrogp.ops.loops.distinct import first_distinct

        places = points[:, :-1]
        times = points[:, -1]
        before = np.searchsorted(self._times, times, "left") - 1
        after = np.searchsorted(self._times, times, "right")
        is_known = after - before > 1
        in_layers = functools.partial(self._nearest_in_layers, order, among, places)
        if not self._across_times or count == 0:
            return in_layers(np.where(is_known, before + 1, -1), count)

        padded = np.append(self._times, np.inf)
        is_before_nearer = np.abs(times - padded[before]) <= padded[after] - times
        nearest_layer = np.where(is_known, before + 1, np.where(is_before_nearer, before, after))
        own, squares = in_layers(nearest_layer, max(round(_OWN_SHARE * count), 1))
        candidates = [own]
        for lag in range(1, len(self._times)):
            number = round(_ADJACENT_SHARE * count / lag**_DECAY)
            if number == 0:
                break
            candidates += [in_layers(nearest_layer + step, number)[0] for step in (-lag, lag)]

        predecessors = self._predecessors[own]
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order))
        candidates.append(np.where(ranks[predecessors] < np.reshape(among, (-1, 1)), predecessors, -1))
        candidates.append(self._any_time.nearest(order, among, points, count)[0])
        chosen = np.empty((len(points), count), np.int32)
        first_distinct(np.hstack(candidates), len(order), chosen)
        return chosen, squares

    def _nearest_in_layers(
        self, order: np.ndarray, among: int | np.ndarray, places: np.ndarray, layers: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nearest points to each place at one time of its own, which may be out of range."""
        exists = (layers >= 0) & (layers < len(self._times))
        found, squares = super().nearest(order, exists * among, np.column_stack([places, layers]), count)
        elsewhere = self._layers[found] != layers[:, None]
        found[elsewhere] = -1
        squares[elsewhere] = np.inf
        return found, squares
