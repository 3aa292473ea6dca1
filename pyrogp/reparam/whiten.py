"""The non-centred parameterisation of a field."""

from typing import Any

import pyro.distributions as dist
import torch

from pyrogp.distributions import GaussianField
from pyrogp.reparam.base import FieldReparam


class WhitenReparam(FieldReparam):
    """Sample a field's standard normal noise, at the site ``<name>_whitened``, and colour it.

    This helps when the data say little about the field. An observed site is left as it is.

    Example:
        ``model = pyro.poutine.reparam(model, config={"f": WhitenReparam()})``
    """

    suffix = "_whitened"

    def _noise(self, field: GaussianField) -> Any:
        zero = torch.zeros((), dtype=field._dtype, device=field._device)
        standard = dist.Normal(zero, 1.0).expand(field.batch_shape + field.noise_shape)
        return standard.to_event(len(field.noise_shape)), field.color, field.whiten
