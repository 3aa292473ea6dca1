"""Sites, each with the few others that it is conditioned on."""

import functools
from typing import Any

import numpy as np
import torch

from pyrogp.ops.vecchia import Tiles


class Blocks:
    """Row i conditions the site ``own[i]`` on the sites ``neighbors[i]``, in which -1 is none.

    Args:
        points: The coordinates of all sites that the labels refer to.
        schedule: The rows, with near ones together. By default, those of equal size go together.
    """

    def __init__(
        self, points: np.ndarray, own: np.ndarray, neighbors: np.ndarray, schedule: np.ndarray | None = None
    ) -> None:
        self.points, self._schedule = points, schedule
        self.own = torch.from_numpy(own.astype(np.int32))
        self.neighbors = torch.from_numpy(np.ascontiguousarray(neighbors, np.int32))
        self.count, self.width = neighbors.shape

    @property
    def members(self) -> np.ndarray:
        """Each row's own site and then its neighbours."""
        return np.column_stack([self.own.numpy(), self.neighbors.numpy()])

    @functools.cached_property
    def tiles(self) -> Tiles:
        members, schedule = self.members, self._schedule
        if schedule is None:
            schedule = np.argsort((members[:, ::-1] >= 0).argmax(1), kind="stable")
        return Tiles.of(self.points, members, schedule)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "tiles"}
