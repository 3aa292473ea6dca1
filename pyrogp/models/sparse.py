"""A Gaussian process through inducing points, for many rows or many inputs."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import pyro
import torch
from pyro.infer.autoguide import init_to_median, init_to_value
from pyro.infer.autoguide.initialization import InitMessenger
from torch import Tensor

from pyrogp._engine.density import SiteValues
from pyrogp._engine.isolation import isolated
from pyrogp._engine.optimize import ModeSearch
from pyrogp._engine.start import find_start, init_near_center
from pyrogp._util.inputs import ArrayLike, as_count, as_points, check_choice
from pyrogp.infer import PseudoMarginal
from pyrogp.infer.parallel import minibatch
from pyrogp.likelihoods.base import LIKELIHOODS
from pyrogp.models import data, factorizing
from pyrogp.models.methods import run_method, sampler_method
from pyrogp.models.priors import draw, log_normal, on_device, standard
from pyrogp.models.sparse_predictor import SparsePredictor
from pyrogp.ops import dense
from pyrogp.results import Fit
from pyrogp.sparse import optimize_inducing, select_inducing
from pyrogp.sparse.conditional import collapsed
from pyrogp.sparse.surrogate import InducingSurrogate

_UPPER = ("hyper_scale", "hyper_length_scale")
_BATCH, _START_ROWS, _START_STEPS = 1024, 10_000, 100


def _parameters(sparse: SparsePredictor, priors: Mapping[str, Any]) -> dict[str, Tensor]:
    values = factorizing.sample_parameters(sparse.x, priors, sparse.num_cutpoints)
    if sparse.nonstationary:
        values |= {name: draw(name, priors) for name in _UPPER}
        values["hyper_inducing"] = standard("hyper_inducing", (len(sparse.points),), sparse.y)
    return values


def sparse_model(sparse: SparsePredictor, priors: Mapping[str, Any], surrogate: InducingSurrogate) -> None:
    """Hensman et al.'s optimal variational posterior, with inducing values sampled around the data."""
    process = sparse.process(values := _parameters(sparse, priors))
    surrogate.place("inducing", process, standard("inducing_whitened", surrogate.pull.shape, sparse.y))
    pyro.sample("y", sparse.expected(process(sparse.x), values).to_event(1), obs=sparse.y)


def collapsed_model(sparse: SparsePredictor, priors: Mapping[str, Any]) -> None:
    """The same under Gaussian noise, with the inducing values integrated out and then drawn exactly."""
    values = _parameters(sparse, priors)
    bound, mean, factor = collapsed(sparse.process(values)(sparse.x), sparse.y, values["noise_scale"])
    pyro.factor("y", bound)
    pyro.deterministic(
        "inducing", mean + dense.solve(factor.T, standard("inducing_whitened", mean.shape, mean), upper=True)
    )


def minibatch_model(
    sparse: SparsePredictor,
    priors: Mapping[str, Any],
    surrogate: InducingSurrogate,
    layer: Any,
    size: int,
    distributed: bool,
) -> None:
    """The same for SVI, in time and memory that do not depend on the number of rows."""
    values, count = _parameters(sparse, priors), len(sparse.y)
    if sparse.nonstationary:
        surrogate.place("inducing", process := sparse.process(values, order=3), layer.values())
    else:
        process = layer.model(factorizing.kernel_of(sparse.nu, values), values["loc"])
    with pyro.plate("rows", count, subsample=minibatch(count, size, distributed).to(sparse.x.device)) as rows:
        pyro.sample("y", sparse.expected(process(sparse.x[rows]), values), obs=sparse.y[rows])


def _two_level_start(
    sparse: SparsePredictor, priors: Mapping[str, Any], start: dict[str, Tensor]
) -> dict[str, Tensor]:
    """Climb the collapsed bound. With the lower level's values free, the length scales would hardly move."""
    rows = slice(None, None, -(-len(sparse.y) // _START_ROWS))
    some = dataclasses.replace(sparse, x=sparse.x[rows], y=sparse.y[rows], order=min(sparse.order, 2))
    model = functools.partial(collapsed_model, some, priors)
    with isolated(0):
        found = find_start(model, 1, init_to_value(values=start, fallback=init_to_median), candidates=1)
        (search := ModeSearch(found)).climb(_START_STEPS)
        _, values = SiteValues(model, found.transforms, found.layout).conditioned(
            torch.tensor(search.position)
        )
    return {name: value for name, value in values.items() if name != "inducing_whitened"}


class SparseGP:
    """:class:`LatentGP` through M inducing points. A pass over the data costs O(rows · M²).

    Args:
        likelihood: As for :class:`LatentGP`.
        num_inducing: M. The points come from k-means, and are then moved up the collapsed bound.
        nonstationary: Whether a second process, on the same points, multiplies the length scales.
        nu: The Matérn smoothness; by default, the RBF kernel.
        inducing: "kmeans" or "greedy" to start from, or points of shape (M, d) to use as they are.
        order: Of the quadrature over a row's log length scale.
        priors: As for :class:`LatentGP`, and ``hyper_scale`` and ``hyper_length_scale`` for the second
            process. The latter is in units of each input's standard deviation.
        device: Where to compute; by default, where the data are.

    Reference:
        Monterrubio-Gómez and Wade, "On MCMC for variationally sparse Gaussian processes".
    """

    def __init__(
        self,
        likelihood: str = "gaussian",
        num_inducing: int = 100,
        nonstationary: bool = False,
        *,
        nu: float = math.inf,
        inducing: str | ArrayLike = "kmeans",
        order: int = 5,
        priors: Mapping[str, Any] | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        check_choice(likelihood, "likelihood", factorizing.NAMES)
        if isinstance(inducing, str):
            check_choice(inducing, "inducing", ("kmeans", "greedy"))
        if not nu > 0:
            raise ValueError(f"nu must be positive, but is {nu}.")
        self._count, self._inducing = as_count(num_inducing, "num_inducing"), inducing
        self._device = data.as_device(device)
        self._settings: dict[str, Any] = {
            "likelihood": likelihood,
            "nu": float(nu),
            "nonstationary": bool(nonstationary),
            "order": as_count(order, "order"),
        }
        names = factorizing.SITES + _UPPER * bool(nonstationary)
        self._priors = data.check_priors(priors, names, vectors=("length_scale", "cutpoints"))

    def fit(
        self, x: ArrayLike, y: ArrayLike, method: str = "svi", seed: int | None = None, **options: Any
    ) -> Fit:
        """Fit the model.

        Args:
            x: Inputs of shape (n, d), in any order and with repeats.
            y: The observations; NaN is missing.
            method: "svi" on minibatches; "nuts", with quadrature where there is no closed form; or
                "pseudo-marginal".
            seed: The same seed gives the same fit.
            **options: For "svi", ``batch_size``, ``max_steps``, ``num_samples`` and ``learning_rate``. For
                the others, those of :func:`pyrogp.sample`, and for "pseudo-marginal" also ``batch_size`` and
                ``control``.
        """
        check_choice(method, "method", ("svi", "nuts", "pseudo-marginal"))
        sparse, priors, surrogate, start = self._prepare(x, y)
        strategy, own = init_to_value(values=start, fallback=init_near_center), dict[str, Any]()
        if method == "svi":
            size = as_count(options.pop("batch_size", _BATCH), "batch_size")
            layer = sparse.layer(surrogate if "noise_scale" in start else None)
            arguments = sparse, priors, surrogate, layer, size, options.get("distributed", False)
            model = functools.partial(minibatch_model, *arguments)
            options = {"learning_rate": 0.02} | options
        elif (method, sparse.likelihood) == ("nuts", "gaussian"):
            model = functools.partial(collapsed_model, sparse, priors)
        else:
            model = functools.partial(sparse_model, sparse, priors, surrogate)
        options = {"init_strategy": strategy} | ({"full_mass": True} if method == "nuts" else {}) | options
        if method == "pseudo-marginal":
            settings = {name: options.pop(name) for name in ("batch_size", "control") if name in options}
            own[method] = sampler_method(method, functools.partial(PseudoMarginal, **settings), 500, 1)
        return run_method(model, sparse, method, seed, options, own)

    def _prepare(
        self, x: ArrayLike, y: ArrayLike
    ) -> tuple[SparsePredictor, dict[str, Any], InducingSurrogate, dict[str, Tensor]]:
        """The data and inducing points, the priors, the surrogate, and starting values for some sites."""
        likelihood, start = self._settings["likelihood"], {}
        rows = factorizing.read(x, y, likelihood, self._device)
        given = {name: prior for name, prior in self._priors.items() if name not in _UPPER}
        priors = factorizing.default_priors(rows["x"], rows["y"], likelihood, given)
        upper = {"hyper_scale": log_normal(-0.5, 0.5), "hyper_length_scale": log_normal(-0.5, 0.7)}
        priors = on_device(upper | priors | self._priors, rows["x"].device)
        if isinstance(self._inducing, str):
            continuous = likelihood in ("gaussian", "student_t")
            targets = (
                rows["y"]
                if continuous or likelihood == "ordinal"
                else LIKELIHOODS[likelihood].guess(rows["y"])
            )
            points = select_inducing(rows["x"], self._count, self._inducing)
            if targets.std() > 0:
                points, *fitted, _ = optimize_inducing(rows["x"], targets, points, self._settings["nu"])
                names = ("length_scale", "scale", "noise_scale")[: 3 if continuous else 1]
                start = {
                    name: value
                    for name, value in zip(names, fitted, strict=False)
                    if name not in self._priors
                }
        else:
            points = as_points(self._inducing, "inducing", rows["x"].shape[1]).detach().to(rows["x"])
        sparse = SparsePredictor(**rows, points=points, **self._settings)
        start |= {"loc_whitened": points.new_zeros(()), "hyper_inducing": points.new_zeros(len(points))}
        if sparse.nonstationary and "noise_scale" in start:
            start = _two_level_start(sparse, priors, start)
        with isolated(0), InitMessenger(init_to_value(values=start, fallback=init_to_median)):
            typical = _parameters(sparse, priors)
        return sparse, priors, sparse.surrogate(typical), start

    def compare_sizes(
        self,
        x: ArrayLike,
        y: ArrayLike,
        sizes: Sequence[int],
        method: str = "svi",
        seed: int = 0,
        **options: Any,
    ) -> Any:
        """Fit with several numbers of inducing points, and tabulate each one's accuracy and cost.

        Returns:
            A pandas table by size, with the log pseudo-marginal likelihood ``lpml``, the standard error
            ``se`` of its shortfall from the best, ``seconds``, and ``chosen`` for the smallest size within
            one such error.
        """
        import pandas as pd

        scores, seconds = {}, {}
        for size in sorted(sizes):
            inducing = self._inducing if isinstance(self._inducing, str) else "kmeans"
            model = SparseGP(
                num_inducing=size,
                inducing=inducing,
                priors=self._priors,
                device=self._device,
                **self._settings,
            )
            fit: Any = model.fit(x, y, method, seed, **options)
            scores[size] = fit._predictor.log_ordinates(fit._thinned(200), fit._thinned_signs(200))
            seconds[size] = fit.seconds
        best = max(scores.values(), key=lambda score: score.sum().item())
        rows = {
            k: (s.sum().item(), (best - s).std().item() * len(s) ** 0.5, seconds[k])
            for k, s in scores.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["lpml", "se", "seconds"])
        return table.assign(chosen=table.index == (table.lpml + table.se >= table.lpml.max()).idxmax())
