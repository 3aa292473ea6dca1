"""Where to put inducing points."""

import math
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import init_to_value
from torch import Tensor

from pyrogp._optimize.minimize import minimize
from pyrogp._program.start import find_start
from pyrogp._util.inputs import ArrayLike, as_count, as_points, as_tensor, check_choice, check_memory
from pyrogp._util.isolation import isolated
from pyrogp._util.strays import stray_values
from pyrogp.kernels import RBF, Kernel, Matern, covariance
from pyrogp.kernels.base import KernelLike, as_kernel
from pyrogp.sparse.collapsed import collapsed
from pyrogp.sparse.conditional import Conditional

#: A random subset of this many rows stands for a larger data set, in choosing points and in moving them.
_ROWS_TO_SELECT = 20_000
_ROWS_TO_OPTIMIZE = 4_000

#: From a greedy start, k-means has all but settled after this many steps.
_KMEANS_STEPS = 15

#: A remaining variance below this share of the largest is rounding error.
_LEAST_PIVOT = 1e-12

#: The optimiser moves points in units of this share of their spacing, to be on a par with log parameters.
_MOVE_UNIT = 0.3


def _subset(count: int, most: int, seed: int) -> Tensor:
    return torch.from_numpy(np.sort(np.random.default_rng(seed).permutation(count)[:most]))


def spread_of(x: Tensor) -> Tensor:
    """Each column's standard deviation without any stray values, or 1 if it is constant."""
    spread = x.std(0, correction=0)
    for axis, column in enumerate(x.T):
        stray = stray_values(column)
        if stray.any():
            spread[axis] = column[~stray].std(correction=0)
    return torch.where(spread > 0, spread, 1.0)


def _greedy(x: Tensor, count: int, kernel: Kernel) -> Tensor:
    """The pivots of a Cholesky factorisation: always the row of greatest remaining variance."""
    variance = covariance.diagonal(kernel, x).clone()
    floor = _LEAST_PIVOT * variance.max()
    factor = x.new_zeros(count, len(x))
    chosen = []
    for k in range(count):
        row = int(variance.argmax())
        chosen.append(row)
        if variance[row] > floor:
            column = covariance.matrix(kernel, x[row, None], x)[0] - factor[:k, row] @ factor[:k]
            factor[k] = column / variance[row].sqrt()
            variance -= factor[k].square()
        variance[row] = -math.inf
    return x[chosen]


def select_inducing(
    x: ArrayLike, count: int, method: str = "kmeans", kernel: KernelLike | None = None, seed: int = 0
) -> Tensor:
    """Choose ``count`` inducing points, or every distinct row if there are no more than that.

    Args:
        x: Inputs of shape (n, d).
        count: How many.
        method: "kmeans", on standardised columns, follows the data's density. "greedy" takes the row of
            greatest variance given those before, which also covers sparse regions.
        kernel: For "greedy"; by default Matérn-3/2 with each column's spread as its length scale.
        seed: For k-means, and for the subset of 20,000 rows that stands for more.

    Example:
        >>> sparse.select_inducing(torch.rand(200, 2), 10).shape
        torch.Size([10, 2])
    """
    from scipy.cluster.vq import kmeans2

    check_choice(method, "method", ("kmeans", "greedy"))
    points = as_points(x, "x").detach()
    count = as_count(count, "count")
    if len(points) == 0:
        raise ValueError("x is empty, so there is nowhere to put inducing points.")
    rows = min(len(points), max(_ROWS_TO_SELECT, 20 * count))
    check_memory(
        6 * rows * min(count, rows), f"Placing {count:,} inducing points", "Use fewer inducing points."
    )
    points = points[_subset(len(points), max(_ROWS_TO_SELECT, 10 * count), seed)]
    distinct = points.unique(dim=0)
    if len(distinct) <= count:
        return distinct

    spread = spread_of(points)
    use_given_kernel = method == "greedy" and kernel is not None
    with torch.no_grad():
        chosen = _greedy(
            distinct, count, as_kernel(kernel) if use_given_kernel else Matern(1.5, spread, ard=True)
        )
    if method == "greedy":
        return chosen
    center = points.mean(0)
    standard = ((points - center) / spread).cpu().numpy()
    start = ((chosen - center) / spread).cpu().numpy()
    centroids, _ = kmeans2(standard, start, _KMEANS_STEPS, minit="matrix")
    return center + spread * torch.from_numpy(centroids).to(points)


class Optimized(NamedTuple):
    """Inducing points, and the stationary Gaussian model under which they were optimised."""

    points: Tensor
    length_scale: Tensor
    scale: Tensor
    noise_scale: Tensor
    bound: float


def optimize_inducing(
    x: ArrayLike, y: ArrayLike, points: ArrayLike, nu: float = math.inf, max_steps: int = 60, seed: int = 0
) -> Optimized:
    """Move inducing points up Titsias's collapsed bound, together with a stationary kernel and the noise.

    Args:
        x: Inputs of shape (n, d). At most 4,000 rows, or 20 for each point, are used.
        y: Finite targets of shape (n,).
        points: Where to start, of shape (M, d).
        nu: The Matérn smoothness; by default, the RBF kernel.
        max_steps: Of L-BFGS.
        seed: For the subset.

    Example:
        >>> x = torch.rand(100, 1)
        >>> sparse.optimize_inducing(x, x[:, 0].mul(5).sin(), x[:4], max_steps=5).points.shape
        torch.Size([4, 1])
    """
    inputs = as_points(x, "x").detach()
    targets = as_tensor(y, "y").detach().reshape(-1)
    dim = inputs.shape[1]
    start = as_points(points, "points", dim).detach()
    if len(targets) != len(inputs) or not targets.isfinite().all() or not targets.std() > 0:
        raise ValueError(f"y must hold a finite value for each of x's {len(inputs)} rows, not all equal.")

    rows = _subset(len(inputs), max(_ROWS_TO_OPTIMIZE, 20 * len(start)), seed)
    center = inputs.mean(0)
    spread = spread_of(inputs)
    y_scale = targets.std()
    standard_x = (inputs[rows] - center) / spread
    standard_y = ((targets - targets.mean()) / y_scale)[rows].to(inputs)
    spacing = 3 * len(start) ** (-1 / dim)  # A standardised column is about 3 wide.

    def model() -> None:
        logs = pyro.sample("logs", dist.Normal(inputs.new_zeros(dim + 2), 2.0).to_event(1))
        moves = pyro.sample("moves", dist.Normal(torch.zeros_like(start), 100.0).to_event(2))
        scale, noise_scale, length_scale = _unpack(logs)
        if nu == math.inf:
            kernel: Kernel = RBF(length_scale, scale, ard=True)
        else:
            kernel = Matern(nu, length_scale, scale, ard=True)
        process = Conditional((start - center) / spread + _MOVE_UNIT * spacing * moves, kernel, None)
        pyro.factor("y", collapsed(process(standard_x), standard_y, noise_scale).bound)

    first = {"logs": inputs.new_tensor([1.0, 0.5, *[min(spacing, 2.0)] * dim]).log(), "moves": 0 * start}
    with isolated(seed):
        origin = find_start(model, 1, init_to_value(values=first), candidates=1)
        found, energy, _ = minimize(origin, as_count(max_steps, "max_steps"))
    scale, noise_scale, length_scale = _unpack(found["logs"])
    moved = start + _MOVE_UNIT * spacing * found["moves"] * spread
    return Optimized(moved, length_scale * spread, scale * y_scale, noise_scale * y_scale, -energy)


def _unpack(logs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The scale, the noise's scale and the length scales, from one vector of their logs."""
    values = logs.exp()
    return values[0], values[1], values[2:]
