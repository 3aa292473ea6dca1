"""The fields under contract. Each builds itself from (length scale, scale, loc) and gives its oracle."""

import torch

from pyrogp import Grid
from pyrogp.distributions import DenseGP, NonstationaryGMRF, OrnsteinUhlenbeck
from pyrogp.kernels import Matern
from tests import oracles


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

    def covariance(self, length_scale, scale):
        """The joint covariance of the sites, flattened, and then the new inputs."""
        raise NotImplementedError


class Dense(Case):
    def __init__(self, n):
        super().__init__(n)
        self.x, self.x_new = 3 * self.rand(n, 2), 3 * self.rand(5, 2)

    def field(self, length_scale, scale, loc=0.0):
        x = self.x.to(torch.as_tensor(scale).dtype)
        return DenseGP(x, Matern(1.5, length_scale, scale), jitter=1e-4, loc=loc)

    def covariance(self, length_scale, scale):
        x = torch.cat([self.x, self.x_new])
        return scale**2 * (
            oracles.matern(oracles.distances(x, x) / length_scale, 1.5) + 1e-4 * torch.eye(len(x))
        )


class OnLine(Case):
    def __init__(self, n):
        super().__init__(n)
        self.grid = Grid(n, spacing=0.3, origin=-1.0)
        self.points = -1.0 + 0.3 * torch.arange(n)
        self.x_new = -1.0 + 0.3 * (n - 1) * self.rand(5)
        self.x_new[:2] = self.points[-1]

    def covariance(self, length_scale, scale):
        design = torch.cat([torch.eye(self.n), oracles.interpolation_matrix(self.x_new, self.points)])
        return design @ self.on_grid(length_scale, scale) @ design.T


class Ornstein(OnLine):
    def field(self, length_scale, scale, loc=0.0):
        return OrnsteinUhlenbeck(self.grid, length_scale, scale, loc=loc)

    def on_grid(self, length_scale, scale):
        return scale**2 * torch.exp(-(self.points[:, None] - self.points).abs() / length_scale)


class GMRF(OnLine):
    def log_length_scale(self, length_scale):
        length_scale = torch.as_tensor(length_scale)
        return length_scale.log()[..., None] + torch.sin(3 * self.points).to(length_scale.dtype)

    def field(self, length_scale, scale, loc=0.0):
        return NonstationaryGMRF(self.grid, self.log_length_scale(length_scale), scale, loc=loc)

    def on_grid(self, length_scale, scale):
        return oracles.gmrf_covariance(self.log_length_scale(length_scale), scale, 0.3)


CASES = [
    Dense,
    Ornstein,
    GMRF,
]
