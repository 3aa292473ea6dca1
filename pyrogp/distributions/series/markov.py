"""The sparse precision of a state-space process, whose state at each distinct time joins the unknowns.

The state is that of ``ops.loops.series.matern`` times its product's scale, so the field is the sum of each
product's first entry. With the transition A and the shock's covariance L Lᵀ over a step, the rows
L⁻¹ (x[i] - A x[i - 1]) whiten it. The first state is stationary.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrogp._util.memo import Memo
from pyrogp._util.transforms import to_numpy
from pyrogp.distributions.sparse_form import Gram, MarkovForm
from pyrogp.ops import dense
from pyrogp.ops.series import Form

_GRAMS = Memo(8)


class _Step(NamedTuple):
    """The ``transition`` and the covariance of the ``shock`` (..., steps, size, size) of a unit process."""

    transition: Tensor
    shock: Tensor


def matern_orders(form: Form) -> list[list[int]] | None:
    """For each product, its factors' ν + ½. None if one is periodic, whose state varies with parameters."""
    if "p" in form.layout:
        return None
    return [list(map(int, product.split("*"))) for product in form.layout.split("+")]


def _matern_step(order: int, lengths: Tensor) -> _Step:
    """Over steps of these lengths (..., steps), in units of the inverse rate."""
    from pyrogp.ops.loops.series.matern import LONGEST_STEP, expansion

    _, transitions, shocks = map(torch.from_numpy, expansion(order))
    t = lengths.clamp(max=LONGEST_STEP)[..., None]
    counts = torch.arange(2 * order - 1, dtype=torch.float64)
    chances = torch.exp(counts[:order] * t.log() - t - torch.lgamma(counts[:order] + 1))
    tails = torch.special.gammainc(counts + 1, 2 * t)
    shape = (order, order)
    return _Step((chances @ transitions).unflatten(-1, shape), (tails @ shocks).unflatten(-1, shape))


def _kron(first: Tensor, second: Tensor) -> Tensor:
    return (first[..., :, None, :, None] * second[..., None, :, None, :]).flatten(-4, -3).flatten(-2)


def _product_step(first: _Step, second: _Step) -> _Step:
    first_identity, second_identity = (torch.eye(step.shock.shape[-1]).double() for step in (first, second))
    shock = _kron(first.shock, second_identity) + _kron(first_identity - first.shock, second.shock)
    return _Step(_kron(first.transition, second.transition), shock)


def _gram(sizes: list[int], steps: np.ndarray) -> Gram:
    """For products whose states have these sizes, and rows at these ``steps`` among the distinct times."""
    from scipy.sparse import csr_array

    count = int(steps.max()) + 1
    starts = np.cumsum([0, *sizes])
    blocks = []
    for start, size in zip(starts, sizes, strict=False):
        now = starts[-1] * np.arange(count)[:, None] + start + np.arange(size)
        before = np.concatenate([now[:1], now[:-1]])
        members = np.concatenate([before, now], 1).repeat(size, 0)
        blocks.append(np.pad(members, [(0, 0), (0, 2 * (max(sizes) - size))], "edge"))
    heads = (starts[-1] * steps[:, None] + starts[:-1]).ravel()
    row_starts = len(sizes) * np.arange(len(steps) + 1)
    total = count * int(starts[-1])
    readout = csr_array((np.ones(len(heads)), heads, row_starts), shape=(len(steps), total))
    return Gram(total, np.concatenate(blocks), readout)


def state_precision(form: Form, times: Tensor) -> MarkovForm | None:
    """The form at these times (n,), or None if a step is so short that its shock is singular to rounding."""
    from pyrogp.ops.loops.series.matern import LEAST_SHARE

    products = matern_orders(form)
    if products is None:
        return None
    distinct, steps = times.cpu().unique(return_inverse=True)
    gaps = distinct.diff()
    sizes = [math.prod(orders) for orders in products]
    parameters = iter(form.parameters.cpu().unbind(-1))
    coefficients = []
    pivots = []
    for orders, size in zip(products, sizes, strict=True):
        scale = next(parameters)[..., None, None, None]
        step, *others = [_matern_step(order, next(parameters)[..., None] * gaps) for order in orders]
        for other in others:
            step = _product_step(step, other)
        identity = torch.eye(size).double().expand(*step.shock.shape[:-3], 1, size, size)
        lower, failed = torch.linalg.cholesky_ex(torch.cat([identity, step.shock], -3))
        if failed.any() or (lower.diagonal(0, -2, -1).square() < LEAST_SHARE).any():
            return None
        transition = torch.cat([0 * identity, step.transition], -3)
        difference = torch.cat([-transition, identity.expand_as(transition)], -1)
        rows = torch.linalg.solve_triangular(scale * lower, difference, upper=False)
        coefficients.append(pad(rows.flatten(-3, -2), (0, 2 * (max(sizes) - size))))
        pivots.append(dense.log_diagonal(scale * lower))
    gram = _GRAMS.recall([tuple(sizes), steps], lambda: _gram(sizes, to_numpy(steps)))
    values = gram.values(torch.cat(coefficients, -2))
    return MarkovForm(gram.pattern, values, lambda: -2 * torch.cat(pivots, -1).sum(-1))
