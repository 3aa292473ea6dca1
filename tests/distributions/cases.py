"""The fields under contract. Each builds itself from (length scale, scale, loc) and gives its oracle."""

import copy
import math

import scipy.linalg
import torch

from pyrogp import Grid, NeighborGraph, SpaceTimeGraph
from pyrogp.distributions import (
    NNGP,
    RFFTGP,
    DenseGP,
    KroneckerAdditive,
    KroneckerGP,
    LowRankGP,
    NonstationaryGMRF,
    OrnsteinUhlenbeck,
    SpaceTimeGP,
    SpatialBasis,
)
from pyrogp.kernels import Matern, Nonstationary
from tests import oracles
from tests.distributions import areal_cases, mesh_cases, series_cases, walk_cases


class Case:
    """A field over ``n`` sites, with five new inputs ``x_new``. ``lacks`` names members that must raise."""

    lacks = ()

    def __init__(self, n):
        self.n = n
        self.generator = torch.Generator().manual_seed(n)

    def rand(self, *shape):
        return torch.rand(shape, generator=self.generator)

    def field(self, length_scale, scale, loc=0.0):
        raise NotImplementedError

    def at_new(self, length_scale, scale):
        """What ``predict`` must be told about the new inputs."""
        return {}

    def covariance(self, length_scale, scale):
        """The joint covariance of the sites, flattened, and then the new inputs."""
        raise NotImplementedError

    def moved(self):
        """The same case on other sites, for ``extend``."""
        raise NotImplementedError

    def with_moved(self, length_scale, scale):
        """The joint covariance of the sites, flattened, and then those of ``moved()``."""
        return self.covariance(length_scale, scale)


class Dense(Case):
    def __init__(self, n):
        super().__init__(n)
        self.x, self.x_new = 3 * self.rand(n, 2), 3 * self.rand(5, 2)

    def moved(self):
        moved = copy.copy(self)
        moved.x = self.x_new
        return moved

    def field(self, length_scale, scale, loc=0.0):
        x = self.x.to(torch.as_tensor(scale).dtype)
        return DenseGP(x, Matern(1.5, length_scale, scale), jitter=1e-4, loc=loc)

    def covariance(self, length_scale, scale):
        x = torch.cat([self.x, self.x_new])
        return scale**2 * (
            oracles.matern(oracles.distances(x, x) / length_scale, 1.5) + 1e-4 * torch.eye(len(x))
        )


class Neighbors(Dense):
    """Every earlier site is a neighbour, so the approximation is exact."""

    def kernel(self, length_scale, scale):
        return Matern(1.5, length_scale, scale)

    def __init__(self, n):
        super().__init__(n)
        self.graphs = {dtype: NeighborGraph(self.x.to(dtype), 12) for dtype in (torch.float32, torch.float64)}

    def moved(self):
        moved = super().moved()
        moved.graphs = {dtype: NeighborGraph(moved.x.to(dtype), 12) for dtype in self.graphs}
        return moved

    def field(self, length_scale, scale, loc=0.0):
        graph = self.graphs[torch.as_tensor(scale).dtype]
        return NNGP(graph, self.kernel(length_scale, scale), jitter=1e-4, loc=loc)


class OwnMatern(Matern):
    """A subclass that redefines its formula does not take the compiled loop."""

    def correlation(self, square):
        return super().correlation(square)


class NeighborsInPyTorch(Neighbors):
    def kernel(self, length_scale, scale):
        return OwnMatern(1.5, length_scale, 0.6 * scale) + Matern(1.5, length_scale, 0.8 * scale)


class Yearly(Dense):
    """A place and an uneven year. The correlation in time moves with the length scale."""

    def __init__(self, n):
        super().__init__(n)
        years = torch.tensor([3.0, 0.0, 1.0, 3.0, 1.0, 0.0, 3.0, 7.0])
        self.x = torch.column_stack([self.x, years[:n]])
        self.x_new = torch.column_stack([self.x_new, torch.tensor([1.0, 9.0, 2.5, 8.5, -1.0])])
        self.graphs = self.build_graphs()

    def build_graphs(self):
        dtypes = (torch.float32, torch.float64)
        return {dtype: SpaceTimeGraph(self.x[:, :2].to(dtype), self.x[:, 2], 24) for dtype in dtypes}

    def moved(self):
        moved = super().moved()
        moved.graphs = moved.build_graphs()
        return moved

    def field(self, length_scale, scale, loc=0.0):
        graph = self.graphs[torch.as_tensor(scale).dtype]
        correlation = length_scale / (1 + length_scale)
        return SpaceTimeGP(graph, Matern(1.5, length_scale, scale), "ar1", correlation, 1e-4, loc)

    def covariance(self, length_scale, scale):
        x = torch.cat([self.x, self.x_new])
        in_space = oracles.matern(oracles.distances(x[:, :2], x[:, :2]) / length_scale, 1.5)
        in_time = (length_scale / (1 + length_scale)) ** (x[:, 2, None] - x[:, 2]).abs()
        return scale**2 * (in_space * in_time + 1e-4 * torch.eye(len(x)))


class Varying(Neighbors):
    """The length scale and the scale vary with the first coordinate."""

    lacks = ("at",)

    def kernel(self, length_scale, scale, x=None):
        length_scale, scale = (torch.as_tensor(value)[..., None] for value in (length_scale, scale))
        wave = torch.sin((self.x if x is None else x)[:, 0]).to(scale)
        return Nonstationary(Matern(1.5), length_scale.log() + wave, scale * (2 + wave))

    def at_new(self, length_scale, scale):
        return {"kernel": self.kernel(length_scale, scale, self.x_new)}

    def metrics(self, x, length_scale):
        return (length_scale * x[:, 0].sin().exp())[:, None, None] ** 2 * torch.eye(2)

    def covariance(self, length_scale, scale):
        x = torch.cat([self.x, self.x_new])
        correlation = oracles.paciorek(x, self.metrics(x, length_scale), 1.5) + 1e-4 * torch.eye(len(x))
        return scale**2 * torch.outer(2 + x[:, 0].sin(), 2 + x[:, 0].sin()) * correlation


class Elliptic(Varying):
    def shape(self, x):
        return torch.stack([x[:, 0].sin(), x[:, 1] / 4, x[:, 1] / 4, -x[:, 0] / 3], -1).reshape(-1, 2, 2)

    def kernel(self, length_scale, scale, x=None):
        x, scale = self.x if x is None else x, torch.as_tensor(scale)[..., None]
        size = 2 * torch.as_tensor(length_scale).log()[..., None, None, None] * torch.eye(2).to(scale.device)
        log_metric, wave = (
            value.to(scale) for value in (size + self.shape(x).to(size.device), x[:, 0].sin())
        )
        return Nonstationary.elliptic(Matern(1.5), log_metric, scale * (2 + wave))

    def metrics(self, x, length_scale):
        return length_scale**2 * torch.as_tensor(scipy.linalg.expm(self.shape(x).numpy()))


class LowRank(Dense):
    lacks = ("density",)

    def __init__(self, n):
        super().__init__(n)
        self.bases = {
            dtype: SpatialBasis(self.x.to(dtype), Matern(1.5, 2.0), rank=3)
            for dtype in (torch.float32, torch.float64)
        }

    def moved(self):
        moved = super().moved()
        moved.bases = {dtype: basis.at(moved.x.to(dtype)) for dtype, basis in self.bases.items()}
        return moved

    def field(self, length_scale, scale, loc=0.0):
        return LowRankGP(self.bases[torch.as_tensor(scale).dtype], scale * length_scale**0.01, loc=loc)

    def covariance(self, length_scale, scale):
        """With every site a knot, the basis is the Nyström extension of the kernel's eigenvectors."""
        cross = oracles.matern(oracles.distances(torch.cat([self.x, self.x_new]), self.x) / 2, 1.5)
        values, vectors = torch.linalg.eigh(cross[: self.n])
        root = scale * length_scale**0.01 * cross @ vectors[:, -3:] / (values[-3:] + 1e-8).sqrt()
        return root @ root.T


class OnLine(Case):
    def __init__(self, n):
        super().__init__(n)
        self.grid = Grid(n, spacing=0.3, origin=-1.0)
        self.points = -1.0 + 0.3 * torch.arange(n)
        self.x_new = -1.0 + 0.3 * (n - 1) * self.rand(5)
        self.x_new[:2] = self.points[-1]

    def new_grid(self):
        """A shifted and finer grid within this one."""
        return Grid(4, spacing=0.06 * (self.n - 1), origin=-0.95) if self.n > 1 else self.grid

    def moved(self):
        moved = copy.copy(self)
        moved.grid = self.new_grid()
        moved.points = moved.grid.points
        return moved

    def with_points(self, x, length_scale, scale):
        design = torch.cat([torch.eye(self.n), oracles.interpolation_matrix(x, self.points)])
        return design @ self.on_grid(length_scale, scale) @ design.T

    def covariance(self, length_scale, scale):
        return self.with_points(self.x_new, length_scale, scale)

    def with_moved(self, length_scale, scale):
        return self.with_points(self.new_grid().points, length_scale, scale)


class Ornstein(OnLine):
    def field(self, length_scale, scale, loc=0.0):
        return OrnsteinUhlenbeck(self.grid, length_scale, scale, loc=loc)

    def on_grid(self, length_scale, scale):
        return scale**2 * torch.exp(-(self.points[:, None] - self.points).abs() / length_scale)

    def new_grid(self):
        """A finer grid that shares every third point, and reaches beyond both ends."""
        return Grid(3 * self.n + 3, spacing=0.1, origin=-1.2)

    def with_moved(self, length_scale, scale):
        points = torch.cat([self.points, self.new_grid().points])
        return scale**2 * torch.exp(-(points[:, None] - points).abs() / length_scale)


class GMRF(OnLine):
    def log_length_scale(self, length_scale):
        length_scale = torch.as_tensor(length_scale)
        return length_scale.log()[..., None] + torch.sin(3 * self.points).to(length_scale)

    def field(self, length_scale, scale, loc=0.0):
        return NonstationaryGMRF(self.grid, self.log_length_scale(length_scale), scale, loc=loc)

    def on_grid(self, length_scale, scale):
        return oracles.gmrf_covariance(self.log_length_scale(length_scale), scale, 0.3)


class Circulant(OnLine):
    lacks = ("uneven noise", "missing", "at")

    def field(self, length_scale, scale, loc=0.0):
        return RFFTGP(self.grid, Matern(1.5, length_scale, scale), loc=loc)

    def on_grid(self, length_scale, scale):
        return scale**2 * oracles.wrapped(self.grid, [length_scale], 1.5)


class Truncated(Circulant):
    def __init__(self, n):
        super().__init__(n)
        self.lacks = Circulant.lacks + ("density",) * (n > 3)

    def field(self, length_scale, scale, loc=0.0):
        return RFFTGP(self.grid, Matern(1.5, length_scale, scale), loc=loc, num_modes=2)

    def on_grid(self, length_scale, scale):
        values, vectors = torch.linalg.eigh(super().on_grid(length_scale, scale))
        return vectors[:, -3:] * values[-3:] @ vectors[:, -3:].T


class OnPlane(Case):
    """An n × 2 grid."""

    def __init__(self, n):
        super().__init__(n)
        self.first, self.second = GMRF(n), Ornstein(2)
        self.second.x_new = self.second.x_new.roll(1)
        self.x_new = torch.stack([self.first.x_new, self.second.x_new], 1)
        self.rows = [
            torch.cat([torch.arange(n).repeat_interleave(2), n + torch.arange(5)]),
            torch.cat([torch.arange(2).repeat(n), 2 + torch.arange(5)]),
        ]

    def lines(self, length_scale, scale):
        one = torch.as_tensor(scale).new_ones(())
        return [self.first.field(length_scale, scale), self.second.field(length_scale, one)]

    def matrices(self, length_scale, scale):
        matrices = self.first.covariance(length_scale, scale), self.second.covariance(length_scale, 1.0)
        return [matrix[rows][:, rows] for matrix, rows in zip(matrices, self.rows, strict=True)]

    def moved(self):
        moved = copy.copy(self)
        moved.first = self.first.moved()
        moved.second = self.second.moved()
        return moved

    def moved_matrices(self, length_scale, scale):
        """For each axis, its line's covariance between the cells and then those of ``moved()``."""
        first = self.first.with_moved(length_scale, scale)
        second = self.second.with_moved(length_scale, 1.0)
        old = torch.cartesian_prod(torch.arange(self.n), torch.arange(2))
        new = torch.cartesian_prod(torch.arange(self.n, len(first)), torch.arange(2, len(second)))
        rows, columns = torch.cat([old, new]).T
        return [first[rows][:, rows], second[columns][:, columns]]


class CirculantPlane(OnPlane):
    lacks = Circulant.lacks

    def __init__(self, n):
        super().__init__(n)
        self.grid = Grid((n, 2), 0.3, -1.0)

    def field(self, length_scale, scale, loc=0.0):
        return RFFTGP(self.grid, Matern(0.8, length_scale, scale), loc=loc)

    def covariance(self, length_scale, scale):
        a, b = (oracles.interpolation_matrix(line.x_new, line.points) for line in (self.first, self.second))
        design = torch.cat([torch.eye(2 * self.n), (a[:, :, None] * b[:, None]).flatten(1)])
        return scale**2 * design @ oracles.wrapped(self.grid, [length_scale] * 2, 0.8) @ design.T

    def moved(self):
        moved = copy.copy(self)
        line = self.first.new_grid()
        moved.grid = Grid((line.shape[0], 3), (line.spacing[0], 0.15), (line.origin[0], -1.0))
        return moved

    def with_moved(self, length_scale, scale):
        rows = oracles.interpolation_matrix(self.first.new_grid().points, self.first.points)
        columns = torch.tensor([[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]])
        design = torch.cat([torch.eye(2 * self.n), torch.kron(rows.contiguous(), columns)])
        return scale**2 * design @ oracles.wrapped(self.grid, [length_scale] * 2, 0.8) @ design.T


class Kronecker(OnPlane):
    def field(self, length_scale, scale, loc=0.0):
        return KroneckerGP(self.lines(length_scale, scale), loc=loc)

    def covariance(self, length_scale, scale):
        return math.prod(self.matrices(length_scale, scale))

    def with_moved(self, length_scale, scale):
        return math.prod(self.moved_matrices(length_scale, scale))


class DenseLine(Dense):
    def __init__(self, n):
        super().__init__(n)
        self.x, self.x_new = self.x[:, :1], self.x_new[:, 0]

    def covariance(self, length_scale, scale):
        x = torch.cat([self.x[:, 0], self.x_new])[:, None]
        return scale**2 * (
            oracles.matern(oracles.distances(x, x) / length_scale, 1.5) + 1e-4 * torch.eye(len(x))
        )


class UnevenKronecker(Kronecker):
    def __init__(self, n):
        super().__init__(n)
        self.first = DenseLine(n)
        self.x_new[:, 0] = self.first.x_new


class OrnsteinOnItsPoints(Ornstein):
    """A sum's value determines a rough component's part in it only at the fitted points."""

    def new_grid(self):
        return Grid(1, origin=-0.7)


class MainEffects(OnPlane):
    lacks = ("density",)

    def __init__(self, n):
        super().__init__(n)
        self.second = OrnsteinOnItsPoints(2)
        self.second.x_new = self.x_new[:, 1]

    def with_moved(self, length_scale, scale):
        return sum(self.moved_matrices(length_scale, scale))

    def field(self, length_scale, scale, loc=0.0):
        return KroneckerAdditive(self.lines(length_scale, scale), loc=loc)

    def covariance(self, length_scale, scale):
        return sum(self.matrices(length_scale, scale))


class Additive(MainEffects):
    def field(self, length_scale, scale, loc=0.0):
        interaction = KroneckerGP(self.lines(0.5 * length_scale, scale))
        return KroneckerAdditive(self.lines(length_scale, scale), {(0, 1): interaction}, loc=loc)

    def covariance(self, length_scale, scale):
        return sum(self.matrices(length_scale, scale)) + math.prod(self.matrices(0.5 * length_scale, scale))

    def with_moved(self, length_scale, scale):
        interaction = math.prod(self.moved_matrices(0.5 * length_scale, scale))
        return super().with_moved(length_scale, scale) + interaction


CASES = [
    Dense,
    Ornstein,
    GMRF,
    Neighbors,
    NeighborsInPyTorch,
    Yearly,
    Varying,
    Elliptic,
    LowRank,
    Circulant,
    Truncated,
    CirculantPlane,
    Kronecker,
    UnevenKronecker,
    MainEffects,
    Additive,
    areal_cases.Intrinsic,
    areal_cases.Convolution,
    areal_cases.Leroux,
    mesh_cases.Coastal,
    series_cases.Series,
    series_cases.Seasonal,
    walk_cases.Walk,
    walk_cases.SmoothWalk,
]
