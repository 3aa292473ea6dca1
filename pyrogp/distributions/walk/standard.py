"""The walk whose scale is 1, on its *knots*: the distinct inputs, in order, mapped onto [0, 1].

Over the gaps h between knots, a walk of order 1 takes steps of variance h[i]. One of order 2 is linear, and
at each inner knot its slope changes with the variance (h[i - 1] + h[i]) / 2. Either is summed from rest, less
its least-squares polynomial of lower degree than the order, and times a ``gain`` that makes the geometric
mean of its variances 1. Sums and differences do all this with no factorisation, however close the knots.
"""

import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform, constraints
from torch.nn.functional import pad

from pyrogp._util.transforms import to_numpy
from pyrogp.distributions.sparse_form import Gram, MarkovPattern
from pyrogp.distributions.walk.complement import Complement

_ROUNDING = 1e-16


def running_sum(steps: Tensor) -> Tensor:
    """Zero, and then the sum up to each step."""
    return pad(steps.cumsum(-1), (1, 0))


def _later_sum(values: Tensor) -> Tensor:
    """The transpose of ``running_sum``."""
    return values[..., 1:].flip(-1).cumsum(-1).flip(-1)


class StandardWalk:
    """The walk of this ``order`` at the inputs x (n,), which have more distinct values than that.

    Attributes:
        places: Each row's knot.
        counts: Each knot's number of rows.
        trends: Orthonormal rows (order, knots), with which the walk's products are zero.
        variance: At each knot.
        log_det: The log of the product of the nonzero eigenvalues of the knots' precision.
    """

    def __init__(self, x: Tensor, order: int) -> None:
        _, firsts, places, counts = np.unique(to_numpy(x), True, True, True)
        if len(firsts) <= order:
            raise ValueError(
                f"x has {len(firsts)} distinct values, but a walk of order {order} needs {order + 1} or more."
            )
        self.order = order
        self.places = torch.from_numpy(places).to(x.device)
        self.counts = torch.from_numpy(counts).to(x)
        distinct = x[torch.from_numpy(firsts).to(x.device)]
        self._origin = distinct[0]
        self._span = distinct[-1] - distinct[0]
        self.knots = self.position(distinct)
        self.gaps = distinct.diff() / self._span
        self._shocks = (self.gaps if order == 1 else (self.gaps[1:] + self.gaps[:-1]) / 2).sqrt()

        powers = torch.stack([torch.ones_like(self.knots), self.knots - self.knots.mean()][:order])
        lengths = powers.square().sum(-1).sqrt()
        self.trends = powers / lengths[:, None]
        variance = self._detrended_variance()
        self.gain = (-0.5 * variance.log().mean()).exp()
        self.variance = self.gain.square() * variance
        of_slopes = (order - 1) * self.gaps.log().sum()
        self.log_det = 2 * (lengths.log().sum() - (self.gain * self._shocks).log().sum() - of_slopes)

    def position(self, x: Tensor) -> Tensor:
        """Inputs on the scale of the knots."""
        return (x - self._origin) / self._span

    def color(self, noise: Tensor) -> Tensor:
        """From noise (..., knots - order) to the rows."""
        walk = self._summed(noise)
        return (self.gain * (walk - walk @ self.trends.T @ self.trends)).index_select(-1, self.places)

    def whiten(self, at_knots: Tensor) -> Tensor:
        """From values at the knots to the noise."""
        steps = at_knots.diff()
        changes = steps if self.order == 1 else (steps / self.gaps).diff()
        return changes / (self.gain * self._shocks)

    @property
    def bands(self) -> Tensor:
        """``whiten`` as ``ops.banded`` takes it, with a row of zeros for each constraint."""
        weights = 1 / (self.gain * self._shocks)
        none = torch.zeros_like(self.knots)
        if self.order == 1:
            return torch.stack([pad(weights, (1, 0)), none, none])
        return torch.stack(
            [pad(weights / self.gaps[:-1], (1, 1)), none, pad(weights / self.gaps[1:], (1, 1))]
        )

    def totals(self, rows: Tensor) -> Tensor:
        """The sum of each knot's rows."""
        return rows.new_zeros(*rows.shape[:-1], len(self.knots)).index_add(-1, self.places, rows)

    def at_knots(self, rows: Tensor) -> Tensor:
        """The mean of each knot's rows."""
        return self.totals(rows) / self.counts

    def _summed(self, noise: Tensor) -> Tensor:
        once = running_sum(self._shocks * noise)
        return once if self.order == 1 else running_sum(self.gaps * once)

    def _detrended_variance(self) -> Tensor:
        later = _later_sum(self.trends)
        from_rest = self.knots
        if self.order == 2:
            later = _later_sum(self.gaps * later)
            of_slope = running_sum(self._shocks.square())
            with_slope = running_sum(self.gaps * of_slope)[:-1]
            from_rest = running_sum(self.gaps * (2 * with_slope + self.gaps * of_slope))
        loadings = self._shocks * later  # Of each trend's coefficient on the noise.
        change = self.trends * (loadings @ loadings.T @ self.trends - 2 * self._summed(loadings))
        return torch.maximum(from_rest + change.sum(0), _ROUNDING * from_rest[-1])

    @functools.cached_property
    def precision(self) -> tuple[MarkovPattern, Tensor]:
        """The pattern of the knots' precision, and its values."""
        from scipy.sparse import csr_array, eye_array

        size = len(self.knots)
        places = to_numpy(self.places)
        is_direct = np.array_equal(places, np.arange(size))
        readout = None if is_direct else csr_array(eye_array(size, format="csr")[places])
        gram = Gram(size, np.arange(size - self.order)[:, None] + np.arange(self.order + 1), readout)
        if self.order == 1:
            differences = self.gaps.new_tensor([-1.0, 1.0])
        else:
            before = 1 / self.gaps[:-1]
            after = 1 / self.gaps[1:]
            differences = torch.stack([before, -before - after, after], -1)
        values = gram.values(differences / (self.gain * self._shocks[:, None]))
        return dataclasses.replace(gram.pattern, constraints=to_numpy(self.trends)), values


class WalkIsometry(Transform):
    """Orthonormal coordinates of the rows' values that a walk can take.

    Attributes:
        log_stretch: Of volumes, from the knots' values to the rows'.
    """

    domain = constraints.real_vector
    codomain = constraints.real_vector
    bijective = True

    def __init__(self, walk: StandardWalk) -> None:
        self._walk = walk
        self._weights = walk.counts.sqrt()
        self._free = Complement(list(walk.trends / self._weights))
        self.log_stretch = self._weights.log().sum() + self._free.log_volume
        super().__init__()

    def _call(self, x: Tensor) -> Tensor:
        return (self._free.embed(x) / self._weights).index_select(-1, self._walk.places)

    def _inverse(self, y: Tensor) -> Tensor:
        return self._free.coordinates(self._weights * self._walk.at_knots(y))

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size([*shape[:-1], len(self._walk.places)])

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size([*shape[:-1], len(self._walk.knots) - self._walk.order])
