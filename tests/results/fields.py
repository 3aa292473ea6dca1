"""A user's model around each field, with the dense covariance of its sites, its fitted rows and new rows."""

import math

import pyro
import pyro.distributions as dist
import scipy.sparse
import torch

from pyrogp import Adjacency, Grid, Mesh, NeighborGraph, SpaceTimeGraph
from pyrogp.distributions import (
    BYM2,
    ICAR,
    NNGP,
    RFFTGP,
    DenseGP,
    KroneckerAdditive,
    KroneckerGP,
    LowRankGP,
    MeshGP,
    NonstationaryGMRF,
    OrnsteinUhlenbeck,
    SpaceTimeGP,
    SparseGMRF,
    StateSpaceGP,
)
from pyrogp.kernels import Matern
from tests import oracles
from tests.distributions.areal_cases import dense_laplacian, icar_covariance
from tests.distributions.mesh_cases import finite_element_covariance

LENGTH = 0.6
SCALE = 1.3
NOISE = 0.4
JITTER = 1e-6


def points(*values):
    return torch.tensor(values, dtype=torch.float64)


class Scattered:
    """Each row is a site. The last new row is a fitted one."""

    old = points([0.1, 0.2], [0.9, 0.4], [0.5, 0.5], [0.3, 0.8], [0.7, 0.9], [0.6, 0.1])
    new = points([0.4, 0.4], [0.45, 0.3], [1.2, 0.7], [0.5, 0.5])

    def field(self, x):
        return DenseGP(x, Matern(1.5, LENGTH, SCALE), JITTER)

    def read(self, f, x):
        return f

    def marginal(self, x, offset):
        return self.field(x).marginal(NOISE, offset=offset)

    def covariance(self):
        x = torch.cat([self.old, self.old, self.new])
        distances = oracles.distances(x, x)
        return SCALE**2 * (oracles.matern(distances / LENGTH, 1.5) + JITTER * (distances == 0))


class Neighbors(Scattered):
    def field(self, x):
        return NNGP(NeighborGraph(x), Matern(1.5, LENGTH, SCALE), JITTER)


class LowRank(Scattered):
    def basis(self, x):
        return torch.column_stack([x, x[:, 0] * x[:, 1]])

    def field(self, x):
        return LowRankGP(self.basis(x), SCALE)

    def covariance(self):
        basis = self.basis(torch.cat([self.old, self.old, self.new]))
        return SCALE**2 * basis @ basis.T


class Markov:
    """The rows interpolate one grid."""

    grid = Grid(9, 0.25)
    old = points(0.1, 0.5, 0.55, 1.1, 1.6, 1.9)
    new = points(0.3, 0.5, 1.3, 1.35)

    def field(self, x):
        return NonstationaryGMRF(self.grid, math.log(LENGTH) + self.grid.points / 3, SCALE)

    def read(self, f, x):
        return self.grid.interpolate(f, x)

    def marginal(self, x, offset):
        return self.field(x).marginal(NOISE, at=x, offset=offset)

    def on_grid(self):
        return oracles.gmrf_covariance(math.log(LENGTH) + self.grid.points / 3, SCALE, 0.25)

    def covariance(self):
        reading = oracles.interpolation_matrix(
            torch.cat([self.grid.points, self.old, self.new]), self.grid.points
        )
        return reading @ self.on_grid() @ reading.T


class Forecast(Scattered):
    """The new rows are a longer grid."""

    old = 0.25 * torch.arange(6, dtype=torch.float64)
    new = 0.25 * torch.arange(9, dtype=torch.float64)

    def field(self, x):
        return OrnsteinUhlenbeck(Grid(len(x), 0.25), LENGTH, SCALE)

    def covariance(self):
        x = torch.cat([self.old, self.old, self.new])
        return SCALE**2 * torch.exp(-(x[:, None] - x).abs() / LENGTH)


class Circulant(Scattered):
    old = new = 0.25 * torch.arange(8, dtype=torch.float64)

    def field(self, x):
        return RFFTGP(Grid(8, 0.25), Matern(1.5, LENGTH, SCALE))

    def covariance(self):
        return SCALE**2 * oracles.wrapped(Grid(8, 0.25), [LENGTH], 1.5).repeat(3, 3)


class Kronecker:
    """Two places, at times that differ between the fitted rows and the new."""

    places = points(0.0, 0.5)
    old = torch.cartesian_prod(points(0.0, 0.4, 1.0), places)
    new = torch.cartesian_prod(points(0.2, 0.4), places)

    def field(self, x):
        time = DenseGP(x[::2, 0], Matern(1.5, LENGTH, SCALE), 0.0)
        return KroneckerGP([time, DenseGP(self.places, Matern(0.5, LENGTH), 0.0)])

    def read(self, f, x):
        return f.flatten(-2)

    def marginal(self, x, offset):
        return self.field(self.old).marginal(NOISE, at=x, offset=offset)

    def covariance(self):
        x = torch.cat([self.old, self.old, self.new])
        steps = (x[:, None] - x).abs() / LENGTH
        return SCALE**2 * oracles.matern(steps[..., 0], 1.5) * oracles.matern(steps[..., 1], 0.5)


class Additive:
    """The rows are cells of one lattice."""

    grid = Grid((3, 2), 0.5)
    old = grid.points[[0, 1, 2, 5]]
    new = grid.points[[3, 4, 5]]

    def field(self, x):
        return KroneckerAdditive([OrnsteinUhlenbeck(Grid(size, 0.5), LENGTH, SCALE) for size in (3, 2)])

    def read(self, f, x):
        return self.grid.interpolate(f, x)

    def marginal(self, x, offset):
        return self.field(x).marginal(NOISE, at=x, offset=offset)

    def covariance(self):
        x = torch.cat([self.grid.points, self.old, self.new])
        return SCALE**2 * torch.exp(-(x[:, None] - x).abs() / LENGTH).sum(-1)


class Series(Scattered):
    old = points(1.1, 0.1, 0.5, 1.9, 0.55, 1.6)
    new = points(0.3, 2.4, -0.2, 0.5)

    def field(self, x):
        return StateSpaceGP(x, Matern(1.5, LENGTH, SCALE))

    def covariance(self):
        x = torch.cat([self.old, self.old, self.new])
        return SCALE**2 * oracles.matern((x[:, None] - x).abs() / LENGTH, 1.5)


class Yearly(Scattered):
    """The second column is the time."""

    old = points([0.1, 1], [0.9, 1], [0.5, 2], [0.3, 4], [0.9, 4], [0.6, 2])
    new = points([0.4, 3], [0.45, 4], [0.9, 6], [0.5, 2])

    def field(self, x):
        return SpaceTimeGP(SpaceTimeGraph(x[:, 0], x[:, 1]), Matern(1.5, LENGTH, SCALE), "ar1", 0.7, 0.0)

    def covariance(self):
        x = torch.cat([self.old, self.old, self.new])
        steps = (x[:, None] - x).abs()
        return SCALE**2 * oracles.matern(steps[..., 0] / LENGTH, 1.5) * 0.7 ** steps[..., 1]


class Convolution:
    """The rows are nodes of one graph, which has an island."""

    edges = ((0, 1), (1, 2), (2, 3), (3, 0), (3, 4))
    adjacency = Adjacency(edges, 6)
    old = torch.tensor([3, 0, 1, 5])
    new = torch.tensor([2, 4, 0])

    def field(self, x):
        return BYM2(self.adjacency, SCALE, 0.7)

    def read(self, f, x):
        return f[..., x]

    def marginal(self, x, offset):
        return self.field(x).marginal(NOISE, at=x, offset=offset)

    def at_nodes(self):
        return SCALE**2 * (0.7 * icar_covariance(self.edges, 6) + 0.3 * torch.eye(6))

    def covariance(self):
        nodes = torch.cat([torch.arange(6), self.old, self.new])
        return self.at_nodes()[nodes][:, nodes]


class Intrinsic(Convolution):
    def field(self, x):
        return ICAR(self.adjacency, SCALE)

    def at_nodes(self):
        return SCALE**2 * icar_covariance(self.edges, 6) + 1e-10 * torch.eye(6)  # So that it has an inverse.


class Leroux(Convolution):
    def field(self, x):
        return SparseGMRF([(0.7, self.adjacency.laplacian), (0.3, scipy.sparse.eye_array(6))])

    def at_nodes(self):
        return torch.inverse(0.7 * dense_laplacian(self.edges, 6) + 0.3 * torch.eye(6))


class Triangulated(Scattered):
    """The rows interpolate one mesh."""

    mesh = Mesh(
        [(0, 0), (1.3, 0), (1.3, 1), (0, 1), (0.6, 0.45)], [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)]
    )

    def field(self, x):
        return MeshGP(self.mesh, LENGTH, SCALE)

    def read(self, f, x):
        return self.mesh.interpolate(f, x)

    def marginal(self, x, offset):
        return self.field(x).marginal(NOISE, at=x, offset=offset)

    def covariance(self):
        reading = self.mesh.interpolate(torch.eye(5), torch.cat([self.mesh.points, self.old, self.new]))
        at_vertices = finite_element_covariance(self.mesh, LENGTH**2 * torch.eye(2).expand(4, 2, 2))
        return SCALE**2 * reading.T @ at_vertices @ reading


CASES = [
    Scattered(),
    Neighbors(),
    LowRank(),
    Markov(),
    Forecast(),
    Circulant(),
    Kronecker(),
    Additive(),
    Series(),
    Yearly(),
    Convolution(),
    Intrinsic(),
    Leroux(),
    Triangulated(),
]


def latent_model(case, x, y=None):
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    signal = pyro.deterministic("signal", level + case.read(pyro.sample("f", case.field(x)), x))
    pyro.sample("y", dist.Normal(signal, NOISE).to_event(1), obs=y)


def integrated_model(case, x, y=None):
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    pyro.sample("y", case.marginal(x, level), obs=y)
