"""The non-centred parameterisation of a field."""

import pyro.distributions as dist
import torch

from pyrogp._program.strategies import WHITENED
from pyrogp.distributions import GaussianField
from pyrogp.distributions.internal import result_device, result_dtype
from pyrogp.reparam.base import FieldReparam, NoiseMaps


def whitening_maps(field: GaussianField) -> NoiseMaps:
    """A field as a map of standard normal noise."""
    zero = torch.zeros((), dtype=result_dtype(field), device=result_device(field))
    standard = dist.Normal(zero, 1.0).expand(field.batch_shape + field.noise_shape)
    return NoiseMaps(standard.to_event(len(field.noise_shape)), field.color, field.whiten)


class WhitenReparam(FieldReparam):
    """Sample a field's standard normal noise, at the site ``<name>_whitened``, and colour it.

    This helps when the data say little about the field. An observed site is left as it is.

    Example:
        >>> def model(counts):
        ...     f = pyro.sample("f", OrnsteinUhlenbeck(Grid(3), length_scale=2.0))
        ...     pyro.sample("y", dist.Poisson(f.exp()).to_event(1), obs=counts)
        >>> counts = torch.tensor([0.0, 2.0, 7.0])
        >>> whitened = pyro.poutine.reparam(model, {"f": WhitenReparam()})
        >>> pyro.poutine.trace(whitened).get_trace(counts).stochastic_nodes
        ['f_whitened']
    """

    suffix = WHITENED

    def _maps(self, field: GaussianField) -> NoiseMaps:
        return whitening_maps(field)
