"""The spectra of RBF and Matérn correlations wrapped around a grid: Σ_j k(r + j · period).

An RBF kernel is a product over axes, and on one axis its wrapped spectrum needs only a few terms, in space if
it is narrow and in frequency if it is wide. A Matérn kernel is a mixture of RBF kernels whose squared length
is Gamma(ν, ν), which the trapezoidal rule in the logarithm sums to rounding. Every term is positive, so even
the smallest eigenvalues are accurate relative to themselves.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_NODES, _LAGS, _NARROW, _WHITE = 64, 11, 1.3, 0.12  # The last two are widths, in grid steps.
_CHEBYSHEV = 32


def _frequencies(size: int, like: Tensor) -> Tensor:
    return torch.arange(size // 2 + 1).to(like) * (2 * math.pi / size)


def _gaussian(width: Tensor, frequency: Tensor, aliases_only: bool = False) -> Tensor:
    """The wrapped spectrum (..., k) at frequencies in [0, π], for widths (..., 1)."""
    lags, square = torch.arange(_LAGS + 1).to(width), width.square()
    cosines = torch.where(lags == 0, 1.0, 2.0)[:, None] * torch.cos(lags[:, None] * frequency)
    narrow = torch.exp((-0.5 * lags**2) / square.clamp(min=1e-4)) @ cosines
    own, alias = (
        math.sqrt(2 * math.pi) * width * torch.exp((square * (-0.5 * f**2)).clamp(min=-200))
        for f in (frequency, 2 * math.pi - frequency)
    )
    return torch.where(width < _NARROW, *((narrow - own, alias) if aliases_only else (narrow, own + alias)))


@functools.cache
def _log_range(nu: float) -> tuple[float, float]:
    """Where the mixing density of log s, exp(ν (t - eᵗ)), has fallen to nothing."""
    from scipy.optimize import brentq

    def fall(t: float) -> float:
        return nu * (math.expm1(t) - t) - 1.5 * max(t, 0.0) - 40

    return brentq(fall, -50 / nu - 2, 0), brentq(fall, 0, 50)


def _mixture(nu: float, widest: Tensor, depth: int = 1) -> tuple[Tensor, Tensor, Tensor]:
    """The nodes' relative widths and weights, and the weight of the narrower rest, which is white noise.

    The first ``_NODES`` reach down to where the grid sees white noise; ``depth`` multiplies their number.
    """
    lowest, top = _log_range(nu)
    bottom = (2 * (math.log(_WHITE) - widest.detach().log())).clamp(lowest, max(lowest, top - 14))
    step, count = (top - bottom) / _NODES, depth * _NODES
    t = top - step * torch.arange(count + _NODES).to(widest)
    weights = step * torch.exp(nu * (t - t.exp() + math.log(nu)) - math.lgamma(nu))
    white = weights[..., count:].sum(-1, keepdim=True) + weights[..., -1:] / (nu * step).expm1()
    return (0.5 * t[..., :count]).exp(), weights[..., :count], white


@functools.lru_cache(maxsize=4)
def _interpolation(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev frequencies, and the matrix that carries an even function from them to a grid's."""
    chebyshev = np.polynomial.chebyshev
    nodes, wanted = chebyshev.chebpts1(_CHEBYSHEV), 2 * (2 * np.arange(size // 2 + 1) / size) ** 2 - 1
    at_nodes, at_wanted = (chebyshev.chebvander(x, _CHEBYSHEV - 1) for x in (nodes, wanted))
    return np.pi * np.sqrt((nodes + 1) / 2), np.linalg.solve(at_nodes.T, at_wanted.T)


def _long_line(nu: float, width: Tensor, size: int) -> Tensor:
    """The continuous spectrum has a closed form, and its aliases are smooth enough to interpolate."""
    nodes, matrix = (torch.from_numpy(a).to(width) for a in _interpolation(size))
    ratios, weights, rest = _mixture(nu, width, depth=4)  # Until a node's own term is nothing too.
    aliases = (weights[..., None] * _gaussian((width * ratios)[..., None], nodes, aliases_only=True)).sum(-2)
    peak = math.sqrt(2 * math.pi / nu) * math.exp(math.lgamma(nu + 0.5) - math.lgamma(nu)) * width
    fall = (width.square() * (_frequencies(size, width) ** 2 / (2 * nu))).log1p()
    return peak * torch.exp(-(nu + 0.5) * fall) + (aliases + rest) @ matrix


def wrapped_spectrum(nu: float, widths: Sequence[Tensor | None], shape: Sequence[int]) -> Tensor:
    """The eigenvalues (..., *half shape), for each axis's length scale (..., 1) in steps.

    ``nu`` is infinite for the RBF kernel. A width of None means that the kernel ignores that axis.
    """
    given = [width for width in widths if width is not None]
    if math.isinf(nu):
        ratios, weights, white = given[0].new_ones(1), given[0].new_ones(1), None
    elif len(shape) == 1 and shape[0] > 8 * _CHEBYSHEV:
        return _long_line(nu, given[0], shape[0])
    else:
        ratios, weights, white = _mixture(nu, functools.reduce(torch.maximum, given))
    if white is not None:
        ratios, weights = torch.cat([ratios, torch.zeros_like(white)], -1), torch.cat([weights, white], -1)
    tables = []
    for width, size in zip(widths, shape, strict=True):
        frequency = _frequencies(size, given[0])
        flat = size * (frequency == 0).to(frequency).expand(ratios.shape[-1], -1)
        tables.append(flat if width is None else _gaussian((width * ratios)[..., None], frequency))
    product = weights[..., None]
    for table, size in zip(tables[:-1], shape, strict=False):
        index = torch.arange(size, device=table.device)
        product = (
            product[..., None] * table.index_select(-1, index.minimum(size - index))[..., None, :]
        ).flatten(-2)
    spectrum = product.mT @ tables[-1]
    return spectrum.reshape(*spectrum.shape[:-2], *shape[:-1], spectrum.shape[-1])
