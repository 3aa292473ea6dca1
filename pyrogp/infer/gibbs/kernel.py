"""The Gibbs sampler."""

import copy
import functools
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.poutine.util import site_is_subsample

from pyrogp._program.handover import Handover
from pyrogp._program.sites import Params
from pyrogp._program.start import Start, find_start, initial_trace
from pyrogp._program.strategies import InitStrategy, check_site_names, init_near_center
from pyrogp._program.supports import SiteTransforms
from pyrogp._util.isolation import numpy_generator
from pyrogp._util.torch_modes import autograd_enabled
from pyrogp.infer.gibbs.model import SharedModel
from pyrogp.infer.gibbs.step import Step
from pyrogp.infer.gibbs.strategies import JointLaplace


class SweepStatistics(NamedTuple):
    """The probability of acceptance in each block of a sweep."""

    acceptance_rate: np.ndarray


def _as_block(block: object) -> tuple[tuple[str, ...], Step]:
    """Check a user's pair of sites and a step."""
    if isinstance(block, tuple | list) and len(block) == 2:
        sites, step = block
        if sites and isinstance(step, Step):
            names = [sites] if isinstance(sites, str) else dict.fromkeys(sites)
            return tuple(names), step
    raise ValueError(f"blocks must hold pairs such as ('f', EllipticalSlice()), but has {block!r}.")


class Gibbs(MCMCKernel):
    """Updates blocks of sites in turn, each by its own step.

    It is a kernel for ``pyro.infer.MCMC`` and :func:`pyrogp.sample`.

    Each block's density is traced, and repeats only the work that depends on a site that has moved: a step on
    a field does not factorise its covariance again. Steps adapt during warm-up and not after.

    Args:
        model: A Pyro model with continuous latent sites.
        blocks: Pairs of one or more site names and a step. Every site must be in a block, and may be in
            several.
        init_strategy: A Pyro strategy; by default, near the prior's centre.

    Example:
        >>> def model(counts):
        ...     f = pyro.sample("f", OrnsteinUhlenbeck(Grid(3), length_scale=2.0))
        ...     pyro.sample("y", dist.Poisson(f.exp()).to_event(1), obs=counts)
        >>> counts = torch.tensor([0.0, 2.0, 7.0])
        >>> kernel = Gibbs(model, [("f", EllipticalSlice())])
        >>> pyrogp.sample(kernel, counts, num_chains=1, thinning=3, seed=0).samples["f"].shape
        torch.Size([1, 500, 3])
    """

    _resumed: tuple[str, ...] = ("_time", "_total", "_rng", "_steps", "_model")
    _statistics: NamedTuple

    def __init__(
        self,
        model: Callable[..., object],
        blocks: Sequence[tuple[str | Sequence[str], Step]],
        *,
        init_strategy: InitStrategy | None = None,
    ) -> None:
        super().__init__()
        self.model = model
        self.blocks = [_as_block(block) for block in blocks]
        self.transforms: SiteTransforms | None = None
        self._init_strategy = init_strategy
        self._initial_params: Params | None = None
        self._given_start: Start | None = None  # From pyrogp.sample, which maps draws back by itself.
        self._handover: Handover | None = None
        self._steps: list[Step] = []

    @property
    def initial_params(self) -> Params | None:
        return self._initial_params

    @initial_params.setter
    def initial_params(self, params: Params | None) -> None:
        self._initial_params = params

    @property
    def _settings(self) -> str:
        """What a checkpoint must agree on."""
        blocks = ", ".join(f"{sites}: {step._name_in_full}" for sites, step in self.blocks)
        return f"{type(self).__name__}({blocks})"

    def _check_sites(self, model: SharedModel) -> None:
        discrete = [
            name for name, site in model.prototype.iter_stochastic_nodes() if not site_is_subsample(site)
        ]
        if discrete:
            raise ValueError(
                f"Gibbs has no step for the discrete sites {discrete}. Sum them out, or use NUTS."
            )
        latent = list(model.transforms)
        named = [name for sites, _ in self.blocks for name in sites]
        named += [step._field for _, step in self.blocks if isinstance(step, JointLaplace)]
        unknown = [name for name in named if name not in latent]
        if unknown:
            raise ValueError(f"blocks names {unknown}, but the model's latent sites are {latent}.")
        missing = [name for name in latent if name not in named]
        if missing:
            raise ValueError(
                f"The sites {missing} are in no block, so they would never move. Give them a step."
            )

    def _prepare(self, model: SharedModel, warmup_steps: int) -> None:
        """A hook for subclasses, called once the model has been seen and before the blocks are set up."""

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        with autograd_enabled():
            start = self._given_start
            if start is None:
                model = functools.partial(self.model, *args, **kwargs)
                check_site_names(self._init_strategy, initial_trace(model, init_near_center).nodes)
                start = find_start(model, 1, self._init_strategy)
            self._initial_params = self._initial_params or start.points[0]
            if self._given_start is None:
                self._handover = Handover(start.model, start.transforms, self._initial_params)
                self.transforms = self._handover.publish(self.transforms)
            else:
                self.transforms = start.transforms
            self._model = SharedModel(start.model, start.transforms, self._initial_params)
            self._rng = numpy_generator()
            self._prepare(self._model, warmup_steps)
            self._check_sites(self._model)
            self._steps = [copy.deepcopy(step) for _, step in self.blocks]
            for (sites, _), step in zip(self.blocks, self._steps, strict=True):
                step.setup(self._model, sites, {}, warmup_steps)
        self._warmup_steps = warmup_steps
        self._time = 0
        self._total = np.zeros(len(self._steps))  # Of the acceptance rates, in warm-up or since.

    def sample(self, params: Params) -> Params:
        with autograd_enabled():
            if self._handover is None:
                return self._sweep(params)
            return self._handover.hand_out(self._sweep(self._handover.take_back(params)))

    def _sweep(self, point: Params) -> Params:
        """Take every block's step, from one unconstrained point to the next."""
        state = self._model.state_of(point)
        with np.errstate(all="ignore"):
            self._latest_rates = np.array([step(state, self._rng) for step in self._steps])
        if self._time == self._warmup_steps:
            self._total = np.zeros(len(self._steps))
        self._total = self._total + self._latest_rates
        self._time += 1
        self._statistics = SweepStatistics(self._latest_rates)
        return self._model.point_of(state)

    def _mean_rates(self) -> list[float]:
        count = self._time if self._time <= self._warmup_steps else self._time - self._warmup_steps
        return (self._total / max(count, 1)).tolist()

    def logging(self) -> OrderedDict[str, str]:
        return OrderedDict([("acc. prob", " ".join(f"{rate:.2f}" for rate in self._mean_rates()))])

    def diagnostics(self) -> dict[str, list[float]]:
        """The mean acceptance rate of each block."""
        return {"acceptance rate": self._mean_rates()}

    def cleanup(self) -> None:
        self._initial_params = None
        self._handover = None
        self._steps = []
        for name in ("_model", "_evaluator"):  # Traces do not pickle.
            vars(self).pop(name, None)
