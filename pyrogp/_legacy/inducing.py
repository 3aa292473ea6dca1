"""The first release's inducing points, placed in units of standard deviations that include any strays.

A checkpoint does not hold its points, so they must be found again by the very same arithmetic.
"""

import math

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import init_to_value
from torch import Tensor

from pyrogp._optimize.minimize import minimize
from pyrogp._program.start import find_start
from pyrogp._util.isolation import isolated
from pyrogp.kernels import RBF, Matern
from pyrogp.sparse.collapsed import collapsed
from pyrogp.sparse.conditional import Conditional
from pyrogp.sparse.inducing import Optimized, _subset, _unpack, select_inducing


def plain_spread(x: Tensor) -> Tensor:
    """Each column's standard deviation, or 1 if it is constant."""
    spread = x.std(0, correction=0)
    return torch.where(spread > 0, spread, 1.0)


def _select(x: Tensor, count: int, method: str) -> Tensor:
    from scipy.cluster.vq import kmeans2

    x = x[_subset(len(x), max(20_000, 10 * count), 0)]
    center = x.mean(0)
    spread = plain_spread(x)
    chosen = select_inducing(x, count, "greedy", Matern(1.5, spread, ard=True))
    if method == "greedy" or len(x.unique(dim=0)) <= count:
        return chosen
    standard, start = (((points - center) / spread).cpu().numpy() for points in (x, chosen))
    return center + spread * torch.from_numpy(kmeans2(standard, start, 15, minit="matrix")[0]).to(x)


def place_points(x: Tensor, y: Tensor, count: int, method: str, nu: float) -> Optimized:
    """As ``select_inducing`` followed by ``optimize_inducing``."""
    start = _select(x, count, method)
    dim = x.shape[1]
    rows = _subset(len(x), max(4_000, 20 * len(start)), 0)
    center = x.mean(0)
    spread = plain_spread(x)
    standard_x = (x[rows] - center) / spread
    standard_y = ((y - y.mean()) / y.std())[rows]
    spacing = 3 * len(start) ** (-1 / dim)

    def model() -> None:
        logs = pyro.sample("logs", dist.Normal(x.new_zeros(dim + 2), 2.0).to_event(1))
        moves = pyro.sample("moves", dist.Normal(torch.zeros_like(start), 100.0).to_event(2))
        scale, noise_scale, length = _unpack(logs)
        kernel = RBF(length, scale, ard=True) if nu == math.inf else Matern(nu, length, scale, ard=True)
        process = Conditional((start - center) / spread + 0.3 * spacing * moves, kernel, None)
        pyro.factor("y", collapsed(process(standard_x), standard_y, noise_scale).bound)

    first = {"logs": x.new_tensor([1.0, 0.5, *[min(spacing, 2.0)] * dim]).log(), "moves": 0 * start}
    with isolated(0):
        found, energy, _ = minimize(find_start(model, 1, init_to_value(values=first), candidates=1), 60)
    scale, noise_scale, length = _unpack(found["logs"])
    moved = start + 0.3 * spacing * found["moves"] * spread
    return Optimized(moved, length * spread, scale * y.std(), noise_scale * y.std(), -energy)
