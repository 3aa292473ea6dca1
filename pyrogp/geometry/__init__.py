"""Where a field lives. Built once, outside the model."""

from pyrogp.geometry.adjacency import Adjacency
from pyrogp.geometry.graph import NeighborGraph
from pyrogp.geometry.grid import Grid

__all__ = ["Adjacency", "Grid", "NeighborGraph"]
