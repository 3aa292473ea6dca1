"""The model that a Gibbs sampler's blocks share, and the forms in which a block may see a Gaussian site."""

import functools
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine import Trace
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.distributions import Distribution

from pyrogp._program.layout import Layout
from pyrogp._program.sites import Model, Params, has_tensor_bounds, support_of
from pyrogp._program.supports import SiteTransforms
from pyrogp._tracing import History, Notices
from pyrogp.distributions import GaussianField
from pyrogp.distributions.transport import Surrogate
from pyrogp.reparam.base import NoiseMaps
from pyrogp.reparam.surrogate import surrogate_maps
from pyrogp.reparam.whiten import whitening_maps

#: Flat arrays by name: the unconstrained sites, the fields' surrogates, and any auxiliary inputs.
GibbsState = dict[str, np.ndarray]

#: How a block sees a Gaussian site. "whitened" is by its prior's noise, and "surrogate" by its noise given
#: pseudo-observations; "surrogate data" also counts their likelihood. "flat" is by its value, with no prior.
View = Literal["whitened", "surrogate", "surrogate data", "flat"]


def surrogate_keys(name: str) -> tuple[str, str]:
    """The names in a state of the precision and the shift of a field's surrogate."""
    return f"{name} precision", f"{name} shift"


def set_surrogate(state: GibbsState, name: str, precision: np.ndarray, shift: np.ndarray) -> None:
    """Give a field its pseudo-observations."""
    state.update(zip(surrogate_keys(name), (precision, shift), strict=True))


def prior_at(site: Message) -> Distribution:
    """A site's distribution, without its ``to_event`` wrappers."""
    prior: Distribution = site["fn"]  # type: ignore[assignment]
    while isinstance(prior, torch.distributions.Independent):
        prior = prior.base_dist
    return prior


class Extension(NamedTuple):
    """A handler that the model runs under, made from auxiliary inputs.

    Attributes:
        handler: Makes the handler from the inputs.
        room: The length at which each input is traced. While one is longer, the model runs eagerly.
    """

    handler: Callable[[Params], Messenger]
    room: Callable[[str], int]


class SharedModel:
    """A model that takes no arguments, with its latent sites' shapes and transforms, and a first trace.

    Attributes:
        auxiliary: The inputs of the ``extension``, if there is one.
        histories: Those of the evaluators, which are built on first use.
        notices: They say once, for all blocks, that the model runs slowly.
    """

    _resumed = ("auxiliary", "histories")

    def __init__(self, function: Model, transforms: SiteTransforms, point: Params) -> None:
        self.function = function
        self.transforms = transforms
        self.first_point = point
        self.layout = Layout(point)
        self.extension: Extension | None = None
        self.auxiliary: GibbsState = {}
        self.histories: dict[str, History] = {}
        self.prototype = self.trace(self.state_of(point))
        self.notices = Notices()

    @functools.cached_property
    def bounded_sites(self) -> list[str]:
        """The latent sites whose supports could depend on other sites."""
        return [name for name in self.transforms if has_tensor_bounds(support_of(self.prototype.nodes[name]))]

    def state_of(self, point: Params) -> GibbsState:
        """The state at an unconstrained point."""
        sites = {name: value.numpy(force=True).astype(float).ravel() for name, value in point.items()}
        return self.auxiliary | sites

    def point_of(self, state: GibbsState) -> Params:
        """The unconstrained point of a state."""
        return self.layout.unpack(np.concatenate([state[name] for name in self.layout.sites]))

    def shaped(self, name: str, flat: Tensor) -> Tensor:
        """A flat float64 tensor in the shape and dtype of a site, and on its device."""
        shape, dtype, device = self.layout.sites[name]
        return flat.reshape(shape).to(device, dtype)

    def trace(self, state: GibbsState) -> Trace:
        """An eager run at a state."""
        conditioned = self.transforms.substitution(self.point_of(state))(self.function)
        with torch.no_grad(), pyro.validation_enabled(False), poutine.block():
            return poutine.trace(conditioned).get_trace()

    def prior(self, name: str) -> Distribution:
        """A site's distribution in the first trace, for its type."""
        return prior_at(self.prototype.nodes[name])


def _color_normal(prior: Distribution, noise: Tensor) -> Tensor:
    return prior.mean + prior.stddev * noise


def _whiten_normal(prior: Distribution, value: Tensor) -> Tensor:
    return (value - prior.mean) / prior.stddev


class ApplyViews(Messenger):
    """Gives each latent site its value. A site with a view counts by the density of its noise.

    Args:
        inputs: A state, as tensors.
        from_noise: Whether it holds the noise of the sites that have views, rather than their values.

    Attributes:
        log_density: What must be added to the trace's: Jacobians, and the densities of noise.
        other_forms: For each site with a view, its value if its noise was given, or else its noise.
    """

    def __init__(
        self, model: SharedModel, inputs: Params, views: Mapping[str, View], from_noise: bool
    ) -> None:
        super().__init__()
        self._model = model
        self._inputs = inputs
        self._views = views
        self._from_noise = from_noise
        self.log_density: Tensor | float = 0.0
        self.other_forms: Params = {}

    def _pyro_sample(self, msg: Message) -> None:
        name = msg["name"]
        if name is None or name not in self._model.transforms:
            return
        given = self._model.shaped(name, self._inputs[name])
        view = self._views.get(name)
        if view is None:
            transform = self._model.transforms.at(msg)
            msg["value"] = transform.inv(given)
            self._add(-transform.log_abs_det_jacobian(msg["value"], given))
            return
        value = given if view == "flat" else self._through_noise(name, prior_at(msg), given)
        if view == "surrogate data":
            self._add(self._surrogate_likelihood(name, value.flatten()))
        msg["value"] = value
        msg["fn"] = dist.Delta(value, event_dim=msg["fn"].event_dim).mask(False)  # type: ignore[attr-defined]

    def _add(self, log_densities: Tensor) -> None:
        self.log_density = self.log_density + log_densities.sum()

    def _through_noise(self, name: str, prior: Distribution, given: Tensor) -> Tensor:
        """Count a site's noise and keep its other form. Returns its value."""
        maps = self._noise_maps(name, prior)
        if self._from_noise:
            noise = given
            value = maps.color(noise)
        else:
            value = given
            noise = maps.whiten(value)
        self.other_forms[name] = value if self._from_noise else noise
        self._add(maps.distribution.log_prob(noise))
        return value

    def _noise_maps(self, name: str, prior: Distribution) -> NoiseMaps:
        if not isinstance(prior, GaussianField):
            standard = dist.Normal(torch.zeros_like(prior.mean), 1.0)
            color = functools.partial(_color_normal, prior)
            return NoiseMaps(standard, color, functools.partial(_whiten_normal, prior))
        if self._views[name] == "whitened":
            return whitening_maps(prior)
        shape, _, device = self._model.layout.sites[name]
        precision, shift = (self._inputs[key].reshape(shape).to(device) for key in surrogate_keys(name))
        return surrogate_maps(prior, Surrogate(precision, shift))

    def _surrogate_likelihood(self, name: str, value: Tensor) -> Tensor:
        precision, shift = (self._inputs[key].to(value) for key in surrogate_keys(name))
        return (shift - 0.5 * precision * value) * value
