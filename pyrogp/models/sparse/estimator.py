"""The settings of the sparse model, its inducing points, and its choice of method."""

import copy
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

import pyrogp.fitting
from pyrogp._defaults.priors import find_level
from pyrogp._defaults.scales import axis_spreads
from pyrogp._tables import Table
from pyrogp._util.inputs import ArrayLike, as_count, as_points, check_choice
from pyrogp._util.isolation import isolated
from pyrogp._util.priors import Prior
from pyrogp.likelihoods import Likelihood
from pyrogp.models.base.methods import Options, Plan
from pyrogp.models.base.ready_made import ReadyMade, check_smoothness, common_plan
from pyrogp.models.sparse import schemes
from pyrogp.models.sparse.packing import Packed
from pyrogp.models.sparse.program import SparseProgram
from pyrogp.models.sparse.pseudo_marginal import pseudo_marginal_plan
from pyrogp.results import Fit
from pyrogp.results.fit import draws_of
from pyrogp.sparse import optimize_inducing, select_inducing
from pyrogp.sparse.inducing import Optimized

if TYPE_CHECKING:
    import pandas as pd

_BATCH_SIZE = 1024
_LEARNING_RATE = 0.02
_SCORED_DRAWS = 200
_INFLATED_NOISE = 1.5  # One estimate of the noise is plainly worse than another if it is this many times it.


class SparseGP(ReadyMade[SparseProgram]):
    """:class:`LatentGP` through M inducing points. A pass over the data costs O(rows · M²).

    Args:
        likelihood: A :class:`~pyrogp.likelihoods.Likelihood` or its shorthand.
        num_inducing: M. The points come from k-means, and are then moved up the collapsed bound.
        nonstationary: The same as "range" in ``vary``.
        nu: The Matérn smoothness; by default, the RBF kernel.
        vary: Any of "range", "scale" and "noise". A varying range is a second process on the same points.
        inducing: "kmeans" or "greedy" to start from, or points of shape (M, d) to use as they are.
        order: Of the quadrature over a row's log length scale.
        priors: As for :class:`LatentGP`, and ``hyper_scale`` and ``hyper_length_scale`` for the second
            process. The latter is in units of each input's standard deviation.
        device: Where to compute; by default, where the data are.

    Reference:
        Monterrubio-Gómez and Wade, "On MCMC for variationally sparse Gaussian processes".

    Example:
        >>> x = np.linspace(0, 1, 30)
        >>> y = np.sin(5 * x) + 0.1 * np.random.default_rng(0).standard_normal(30)
        >>> SparseGP(num_inducing=6).fit(x, y, method="map").predict([0.3]).mean.round().item()
        1.0
    """

    _samplers = ("pseudo-marginal",)

    def __init__(
        self,
        likelihood: str | Likelihood = "gaussian",
        num_inducing: int = 100,
        nonstationary: bool = False,
        *,
        nu: float = math.inf,
        vary: str | Sequence[str] = (),
        inducing: str | ArrayLike = "kmeans",
        order: int = 5,
        priors: Mapping[str, Prior] | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(likelihood, vary, priors, device)
        if isinstance(inducing, str):
            check_choice(inducing, "inducing", ("kmeans", "greedy"))
        if nonstationary and "range" not in self._vary:
            self._vary.insert(0, "range")
        self._nu = check_smoothness(nu)
        self._num_inducing = as_count(num_inducing, "num_inducing")
        self._inducing = inducing
        self._order = as_count(order, "order")

    def fit(
        self,
        x: ArrayLike,
        y: ArrayLike,
        method: str = "svi",
        seed: int | None = None,
        *,
        covariates: ArrayLike = None,
        offset: ArrayLike = None,
        trials: ArrayLike = None,
        groups: ArrayLike = None,
        errors: ArrayLike = None,
        **options: Any,
    ) -> Fit:
        """Fit the model, as :meth:`TwoLevelGP.fit` does, but by default with SVI on minibatches.

        Args:
            method: Any of :func:`pyrogp.fit`'s, or the paper's sampler "pseudo-marginal".
            **options: The method's. "svi" also takes ``batch_size``, and "pseudo-marginal" takes
                ``batch_size``, ``control`` and ``steps``, which is "nuts" or the paper's "slice".
        """
        columns = {
            "covariates": covariates,
            "offset": offset,
            "trials": trials,
            "groups": groups,
            "errors": errors,
        }
        return self._fit(x, y, columns, method, seed, options)

    def _place_points(self, table: Table) -> tuple[Tensor, Optimized | None]:
        """The inducing points, and what was learned while moving them, if they were moved."""
        if not isinstance(self._inducing, str):
            return as_points(self._inducing, "inducing", table.x.shape[1]).detach().to(table.x), None
        packed = Packed.of(table.x)
        targets = find_level(table, self._likelihood, self._priors).targets[packed.kept]
        points = select_inducing(packed.x, self._num_inducing, self._inducing)
        if not targets.std() > 0:
            return packed.unpack(points), None
        found = optimize_inducing(packed.x, targets, points, self._nu)
        return packed.unpack(found.points), found

    def _first_values(self, points: Tensor, found: Optimized | None) -> dict[str, Tensor]:
        """The sites' values under which the points were placed."""
        start = {"loc_whitened": points.new_zeros(()), "hyper_inducing": points.new_zeros(len(points))}
        if found is None:
            return start
        learned = {"length_scale": found.length_scale}
        if self._likelihood.in_units_of_y:
            learned["scale"] = found.scale
        if self._likelihood.in_units_of_y and "noise_scale" in self._likelihood.parameters:
            learned["noise_scale"] = found.noise_scale
        return {name: value for name, value in learned.items() if name not in self._priors} | start

    def _program(self, **shared: Any) -> SparseProgram:
        points, found = self._place_points(shared["table"])
        start = self._first_values(points, found)
        spread = axis_spreads(shared["table"].x).within
        program = SparseProgram(
            **shared, nu=self._nu, points=points, order=self._order, start=start, spread=spread
        )
        if "noise_scale" in start:
            program = self._rescue_short_scale(program)
        return self._with_second_level(program)

    def _with_second_level(self, program: SparseProgram) -> SparseProgram:
        """Learn where a varying range starts, since the points were placed under a constant one."""
        if "range" in self._vary and "noise_scale" in program.start:
            return dataclasses.replace(program, start=schemes.collapsed_mode(program))
        return program

    def _rescue_short_scale(self, program: SparseProgram) -> SparseProgram:
        """Place the points afresh if they followed a long trend and left a short signal as noise."""
        assert isinstance(self._inducing, str)
        found = program._variography.joint
        noise_scale = program.start["noise_scale"]
        if (
            found is None
            or noise_scale < _INFLATED_NOISE * found.noise_scale
            or not self._likelihood.is_gaussian
        ):
            return program
        short = {name: torch.as_tensor(value).to(noise_scale) for name, value in program._start().items()}
        if not short or not short.keys() <= program.start.keys():
            return program
        packed = Packed.of(program.table.x)
        points = packed.unpack(select_inducing(packed.x, self._num_inducing, self._inducing))
        afresh = dataclasses.replace(program, points=points, start=program.start | short)
        start = schemes.collapsed_mode(afresh)
        if _INFLATED_NOISE * start["noise_scale"] > noise_scale:
            return program
        return dataclasses.replace(afresh, start=afresh.start | start)

    def _route(self, program: SparseProgram) -> dict[str, str]:
        if not isinstance(self._inducing, str):
            return {}
        return {"inducing": f"{len(program.points):,} points, first placed by {self._inducing!r}"}

    def _plan(self, program: SparseProgram, method: str, options: Options) -> Plan:
        if method == "svi":
            return self._svi_plan(program, options)
        if method == "nuts":
            options.setdefault("full_mass", True)
        if method == "pseudo-marginal":
            return pseudo_marginal_plan(program, options)
        if self._likelihood.is_gaussian:
            return self._collapsed_plan(program, method, options)
        if method == "nuts":
            return Plan(schemes.around_the_data(program), options)
        return common_plan(program, options)

    def _collapsed_plan(self, program: SparseProgram, method: str, options: Options) -> Plan:
        model = functools.partial(schemes.collapsed_model, *program.arguments)
        route = {"inducing values": "integrated out in closed form, as the noise is Gaussian"}
        if method != "map":
            return Plan(model, options, route=route)
        run = functools.partial(pyrogp.fitting.fit, method=method)
        return Plan(model, options, functools.partial(schemes.collapsed_fit, program, run), route)

    def _svi_plan(self, program: SparseProgram, options: Options) -> Plan:
        route = (
            {} if "batch_size" in options else {"minibatches": f"of up to {_BATCH_SIZE:,} rows, the default"}
        )
        size = as_count(options.pop("batch_size", _BATCH_SIZE), "batch_size")
        surrogate = schemes.find_surrogate(program)
        layer = schemes.make_layer(program, surrogate)
        distributed = options.get("distributed", False)
        arguments: tuple = (*program.arguments, surrogate, layer, size, distributed)
        model = functools.partial(schemes.minibatch_model, *arguments)
        return Plan(model, {"learning_rate": _LEARNING_RATE, **options}, route=route)

    def compare_sizes(
        self,
        x: ArrayLike,
        y: ArrayLike,
        sizes: Sequence[int],
        method: str = "svi",
        seed: int = 0,
        **options: Any,
    ) -> "pd.DataFrame":
        """Fit with several numbers of inducing points, and tabulate each one's accuracy and cost.

        Returns:
            A pandas table by size, with the log pseudo-marginal likelihood ``lpml``, the standard error
            ``se`` of its shortfall from the best, ``seconds``, and ``chosen`` for the smallest size within
            one such error.
        """
        import pandas as pd

        scores = {}
        seconds = {}
        for size in sorted(sizes):
            fit = self._with_size(size).fit(x, y, method, seed, **options)
            assert isinstance(fit.program, SparseProgram)
            with isolated(seed), torch.no_grad():
                scores[size] = fit.program.log_ordinates(draws_of(fit).thinned(_SCORED_DRAWS))
            seconds[size] = fit.seconds
        best = max(scores.values(), key=lambda score: score.sum().item())
        lpml = {size: score.sum().item() for size, score in scores.items()}
        errors = {size: (best - score).std().item() * math.sqrt(len(score)) for size, score in scores.items()}
        table = pd.DataFrame({"lpml": lpml, "se": errors, "seconds": seconds})
        smallest_adequate = (table.lpml + table.se >= table.lpml.max()).idxmax()
        return table.assign(chosen=table.index == smallest_adequate)

    def _with_size(self, size: int) -> "SparseGP":
        resized = copy.copy(self)
        resized._num_inducing = as_count(size, "each of sizes")
        resized._inducing = self._inducing if isinstance(self._inducing, str) else "kmeans"
        return resized
