"""MCMC on the optimal sparse variational posterior, with most rows only in a control variate.

The estimator's random numbers lie in *slots*. A slot holds the rows and the normal noise of one estimate, and
its owner: the block that it belongs to, or none.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
import pyro.distributions as dist
import torch
from pyro.poutine import Trace
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from torch import Tensor

from pyrogp._program.sites import Params, is_tempered, value_of
from pyrogp._program.strategies import InitStrategy
from pyrogp._util.inputs import as_count, check_choice
from pyrogp.infer.gibbs.evaluator import Evaluator
from pyrogp.infer.gibbs.gradient_steps import NUTSStep
from pyrogp.infer.gibbs.kernel import Gibbs
from pyrogp.infer.gibbs.model import Extension, GibbsState, SharedModel, prior_at
from pyrogp.infer.gibbs.step import Step
from pyrogp.infer.pseudo_marginal import block_poisson
from pyrogp.sparse import Expected
from pyrogp.sparse.internal import control_terms, estimate_terms, is_two_level, num_inducing

# The names of the slots' arrays in a state. The space keeps them apart from the names of sites.
_ROWS = " rows"
_NOISE = " noise"
_OWNER = " owner"
_NO_BLOCK = -1.0

_LEAST_WARMUP = 20
_PILOT_SHARE = 0.5  # Of warm-up.
_PILOT_SLOTS = 20
_PILOT_DRAWS = 20  # About how many draws, from the pilot's later half, the estimator is tuned at.
_SPREAD_WEIGHT = 4  # The bound is fixed, so it must allow for a correction two posterior sds from its mean.
_DEFAULT_DEPTH = 5
_REFRESHES = 4  # Blocks that are redrawn after each sweep.

# A sweep with more estimates than slots runs eagerly, and adds to a strain that each other sweep eases by 1.
_OVERFLOW_STRAIN = 20  # So the strain grows if more than about one sweep in 20 overflows.
_MAX_STRAIN = 200  # After about ten overflows too many, tracing again with more slots pays.


def _slots_for(count: int) -> int:
    """Room for a Poisson number of estimates, over 99 times in 100."""
    return math.ceil(count + 2.5 * count**0.5)


class SignedStatistics(NamedTuple):
    """Each block's probability of acceptance in a sweep, the estimator's sign, and its κ."""

    acceptance_rate: np.ndarray
    sign: float
    num_blocks: int


def _trusted_estimate(estimates: Tensor, active: Tensor, bound: float, blocks: int) -> tuple[Tensor, Tensor]:
    """log |Ê| and its sign, or minus infinity if any factor is below -1, where they are tuned to be about 1.

    There the likelihood is negligible, but |Ê| grows as the fit worsens, and a chain would never return.
    """
    log_size, sign = block_poisson.log_estimate(estimates, active, bound, blocks)
    is_far_below = (active & (estimates < bound - blocks)).any(-1)
    return torch.where(is_far_below, -math.inf, log_size), sign


class _Estimate(Messenger):
    """Replaces the ``Expected`` site by its estimate. With no ``blocks`` that is the pilot's plain mean."""

    def __init__(self, site: str, cheap: bool, bound: float, blocks: int, inputs: Params) -> None:
        super().__init__()
        self._site = site
        self._cheap = cheap
        self._bound = bound
        self._blocks = blocks
        self._inputs = inputs

    def _pyro_sample(self, msg: Message) -> None:
        if msg["name"] != self._site:
            return
        expected = cast(Expected, prior_at(msg))
        y = value_of(msg)
        rows, noise, owner = (self._inputs[name].to(y.device) for name in (_ROWS, _NOISE, _OWNER))
        rows = rows.long().clamp(max=len(y) - 1)  # The tracer checks itself at perturbed inputs.
        control = control_terms(expected, y, self._cheap)
        differences = len(y) * (estimate_terms(expected, y, rows, noise) - control[rows])
        estimates = differences.reshape(len(owner), -1).mean(-1)
        if self._blocks:
            correction, _ = _trusted_estimate(estimates, owner >= 0, self._bound, self._blocks)
        else:
            correction = estimates.mean()
        # The site may be one event, or a row in a plate. Then each row gets an equal share.
        event_dim = msg["fn"].event_dim  # type: ignore[attr-defined]
        batch_shape = y.shape[: y.dim() - event_dim]
        per_row = (control.sum() + correction) / len(y)
        share = per_row * (len(y) // batch_shape.numel())
        msg["fn"] = dist.Delta(y, share.expand(batch_shape), event_dim)
        msg["infer"] = msg["infer"] | {"differences": differences}  # type: ignore[operator,typeddict-item]


def _expected_site(trace: Trace) -> str:
    """The name of the model's one ``Expected`` site."""
    sites = [
        site
        for site in trace.nodes.values()
        if site["type"] == "sample" and isinstance(prior_at(site), Expected)
    ]
    if len(sites) == 1:
        site = sites[0]
        if site["is_observed"] and value_of(site).dim() == 1 and site["scale"] == 1 and not is_tempered(site):
            return str(site["name"])
    raise ValueError("PseudoMarginal needs one observed sparse.Expected site, neither subsampled nor masked.")


def _select(pool: GibbsState, slots: np.ndarray) -> GibbsState:
    """The arrays of some of a pool's slots."""
    count = len(pool[_OWNER])
    return {name: values.reshape(count, -1)[slots].ravel() for name, values in pool.items()}


class PseudoMarginal(Gibbs):
    """The signed, doubly stochastic block-Poisson sampler, for a model with one ``sparse.Expected`` site.

    The site's sum over rows is a control variate, plus a correction estimated from subsamples and draws of
    the function. Those random numbers stay fixed while the blocks move, and Metropolis steps then refresh a
    few of them. The first half of warm-up is a pilot on a fixed subsample, which sets the estimator's size
    and lower bound.

    Draws follow the posterior only when weighted by their sign. ``pyrogp.sample`` keeps it as
    ``stats["sign"]``, and a ``Fit`` applies it.

    Args:
        model: Its ``Expected`` site covers all rows. A likelihood's parameters that vary by row must be given
            to ``Expected`` as keywords.
        blocks: As for :class:`Gibbs`. By default, one ``NUTSStep`` moves every site.
        batch_size: The rows in each estimate.
        control: For a two-level process, "full" controls cost O(N M²). "cheap" ones cost O(N M), and leave
            more noise.
        num_blocks: κ, in place of the tuned value.
        bound: The lower bound a, in place of the pilot's mean correction less κ.
        init_strategy: A Pyro strategy; by default, near the prior's centre.

    Reference:
        Monterrubio-Gómez and Wade, "On MCMC for variationally sparse Gaussian processes".

    Example:
        >>> x = torch.rand(200, 1)
        >>> counts = torch.poisson(torch.full((200,), 3.0))
        >>> layer = sparse.SparseLayer(sparse.select_inducing(x, 4))
        >>> def model():
        ...     f = layer.model(RBF(0.5))(x)
        ...     pyro.sample("y", sparse.ExpectedPoisson(f).to_event(1), obs=counts)
        >>> kernel = PseudoMarginal(model, [("gp", EllipticalSlice())])
        >>> fit = pyrogp.sample(kernel, num_chains=1, warmup_steps=20, num_samples=10, seed=0)
        >>> fit.stats["sign"].shape
        torch.Size([1, 10])
    """

    _resumed = ("_pilot", "_bound", "_blocks", "_slots", "_strain")

    def __init__(
        self,
        model: Callable[..., object],
        blocks: Sequence[tuple[str | Sequence[str], Step]] = (),
        *,
        batch_size: int = 30,
        control: str = "full",
        num_blocks: int | None = None,
        bound: float | None = None,
        init_strategy: InitStrategy | None = None,
    ) -> None:
        super().__init__(model, blocks, init_strategy=init_strategy)
        check_choice(control, "control", ("full", "cheap"))
        self._batch_size = as_count(batch_size, "batch_size")
        self._cheap = control == "cheap"
        self._given_blocks = None if num_blocks is None else as_count(num_blocks, "num_blocks")
        self._given_bound = bound

    @property
    def _settings(self) -> str:
        given = (self._given_blocks, self._given_bound)
        return f"{super()._settings} {self._batch_size} {self._cheap} {given}"

    def _prepare(self, model: SharedModel, warmup_steps: int) -> None:
        self._site = _expected_site(model.prototype)
        self._num_rows = len(value_of(model.prototype.nodes[self._site]))
        if not self.blocks:
            self.blocks = [(tuple(model.transforms), NUTSStep(_DEFAULT_DEPTH, full_mass=True))]
        self._pilot: list[GibbsState] = []
        self._pilot_steps = int(_PILOT_SHARE * warmup_steps)
        self._signs: list[float] = []
        self._start_estimator(bound=0.0, blocks=0)

    def _draw(self, slots: int) -> GibbsState:
        """Fresh random numbers for some slots."""
        rows = self._rng.integers(self._num_rows, size=slots * self._batch_size)
        return {_ROWS: rows.astype(float), _NOISE: self._rng.standard_normal(len(rows))}

    def _handler(self, inputs: Params) -> _Estimate:
        return _Estimate(self._site, self._cheap, self._bound, self._blocks, inputs)

    def _room(self, name: str) -> int:
        return self._slots if name == _OWNER else self._slots * self._batch_size

    def _install(self, slots: GibbsState) -> None:
        """Use these slots, and have every evaluator trace the model again at their number."""
        self._slots = len(slots[_OWNER])
        self._strain = 0
        self._evaluator: Evaluator | None = None
        self._model.extension = Extension(self._handler, self._room)
        self._model.auxiliary = slots

    def _start_estimator(self, bound: float, blocks: int) -> None:
        """Start with one estimate in each block; or with no blocks, start the pilot."""
        self._bound = bound
        self._blocks = blocks
        slots = _slots_for(blocks) if blocks else _PILOT_SLOTS
        owner = np.append(np.arange(blocks), np.full(slots - blocks, _NO_BLOCK))
        self._install(self._draw(slots) | {_OWNER: owner})

    def _differences_in(self, trace: Trace) -> list[Tensor]:
        notes = cast(Params, trace.nodes[self._site]["infer"])
        return [notes["differences"]]

    def _differences(self, state: GibbsState) -> np.ndarray:
        """Each subsampled row's estimate of the correction, of shape (slots, batch size)."""
        if self._evaluator is None:
            self._evaluator = Evaluator(self._model, state, extract=self._differences_in)
        return self._evaluator.extracted(state).reshape(-1, self._batch_size)

    def _block_cost(self) -> float:
        """The cost of one estimate, relative to the rest of an evaluation."""
        expected = cast(Expected, self._model.prior(self._site))
        size = num_inducing(expected)
        control_cost = size if is_two_level(expected) and not self._cheap else 1
        return self._batch_size * size / (self._num_rows * control_cost + size**2)

    def _tune(self, state: GibbsState) -> None:
        """End the pilot, and choose κ and the bound by the paper's algorithm 2."""
        stride = max(math.ceil(len(self._pilot) / (2 * _PILOT_DRAWS)), 1)
        draws = self._pilot[len(self._pilot) // 2 :: stride] or [state]
        corrections = np.array([self._differences(draw).mean() for draw in draws])
        fresh = np.array([self._differences(draw | self._draw(_PILOT_SLOTS)).ravel() for draw in draws])
        variance = max(fresh.var(1).max() / self._batch_size + _SPREAD_WEIGHT * corrections.var(), 1e-12)
        blocks = self._given_blocks or block_poisson.best_blocks(variance, self._block_cost())
        bound = float(fresh.mean()) - blocks if self._given_bound is None else self._given_bound
        self._start_estimator(bound, blocks)
        self._pilot = []

    def _estimates(self, state: GibbsState, pool: GibbsState, needed: np.ndarray) -> np.ndarray:
        """The estimate in each of a pool's slots that is ``needed``, and zero in the others."""
        estimates = np.zeros(len(pool[_OWNER]))
        for first in range(0, len(needed), self._slots):
            some = needed[first : first + self._slots]
            padded = _select(pool, np.resize(some, self._slots))
            estimates[some] = self._differences(state | padded)[: len(some)].mean(1)
        return estimates

    def _log_estimate(self, estimates: np.ndarray, owner: np.ndarray) -> tuple[float, float]:
        """log |Ê| and its sign."""
        active = torch.from_numpy(owner >= 0)
        log_size, sign = _trusted_estimate(torch.from_numpy(estimates), active, self._bound, self._blocks)
        return float(log_size), float(sign)

    def _refresh(self, state: GibbsState) -> float:
        """Redraw a few blocks in turn, each under a Metropolis test. Returns the estimator's sign.

        The proposals wait in further slots, so that one evaluation nearly always serves them all.
        """
        counts = self._rng.poisson(size=_REFRESHES)
        proposals = self._draw(counts.sum()) | {_OWNER: np.full(counts.sum(), _NO_BLOCK)}
        pool = {name: np.append(state[name], values) for name, values in proposals.items()}
        owner = pool[_OWNER]
        waiting = np.arange(len(state[_OWNER]), len(owner))
        estimates = self._estimates(state, pool, np.append(np.flatnonzero(owner >= 0), waiting))
        log_size, sign = self._log_estimate(estimates, owner)
        for slots in np.split(waiting, counts.cumsum()[:-1]):
            block = self._rng.integers(self._blocks)
            new_owner = np.where(owner == block, _NO_BLOCK, owner)
            new_owner[slots] = block
            new_log_size, new_sign = self._log_estimate(estimates, new_owner)
            if new_log_size - log_size > -self._rng.exponential():
                owner = new_owner
                log_size = new_log_size
                sign = new_sign
        self._keep_owned(pool | {_OWNER: owner})
        return sign

    def _keep_owned(self, pool: GibbsState) -> None:
        """Keep the slots that belong to a block, padded to the number that is traced."""
        is_free = pool[_OWNER] < 0
        count = int((~is_free).sum())
        if count > self._slots:
            self._strain += _OVERFLOW_STRAIN
        else:
            self._strain = max(self._strain - 1, 0)
        must_grow = self._strain > _MAX_STRAIN
        size = _slots_for(count) if must_grow else max(self._slots, count)
        kept = _select(pool, np.resize(np.argsort(is_free, kind="stable"), size))
        kept[_OWNER][count:] = _NO_BLOCK
        if must_grow:
            self._install(kept)
        else:
            self._model.auxiliary = kept

    def _sweep(self, point: Params) -> Params:
        needs_pilot = self._given_blocks is None or self._given_bound is None
        if needs_pilot and self._warmup_steps < _LEAST_WARMUP:
            raise ValueError(
                f"PseudoMarginal tunes itself in warm-up. Give it {_LEAST_WARMUP} steps, "
                "or num_blocks and bound."
            )
        if self._time == self._pilot_steps:
            self._tune(self._model.state_of(point))
        point = super()._sweep(point)
        state = self._model.state_of(point)
        if self._blocks:
            sign = self._refresh(state)
        else:
            sign = 1.0
            self._pilot.append(state)
        self._statistics = SignedStatistics(self._latest_rates, sign, self._blocks)
        if self._time > self._warmup_steps:
            self._signs.append(sign)
        return point

    def diagnostics(self) -> dict[str, list[float]]:
        """Each block's mean acceptance rate, and each draw's sign, by which it must be weighted."""
        return super().diagnostics() | {"sign": self._signs}
