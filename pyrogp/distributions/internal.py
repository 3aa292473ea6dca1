"""What the library's handlers, samplers and guides need of a field beyond its public members.

These functions work in float64. A *residual* is a value less the field's ``loc``.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyrogp._util.inputs import ArrayLike
from pyrogp.distributions import extension
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian, matrix_of
from pyrogp.distributions.transport import Surrogate

#: A context in which fields are built only to be extended onto.
building_targets = extension.building_targets


def result_dtype(gaussian: Gaussian) -> torch.dtype | None:
    """The dtype in which a distribution answers, or None if its parameters leave that open."""
    return gaussian._dtype


def result_device(gaussian: Gaussian) -> torch.device:
    """The device on which a distribution computes."""
    return gaussian._device


def as_residual(field: GaussianField, value: ArrayLike) -> Tensor:
    """Check a value of the field, and subtract its ``loc``."""
    return field._accept(value, "value", field.event_shape) - field.loc


def as_result(
    gaussian: Gaussian, result: Tensor, event_shape: Sequence[int], *arguments: ArrayLike
) -> Tensor:
    """Expand a result over the batch, in the dtype of the distribution and of the ``arguments``."""
    return gaussian._finish(result, event_shape, *arguments)


def whitening_matrix(field: GaussianField) -> Tensor:
    """The dense matrix (..., noise, sites) that whitens the residual of a field with one axis."""
    return matrix_of(field.whiten_residual, field.event_shape[0], field)


def whitening_bands(field: GaussianField) -> Tensor | None:
    """The whitening matrix (..., 3, sites) as ``ops.banded`` takes it, or None if it is not tridiagonal."""
    return field._whitening_bands()


def tune_surrogate(field: GaussianField, center: Tensor, slope: Tensor, curvature: Tensor) -> Surrogate:
    """The surrogate for a log likelihood that has this slope and curvature at ``center``."""
    return field._tune(center, slope, curvature)


def measured_by(prior: Distribution, links: Tensor | None, value: Tensor) -> Tensor:
    """What pseudo-observations that have these links measure of the value of a field or of normals."""
    return prior._measure(links, value) if isinstance(prior, GaussianField) else value


def centering_shift(prior: Distribution, surrogate: Surrogate, residual: Tensor, pull: Tensor) -> Tensor:
    """The shift that centres a field, or independent normals, on ``residual``. K⁻¹ times that is ``pull``."""
    if isinstance(prior, GaussianField):
        return prior._centering_shift(surrogate, residual, pull)
    return exact_centering_shift(prior, surrogate, residual, pull)


def exact_centering_shift(
    prior: Distribution, surrogate: Surrogate, residual: Tensor, pull: Tensor
) -> Tensor:
    """The ``centering_shift`` of a map that is exactly the prior's conditional distribution."""
    return surrogate.precision * (prior.mean + residual) + pull


def mode_variances(prior: Distribution) -> Tensor | None:
    """The variance of each Hartley mode of a single FFT field that keeps them all; otherwise None."""
    return prior._mode_variances() if isinstance(prior, GaussianField) else None


def iteration_cost(prior: Distribution) -> float:
    """What an iterative solver spends on each of a prior's values, as a multiple of the usual."""
    return prior._iteration_cost if isinstance(prior, GaussianField) else 1.0
