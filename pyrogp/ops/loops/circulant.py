"""Transforms of real arrays (batch, *grid), through their half spectra, which drop the last axis's mirror."""

import math

import numpy as np
import scipy.fft
import torch

from pyrogp.ops.loops import Array, compiled
from pyrogp.ops.loops.logs import LEAST_FACTOR, LEAST_PRODUCT, MOST_FACTOR, MOST_PRODUCT

_SMALL = 2**13  # PyTorch's FFT is quicker above this size, and SciPy's, which keeps its plans, below.


def _forward(x: Array) -> Array:
    """The half spectrum F of each member of the batch."""
    axes = tuple(range(1, x.ndim))
    if x.size < _SMALL:
        return scipy.fft.rfftn(x, axes=axes)
    return torch.fft.rfftn(torch.from_numpy(x), dim=axes).contiguous().numpy()


def _inverse(pairs: Array, shape: tuple[int, ...]) -> Array:
    """The array of ``shape`` whose half spectrum has the real and imaginary parts ``pairs`` (..., 2)."""
    axes = tuple(range(1, len(shape)))
    if math.prod(shape) < _SMALL:
        return scipy.fft.irfftn(pairs.view(complex)[..., 0], shape[1:], axes)
    return torch.fft.irfftn(torch.view_as_complex(torch.from_numpy(pairs)), shape[1:], axes).numpy()


def _in_three_axes(x: Array) -> Array:
    """A view (batch, depth, rows, columns) of a batch of grids with up to three axes."""
    missing = (1,) * (4 - x.ndim)
    return x.reshape(len(x), *missing, *x.shape[1:])


@compiled
def _unfold(half: Array, result: Array) -> None:
    """Re F - Im F at every frequency, where F(-k) is the conjugate of F(k)."""
    batch, depth, rows, columns = result.shape
    scale = 1 / math.sqrt(depth * rows * columns)
    kept = half.shape[3]
    for b in range(batch):
        for i in range(depth):
            for j in range(rows):
                own = half[b, i, j]
                mirror = half[b, -i, -j]
                row = result[b, i, j]
                for k in range(kept):
                    row[k] = scale * (own[k].real - own[k].imag)
                for k in range(kept, columns):  # Unsigned indices spare Numba its checks for negative ones.
                    value = mirror[np.uint32(columns - k)]
                    row[np.uint32(k)] = scale * (value.real + value.imag)


def hartley(x: Array, result: Array) -> None:
    """The orthonormal Hartley transform, which is symmetric and so its own adjoint."""
    if x.size:
        _unfold(_in_three_axes(_forward(x)), _in_three_axes(result))


def hartley_adjoint(x: Array, result: Array, result_bar: Array, x_bar: Array) -> None:
    hartley(result_bar, x_bar)


@compiled
def _weigh(half: Array, spectrum: Array, columns: int, total: Array, spectrum_bar: Array) -> None:
    """The density and its gradient in the spectrum. ``half`` becomes the transform of its gradient in x."""
    scale = 1 / (half.shape[1] * columns)
    for b in range(len(half)):
        total[b] = 0.0
        for i in range(half.shape[1]):
            squares = 0.0
            logs = 0.0
            product = 1.0
            for k in range(half.shape[2]):
                value = half[b, i, k]
                inverse = 1 / spectrum[b, i, k]
                square = scale * (value.real**2 + value.imag**2) * inverse
                lone = k == 0 or 2 * k == columns  # Other frequencies stand for their mirror too.
                weight = 0.5 if lone else 1.0
                if lone or not LEAST_FACTOR < inverse < MOST_FACTOR:
                    logs += weight * math.log(inverse) if inverse < math.inf else math.nan
                else:
                    product *= inverse
                    if not LEAST_PRODUCT < product < MOST_PRODUCT:
                        logs += math.log(product)
                        product = 1.0
                squares += weight * square
                spectrum_bar[b, i, k] = weight * (square - 1) * inverse
                half[b, i, k] = value * -inverse
            total[b] += logs + math.log(product) - squares


def circulant_density(x: Array, spectrum: Array, total: Array, pull: Array, spectrum_unit: Array) -> None:
    """The log density of x without its 2π, and its gradients for the adjoint to scale.

    ``pull`` gets the half spectrum of the gradient in x, and ``spectrum_unit`` the gradient in the spectrum.
    """
    half = _forward(x)
    shape = (len(x), -1, spectrum.shape[-1])
    _weigh(half.reshape(shape), spectrum.reshape(shape), x.shape[-1], total, spectrum_unit.reshape(shape))
    pull.view(complex)[..., 0] = half


def circulant_density_adjoint(
    x: Array, spectrum: Array, total: Array, pull: Array, spectrum_unit: Array,
    total_bar: Array, x_bar: Array, spectrum_bar: Array,
) -> None:  # fmt: skip
    seed = total_bar.reshape((-1,) + (1,) * (x.ndim - 1))
    x_unit = _inverse(pull, x.shape)
    with np.errstate(all="ignore"):
        np.multiply(x_unit, seed, out=x_bar)
        np.multiply(spectrum_unit, seed, out=spectrum_bar)
