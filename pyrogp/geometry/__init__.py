"""Where a field lives. Built once, outside the model."""

from pyrogp.geometry.adjacency import Adjacency
from pyrogp.geometry.graph import NeighborGraph
from pyrogp.geometry.grid import Grid
from pyrogp.geometry.mesh.mesh import Mesh
from pyrogp.geometry.space_time import SpaceTimeGraph

__all__ = ["Adjacency", "Grid", "Mesh", "NeighborGraph", "SpaceTimeGraph"]
