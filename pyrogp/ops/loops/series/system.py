"""A kernel's linear system, from the ``layout`` and ``parameters`` that ``ops.series`` describes.

The kernel is a sum of products. A product's Matérn factors make one process, by Kronecker products. Its
periodic factors are a sum of cosines, the *harmonics*, and each is a copy of that process which also rotates.
So the transition A is block diagonal, the stationary covariance is I, and the vector h that reads the state
carries all the scales. How many harmonics there are depends on the parameters' values.

A ``table`` (batch, rows, columns) holds all that depends on the step before a row: 0, 1, and for each product
its Matérn A and Q, and its harmonics' cosines, sines and negated sines. A ``Pattern`` says where each goes.
The members of a batch share one, and a harmonic that only others need has no amplitude.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ive

from pyrogp._util.inputs import ParameterError
from pyrogp.ops.loops import Array
from pyrogp.ops.loops.series import matern

_LARGEST_STATE = 600  # A row costs a few milliseconds at this size.
_CYCLE_JITTER = 1e-11  # Harmonics have a finite rank, so exact rows would leave P as rounding error.
_ZERO = 0  # The table's constant columns.
_ONE = 1

#: For each harmonic, its frequency as a multiple of each periodic factor's.
Multiples = tuple[tuple[int, ...], ...]


class Product(NamedTuple):
    """The ``orders`` of a product's Matérn factors, and where its parameters lie in the vector of all."""

    orders: tuple[int, ...]
    scale: int
    rates: tuple[int, ...]
    frequencies: tuple[int, ...]  # Each is followed by its concentration.


class Pattern(NamedTuple):
    """The entries of the system's matrices.

    Attributes:
        forward: For each row of A: its block's start and size, then two table columns for each entry, which
            is their product.
        backward: The same for Aᵀ.
        shocks: For each entry of Q: its row, its column, and its table column.
        places: For each entry of a generator G: its row, its column, and its parameter. The derivative of A
            in a rate or a frequency is the step times G A.
        generators: Those entries' values.
        heads: The first state of each harmonic, which is the one that h reads.
        owners: The product to which each state belongs.
    """

    forward: Array
    backward: Array
    shocks: Array
    places: Array
    generators: Array
    heads: Array
    owners: Array


@functools.cache
def _products(layout: str) -> list[Product]:
    products = []
    position = 0
    for product in layout.split("+"):
        factors = product.split("*")
        orders = tuple(int(factor) for factor in factors if factor != "p")
        rates = range(position + 1, position + 1 + len(orders))
        frequencies = range(rates.stop, rates.stop + 2 * factors.count("p"), 2)
        products.append(Product(orders, position, tuple(rates), tuple(frequencies)))
        position = frequencies.stop
    return products


def _refuse_size() -> ParameterError:
    return ParameterError(
        f"The kernel needs a state of over {_LARGEST_STATE} values, as a Periodic does whose length_scale is "
        "very short. Lengthen that, raise the field's tolerance, or use DenseGP."
    )


def _harmonics(concentrations: Array, tolerance: float) -> tuple[Multiples, Array, Array]:
    """The fewest harmonics that leave out at most ``tolerance`` of the variance.

    A factor exp(z (cos θ - 1)) is the sum over all integers m of exp(-z) Iₘ(z) cos(m θ).

    Args:
        concentrations: Each factor's z, of shape (batch, factors).

    Returns:
        Their multiples, their shares (batch, harmonics) of the variance, and the derivatives (batch,
        harmonics, factors) of the log shares in each z.
    """
    count, num_factors = concentrations.shape
    multiples = np.zeros((1, 0), dtype=int)
    shares = np.ones((count, 1))
    slopes = np.zeros((count, 1, 0))
    for z in concentrations.T:
        if not z.max() < _LARGEST_STATE**2:
            raise _refuse_size()
        reach = int(16 + 9 * math.sqrt(z.max()))  # The shares beyond it are lost in rounding.
        bessel = ive(np.arange(reach + 2), z[:, None])
        own = np.arange(-reach, reach + 1)
        earlier = np.arange(len(multiples)).repeat(len(own))
        own = np.tile(own, len(multiples))
        shares = shares[:, earlier] * bessel[:, abs(own)]

        # Harmonics of opposite frequency have equal shares, so they stay or go together.
        ascending = np.sort(shares)
        num_spare = (ascending.cumsum(1) < tolerance / num_factors).sum(1, keepdims=True)
        needed = shares >= np.take_along_axis(ascending, num_spare, 1)
        kept = needed.any(0)
        if kept.sum() > _LARGEST_STATE:
            raise _refuse_size()
        own = own[kept]
        slope = (bessel[:, abs(own - 1)] + bessel[:, abs(own + 1)]) / (2 * bessel[:, abs(own)]) - 1
        multiples = np.column_stack([multiples[earlier[kept]], own])
        slopes = np.dstack([slopes[:, earlier[kept]], np.where(needed[:, kept], slope, 0.0)])
        shares = (shares * needed)[:, kept]
    middle = len(multiples) // 2  # The constant. Those after it stand for their opposites too.
    shares[:, middle + 1 :] *= 2
    return tuple(map(tuple, multiples[middle:].tolist())), shares[:, middle:], slopes[:, middle:]


def state_size(parameters: Array, layout: str, tolerance: float) -> int:
    """The size of the state that serves every member of a batch."""
    size = 0
    for product in _products(layout):
        concentrations = parameters[:, np.array(product.frequencies, dtype=int) + 1]
        size += math.prod(product.orders) * (2 * len(_harmonics(concentrations, tolerance)[0]) - 1)
    return size


def _generators(product: Product, multiple: tuple[int, ...], turns: int) -> dict[int, Array]:
    """For each rate and frequency, its generator in one harmonic's block."""
    found = {}
    for k, (order, rate) in enumerate(zip(product.orders, product.rates, strict=True)):
        before = np.eye(math.prod(product.orders[:k]))
        after = np.eye(math.prod(product.orders[k + 1 :]) * turns)
        found[rate] = np.kron(np.kron(before, matern.expansion(order).generator), after)
    for times, frequency in zip(multiple, product.frequencies, strict=True):
        if times:
            found[frequency] = np.kron(np.eye(math.prod(product.orders)), [[0, -times], [times, 0]])
    return found


@functools.lru_cache(maxsize=64)
def _pattern(layout: str, harmonics: tuple[Multiples, ...]) -> Pattern:
    forward: list[list[int]] = []
    backward = []
    shocks = []
    places = []
    generators = []
    heads = []
    owners = []
    column = _ONE + 1
    for owner, (product, multiples) in enumerate(zip(_products(layout), harmonics, strict=True)):
        size = math.prod(product.orders)
        if len(forward) + size * (2 * len(multiples) - 1) > _LARGEST_STATE:
            raise _refuse_size()
        transition, shock = column + np.arange(2 * size * size).reshape(2, size, size)
        column += 2 * size * size
        waves = column + np.arange(3 * (len(multiples) - 1)).reshape(3, -1)
        column += waves.size
        rotations = [np.array([[_ONE]]), *(np.array([[cos, neg], [sin, cos]]) for cos, sin, neg in waves.T)]
        for multiple, rotation in zip(multiples, rotations, strict=True):
            start = len(forward)
            turns = len(rotation)
            pairs = np.stack(
                [transition.repeat(turns, 0).repeat(turns, 1), np.tile(rotation, (size, size))], -1
            )
            forward += [[start, len(pairs), *row.flat] for row in pairs]
            backward += [[start, len(pairs), *row.flat] for row in pairs.swapaxes(0, 1)]
            shock_block = np.kron(shock, np.eye(turns, dtype=int))
            shocks += [[start + i, start + j, shock_block[i, j]] for i, j in np.argwhere(shock_block)]
            for parameter, generator in _generators(product, multiple, turns).items():
                places += [[start + i, start + j, parameter] for i, j in np.argwhere(generator)]
                generators += list(generator[generator != 0])
            heads.append(start)
            owners += [owner] * len(pairs)
    indices = map(_as_indices, (forward, backward, shocks, places))
    return Pattern._make([*indices, np.array(generators, dtype=float), np.array(heads), np.array(owners)])


def _as_indices(rows: list[list[int]]) -> Array:
    """Rows of uneven length as a matrix. It is unsigned, so that the loops check for no negative index."""
    matrix = np.full((len(rows), max(map(len, rows), default=0)), _ZERO, dtype=np.uint32)
    for target, row in zip(matrix, rows, strict=True):
        target[: len(row)] = row
    return matrix


def _matern_columns(steps: Array, orders: tuple[int, ...], rates: Array) -> list[Array]:
    """The flattened A and Q of a product of Matérn factors, of which there may be none."""
    transition = np.ones((steps.size, 1, 1))
    shock = np.zeros((steps.size, 1, 1))
    for k, (order, rate) in enumerate(zip(orders, rates.T, strict=True)):
        own = np.zeros((2, steps.size, order * order))
        matern.transitions((steps * rate[:, None]).ravel(), *matern.expansion(order)[1:], *own)
        own_transition, own_shock = own.reshape(2, steps.size, order, order)
        if k == 0:
            transition = own_transition
            shock = own_shock
            continue
        shock = _kron(shock, np.eye(order)[None]) + _kron(np.eye(shock.shape[1]) - shock, own_shock)
        transition = _kron(transition, own_transition)
    return [transition.reshape(*steps.shape, -1), shock.reshape(*steps.shape, -1)]


def _kron(first: Array, second: Array) -> Array:
    size = first.shape[1] * second.shape[1]
    return (first[:, :, None, :, None] * second[:, None, :, None, :]).reshape(-1, size, size)


class System:
    """The system of each member of a batch, over its ``steps`` (batch, rows).

    Attributes:
        reading: The vectors h.
        jitter: The share of the variance that is added to each row's.
    """

    def __init__(self, steps: Array, parameters: Array, layout: str, tolerance: float) -> None:
        self.steps = steps.copy()
        self.parameters = parameters.copy()
        self._products = _products(layout)
        self.jitter = _CYCLE_JITTER if any(product.frequencies for product in self._products) else 0.0
        columns = [np.broadcast_to([0.0, 1.0], (*steps.shape, 2))]
        harmonics = []
        amplitudes = []
        jacobians = []
        for product in self._products:
            frequencies = np.array(product.frequencies, dtype=int)
            multiples, shares, slopes = _harmonics(parameters[:, frequencies + 1], tolerance)
            harmonics.append(multiples)
            amplitudes.append(parameters[:, product.scale, None] * np.sqrt(shares))
            jacobian = np.zeros((*shares.shape, parameters.shape[1]))
            jacobian[..., product.scale] = np.sqrt(shares)
            jacobian[..., frequencies + 1] = 0.5 * amplitudes[-1][..., None] * slopes
            jacobians.append(jacobian)
            columns += _matern_columns(steps, product.orders, parameters[:, list(product.rates)])
            if len(multiples) > 1:
                speeds = parameters[:, frequencies] @ np.array(multiples[1:]).T
                angles = steps[..., None] * speeds[:, None]
                sines = np.sin(angles)
                columns += [np.cos(angles), sines, -sines]
        self.pattern = _pattern(layout, tuple(harmonics))
        self.table = np.ascontiguousarray(np.concatenate(columns, -1))
        self.reading = np.zeros((len(steps), len(self.pattern.forward)))
        self.reading[:, self.pattern.heads] = np.concatenate(amplitudes, 1)
        self._jacobian = np.concatenate(jacobians, 1)

    def gradients(self, slopes: Array, d_reading: Array) -> tuple[Array, Array]:
        """The gradients in the steps and the parameters.

        Args:
            slopes: The gradient (batch, rows, parameters) in each step times each rate or frequency.
            d_reading: The gradient in h.
        """
        for product in self._products:
            for rate in product.rates:  # Rounding error would be all that is left, and be magnified.
                slopes[self.steps * self.parameters[:, rate, None] >= matern.LONGEST_STEP, rate] = 0.0
        d_parameters = self.steps[:, None] @ slopes + d_reading[:, None, self.pattern.heads] @ self._jacobian
        return (slopes @ self.parameters[..., None])[..., 0], d_parameters[:, 0]
