"""Sites, each with the few others that it is conditioned on."""

import functools

import numpy as np
import torch

from pyrogp.ops.vecchia import Groups, Tiles


class Blocks:
    """Row i conditions the site ``own[i]`` on the sites ``neighbors[i]``, in which -1 is none.

    Args:
        points: The coordinates of all sites that the labels refer to.
        schedule: The rows, with near ones together. By default, those of equal size go together.
        group_bounds: If runs of rows share most of their neighbours, where each starts and the last ends.
    """

    def __init__(
        self,
        points: np.ndarray,
        own: np.ndarray,
        neighbors: np.ndarray,
        schedule: np.ndarray | None = None,
        group_bounds: np.ndarray | None = None,
    ) -> None:
        self.points = points
        self.own = torch.from_numpy(own.astype(np.int32))
        self.neighbors = torch.from_numpy(np.ascontiguousarray(neighbors, np.int32))
        self.count, self.width = neighbors.shape
        self._schedule = schedule
        self._group_bounds = group_bounds

    @property
    def members(self) -> np.ndarray:
        """Each row's own site and then its neighbours."""
        return np.column_stack([self.own.numpy(), self.neighbors.numpy()])

    @property
    def tiles(self) -> Tiles:
        """The layout for the compiled loop that takes each row by itself."""
        return self._tiles

    @property
    def groups(self) -> Groups | None:
        """The layout for the compiled loop that shares work among rows, if they are in groups."""
        return self._groups

    # These are kept under private names, so that use does not change a graph's public attributes.

    @functools.cached_property
    def _tiles(self) -> Tiles:
        members = self.members
        schedule = self._schedule
        if schedule is None:
            unused_slots = (members[:, ::-1] >= 0).argmax(1)
            schedule = np.argsort(unused_slots, kind="stable")
        with torch.inference_mode(False):  # It is kept, and may enter a gradient later.
            return Tiles.of(self.points, members, schedule)

    @functools.cached_property
    def _groups(self) -> Groups | None:
        if self._group_bounds is None:
            return None
        return Groups.of(self.points, self.own.numpy(), self.neighbors.numpy(), self._group_bounds)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_tiles", "_groups")}
