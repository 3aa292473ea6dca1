"""The maps between sites' values and unconstrained space.

A support may depend on other sites, as that of ``Uniform(0, high)`` does. So a map is not fixed in advance,
but read from the site's distribution in each run of the model.
"""

import contextlib
import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import cast

import pyro
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.constraints import Constraint

#: Tensors by the names of their sites.
Params = dict[str, Tensor]

#: A Pyro model whose arguments are bound.
Model = Callable[[], object]

_NUM_PROBES = 8  # Points at which bounds are compared, to find a dependence that has no gradient.
_PROBE_SCALE = 2.0  # In unconstrained space, this covers most of an interval.


class SiteTransforms(dict[str, Transform]):
    """Each latent site's map to unconstrained space, as it was in one run of the model.

    Use ``at`` and ``constrain``, which are right at any point, rather than the items.

    Attributes:
        given: The user's own maps. They take the place of their sites' supports.
    """

    given: dict[str, Transform]

    def __init__(self, given: Mapping[str, Transform] | None = None) -> None:
        super().__init__()
        if isinstance(given, SiteTransforms):  # Its items are only those of one run.
            given = given.given
        self.given = dict(given or {})

    def at(self, site: Message) -> Transform:
        """The map to unconstrained space of a site in the current run."""
        if site["name"] in self.given:
            return self.given[site["name"]]
        return biject_to(support_of(site)).inv

    def constrain(self, model: Model, point: Mapping[str, Tensor]) -> Params:
        """The values of the latent sites at an unconstrained point, by one run of the model."""
        with _quietly(), Constrain(self, point) as run:
            model()
        return run.values

    def unconstrain(self, model: Model, values: Mapping[str, Tensor]) -> Params:
        """The unconstrained point at which the latent sites have these values. Other names are ignored."""
        latent = {name: values[name] for name in self}
        with _quietly():
            trace = poutine.trace(poutine.condition(model, latent)).get_trace()
        return {name: self.at(trace.nodes[name])(value) for name, value in latent.items()}


def support_of(site: Message) -> Constraint:
    """The support of a sample site's distribution."""
    return site["fn"].support  # type: ignore[attr-defined]


def value_of(site: Message) -> Tensor:
    """The value of a sample site that has been run."""
    return cast(Tensor, site["value"])


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Hide a run of the model from handlers, validation, warnings and the random stream."""
    with (
        poutine.block(),
        pyro.validation_enabled(False),
        warnings.catch_warnings(action="ignore"),
        torch.random.fork_rng([]),
    ):
        yield


class Constrain(Messenger):
    """Conditions a model on an unconstrained point, mapping each site to its support as it is reached.

    Attributes:
        values: The sites' values in the latest run.
        supports: Their supports.
    """

    def __init__(self, transforms: SiteTransforms, point: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._transforms = transforms
        self._point = point
        self._used: dict[str, Transform] = {}
        self.values: Params = {}
        self.supports: dict[str, Constraint] = {}

    def _pyro_sample(self, msg: Message) -> None:
        name = msg["name"]
        if name is None or name not in self._point:
            return
        transform = self._transforms.at(msg)
        free = self._point[name]
        value = transform.inv(free)
        msg["value"] = value
        msg["is_observed"] = True
        self.values[name] = value
        self.supports[name] = support_of(msg)
        is_enumerated = value.dim() - transform.domain.event_dim > free.dim() - transform.codomain.event_dim
        if is_enumerated:
            self._add_jacobian_factor(msg, transform, free)
        else:
            self._used[name] = transform

    @staticmethod
    def _add_jacobian_factor(msg: Message, transform: Transform, free: Tensor) -> None:
        """Where a support depends on a discrete site, its Jacobian belongs inside the sum over that site."""
        log_det = transform.log_abs_det_jacobian(msg["value"], free)
        for _ in range(msg["fn"].event_dim - transform.domain.event_dim):  # type: ignore[attr-defined]
            log_det = log_det.sum(-1)
        pyro.factor(f"{msg['name']} Jacobian", -log_det)

    def unconstrained_density(self, log_density: Tensor) -> Tensor:
        """The log density of the point, from that of the sites' values in the latest run."""
        for name, transform in self._used.items():
            log_det = transform.log_abs_det_jacobian(self.values[name], self._point[name])
            log_density = log_density - log_det.sum()
        return log_density


def _bounds(part: object) -> list[Tensor | float]:
    """The tensors and numbers that a constraint is made of."""
    if isinstance(part, Tensor):
        return [part]
    if isinstance(part, numbers.Real):
        return [float(part)]
    if isinstance(part, Constraint):
        return _bounds(list(vars(part).values()))
    if isinstance(part, list | tuple):
        return [bound for item in part for bound in _bounds(item)]
    return []


def has_tensor_bounds(support: Constraint) -> bool:
    """Whether a support's bounds are tensors, which may have been computed from other sites."""
    return any(isinstance(bound, Tensor) for bound in _bounds(support))


def _bounds_at(
    model: Model, transforms: SiteTransforms, point: Mapping[str, Tensor]
) -> dict[str, list[Tensor | float]]:
    with Constrain(transforms, point) as run:
        model()
    return {name: _bounds(support) for name, support in run.supports.items() if name not in transforms.given}


def _differ(first: list[Tensor | float], second: list[Tensor | float]) -> bool:
    if len(first) != len(second):
        return True
    pairs = zip(first, second, strict=True)
    return not all(torch.equal(torch.as_tensor(a), torch.as_tensor(b)) for a, b in pairs)


def find_bounded_sites(model: Model, transforms: SiteTransforms, point: Params) -> dict[str, bool]:
    """The sites whose bounds are tensors, and for each whether they are seen to depend on other sites.

    Only the shapes of ``point`` matter to the answer, so every process of a run finds the same one.
    """
    with _quietly(), torch.enable_grad():
        tracked = {name: value.detach().clone().requires_grad_() for name, value in point.items()}
        moving = {}
        for name, bounds in _bounds_at(model, transforms, tracked).items():
            tensors = [bound for bound in bounds if isinstance(bound, Tensor)]
            if tensors:
                moving[name] = any(tensor.requires_grad for tensor in tensors)
        if all(moving.values()):
            return moving

        torch.default_generator.manual_seed(0)
        probes = []
        for _ in range(_NUM_PROBES):
            probe = {
                name: _PROBE_SCALE * torch.randn(value.shape, device="cpu").to(value)
                for name, value in point.items()
            }
            with contextlib.suppress(ValueError, RuntimeError, IndexError):  # A model may fail far out.
                probes.append(_bounds_at(model, transforms, probe))
    return {
        name: is_moving or any(_differ(probe[name], probes[0][name]) for probe in probes[1:])
        for name, is_moving in moving.items()
    }
