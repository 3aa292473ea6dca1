"""The maps between sites' values and unconstrained space.

A support may depend on other sites, as that of ``Uniform(0, high)`` does. So a map is not fixed in advance,
but read from the site's distribution in each run of the model.
"""

import contextlib
import warnings
from collections.abc import Iterator, Mapping

import pyro
import torch
from pyro import poutine
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.distributions import Transform, biject_to

from pyrogp._program.sites import Model, Params, bounds_of, support_of
from pyrogp._program.substitution import Substitution, Unconstrained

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

    def substitution(self, point: Mapping[str, Tensor]) -> Substitution:
        """The handler that puts an unconstrained point into a run."""
        return Substitution({name: Unconstrained(free, self.given.get(name)) for name, free in point.items()})

    def constrain(self, model: Model, point: Mapping[str, Tensor]) -> Params:
        """The values of the latent sites at an unconstrained point, by one run of the model."""
        with _quietly():
            return self.substitution(point).run(model).values(point)

    def unconstrain(self, model: Model, values: Mapping[str, Tensor]) -> Params:
        """The unconstrained point at which the latent sites have these values. Other names are ignored."""
        latent = {name: values[name] for name in self}
        with _quietly():
            trace = poutine.trace(poutine.condition(model, latent)).get_trace()
        return {name: self.at(trace.nodes[name])(value) for name, value in latent.items()}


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


def _bounds_at(
    model: Model, transforms: SiteTransforms, point: Mapping[str, Tensor]
) -> dict[str, list[Tensor | float]]:
    sites = transforms.substitution(point).run(model).sites
    return {name: bounds_of(support_of(sites[name])) for name in point if name not in transforms.given}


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
