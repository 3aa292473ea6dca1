"""Orderings and neighbour searches over sites that are a place and a time, which is their last column.

No one distance suits space and time, since which matters more depends on parameters that are yet to be
fitted. So a site takes some neighbours at its own time, some at the times just before and after, and the
rest at any time. Times come in turn, and each one's places in max-min order.

A *panel* visits nearly the same places at every time. There the places come in turn, and a site takes its
place's last visit and that place's neighbours at both times. With no visit missing, that is the Kronecker
product of a spatial NNGP and an exact Markov chain.

The shares below gave the least Kullback-Leibler divergence from the exact process, over scattered, rotating
and gappy designs, and correlations in time from 0.3 to 0.97.
"""

import functools

import numpy as np

from pyrogp.geometry.labels import unique_rows
from pyrogp.geometry.search import Search

_APART = 4.0  # Times lie this many diameters of the region apart, so that a search exhausts one time first.
_OWN_SHARE = 3  # One in this many of a site's neighbours is at its own time, except in a panel.
_ADJACENT_SHARE = 4  # Each adjacent time gives one in this many.
_LONGEST_SPAN = 0.5  # In the search at any time, all the times span at most this share of the region's width.
_PANEL_REVISITS = 0.95  # The share of a panel's sites whose place was also visited the time before.
_MOST_SAMPLED = 2048  # Sites that measure the typical spacing.


def _spread(values: np.ndarray) -> np.ndarray:
    """The range of each column, without its strays."""
    return np.ptp(np.quantile(values, [0.1, 0.9], axis=0), axis=0)


class TimeSearch(Search):
    """A search among points (n, d + 1), whose places are measured in units of ``place_scale`` (d,).

    Args:
        across_times: Whether a point may have neighbours at other times than its own.
    """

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
    def _panel_order(self) -> np.ndarray | None:
        """The points by their places in max-min order and then by time, or None if they are no panel."""
        if not self._across_times:
            return None
        first, place_of_site = unique_rows(self._sites[:, :-1])
        by_place = np.lexsort([self._layers, place_of_site])
        revisits = (np.diff(place_of_site[by_place]) == 0) & (np.diff(self._layers[by_place]) == 1)
        if revisits.sum() < _PANEL_REVISITS * np.count_nonzero(self._layers):
            return None
        ranks = Search(self._sites[first, :-1], self._place_scale).order("maxmin").argsort()
        return np.lexsort([self._layers, ranks[place_of_site]])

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
        """The points' labels, with places in one of the ``ORDERINGS``. A panel's are always in max-min."""
        if self._panel_order is not None:
            return self._panel_order
        order = super().order(name, seed)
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
        is_panel = self._panel_order is not None
        num_own = max((count - 1) // 2 if is_panel else count // _OWN_SHARE, 1)
        num_adjacent = max(count // _ADJACENT_SHARE, 1)
        own, squares = in_layers(nearest_layer, num_own)
        previous, _ = in_layers(before, num_own + 1 if is_panel else num_adjacent)
        following, _ = in_layers(after, num_adjacent)
        is_latest_visit = self._starts_at(previous, places) & ~self._starts_at(following, places)
        previous[~is_latest_visit, num_adjacent:] = -1
        others, _ = self._any_time.nearest(order, among, points, count)
        chosen = np.empty((len(points), count), np.int32)
        first_distinct(np.hstack([own, previous, following, others]), len(order), chosen)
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

    def _starts_at(self, neighbors: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Whether each row's first neighbour is at the row's own place."""
        first = neighbors[:, 0]
        return (first >= 0) & (self._sites[first, :-1] == places).all(1)
