"""What the handlers share: an auxiliary site stands in for a field."""

from collections.abc import Callable
from typing import NamedTuple

import pyro
import pyro.distributions as dist
from pyro.infer.reparam.reparam import Reparam, ReparamMessage, ReparamResult
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.runtime import _PYRO_STACK
from torch import Tensor

from pyrogp._program.substitution import is_kept_centered
from pyrogp.distributions import GaussianField


class NoiseMaps(NamedTuple):
    """The ``distribution`` of an auxiliary site, and the maps from it to the field and back."""

    distribution: dist.TorchDistribution
    color: Callable[[Tensor], Tensor]
    whiten: Callable[[Tensor], Tensor]


def _is_conditioned(name: str) -> bool:
    """Whether a ``condition`` outside the reparameterisation is about to fix this site."""
    data = [handler.data for handler in _PYRO_STACK if isinstance(handler, ConditionMessenger)]
    return any(name in getattr(given, "nodes", given) for given in data)


class FieldReparam(Reparam):
    """Samples the site ``<name><suffix>``, and maps it to the field. An observed site is left as it is."""

    suffix: str

    def _maps(self, field: GaussianField) -> NoiseMaps:
        """The auxiliary distribution, and the maps from it to the field and back."""
        raise NotImplementedError

    def apply(self, msg: ReparamMessage) -> ReparamResult:
        name = msg["name"]
        value = msg["value"]
        is_fixed = _is_conditioned(name) and not _is_conditioned(name + self.suffix)
        if msg["is_observed"] or is_fixed or is_kept_centered():
            return {"fn": msg["fn"], "value": value, "is_observed": bool(msg["is_observed"])}
        field, event_dim = self._unwrap(msg["fn"])
        if not isinstance(field, GaussianField):
            raise ValueError(
                f"{type(self).__name__} needs a GaussianField, but site {name!r} is a "
                f"{type(field).__name__}. For other distributions, see pyro.infer.reparam.LocScaleReparam."
            )
        # Pyro's generic starting values are rough, and would whiten to enormous noise. Apply them to
        # the noise itself, and invert only a value that the user chose.
        chosen = value if getattr(value, "_pyro_custom_init", True) else None
        maps = self._maps(field)
        noise = pyro.sample(
            name + self.suffix,
            maps.distribution.to_event(event_dim - field.event_dim),
            obs=None if chosen is None else maps.whiten(chosen),
            infer={"is_observed": False},
        )
        value = maps.color(noise) if chosen is None else chosen
        return {"fn": dist.Delta(value, event_dim=event_dim).mask(False), "value": value, "is_observed": True}
