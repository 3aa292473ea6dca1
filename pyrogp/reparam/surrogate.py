"""The parameterisation of a field around the data."""

import torch
from torch import Tensor

from pyrogp._program.strategies import SURROGATE
from pyrogp._util.inputs import ArrayLike, as_parameter, describe_rows
from pyrogp.distributions import GaussianField, internal
from pyrogp.distributions.gaussian import HALF_LOG_TWO_PI, Gaussian
from pyrogp.distributions.transport import Surrogate
from pyrogp.ops.operator import broadcast_shapes
from pyrogp.reparam.base import FieldReparam, NoiseMaps


class _TransportNoise(Gaussian):
    """The distribution that a field's prior gives the noise of its transport."""

    starts_standard = True  # Its prior is far wider than its posterior, which is about standard normal.

    def __init__(self, field: GaussianField, surrogate: Surrogate) -> None:
        self._field = field
        self._map = field.make_transport(surrogate)
        # The last noise and its pull-back: the field's value and the density come from one pass. Expanded
        # copies share the list.
        self._latest: list[tuple[Tensor, tuple[Tensor, Tensor]]] = []
        dtype = internal.result_dtype(field)
        super().__init__(field.batch_shape, field.noise_shape, dtype, internal.result_device(field))

    def _pull_back(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        if not self._latest or self._latest[0][0] is not noise:
            self._latest[:] = [(noise, self._map.pull_back(self._accept(noise, "noise", self.event_shape)))]
        return self._latest[0][1]

    def to_field(self, noise: Tensor) -> Tensor:
        residual, _ = self._pull_back(noise)
        return internal.as_result(self._field, self._field.loc + residual, self._field.event_shape, noise)

    def from_field(self, value: Tensor) -> Tensor:
        residual = internal.as_residual(self._field, value)
        return self._finish(self._map.whiten(residual), self.event_shape, value)

    def log_prob(self, value: Tensor) -> Tensor:
        _, log_density = self._pull_back(value)
        return self._finish(log_density - self.event_shape.numel() * HALF_LOG_TWO_PI, (), value)

    @property
    def _mean(self) -> Tensor:
        return self._map.whiten(self._field.loc.new_zeros(self._field.event_shape))

    def _color(self, noise: Tensor) -> Tensor:
        return self._map.whiten(self._field.color_residual(noise)) - self._mean


def _check_shapes(field: GaussianField, surrogate: Surrogate) -> None:
    shapes = (tuple(surrogate.precision.shape), tuple(surrogate.shift.shape))
    try:
        fits = broadcast_shapes(*shapes, field.shape()) == field.shape()
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"precision and shift have shapes {shapes[0]} and {shapes[1]}, but the field has "
            f"{tuple(field.shape())}."
        )


def surrogate_maps(field: GaussianField, surrogate: Surrogate) -> NoiseMaps:
    """A field as a map of noise, given pseudo-observations."""
    _check_shapes(field, surrogate)
    device = internal.result_device(field)

    def at_every_site(values: Tensor) -> Tensor:
        return torch.broadcast_to(values.to(device), broadcast_shapes(values.shape, field.event_shape))

    links = None if surrogate.links is None else surrogate.links.to(device)
    placed = Surrogate(at_every_site(surrogate.precision), at_every_site(surrogate.shift), links)
    noise = _TransportNoise(field, placed)
    return NoiseMaps(noise, noise.to_field, noise.from_field)


class SurrogateReparam(FieldReparam):
    """Sample a field as if the data were Gaussian pseudo-observations, at the site ``<name>_surrogate``.

    For the prior N(μ, K), the field is m + C^½ z, with C = (K⁻¹ + diag w)⁻¹ and m = C (K⁻¹ μ + η). The
    posterior is the same for any w and η. With none it is whitening; with those of Gaussian noise, z is
    independent of the hyperparameters. :func:`auto_reparam` finds them for you. FFT and Kronecker fields use
    the mean of w.

    Args:
        precision: w ≥ 0, a scalar or one value a site: the likelihood's curvature.
        shift: η, likewise: w times the pseudo-observation.

    Reference:
        SURR in Filippone, Zhong and Girolami, "A comparative evaluation of stochastic-based inference methods
        for Gaussian process models".

    Example:
        >>> def model(counts):
        ...     f = pyro.sample("f", OrnsteinUhlenbeck(Grid(3), length_scale=2.0))
        ...     pyro.sample("y", dist.Poisson(f.exp()).to_event(1), obs=counts)
        >>> counts = torch.tensor([0.0, 2.0, 7.0])
        >>> handler = SurrogateReparam(precision=counts, shift=counts * (counts + 0.5).log())
        >>> tuned = pyro.poutine.reparam(model, {"f": handler})
        >>> pyro.poutine.trace(tuned).get_trace(counts).stochastic_nodes
        ['f_surrogate']
    """

    suffix = SURROGATE

    def __init__(self, precision: ArrayLike, shift: ArrayLike = 0.0) -> None:
        weights = as_parameter(precision, "precision").detach()
        negative = weights.flatten() < 0
        if negative.any():
            raise ValueError(f"precision is negative in {describe_rows(negative)}; clamp it at 0.")
        self._surrogate = Surrogate(weights, as_parameter(shift, "shift").detach())

    def _maps(self, field: GaussianField) -> NoiseMaps:
        return surrogate_maps(field, self._surrogate)


def handler_for(surrogate: Surrogate) -> SurrogateReparam:
    """The handler of a surrogate that needs no checks, and may have links."""
    handler = SurrogateReparam.__new__(SurrogateReparam)
    handler._surrogate = surrogate
    return handler
