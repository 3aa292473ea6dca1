"""Running a model under one posterior draw: at the arguments that were fitted, and then at new ones."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import cast

import torch
from pyro.distributions import TorchDistribution, Unit
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyrogp._program.masks import innermost, mask_of
from pyrogp._program.sites import Model, is_derived
from pyrogp.distributions import Gaussian, GaussianField, Marginal
from pyrogp.distributions.internal import building_targets
from pyrogp.reparam import SurrogateReparam, WhitenReparam
from pyrogp.results.growth import grown, refuse_new_shape

#: The value of each site in one draw.
Draw = Mapping[str, Tensor]

_HANDLER_SUFFIXES = (WhitenReparam.suffix, SurrogateReparam.suffix)


@dataclass
class Replayed:
    """What one run of a model did.

    Attributes:
        sites: Each sample site, in order.
        observed: The names of those that hold data.
        conditionals: For each field that was extended, its distribution at the new inputs. For an
            integrated-out field, that of the signal behind the observations.
        returned: What the model returned.
    """

    sites: dict[str, Message] = field(default_factory=dict)
    observed: list[str] = field(default_factory=list)
    conditionals: dict[str, Gaussian] = field(default_factory=dict)
    returned: object = None

    def value(self, name: str) -> Tensor:
        return torch.as_tensor(self.sites[name]["value"])

    def evidence(self, name: str) -> Tensor:
        """The value of a marginal's site, with NaN in whatever a mask leaves out."""
        mask = mask_of(self.sites[name])
        if mask.all():
            return self.value(name)
        over_events = mask.reshape(*mask.shape, *[1] * self.distribution(name).event_dim)
        return torch.where(over_events, self.value(name), torch.nan)

    def distribution(self, name: str) -> TorchDistribution:
        return unwrapped(self.sites[name])


def distribution_of(site: Message) -> TorchDistribution:
    """A sample site's distribution, as the model gave it."""
    return cast(TorchDistribution, site["fn"])


def unwrapped(site: Message) -> TorchDistribution:
    """A site's distribution, without any ``to_event`` or ``mask`` around it."""
    return cast(TorchDistribution, innermost(distribution_of(site)))


def is_factor(site: Message) -> bool:
    """Whether a site is a ``pyro.factor``, which has no value."""
    return isinstance(site["fn"], Unit)


def _field_behind(name: str) -> str | None:
    """The name of the field for which a handler would sample this site."""
    for suffix in _HANDLER_SUFFIXES:
        if name.endswith(suffix):
            return name.removesuffix(suffix)
    return None


class _Replay(ConditionMessenger):
    """Gives each latent site its value in a draw, and records the run.

    It is a kind of ``condition``, so that a field's handler steps aside and leaves the field itself in view.

    Args:
        pinned: Whether deterministic sites take their stored values too. The sites behind them, which only
            serve sampling, may then be missing from the draw, and it may be a block of draws.
    """

    def __init__(self, draw: Draw, pinned: bool) -> None:
        super().__init__({name: value for name, value in draw.items() if _field_behind(name) not in draw})
        self.draw = draw
        self.pinned = pinned
        self.run = Replayed()

    def call(self, model: Model) -> Replayed:
        with self:
            self.run.returned = model()
        return self.run

    def _pyro_sample(self, msg: Message) -> None:
        name = str(msg["name"])
        if site_is_subsample(msg):
            return
        if not msg["is_observed"]:
            msg["value"] = self._latent_value(name, msg)
        elif not is_derived(msg) and not is_factor(msg):
            self.run.observed.append(name)
        elif self.pinned and name in self.draw:
            msg["value"] = self.draw[name]

    def _pyro_post_sample(self, msg: Message) -> None:
        if not site_is_subsample(msg):
            self.run.sites[str(msg["name"])] = msg

    def _latent_value(self, name: str, site: Message) -> Tensor | None:
        """The site's value, or None to draw it from its distribution."""
        if name not in self.draw:
            if self.pinned:
                return None
            raise ValueError(
                f"The fit has no draws of the site {name!r}. Give Predictive the model and the arguments "
                "that were fitted, observations included, and a fit that stores all its sites."
            )
        value = self.draw[name]
        if self.pinned:
            return value
        shape = distribution_of(site).shape()
        if value.numel() != shape.numel():
            raise ValueError(
                f"The site {name!r} has shape {tuple(shape)} at the fitted arguments, but a draw of it has "
                f"shape {tuple(value.shape)}. Give Predictive the arguments that were fitted, and draws "
                "with a single leading axis."
            )
        return value.reshape(shape)  # Pyro's own Predictive pads its draws with axes of length 1.


class _Extend(_Replay):
    """Draws each field at its new inputs given a fitted run, and replays the other latent sites.

    Args:
        redraw: Latent sites to draw from their priors instead.
        at_mean: Whether to set each field and observation to its mean, and not draw it.
        drawn: Fields that are drawn even so.
        grow: Latent sites that may be longer than fitted.
    """

    def __init__(
        self,
        draw: Draw,
        pinned: bool,
        fitted: Replayed,
        redraw: Collection[str],
        at_mean: bool,
        drawn: Collection[str] = (),
        grow: Collection[str] = (),
    ) -> None:
        super().__init__({**draw, **{name: fitted.value(name) for name in fitted.sites}}, pinned)
        self.draw = draw
        self.fitted = fitted
        self.redraw = redraw
        self.at_mean = at_mean
        self.drawn = drawn
        self.grow = grow
        self.signals: dict[str, Tensor] = {}

    def call(self, model: Model) -> Replayed:
        with building_targets():
            return super().call(model)

    def _latent_value(self, name: str, site: Message) -> Tensor | None:
        if name in self.redraw:
            return None
        if name not in self.fitted.sites:
            return self.draw.get(name) if self.pinned else None
        before = self.fitted.distribution(name)
        now = unwrapped(site)
        value = self.fitted.value(name)
        if isinstance(before, GaussianField) and isinstance(now, GaussianField):
            if name in self.grow and before.batch_shape != now.batch_shape:
                raise ValueError(
                    f"A batch of fields cannot grow. Give each new member of {name!r} its own site."
                )
            return self._extend(name, before, value, now)
        if isinstance(before, Marginal) and isinstance(now, Marginal):
            return self._observe_again(name, before, self.fitted.evidence(name), now)
        if self.fitted.sites[name]["is_observed"]:  # Data, even if ``obs_mask`` made them deterministic.
            return torch.zeros(()) if self.at_mean else None
        if name in self.grow:
            return grown(name, value, now)
        if not self.pinned and distribution_of(site).shape() != value.shape:
            refuse_new_shape(name, value.shape, distribution_of(site).shape())
        return value

    def _extend(
        self, name: str, before: GaussianField | Marginal, value: Tensor, now: GaussianField | Marginal
    ) -> Tensor:
        try:
            conditional = before.extend(value, now)
        except (NotImplementedError, ValueError) as error:
            raise ValueError(f"The site {name!r} cannot be extended to the new inputs. {error}") from error
        self.run.conditionals[name] = conditional
        if not self.at_mean or name in self.drawn:
            return conditional.rsample()
        return conditional.mean

    def _observe_again(self, name: str, before: Marginal, y: Tensor, now: Marginal) -> Tensor:
        """New observations of an integrated-out field: its signal given y, and fresh noise."""
        is_latent = name not in self.fitted.observed
        if is_latent and before.shape() == now.shape() and torch.equal(before.log_prob(y), now.log_prob(y)):
            return y
        signal = self.signals[name] = self._extend(name, before, y, now)
        if self.at_mean:
            return signal
        return signal + now.noise_scale.to(signal) * torch.randn_like(signal)


def run_fitted(model: Model, draw: Draw, pinned: bool = False) -> Replayed:
    """Run a model at its fitted arguments, with its latent sites set to a draw."""
    run = _Replay(draw, pinned).call(model)
    # Stock Pyro's draws have a handler's site but not its field, which this run has just computed.
    fields = [_field_behind(name) for name in run.sites]
    computed = {name: run.value(name) for name in fields if name in run.sites and name not in draw}
    if computed and not pinned:
        return _Replay({**draw, **computed}, pinned).call(model)
    return run


def run_extended(
    model: Model, draw: Draw, fitted: Replayed, redraw: Collection[str] = (), grow: Collection[str] = ()
) -> tuple[Replayed, dict[str, Tensor]]:
    """Run a model at new arguments, drawing its fields given a fitted run.

    Returns:
        The run, and the signal that was drawn behind each site whose field is integrated out.
    """
    handler = _Extend(draw, False, fitted, redraw, at_mean=False, grow=grow)
    return handler.call(model), handler.signals


def run_at_means(
    model: Model, draw: Draw, fitted: Replayed, drawn: Collection[str] = (), pinned: bool = True
) -> Replayed:
    """Run a model at new arguments with its fields at their conditional means.

    Args:
        drawn: Fields to draw instead, since the model is not linear in them.
        pinned: Whether deterministic sites take their stored values.
    """
    return _Extend(draw, pinned, fitted, (), at_mean=True, drawn=drawn).call(model)
