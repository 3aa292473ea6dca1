"""From what a user asks to sample, a model or a kernel, to a kernel with its chains' starting points."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch.distributions.transforms import identity_transform

from pyrogp._latent import UNSUITABLE
from pyrogp._optimize.objective import TracedObjective
from pyrogp._optimize.starts import best_jumps
from pyrogp._program.density import Potential
from pyrogp._program.layout import Layout
from pyrogp._program.observations import BoundModel
from pyrogp._program.sites import Model, choose_sites
from pyrogp._program.start import Start, find_start
from pyrogp._program.strategies import InitStrategy
from pyrogp._program.supports import SiteTransforms
from pyrogp._util.inputs import as_count, check_choice, check_memory
from pyrogp.fitting.checkpoint import Checkpoint
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.infer import NUTS, kernel_access
from pyrogp.infer.nuts.joint import JointModel, joint_start, measure_geometry
from pyrogp.reparam import SurrogateReparam
from pyrogp.reparam.auto import (
    ReparameterizedModel,
    auxiliary_sites,
    handler_state,
    restore_handlers,
    tune,
    whitened,
)

#: True for one dense mass matrix, or the sites of each dense block.
FullMass = bool | Sequence[tuple[str, ...]]

_GIVEN_START = "as init_strategy gives it"
_CENTRAL_START = "the best of a few draws near the priors' centre"
_FEW_PARAMETERS = 32  # Warm-up learns the correlations of so many in any model.
_LARGEST_FULL_MASS = 1000  # With more parameters, warm-up is too short for their correlations to pay.


class Prepared(NamedTuple):
    """A ``kernel``, the ``start`` of its chains, what a checkpoint must hold, and the choices made."""

    kernel: MCMCKernel
    start: Start
    shared: dict[str, object]
    route: dict[str, str]


class Target(Protocol):
    """Something to sample.

    Attributes:
        model: It takes no arguments.
        settings: What a checkpoint must agree on, by name.
        is_resumable: Whether a chain's state can be saved.
    """

    model: Model
    settings: dict[str, object]
    is_resumable: bool

    def prepare(self, num_chains: int, init_strategy: InitStrategy | None, store: Checkpoint) -> Prepared:
        """Choose the parameterisation and the starting points, or take them from the checkpoint."""


def _prepared(
    kernel: MCMCKernel,
    start: Start,
    store: Checkpoint,
    coordinates: Mapping[str, object],
    route: dict[str, str],
) -> Prepared:
    if store.state is not None:
        for check in store.start_checks:
            check(start)
        start = start._replace(points=[start.layout.unpack(point.numpy()) for point in store.state["starts"]])
        route = store.state.get("route", dict.fromkeys(route, "as the checkpoint holds it"))
    kernel_access.attach(kernel, start)
    shared = {**coordinates, "starts": list(map(start.layout.pack, start.points)), "route": route}
    return Prepared(kernel, start, shared, route)


def _dispersed_start(model: Model, count: int, init_strategy: InitStrategy | None) -> tuple[Start, str]:
    """A point for each chain, and how they were chosen. With few parameters it may change basin."""
    start = find_start(model, count, init_strategy)
    layout = start.layout
    if init_strategy is not None:
        return start, _GIVEN_START
    if layout.size > _FEW_PARAMETERS:
        return start, _CENTRAL_START
    positions = [layout.pack(point) for point in start.points]
    objective = TracedObjective(Potential(start.potential_fn, layout), positions[0])
    points = []
    with warnings.catch_warnings(action="ignore", category=PaddingWarning):
        for first in filter(None, map(objective.at, positions)):
            energy, position = best_jumps(objective, first, layout, list(layout.sites))[0]
            points.append(layout.unpack(position if energy < first.energy else first.position))
    return start._replace(points=points), f"{_CENTRAL_START}, or a jump from there if that is more probable"


def _describe_handlers(model: ReparameterizedModel) -> str:
    forms = [
        f"{name} {'around the data, by a pilot run' if isinstance(handler, SurrogateReparam) else 'whitened'}"
        for name, handler in model.config.items()
    ]
    return "; ".join(forms) or "the model's own"


def _describe_mass(full_mass: FullMass, layout: Layout) -> str:
    if isinstance(full_mass, bool):
        return f"{'with' if full_mass else 'without'} correlations, for {layout.size:,} parameters"
    return f"with correlations within {list(full_mass)}, for {layout.size:,} parameters"


class ModelTarget:
    """A Pyro model, to be reparameterised and sampled by NUTS. The options are those of ``sample``."""

    is_resumable = True

    def __init__(
        self,
        model: Callable[..., object],
        args: Sequence[object],
        kwargs: Mapping[str, object],
        reparam: str | bool | None,
        target_accept_prob: float,
        max_tree_depth: int,
        full_mass: FullMass | None,
    ) -> None:
        self.model: Model = BoundModel(model, *args, **kwargs)
        self._reparam = "auto" if reparam is True else reparam
        if self._reparam:
            check_choice(self._reparam, "reparam", ("auto", "whiten"))
        self._target_accept_prob = float(target_accept_prob)
        self._max_depth = as_count(max_tree_depth, "max_tree_depth")
        self._full_mass = full_mass
        self.settings: dict[str, object] = {
            "reparam": self._reparam or None,
            "target_accept_prob": self._target_accept_prob,
            "max_tree_depth": self._max_depth,
            "full_mass": str(full_mass),
            "kernel": None,
        }

    def _reparameterized(self, init_strategy: InitStrategy | None, store: Checkpoint) -> ReparameterizedModel:
        if store.state is not None:
            return restore_handlers(self.model, store.state["handlers"])
        if self._reparam == "auto":
            return ReparameterizedModel(self.model, *tune(self.model, init_strategy))
        if self._reparam == "whiten":
            return whitened(self.model)
        return ReparameterizedModel(self.model, {})

    def _dense_blocks(self, model: ReparameterizedModel, layout: Layout) -> FullMass:
        """``full_mass``, under the names of the sites that are sampled."""
        if self._full_mass is None:
            return layout.size <= (_LARGEST_FULL_MASS if model.config else _FEW_PARAMETERS)
        if isinstance(self._full_mass, bool):
            return self._full_mass
        sampled = {name: name + handler.suffix for name, handler in model.config.items()}
        return [tuple(sampled.get(name, name) for name in block) for block in self._full_mass]

    def _kernel(self, model: Model, full_mass: FullMass) -> NUTS:
        return NUTS(
            model,
            target_accept_prob=self._target_accept_prob,
            max_tree_depth=self._max_depth,
            full_mass=full_mass,
        )

    def _geometry(self, init_strategy: InitStrategy | None, store: Checkpoint) -> tuple[object | None, str]:
        """The joint geometry, or None and the reason."""
        if store.state is not None:
            return store.state.get("geometry"), "The checkpoint has none."
        if self._reparam != "auto":
            return None, f"reparam is {self._reparam!r}."
        if not isinstance(self._full_mass, bool | None):
            return None, "full_mass names sites, which must then be sampled themselves."
        try:
            return measure_geometry(self.model, init_strategy), ""
        except UNSUITABLE as refusal:
            return None, str(refusal)

    def _joint_blocks(self, model: JointModel, layout: Layout) -> FullMass:
        if self._full_mass is not None:
            return self._full_mass
        if layout.size <= _LARGEST_FULL_MASS:
            return True
        return [model.small_sites] if model.small_sites else False

    def prepare(self, num_chains: int, init_strategy: InitStrategy | None, store: Checkpoint) -> Prepared:
        geometry, refusal = self._geometry(init_strategy, store)
        if geometry is not None:
            joint = JointModel(self.model, geometry)
            start = joint_start(joint, num_chains, init_strategy)
            full_mass = self._joint_blocks(joint, start.layout)
            route = {
                "coordinates": "one map of all the sites, from Laplace's method, which suits the model",
                "start": "dispersed around the mode" if init_strategy is None else _GIVEN_START,
                "mass": _describe_mass(full_mass, start.layout),
            }
            shared: dict[str, object] = {"handlers": {}, "geometry": geometry}
            return _prepared(self._kernel(joint, full_mass), start, store, shared, route)
        model = self._reparameterized(init_strategy, store)
        start, how = _dispersed_start(model, num_chains, init_strategy)
        full_mass = self._dense_blocks(model, start.layout)
        route = {
            "coordinates": f"{_describe_handlers(model)}. There is no joint map: {refusal}",
            "start": how,
            "mass": _describe_mass(full_mass, start.layout),
        }
        return _prepared(
            self._kernel(model, full_mass), start, store, {"handlers": handler_state(model)}, route
        )


class _PotentialModel:
    """The model that a bare ``potential_fn`` stands for: flat priors, and the potential as a factor."""

    def __init__(self, kernel: MCMCKernel) -> None:
        self.potential_fn = kernel_access.potential_of(kernel)
        point = kernel_access.initial_params_of(kernel)
        if not point:
            raise ValueError(
                "A kernel with a potential_fn needs a point to start from. Set it first, as in "
                "kernel.initial_params = {'x': torch.zeros(3)}."
            )
        self.point = {name: value.detach() for name, value in point.items()}
        own = kernel_access.own_transforms_of(kernel)
        self.transforms = SiteTransforms({name: own.get(name, identity_transform) for name in point})
        self.transforms.update(self.transforms.given)

    def __call__(self) -> None:
        point = {}
        for name, like in self.point.items():
            transform = self.transforms[name]
            flat_prior = dist.ImproperUniform(transform.domain, (), transform.inverse_shape(like.shape))
            point[name] = transform(pyro.sample(name, flat_prior)).to(like)
        with pyro.poutine.block():  # The potential may run a model of its own.
            energy = self.potential_fn(point)
        pyro.factor("potential_fn", -energy.reshape(()))


class KernelTarget:
    """A user's kernel, which is used as it is."""

    def __init__(self, kernel: MCMCKernel, args: Sequence[object], kwargs: Mapping[str, object]) -> None:
        self._kernel = kernel
        self.model: Model
        model = kernel_access.model_of(kernel)
        if model is not None:
            self.model = BoundModel(model, *args, **kwargs)
        elif args or kwargs:
            raise ValueError(
                "A kernel with a potential_fn takes no model arguments; bind them to it instead."
            )
        else:
            self.model = _PotentialModel(kernel)
        description = kernel_access.settings_of(kernel)
        self.is_resumable = description is not None
        self.settings = {"kernel": description, **kernel_access.further_settings_of(kernel)}

    def prepare(self, num_chains: int, init_strategy: InitStrategy | None, store: Checkpoint) -> Prepared:
        if isinstance(self.model, _PotentialModel):
            bare = self.model
            start = Start(
                [bare.point] * num_chains, bare.potential_fn, bare.transforms, Layout(bare.point), bare
            )
        else:
            start = self._find_start(num_chains, init_strategy)
        is_given = init_strategy or kernel_access.init_strategy_of(self._kernel)
        route = {
            "coordinates": "the kernel's own",
            "start": _GIVEN_START if is_given else f"the kernel's initial_params, or else {_CENTRAL_START}",
        }
        return _prepared(self._kernel, start, store, {"handlers": {}}, route)

    def _find_start(self, num_chains: int, init_strategy: InitStrategy | None) -> Start:
        kernel = self._kernel
        start = find_start(
            self.model,
            num_chains,
            init_strategy or kernel_access.init_strategy_of(kernel),
            transforms=kernel_access.own_transforms_of(kernel),
            max_plate_nesting=kernel_access.max_plate_nesting_of(kernel),
        )
        own = kernel_access.initial_params_of(kernel)
        if init_strategy is not None or not own or Layout(own).sites != start.layout.sites:
            return start
        point = {name: own[name].detach() for name in start.layout.sites}
        return start._replace(points=[point] * num_chains)


def stored_sites(start: Start, sites: str | Sequence[str] | None, count: int) -> tuple[list[str], list[str]]:
    """The names of the sites to store for ``count`` draws, and of the others."""
    values = start.site_values().sites(start.layout.flatten(start.points[0]))
    model = start.model
    hidden = model.noise_shapes if isinstance(model, JointModel) else auxiliary_sites(model)
    every = [name for name in values if name not in hidden]
    kept = choose_sites(sites, every)
    doubles = sum(values[name].nbytes for name in kept) / torch.float64.itemsize
    check_memory(count * doubles, f"Storing {count:,} draws", "Store fewer with thinning, or choose sites.")
    return kept, [name for name in every if name not in kept]
