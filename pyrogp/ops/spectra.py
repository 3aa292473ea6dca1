"""The spectra of RBF and Matérn correlations wrapped around a grid: Σ_j k(r + j · period).

An RBF kernel is a product over axes, and on one axis its wrapped spectrum needs only a few terms, in space if
it is narrow and in frequency if it is wide. A Matérn kernel is a mixture of RBF kernels whose squared length
is Gamma(ν, ν), which the trapezoidal rule in the logarithm sums to rounding. Every term is positive, so even
the smallest eigenvalues are accurate relative to themselves.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.devices import runs_loops

# A width is an RBF kernel's length scale in grid steps.
_NARROW = 1.3  # Below this width the sum over lags converges first, and above it the sum over aliases.
_NUM_LAGS = 11  # Enough for any narrow kernel.
_WHITE = 0.12  # Below this width the correlation of neighbours is lost in rounding.
_LEAST_SQUARED_WIDTH = 1e-4  # Well below white noise; it keeps the gradient finite at zero.
_LEAST_EXPONENT = -200  # It keeps every eigenvalue positive.

_NUM_NODES = 64  # Of the trapezoidal rule.
_NEGLIGIBLE_LOG = 40  # The rule stops where the mixing density has fallen by this many nats.
_LEAST_LOG_SPAN = 14  # The nodes cover at least this range of the log squared width.

_NUM_CHEBYSHEV = 32  # Frequencies at which the aliases of a long line are computed.
_LONG_LINE = 8 * _NUM_CHEBYSHEV  # From this size on, interpolating them is quicker: fivefold at 16,384.
_LONG_LINE_DEPTH = 4  # Its nodes must reach down until their own terms are nothing too.


class _Mixture(NamedTuple):
    """A Matérn kernel as a weighted sum of RBF kernels, and white noise for all that are narrower.

    Attributes:
        ratios: Each RBF kernel's width over the Matérn kernel's, (..., nodes).
        weights: Their weights, (..., nodes).
        white: The weight of the white noise, (..., 1).
    """

    ratios: Tensor
    weights: Tensor
    white: Tensor


def _count(size: int, like: Tensor) -> Tensor:
    return torch.arange(size, dtype=like.dtype, device=like.device)


def _frequencies(size: int, like: Tensor) -> Tensor:
    """The frequencies in [0, π] of an axis, in radians a step."""
    return _count(size // 2 + 1, like) * (2 * math.pi / size)


def _continuous_rbf(width: Tensor, squared_width: Tensor, frequency: Tensor) -> Tensor:
    """The spectrum of an RBF kernel on the whole real line."""
    exponent = (squared_width * (-0.5 * frequency**2)).clamp(min=_LEAST_EXPONENT)
    return math.sqrt(2 * math.pi) * width * torch.exp(exponent)


def _wrapped_rbf(width: Tensor, frequency: Tensor, aliases_only: bool = False) -> Tensor:
    """The spectrum (..., k) of an RBF kernel on a grid, at frequencies in [0, π], for widths (..., 1).

    With ``aliases_only``, what it has in excess of the continuous spectrum.
    """
    lags = _count(_NUM_LAGS + 1, width)
    squared_width = width.square()
    cosines = torch.where(lags == 0, 1.0, 2.0)[:, None] * torch.cos(lags[:, None] * frequency)
    over_lags = torch.exp((-0.5 * lags**2) / squared_width.clamp(min=_LEAST_SQUARED_WIDTH)) @ cosines
    own = _continuous_rbf(width, squared_width, frequency)
    alias = _continuous_rbf(width, squared_width, 2 * math.pi - frequency)
    if aliases_only:
        return torch.where(width < _NARROW, over_lags - own, alias)
    return torch.where(width < _NARROW, over_lags, own + alias)


@functools.cache
def _log_range(nu: float) -> tuple[float, float]:
    """Where the mixing density of the log squared width, exp(ν (t - eᵗ)), has fallen to nothing."""
    from scipy.optimize import brentq

    def excess_fall(t: float) -> float:
        growth = 1.5 * max(t, 0.0)  # On three axes, a spectrum's peak grows as the cube of the width.
        return nu * (math.expm1(t) - t) - growth - _NEGLIGIBLE_LOG

    return brentq(excess_fall, -50 / nu - 2, 0), brentq(excess_fall, 0, 50)


def _mixture(nu: float, widest: Tensor, depth: int = 1) -> _Mixture:
    """The trapezoidal rule for a Matérn kernel whose largest width on any axis is ``widest``.

    The first ``_NUM_NODES`` reach down to where the grid sees white noise; ``depth`` multiplies their number.
    """
    lowest, top = _log_range(nu)
    white_from = 2 * (math.log(_WHITE) - widest.detach().log())
    bottom = white_from.clamp(lowest, max(lowest, top - _LEAST_LOG_SPAN))
    step = (top - bottom) / _NUM_NODES
    count = depth * _NUM_NODES
    t = top - step * _count(count + _NUM_NODES, widest)
    weights = step * torch.exp(nu * (t - t.exp() + math.log(nu)) - math.lgamma(nu))
    # The nodes after the first ``count`` are white noise, and beyond them the weights fall geometrically.
    white = weights[..., count:].sum(-1, keepdim=True) + weights[..., -1:] / (nu * step).expm1()
    return _Mixture((0.5 * t[..., :count]).exp(), weights[..., :count], white)


@functools.cache
def _chebyshev() -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev frequencies, and the matrix from an even function's values there to its coefficients."""
    chebyshev = np.polynomial.chebyshev
    nodes = chebyshev.chebpts1(_NUM_CHEBYSHEV)  # In the variable 2 (frequency / π)² - 1.
    return np.pi * np.sqrt((nodes + 1) / 2), np.linalg.inv(chebyshev.chebvander(nodes, _NUM_CHEBYSHEV - 1).T)


@functools.lru_cache(maxsize=4)
def _cached_polynomials(size: int) -> np.ndarray:
    return np.cos(2 * np.arange(_NUM_CHEBYSHEV)[:, None] * np.arccos(2 * np.arange(size // 2 + 1) / size))


def _polynomials(size: int, like: Tensor) -> Tensor:
    """Each Chebyshev polynomial at a grid's frequencies. A device computes them, rather than upload them."""
    if runs_loops(like):
        return torch.from_numpy(_cached_polynomials(size)).to(like)
    return torch.cos(
        2 * _count(_NUM_CHEBYSHEV, like)[:, None] * (2 * _count(size // 2 + 1, like) / size).acos()
    )


def _long_line(nu: float, width: Tensor, size: int) -> Tensor:
    """A Matérn kernel's spectrum on one long axis.

    The continuous spectrum has a closed form, and its aliases are smooth enough to interpolate.
    """
    nodes, to_coefficients = (torch.from_numpy(array).to(width) for array in _chebyshev())
    mixture = _mixture(nu, width, _LONG_LINE_DEPTH)
    each_alias = _wrapped_rbf((width * mixture.ratios)[..., None], nodes, aliases_only=True)
    aliases = (mixture.weights[..., None] * each_alias).sum(-2)
    peak = math.sqrt(2 * math.pi / nu) * math.exp(math.lgamma(nu + 0.5) - math.lgamma(nu)) * width
    fall = (width.square() * (_frequencies(size, width) ** 2 / (2 * nu))).log1p()
    return peak * torch.exp(-(nu + 0.5) * fall) + (aliases + mixture.white) @ to_coefficients @ _polynomials(
        size, width
    )


def _axis_spectra(width: Tensor | None, ratios: Tensor, size: int) -> Tensor:
    """The half spectrum (..., nodes, k) on one axis of each RBF kernel of a mixture."""
    frequency = _frequencies(size, ratios)
    if width is None:  # The kernel is constant along this axis.
        return size * (frequency == 0).to(frequency).expand(ratios.shape[-1], -1)
    return _wrapped_rbf((width * ratios)[..., None], frequency)


def wrapped_spectrum(nu: float, widths: Sequence[Tensor | None], shape: Sequence[int]) -> Tensor:
    """The eigenvalues (..., *half shape), for each axis's length scale (..., 1) in steps.

    ``nu`` is infinite for the RBF kernel. A width of None means that the kernel ignores that axis.
    """
    given = [width for width in widths if width is not None]
    if math.isinf(nu):
        ratios = given[0].new_ones(1)
        weights = given[0].new_ones(1)
    elif len(shape) == 1 and shape[0] > _LONG_LINE:
        return _long_line(nu, given[0], shape[0])
    else:
        mixture = _mixture(nu, functools.reduce(torch.maximum, given))
        ratios = torch.cat([mixture.ratios, torch.zeros_like(mixture.white)], -1)  # White noise has no width.
        weights = torch.cat([mixture.weights, mixture.white], -1)
    tables = [_axis_spectra(width, ratios, size) for width, size in zip(widths, shape, strict=True)]

    # Multiply out all axes but the last, each unfolded to its full size. The last product sums over nodes.
    product = weights[..., None]
    for table, size in zip(tables[:-1], shape[:-1], strict=True):
        index = torch.arange(size, device=table.device)
        unfolded = table.index_select(-1, index.minimum(size - index))
        product = (product[..., None] * unfolded[..., None, :]).flatten(-2)
    spectrum = product.mT @ tables[-1]
    return spectrum.reshape(*spectrum.shape[:-2], *shape[:-1], spectrum.shape[-1])
