"""The covariance K + diag(noise) of a state-space process at times in order, in time linear in their number.

The Kalman filter factorises it as (S + G) S⁻¹ (S + G)ᵀ. G is strictly lower triangular, and the diagonal S
holds each row's variance given the earlier rows. All tensors are float64, and batch axes broadcast.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp.ops.operator import broadcast_shapes, define

_SHARED = "Tensor steps, Tensor parameters, Tensor noise, str layout, float tolerance"
_MODULE = "series.operators"

_variances = define(_MODULE, "series_variances", _SHARED, lambda *given: [given[2].shape])
_sweep = define(
    _MODULE,
    "series_sweep",
    f"{_SHARED}, Tensor feedback, Tensor vectors, bool transposed",
    lambda *given: [given[6].shape],
)
_evidence = define(
    _MODULE,
    "series_evidence",
    f"{_SHARED}, Tensor data",
    lambda *given: [given[5].shape[:2], given[5].shape],
    workspace=1,
)
_smooth = define(
    _MODULE, "series_smooth", f"{_SHARED}, Const chosen", lambda *given: [given[2].shape] * 2, results=2
)
_matern32_evidence = define(
    "series.matern",
    "matern32_evidence",
    "Tensor steps, Tensor parameters, Tensor noise, Tensor data",
    lambda *given: [given[3].shape[:1], (*given[3].shape, 6)],
    workspace=1,
)


class Form(NamedTuple):
    """A kernel as a sum of products of Matérn and periodic factors.

    Attributes:
        layout: Such as "3+2*p", in which a number is a Matérn factor's ν + ½, and "p" is a periodic factor.
        parameters: (..., k). For each product in turn: its scale; each Matérn factor's √(2ν) / length_scale;
            and each periodic factor's 2π / period and 1 / length_scale².
        tolerance: The share of a product's variance that its harmonics may leave out.
    """

    layout: str
    parameters: Tensor
    tolerance: float

    @property
    def num_products(self) -> int:
        return self.layout.count("+") + 1


class Smoothed(NamedTuple):
    """A process's ``variances`` given all rows, and the rows' ``precisions``, each given all the others."""

    variances: Tensor
    precisions: Tensor


class Factor:
    """The factorisation for ``steps`` (..., n) from the row before, and ``noise`` variances (..., n or 1).

    An infinite noise leaves a row out. The first step has no effect.
    """

    def __init__(self, form: Form, steps: Tensor, noise: Tensor) -> None:
        self._form = form
        self._steps = steps
        self.noise = noise.expand(*noise.shape[:-1], steps.shape[-1])
        self._batch = broadcast_shapes(form.parameters.shape[:-1], steps.shape[:-1], noise.shape[:-1])

    def _arguments(self, batch: torch.Size) -> tuple[Tensor, Tensor, Tensor, str, float]:
        """What every operator takes first, for a batch that this one broadcasts to."""
        steps, parameters, noise = (
            _over(each, batch) for each in (self._steps, self._form.parameters, self.noise)
        )
        return steps, parameters, noise, self._form.layout, self._form.tolerance

    def _as_columns(self, vectors: Tensor) -> tuple[torch.Size, torch.Size, Tensor]:
        """Let vectors share a filter along the leading axes that the factor lacks.

        Returns:
            The batch shape of the result, that of the filters, and the vectors (filters, columns, n).
        """
        shape = broadcast_shapes(self._batch, vectors.shape[:-1])
        varying = [axis for axis, size in enumerate(self._batch, -len(self._batch)) if size != 1]
        batch = shape[varying[0] :] if varying else torch.Size()
        size = self._steps.shape[-1]
        columns = vectors.expand(*shape, size).reshape(-1, batch.numel(), size)
        return shape, batch, columns.transpose(0, 1).contiguous()

    @lazy_property
    def variances(self) -> Tensor:
        """The process's variance at each row, given the earlier rows."""
        return _variances(*self._arguments(self._batch)).reshape(*self._batch, -1)

    @lazy_property
    def precisions(self) -> Tensor:
        """The diagonal of S⁻¹."""
        return (self.variances + self.noise).reciprocal()

    def sweep(self, vectors: Tensor, feedback: Tensor | None = None, transposed: bool = False) -> Tensor:
        """G, or Gᵀ, times the e that solves e = vectors - feedback G e. Feedback has the factor's batch."""
        shape, batch, columns = self._as_columns(vectors)
        feedback = torch.zeros_like(self._steps) if feedback is None else feedback
        swept = _sweep(*self._arguments(batch), _over(feedback, batch), columns, transposed)
        return swept.transpose(0, 1).reshape(*shape, -1)

    def eliminate(self, vectors: Tensor, feedback: Tensor, transposed: bool = False) -> Tensor:
        """The inverse of I + diag(feedback) G, or the same with Gᵀ, times vectors."""
        return vectors - feedback * self.sweep(vectors, feedback, transposed)

    def color(self, noise: Tensor, transposed: bool = False) -> Tensor:
        """The lower Cholesky factor (S + G) S^-½, or its transpose, times vectors."""
        inverse_sd = self.precisions.sqrt()
        if transposed:
            return noise / inverse_sd + inverse_sd * self.sweep(noise, transposed=True)
        return noise / inverse_sd + self.sweep(inverse_sd * noise)

    def pulls(self, vectors: Tensor) -> Tensor:
        """(S + G)⁻¹ times vectors: their innovations, over the innovations' variances."""
        return self.eliminate(self.precisions * vectors, self.precisions)

    def whiten(self, vectors: Tensor) -> Tensor:
        """The inverse of ``color``."""
        return self.pulls(vectors) * self.precisions.rsqrt()

    def solve(self, vectors: Tensor) -> Tensor:
        """(K + diag(noise))⁻¹ times vectors."""
        return self.eliminate(self.pulls(vectors), self.precisions, transposed=True)

    def evidence(self, data: Tensor) -> Tensor:
        """The log density of ``data`` (..., n), without its 2π."""
        shape, batch, columns = self._as_columns(data)
        if self._form.layout == "2" and columns.shape[1] == 1:
            return _matern32_evidence(*self._arguments(batch)[:3], columns.squeeze(1))[0].reshape(shape)
        return _evidence(*self._arguments(batch), columns)[0].T.reshape(shape)

    def smooth(self, products: range | None = None) -> Smoothed:
        """Smooth the sum of some of the kernel's products, by default of all."""
        every = range(self._form.num_products)
        chosen = self._steps.new_tensor([products is None or product in products for product in every])
        remaining, precisions = _smooth(*self._arguments(self._batch), chosen)
        return Smoothed(remaining.reshape(*self._batch, -1), precisions.reshape(*self._batch, -1))


def _over(vectors: Tensor, batch: torch.Size) -> Tensor:
    """Vectors as a matrix, with a row for each member of a batch."""
    own = vectors.shape[:-1]
    trimmed = vectors.reshape(*own[max(0, len(own) - len(batch)) :], -1)
    return trimmed.expand(*batch, -1).reshape(batch.numel(), -1).contiguous()


def covariance_times(form: Form, steps: Tensor, vectors: Tensor) -> Tensor:
    """K times vectors. With no row observed, G is the part of K below its diagonal."""
    prior = Factor(form, steps, steps.new_full((1,), math.inf))
    return prior.variances * vectors + prior.sweep(vectors) + prior.sweep(vectors, transposed=True)
