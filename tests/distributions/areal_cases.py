"""The fields on graphs under contract. Their inputs are node numbers, and the graph cannot change."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import torch

from pyrogp import Adjacency
from pyrogp.distributions import BYM2, ICAR, SparseGMRF


def dense_laplacian(edges, n):
    links = torch.zeros(n, n)
    for first, second in edges:
        links[first, second] = links[second, first] = 1.0
    return links.sum(1).diag() - links


def icar_covariance(edges, n):
    """Piece by piece, the Laplacian's pseudo-inverse over the geometric mean of its diagonal."""
    laplacian = dense_laplacian(edges, n)
    count, labels = scipy.sparse.csgraph.connected_components(laplacian.abs().numpy())
    covariance = torch.eye(n)
    for piece in range(count):
        nodes = torch.from_numpy(np.flatnonzero(labels == piece))
        if len(nodes) > 1:
            inverse = torch.linalg.pinv(laplacian[nodes][:, nodes], rtol=1e-10, hermitian=True)
            covariance[nodes[:, None], nodes] = inverse / inverse.diag().log().mean().exp()
    return covariance


class OnGraph:
    """Up to eight nodes, which make a cycle with a tail, a pair and an island as they are added."""

    lacks = ("coordinates",)
    EDGES = ((1, 0), (3, 1), (0, 3), (3, 0), (4, 5), (6, 3), (7, 6), (7, 1))

    def __init__(self, n):
        self.n = n
        self.edges = [edge for edge in self.EDGES if max(edge) < n]
        self.adjacency = Adjacency(self.edges, n)
        self.x_new = torch.tensor([3, 0, 2, 3, 5]) % n

    def at_new(self, length_scale, scale):
        return {}

    def moved(self):
        return self

    def covariance(self, length_scale, scale):
        nodes = torch.cat([torch.arange(self.n), self.x_new])
        return self.at_nodes(length_scale, scale)[nodes][:, nodes]

    def with_moved(self, length_scale, scale):
        return self.at_nodes(length_scale, scale).repeat(2, 2)


class Intrinsic(OnGraph):
    """It has no length scale, so that scales it too. ``test_areal`` checks its density on its support."""

    lacks = ("coordinates", "full support")

    def field(self, length_scale, scale, loc=0.0):
        return ICAR(self.adjacency, scale * length_scale**0.1, loc)

    def at_nodes(self, length_scale, scale):
        return (scale * length_scale**0.1) ** 2 * icar_covariance(self.edges, self.n)


class Convolution(OnGraph):
    def field(self, length_scale, scale, loc=0.0):
        return BYM2(self.adjacency, scale, length_scale / (1 + length_scale), loc)

    def at_nodes(self, length_scale, scale):
        spatial = length_scale * icar_covariance(self.edges, self.n)
        return scale**2 * (spatial + torch.eye(self.n)) / (1 + length_scale)


class Leroux(OnGraph):
    lacks = ("coordinates", "scale")

    def field(self, length_scale, scale, loc=0.0):
        identity = scipy.sparse.eye_array(self.n)
        return SparseGMRF([(length_scale / scale, self.adjacency.laplacian), (1 / scale, identity)], loc)

    def at_nodes(self, length_scale, scale):
        return scale * torch.inverse(length_scale * dense_laplacian(self.edges, self.n) + torch.eye(self.n))
