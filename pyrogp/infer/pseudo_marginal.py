"""MCMC on the optimal sparse variational posterior, with no quadrature and most rows only in a control
variate.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyrogp._engine.density import Params
from pyrogp._util.inputs import as_count, check_choice
from pyrogp.infer import block_poisson
from pyrogp.infer.gibbs.evaluator import Evaluator, Model, State, unwrap
from pyrogp.infer.gibbs.gradient_steps import NUTSStep
from pyrogp.infer.gibbs.kernel import Gibbs
from pyrogp.reparam.probe import is_tempered
from pyrogp.sparse import Expected
from pyrogp.sparse.conditional import Mixtures

_PILOT_SLOTS, _PILOT_SHARE, _REFRESHES = 20, 0.5, 4


def _slots_for(count: int) -> int:
    """Room for a Poisson number of estimates, over 99 times in 100."""
    return math.ceil(count + 2.5 * count**0.5)


class _Statistics(NamedTuple):
    acceptance_rate: np.ndarray
    sign: float
    num_blocks: int


class _Estimate(Messenger):
    """Replaces the ``Expected`` site by its estimate. With no ``blocks`` that is the pilot's plain mean."""

    def __init__(self, site: str, cheap: bool, bound: float, blocks: int, inputs: Params) -> None:
        super().__init__()
        self.site, self.cheap, self.bound, self.blocks, self.inputs = site, cheap, bound, blocks, inputs

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] != self.site:
            return
        expected, y = unwrap(msg["fn"]), msg["value"]
        rows, noise, owner = (self.inputs[f" {name}"].to(y.device) for name in ("rows", "noise", "owner"))
        rows, control = rows.long().clamp(max=len(y) - 1), expected._control(y, self.cheap)
        differences = len(y) * (expected._draw_terms(y, rows, noise) - control[rows])
        estimates = differences.reshape(len(owner), -1).mean(-1)
        log_size = estimates.mean()
        if self.blocks:
            log_size, _ = block_poisson.log_estimate(estimates, owner >= 0, self.bound, self.blocks)
        log_density = (control.sum() + log_size) / len(y)
        shape = y.shape[: y.dim() - msg["fn"].event_dim]
        msg["fn"] = dist.Delta(
            y, (log_density * (len(y) // shape.numel())).expand(shape), msg["fn"].event_dim
        )
        msg["infer"] = msg["infer"] | {"differences": differences}


class PseudoMarginal(Gibbs):
    """The signed, doubly stochastic block-Poisson sampler, for a model that observes one ``sparse.Expected``
    site.

    The site's sum over rows is a control variate, plus a correction estimated from subsamples and draws of
    the function. Those random numbers stay fixed while the blocks move, and Metropolis steps then refresh a
    few of them. The first half of warm-up is a pilot on a fixed subsample, which sets the estimator's size
    and lower bound.

    Draws follow the posterior only when weighted by their sign. ``pyrogp.sample`` keeps it as
    ``stats["sign"]``, and a ``Fit`` applies it.

    Args:
        model: Its ``Expected`` site covers all rows, with likelihood parameters that do not vary by row.
        blocks: As for :class:`Gibbs`. By default, one ``NUTSStep`` moves every site.
        batch_size: The rows in each estimate.
        control: For a two-level process, "full" controls cost O(N M²). "cheap" ones cost O(N M), and leave
            more noise.
        num_blocks: κ, in place of the tuned value.
        bound: The lower bound a, in place of the pilot's mean correction less κ.
        init_strategy: A Pyro strategy; by default, near the prior's centre.

    Reference:
        Monterrubio-Gómez and Wade, "On MCMC for variationally sparse Gaussian processes".
    """

    _resumed = ("_pilot", "_bound", "_blocks", "_slots", "_strain")

    def __init__(
        self,
        model: Callable[..., Any],
        blocks: Sequence[Any] = (),
        *,
        batch_size: int = 30,
        control: str = "full",
        num_blocks: int | None = None,
        bound: float | None = None,
        init_strategy: Any = None,
    ) -> None:
        super().__init__(model, blocks, init_strategy=init_strategy)
        check_choice(control, "control", ("full", "cheap"))
        self._batch_size, self._cheap = as_count(batch_size, "batch_size"), control == "cheap"
        self._given = None if num_blocks is None else as_count(num_blocks, "num_blocks"), bound

    @property
    def _settings(self) -> str:
        return f"{super()._settings} {self._batch_size} {self._cheap} {self._given}"

    def _estimate(self, inputs: Params) -> _Estimate:
        return _Estimate(self._site, self._cheap, self._bound, self._blocks, inputs)

    def _prepare(self, model: Model, warmup_steps: int) -> None:
        nodes = model.prototype.nodes
        sites = [
            k
            for k, site in nodes.items()
            if site["type"] == "sample" and isinstance(unwrap(site["fn"]), Expected)
        ]
        if (
            len(sites) != 1
            or not nodes[sites[0]]["is_observed"]
            or nodes[sites[0]]["value"].dim() != 1
            or nodes[sites[0]]["scale"] != 1
            or is_tempered(nodes[sites[0]])
        ):
            raise ValueError(
                "PseudoMarginal needs one observed sparse.Expected site, neither subsampled nor masked."
            )
        self.blocks = self.blocks or [(tuple(model.transforms), NUTSStep(5, full_mass=True))]
        self._site, self._rows = sites[0], len(nodes[sites[0]]["value"])
        self._pilot: list[State] = []
        self._signs: list[float] = []
        self._pilot_steps = int(_PILOT_SHARE * warmup_steps)
        self._start(0.0, 0)

    def _draw(self, slots: int) -> State:
        rows = self._rng.integers(self._rows, size=slots * self._batch_size)
        return {" rows": rows.astype(float), " noise": self._rng.standard_normal(len(rows))}

    def _room(self, name: str) -> int:
        return self._slots * (1 if name == " owner" else self._batch_size)

    def _install(self, auxiliary: State) -> None:
        """Each slot holds one estimate's random numbers, and belongs to a block or, if -1, to none."""
        self._slots, self._strain = len(auxiliary[" owner"]), 0
        self._evaluator: Evaluator | None = None
        handler = functools.partial(self._estimate)  # A new object, so that every evaluator traces again.
        self._model.install(handler, auxiliary, self._room)

    def _start(self, bound: float, blocks: int) -> None:
        self._bound, self._blocks = bound, blocks
        slots = _slots_for(blocks) if blocks else _PILOT_SLOTS
        self._install(
            self._draw(slots) | {" owner": np.append(np.arange(blocks), np.full(slots - blocks, -1.0))}
        )

    def _tune(self, state: State) -> None:
        """Algorithm 2.

        The correction's own spread over the posterior counts as noise too, since a is fixed.
        """
        draws = self._pilot[len(self._pilot) // 2 :: -(-len(self._pilot) // 40) or 1] or [state]
        same = np.array([self._differences(draw).mean() for draw in draws])
        rows = np.array([self._differences(draw | self._draw(_PILOT_SLOTS)).ravel() for draw in draws])
        variance = max(rows.var(1).max() / self._batch_size + 4 * same.var(), 1e-12)
        f = unwrap(self._model.prototype.nodes[self._site]["fn"]).f
        size = len((f.upper if isinstance(f, Mixtures) else f)._conditional.points)
        full = isinstance(f, Mixtures) and not self._cheap
        block_cost = self._batch_size * size / (self._rows * (size if full else 1) + size**2)
        blocks = self._given[0] or block_poisson.best_blocks(variance, block_cost)
        self._start(float(rows.mean()) - blocks if self._given[1] is None else self._given[1], blocks)
        self._pilot = []

    def _differences(self, state: State) -> np.ndarray:
        """Each subsampled row's estimate of the correction, of shape (slots, batch size)."""
        if self._evaluator is None:
            self._evaluator = Evaluator(
                self._model, state, extract=lambda trace: [trace.nodes[self._site]["infer"]["differences"]]
            )
        return self._evaluator.given(state).at()[1:].reshape(-1, self._batch_size).copy()

    def _refresh(self, state: State) -> float:
        """Redraw a few blocks in turn, each under a Metropolis test. Returns the sign.

        The proposals wait in further slots, so that one evaluation nearly always serves them all.
        """
        counts, slots = self._rng.poisson(size=_REFRESHES), self._slots
        pool = {name: np.append(state[name], new) for name, new in self._draw(counts.sum()).items()}
        owner = np.append(state[" owner"], np.full(counts.sum(), -1))
        fresh, estimates = np.arange(len(state[" owner"]), len(owner)), np.zeros(len(owner))

        def select(chosen: np.ndarray) -> State:
            numbers = {name: v.reshape(len(owner), -1)[chosen].ravel() for name, v in pool.items()}
            return numbers | {" owner": owner[chosen]}

        def estimate(owner: np.ndarray) -> tuple[Tensor, Tensor]:
            values, active = torch.from_numpy(estimates), torch.from_numpy(owner >= 0)
            return block_poisson.log_estimate(values, active, self._bound, self._blocks)

        needed = np.append(np.flatnonzero(owner >= 0), fresh)
        for some in (needed[k : k + slots] for k in range(0, len(needed), slots)):
            estimates[some] = self._differences(state | select(np.resize(some, slots)))[: len(some)].mean(1)
        for new in np.split(fresh, counts.cumsum()[:-1]):
            proposal = np.where(owner == (block := self._rng.integers(self._blocks)), -1, owner)
            proposal[new] = block
            if estimate(proposal)[0] - estimate(owner)[0] > -self._rng.exponential():
                owner = proposal
        # Estimates beyond the traced slots make the model run eagerly. If that is common, trace more.
        count, order = int((owner >= 0).sum()), np.argsort(owner < 0, kind="stable")
        self._strain = max(0, self._strain + (20 if count > slots else -1))
        size = _slots_for(count) if self._strain > 200 else max(slots, count)
        self._model.auxiliary = select(np.resize(order, size))
        self._model.auxiliary[" owner"][count:] = -1
        if self._strain > 200:
            self._install(self._model.auxiliary)
        return float(estimate(owner)[1])

    def sample(self, params: Params) -> Params:
        if self._warmup_steps < 20 and None in self._given:
            raise ValueError(
                "PseudoMarginal tunes itself in warm-up. Give it 20 steps, or num_blocks and bound."
            )
        if self._time == self._pilot_steps:
            self._tune(self._model.state_of(params))
        params = super().sample(params)
        state = self._model.state_of(params)
        if not self._blocks:
            self._pilot.append(state)
        sign = self._refresh(state) if self._blocks else 1.0
        self._statistics: Any = _Statistics(self._statistics.acceptance_rate, sign, self._blocks)
        self._signs += [sign] * (self._time > self._warmup_steps)
        return params

    def diagnostics(self) -> dict[str, Any]:
        """Also each draw's sign, which estimates from stock ``MCMC`` must be weighted by."""
        return super().diagnostics() | {"sign": self._signs}
