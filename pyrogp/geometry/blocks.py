"""Sites, each with the few others that it is conditioned on."""

import functools

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.resident import resident
from pyrogp._util.torch_internals import without_transforms
from pyrogp._util.transforms import to_numpy
from pyrogp.ops.vecchia import Groups, Tiles

# A thread takes a chunk of tiles at a time. These sizes make about eight chunks of a middling graph, and keep
# the sites of a chunk in the cache.
_BLOCKS_FOR_EACH_TILE = 128
_TILES_A_CHUNK = (64, 256)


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
        return np.column_stack([to_numpy(self.own), to_numpy(self.neighbors)])

    def points_on(self, device: torch.device) -> Tensor:
        """The points as a tensor, which goes to a device only once."""
        return resident(self._points, device)

    def members_on(self, device: torch.device) -> Tensor:
        """The members as a tensor, which goes to a device only once."""
        return resident(self._members, device)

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
    def _points(self) -> Tensor:
        with torch.inference_mode(False), without_transforms():
            return torch.from_numpy(self.points)

    @functools.cached_property
    def _members(self) -> Tensor:
        with torch.inference_mode(False), without_transforms():
            return torch.from_numpy(self.members)

    @functools.cached_property
    def _tiles(self) -> Tiles:
        from pyrogp.ops.loops.lanes import WIDTH
        from pyrogp.ops.loops.vecchia import lay_out

        members = self.members
        schedule = self._schedule
        if schedule is None:
            unused_slots = (members[:, ::-1] >= 0).argmax(1)
            schedule = np.argsort(unused_slots, kind="stable")
        chunk_size = WIDTH * int(np.clip(self.count // _BLOCKS_FOR_EACH_TILE, *_TILES_A_CHUNK))
        starts, labels, *layout = lay_out(members, schedule.astype(np.int64), chunk_size, len(self.points))
        places = np.column_stack([np.ones(len(labels)), self.points[labels]])
        places[starts[:-1, 1], 0] = 0.0
        with torch.inference_mode(False), without_transforms():  # It is kept, for use in any mode.
            return Tiles(*map(torch.from_numpy, (starts, labels, places, *layout)))

    @functools.cached_property
    def _groups(self) -> Groups | None:
        if self._group_bounds is None:
            return None
        from pyrogp.ops.loops.groups import lay_out, overlaps

        neighbors = to_numpy(self.neighbors)
        num_sites = int(neighbors.max(initial=0)) + 1
        sizes, cores = overlaps(neighbors, self._group_bounds, num_sites)
        bounds = np.column_stack([self._group_bounds, np.append(0, sizes.cumsum())])
        sites, positions, fringes = lay_out(neighbors, bounds, cores, num_sites)
        fringes = np.ascontiguousarray(fringes[:, : (fringes >= 0).any(0).sum()])
        arrays = (self.points, to_numpy(self.own), bounds, sites, cores, positions, fringes)
        with without_transforms():
            return Groups(*map(torch.from_numpy, arrays))

    def __getstate__(self) -> dict[str, object]:
        derived = ("_points", "_members", "_tiles", "_groups")
        return {name: value for name, value in vars(self).items() if name not in derived}


class MovedBlocks(Blocks):
    """The rows of other blocks at new ``coordinates``, which stay on their device until a loop needs them."""

    def __init__(self, blocks: Blocks, coordinates: Tensor) -> None:
        self.own = blocks.own
        self.neighbors = blocks.neighbors
        self.count = blocks.count
        self.width = blocks.width
        self._group_bounds = None
        self._unmoved = blocks
        self._coordinates = coordinates.detach()

    @functools.cached_property
    def points(self) -> np.ndarray:  # type: ignore[override]
        return to_numpy(self._coordinates)

    def points_on(self, device: torch.device) -> Tensor:
        return self._coordinates.to(device)

    def members_on(self, device: torch.device) -> Tensor:
        return self._unmoved.members_on(device)

    @functools.cached_property
    def _tiles(self) -> Tiles:
        tiles = self._unmoved.tiles
        places = np.column_stack([to_numpy(tiles.places[:, 0]), self.points[to_numpy(tiles.labels)]])
        with torch.inference_mode(False), without_transforms():
            return tiles._replace(places=torch.from_numpy(places))
