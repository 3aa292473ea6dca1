"""The state-space field under contract."""

import copy
import math

import torch

from pyrogp.distributions import StateSpaceGP
from pyrogp.kernels import Matern, Periodic
from tests import oracles


class Series:
    """Times out of order. The new ones lie before, among and after them."""

    lacks = ()

    def __init__(self, n):
        self.n = n
        self.x = torch.tensor([1.9, 0.25, 3.0, 1.0, 0.5, 2.5, 4.25, 3.5])[:n]
        self.x_new = torch.tensor([0.7, 5.0, 2.2, -0.4, 1.3])

    def at_new(self, length_scale, scale):
        return {}

    def moved(self):
        moved = copy.copy(self)
        moved.x = self.x_new
        return moved

    def kernel(self, length_scale, scale):
        return Matern(1.5, length_scale, scale)

    def correlation(self, gaps, length_scale):
        return oracles.matern(gaps / length_scale, 1.5)

    def field(self, length_scale, scale, loc=0.0):
        x = self.x.to(torch.as_tensor(scale).dtype)
        return StateSpaceGP(x, self.kernel(length_scale, scale), loc, tolerance=1e-14)

    def covariance(self, length_scale, scale):
        x = torch.cat([self.x, self.x_new])
        return scale**2 * self.correlation((x[:, None] - x).abs(), length_scale)

    with_moved = covariance


class Seasonal(Series):
    def kernel(self, length_scale, scale):
        cycle = Periodic(2 + length_scale / (1 + length_scale), 1.5, scale) * Matern(0.5, 3 * length_scale)
        return Matern(2.5, length_scale, scale) + cycle

    def correlation(self, gaps, length_scale):
        period = 2 + length_scale / (1 + length_scale)
        cycle = torch.exp(-2 * torch.sin(math.pi * gaps / period) ** 2 / 1.5**2 - gaps / (3 * length_scale))
        return oracles.matern(gaps / length_scale, 2.5) + cycle
