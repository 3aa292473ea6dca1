"""Choosing the solver whose evaluation of the objective and its gradient should take least time.

The rates below are of two CPU cores, to within a factor of two. They are constants, so that a seed gives the
same fit on a busy machine.
"""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import torch
from scipy import sparse

from pyrogp._latent.curvature import Coupling
from pyrogp._latent.linearization import JointCurvature, Linearization
from pyrogp._latent.loadings import Loadings
from pyrogp._latent.solvers.base import Jacobian, Solver
from pyrogp._latent.solvers.jacobian import WhitenedJacobian
from pyrogp._latent.solvers.markov import MarkovJacobian, Pooling, States, by_block, count_pairs
from pyrogp._latent.solvers.sparse import SparsePlan, SparseSolver
from pyrogp._latent.solvers.whitened import DenseSolver, IterativeSolver, Probes
from pyrogp.distributions.internal import iteration_cost
from pyrogp.distributions.markov import MarkovForm, markov_entries, markov_form
from pyrogp.distributions.roots import GaussianPrior
from pyrogp.ops.supernodal import analyze

KINDS = ("dense", "sparse", "iterative")
# Seconds for one evaluation.
_ITERATION_OVERHEAD = 0.06
_FOR_EACH_ITERATED_VALUE = 1.5e-5
_FOR_EACH_ITERATED_LOADING = 2e-7
_FOR_EACH_DENSE_PRODUCT = 4e-10  # It takes the size squared times the longer side of J.
_FOR_EACH_SPARSE_ENTRY = 2e-7  # Of H, and for each pair of loadings.
_FOR_EACH_SPARSE_FLOP = 6e-10  # Of one factorisation. An evaluation is worth about five.
_SPARSE_OVERHEAD = 1e-3
#: An exact solver has no noise, so it is preferred unless it takes this much longer.
_WORTH_OF_EXACTNESS = 2.0
_WORTH_OF_REFINEMENT = 20.0  # The same, once Laplace's answer is known to need refining.
_LARGEST_DENSE = 2**25  # The most entries of a dense J.


class Choice(NamedTuple):
    """The coordinates at one value of the hyperparameters, and what makes a solver in them."""

    jacobian: Jacobian
    make_solver: Callable[[JointCurvature, Solver | None], Solver]
    is_exact: bool


def _noise_size(prior: GaussianPrior) -> int:
    return (prior.batch_shape + getattr(prior, "noise_shape", prior.event_shape)).numel()


def _markov_forms(priors: Mapping[str, GaussianPrior]) -> dict[str, MarkovForm] | None:
    forms = {name: markov_form(prior) for name, prior in priors.items()}
    found = {name: form for name, form in forms.items() if form is not None}
    return found if len(found) == len(forms) else None


class SolverChooser:
    """Chooses once for a model, and keeps what later solvers can share.

    Args:
        kinds: Those of ``KINDS`` to choose among.
        num_probes: For the iterative solver; by default, as many as its size can afford.

    Attributes:
        seconds: The estimated time of an evaluation by each kind that is possible.
    """

    def __init__(self, kinds: Collection[str] | None = None, num_probes: int | None = None) -> None:
        self.seconds: dict[str, float] = {}
        self._kinds = KINDS if kinds is None else kinds
        self._worth = _WORTH_OF_EXACTNESS
        self._probes = Probes(int(torch.randint(2**62, ())), num_probes)
        self._states: States | None = None
        self._plan: SparsePlan | None = None
        self._planned: Loadings | None = None

    def prefer_exact(self) -> None:
        """Choose again at the next evaluation, and pay more for an exact solver."""
        self._worth = _WORTH_OF_REFINEMENT
        self.seconds = {}

    def _cost(self, kind: str) -> float:
        return self.seconds[kind] * (self._worth if kind == "iterative" else 1.0)

    def best(self, allow_sparse: bool = True) -> str:
        kinds = [kind for kind in self.seconds if allow_sparse or kind != "sparse"]
        return min([kind for kind in kinds if kind in self._kinds] or kinds, key=self._cost)

    def choose(
        self, linearization: Linearization, loadings: Loadings, coupling: Coupling, allow_sparse: bool
    ) -> Choice:
        priors = {name: linearization.run.priors[name] for name in loadings.parts}
        if not self.seconds:
            self._estimate(priors, loadings, coupling, bool(linearization.correlated))
        forms = _markov_forms(priors) if self.best(allow_sparse) == "sparse" else None
        plan = None if forms is None else self._sparse_plan(forms, loadings, coupling, math.inf)
        if forms is not None and plan is not None and self._states is not None:
            markov = MarkovJacobian(self._states, forms, loadings, linearization.leaves)
            return Choice(markov, lambda curvature, _: SparseSolver(markov, plan, curvature), True)
        whitened = WhitenedJacobian(priors, loadings)
        if self.best(allow_sparse=False) == "dense":
            return Choice(whitened, lambda curvature, _: DenseSolver(whitened, curvature), True)
        return Choice(whitened, functools.partial(IterativeSolver, whitened, self._probes), False)

    def _estimate(
        self,
        priors: Mapping[str, GaussianPrior],
        loadings: Loadings,
        coupling: Coupling,
        has_correlated: bool,
    ) -> None:
        size = sum(map(_noise_size, priors.values()))
        longest = max(size, *loadings.matrix.shape)
        of_loadings = _FOR_EACH_ITERATED_LOADING * loadings.matrix.nnz
        iterated = sum(_noise_size(prior) * iteration_cost(prior) for prior in priors.values())
        self.seconds["iterative"] = _ITERATION_OVERHEAD + _FOR_EACH_ITERATED_VALUE * iterated + of_loadings
        if longest * size <= _LARGEST_DENSE:
            pooled = min(longest, 2 * max(size, loadings.matrix.shape[1]))  # Many rows at a site are pooled.
            self.seconds["dense"] = _FOR_EACH_DENSE_PRODUCT * size**2 * pooled
        entries = [markov_entries(prior) for prior in priors.values()]
        if "sparse" not in self._kinds or has_correlated or not priors or None in entries:
            return
        rival = self.best()
        budget = self._cost(rival) if rival in self._kinds else math.inf
        num_entries = sum(filter(None, entries)) + count_pairs(loadings.matrix, coupling)
        fixed = _SPARSE_OVERHEAD + _FOR_EACH_SPARSE_ENTRY * num_entries
        forms = _markov_forms(priors) if fixed < budget else None
        most_flops = (budget - fixed) / _FOR_EACH_SPARSE_FLOP
        plan = None if forms is None else self._sparse_plan(forms, loadings, coupling, most_flops)
        if plan is not None and self._states is not None:
            of_constraints = len(self._states.constraints) * plan.symbolic.num_entries * 8
            self.seconds["sparse"] = fixed + _FOR_EACH_SPARSE_FLOP * (plan.symbolic.flops + of_constraints)

    def _sparse_plan(
        self, forms: Mapping[str, MarkovForm], loadings: Loadings, coupling: Coupling, most_flops: float
    ) -> SparsePlan | None:
        """The last plan, with whatever the priors' patterns or the loadings have changed made anew."""
        patterns = [form.pattern for form in forms.values()]
        if self._states is None or any(
            new is not old for new, old in zip(patterns, self._states.patterns, strict=True)
        ):
            self._states = States(patterns)
            self._plan = None
        if self._plan is not None and loadings is self._planned:
            return self._plan
        matrix = by_block(sparse.csr_array(loadings.matrix @ self._states.readout), coupling)
        if self._plan is not None and self._plan.pooling.suits(matrix):
            pooling = self._plan.pooling
            symbolic = self._plan.symbolic
        else:
            pooling = Pooling(self._states, matrix, coupling.width)
            analyzed = analyze(self._states.size, pooling.rows, pooling.columns, most_flops)
            if analyzed is None:
                return None
            symbolic = analyzed
        self._plan = SparsePlan(matrix, pooling, pooling.products(matrix), symbolic)
        self._planned = loadings
        return self._plan
