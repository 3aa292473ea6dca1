"""The Gibbs sampler."""

import copy
import functools
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from pyrogp._engine.density import Params
from pyrogp._engine.start import find_start
from pyrogp.infer.gibbs.block import Step
from pyrogp.infer.gibbs.evaluator import Model
from pyrogp.infer.gibbs.strategies import JointLaplace


class _Statistics(NamedTuple):
    acceptance_rate: np.ndarray


class Gibbs(MCMCKernel):
    """Updates blocks of sites in turn, each by its own step.

    For ``pyro.infer.MCMC`` and :func:`pyrogp.sample`.

    Each block's density is traced, and repeats only the work that depends on a site that has moved: a step on
    a field does not factorise its covariance again. Steps adapt during warm-up and not after.

    Args:
        model: A Pyro model with continuous latent sites.
        blocks: Pairs of a site name, or several, and a step. A site may be in several blocks, and must be in
            one.
        init_strategy: A Pyro strategy; by default, near the prior's centre.

    Example:
        ``Gibbs(model, [("f", HMCStep("prior")), *interweave("length_scale", RandomWalk(), "f")])``
    """

    _resumed: tuple[str, ...] = ("_time", "_total", "_rng", "_steps", "_model")

    def __init__(
        self,
        model: Callable[..., Any],
        blocks: Sequence[tuple[str | Sequence[str], Step]],
        *,
        init_strategy: Any = None,
    ) -> None:
        super().__init__()
        for block in blocks:
            if not (
                isinstance(block, tuple | list)
                and len(block) == 2
                and block[0]
                and isinstance(block[1], Step)
            ):
                raise ValueError(
                    f"blocks must hold pairs such as ('f', EllipticalSlice()), but has {block!r}."
                )
        self.model, self._init_strategy = model, init_strategy
        self.blocks = [
            ((sites,) if isinstance(sites, str) else tuple(dict.fromkeys(sites)), step)
            for sites, step in blocks
        ]
        self.transforms: dict[str, Any] | None = None
        self._initial_params: Params | None = None
        self._steps: list[Step] = []

    @property
    def initial_params(self) -> Any:
        return self._initial_params

    @initial_params.setter
    def initial_params(self, params: Params | None) -> None:
        self._initial_params = params

    @property
    def _settings(self) -> str:
        """What a checkpoint must agree on."""
        blocks = ", ".join(f"{sites}: {step._name_in_full}" for sites, step in self.blocks)
        return f"{type(self).__name__}({blocks})"

    def _check_sites(self, model: Model) -> None:
        latent = list(model.transforms)
        named = [name for sites, _ in self.blocks for name in sites]
        named += [step._field for _, step in self.blocks if isinstance(step, JointLaplace)]
        if discrete := model.prototype.stochastic_nodes:
            discrete = [name for name in discrete if type(model.prior(name)).__name__ != "_Subsample"]
        if discrete:
            raise ValueError(
                f"Gibbs has no step for the discrete sites {discrete}. Sum them out, or use NUTS."
            )
        if unknown := [name for name in named if name not in latent]:
            raise ValueError(f"blocks names {unknown}, but the model's latent sites are {latent}.")
        if missing := [name for name in latent if name not in named]:
            raise ValueError(
                f"The sites {missing} are in no block, so they would never move. Give them a step."
            )

    def _prepare(self, model: Model, warmup_steps: int) -> None:
        """For a subclass, once the model has been seen."""

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        bound = functools.partial(self.model, *args, **kwargs)
        start = find_start(bound, 1, self._init_strategy)
        self.transforms, self._initial_params = start.transforms, self._initial_params or start.points[0]
        self._model = Model(bound, start.transforms, self.initial_params)
        self._rng = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
        self._prepare(self._model, warmup_steps)
        self._check_sites(self._model)
        self._steps = [copy.deepcopy(step) for _, step in self.blocks]
        for (sites, _), step in zip(self.blocks, self._steps, strict=True):
            step.setup(self._model, sites, {}, warmup_steps)
        self._warmup_steps, self._time, self._total = warmup_steps, 0, np.zeros(len(self._steps))

    def sample(self, params: Params) -> Params:
        state, layout = self._model.state_of(params), self._model.layout
        with np.errstate(all="ignore"):
            rates = np.array([step(state, self._rng) for step in self._steps])
        self._total = rates + self._total * (self._time != self._warmup_steps)
        self._time, self._statistics = self._time + 1, _Statistics(rates)
        return layout.unpack(np.concatenate([state[name] for name in layout.sites]))

    def _rates(self) -> list[float]:
        count = self._time - self._warmup_steps * (self._time > self._warmup_steps)
        return (self._total / max(count, 1)).tolist()

    def logging(self) -> Any:
        return OrderedDict([("acc. prob", " ".join(f"{rate:.2f}" for rate in self._rates()))])

    def diagnostics(self) -> dict[str, Any]:
        """The mean acceptance rate of each block."""
        return {"acceptance rate": self._rates()}

    def cleanup(self) -> None:
        self._steps, self._initial_params = [], None
        for name in ("_model", "_evaluator"):  # Traces do not pickle.
            vars(self).pop(name, None)
