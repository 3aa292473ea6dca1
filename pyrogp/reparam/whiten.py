"""The non-centred parameterisation of a field."""

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.reparam.reparam import Reparam

from pyrogp.distributions import GaussianField


class WhitenReparam(Reparam):
    """Sample a field's standard normal noise, at the site ``<name>_whitened``, and colour it.

    This helps when the data say little about the field. An observed site is left as it is.

    Example:
        ``model = pyro.poutine.reparam(model, config={"f": WhitenReparam()})``
    """

    def apply(self, msg: Any) -> Any:
        name, fn, value = msg["name"], msg["fn"], msg["value"]
        if msg["is_observed"]:
            return msg
        field, event_dim = self._unwrap(fn)
        if not isinstance(field, GaussianField):
            raise ValueError(
                f"WhitenReparam needs a GaussianField, but site {name!r} is a {type(field).__name__}. "
                "For other distributions, see pyro.infer.reparam.LocScaleReparam."
            )
        # Pyro's generic starting values are rough, and would whiten to enormous noise. Apply them to
        # the noise itself, and invert only a value that the user chose.
        chosen = value is not None and getattr(value, "_pyro_custom_init", True)
        zero = torch.zeros((), dtype=field._dtype, device=field._device)
        standard = dist.Normal(zero, 1.0).expand(field.batch_shape + field.noise_shape)
        noise = pyro.sample(
            f"{name}_whitened",
            standard.to_event(len(field.noise_shape) + event_dim - field.event_dim),
            obs=field.whiten(value) if chosen else None,
            infer={"is_observed": False},
        )
        value = value if chosen else field.color(noise)
        return {"fn": dist.Delta(value, event_dim=event_dim).mask(False), "value": value, "is_observed": True}
