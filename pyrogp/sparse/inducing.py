"""Where to put inducing points."""

import math
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import init_to_value
from torch import Tensor

from pyrogp._engine.isolation import isolated
from pyrogp._engine.optimize import ModeSearch
from pyrogp._engine.start import find_start
from pyrogp._util.inputs import ArrayLike, as_count, as_points, as_tensor, check_choice, check_memory
from pyrogp.kernels import RBF, Matern
from pyrogp.kernels.base import as_kernel
from pyrogp.sparse.conditional import Conditional, collapsed

_MOST_ROWS = 20_000  # A random subset of this many stands for a larger data set.


def _subset(count: int, most: int, seed: int) -> Tensor:
    return torch.from_numpy(np.sort(np.random.default_rng(seed).permutation(count)[:most]))


def spread_of(x: Tensor) -> Tensor:
    """Each column's standard deviation, or 1 if it is constant."""
    return torch.where(x.std(0, correction=0) > 0, x.std(0, correction=0), 1.0)


def _greedy(x: Tensor, count: int, kernel: Any) -> Tensor:
    """The pivots of a Cholesky factorisation: always the row of greatest remaining variance."""
    variance, factor, chosen = kernel._diagonal(x).clone(), x.new_zeros(count, len(x)), []
    floor = 1e-12 * variance.max()
    for k in range(count):
        chosen.append(row := int(variance.argmax()))
        column = kernel._matrix(x[row, None], x, kernel)[0] - factor[:k, row] @ factor[:k]
        factor[k] = column / variance[row].clamp(min=floor).sqrt() * (variance[row] > floor)
        variance -= factor[k].square()
        variance[row] = -math.inf
    return x[chosen]


def select_inducing(
    x: ArrayLike, count: int, method: str = "kmeans", kernel: Any = None, seed: int = 0
) -> Tensor:
    """Choose ``count`` inducing points, or every distinct row if there are no more than that.

    Args:
        x: Inputs of shape (n, d).
        count: How many.
        method: "kmeans", on standardised columns, follows the data's density. "greedy" takes the row of
            greatest variance given those before, which also covers sparse regions.
        kernel: For "greedy"; by default Matérn-3/2 with each column's spread as its length scale.
        seed: For k-means, and for the subset of 20,000 rows that stands for more.
    """
    from scipy.cluster.vq import kmeans2

    check_choice(method, "method", ("kmeans", "greedy"))
    points, count = as_points(x, "x").detach(), as_count(count, "count")
    if len(points) == 0:
        raise ValueError("x is empty, so there is nowhere to put inducing points.")
    rows = min(len(points), max(_MOST_ROWS, 20 * count))
    check_memory(
        6 * rows * min(count, rows), f"Placing {count:,} inducing points", "Use fewer inducing points."
    )
    points = points[_subset(len(points), max(_MOST_ROWS, 10 * count), seed)]
    if len(distinct := points.unique(dim=0)) <= count:
        return distinct
    center, spread = points.mean(0), spread_of(points)
    with torch.no_grad():
        if method == "greedy":
            return _greedy(
                distinct, count, Matern(1.5, spread, ard=True) if kernel is None else as_kernel(kernel)
            )
        standard = ((points - center) / spread).cpu().numpy()
        start = (_greedy(distinct, count, Matern(1.5, spread, ard=True)) - center) / spread
    return center + spread * torch.from_numpy(
        kmeans2(standard, start.cpu().numpy(), 15, minit="matrix")[0]
    ).to(points)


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
    """
    inputs, targets = as_points(x, "x").detach(), as_tensor(y, "y").detach().reshape(-1)
    start = as_points(points, "points", inputs.shape[1]).detach()
    if len(targets) != len(inputs) or not targets.isfinite().all() or not targets.std() > 0:
        raise ValueError(f"y must hold a finite value for each of x's {len(inputs)} rows, not all equal.")
    rows = _subset(len(inputs), max(4000, 20 * len(start)), seed)
    center = inputs.mean(0)
    spread = spread_of(inputs)
    size = targets.std()
    inputs, targets = (inputs[rows] - center) / spread, ((targets - targets.mean()) / size)[rows].to(inputs)
    gap = 3 * len(start) ** (-1 / inputs.shape[1])  # About the distance between points.

    def model() -> None:
        logs = pyro.sample("logs", dist.Normal(inputs.new_zeros(inputs.shape[1] + 2), 2.0).to_event(1)).exp()
        moves = pyro.sample("moves", dist.Normal(torch.zeros_like(start), 100.0).to_event(2))
        kernel = (
            RBF(logs[2:], logs[0], ard=True) if nu == math.inf else Matern(nu, logs[2:], logs[0], ard=True)
        )
        process = Conditional((start - center) / spread + 0.3 * gap * moves, kernel, None)
        pyro.factor("y", collapsed(process(inputs), targets, logs[1])[0])

    with isolated(seed):
        first = {
            "logs": inputs.new_tensor([1.0, 0.5, *[min(gap, 2.0)] * inputs.shape[1]]).log(),
            "moves": 0 * start,
        }
        search = ModeSearch(find_start(model, 1, init_to_value(values=first), candidates=1))
        search.climb(as_count(max_steps, "max_steps"))
    found = search.start.layout.unpack(search.position)
    values = found["logs"].exp()
    moved = start + 0.3 * gap * found["moves"] * spread
    return Optimized(moved, values[2:] * spread, values[0] * size, values[1] * size, search.log_density)
