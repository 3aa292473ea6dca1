"""The variationally sparse model of Hensman et al., and its two-level form of Monterrubio-Gómez and Wade."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import pyro
import pyro.distributions as dist
from torch import Tensor

from pyrogp.kernels import RBF, Matern
from pyrogp.likelihoods import Likelihood, PoissonLikelihood
from pyrogp.models.base import Priors, Rows, Variation
from pyrogp.sparse import (
    Conditional,
    Expected,
    ExpectedNormal,
    ExpectedPoisson,
    Marginals,
    Mixtures,
    TwoLevel,
)

Values = dict[str, Tensor]


class Inducing(NamedTuple):
    """The inducing ``points``, the smoothness ``nu``, the inputs' ``spread`` and the quadrature ``order``."""

    points: Tensor
    nu: float
    spread: Tensor
    order: int


def sparse_model(
    inducing: Inducing, rows: Rows, likelihood: Likelihood, priors: Priors, variation: Variation
) -> tuple[Marginals | Mixtures, Values]:
    """A process through its whitened values at the inducing points, observed by the expected log likelihood.

    Returns:
        The distribution of each row's f, and the likelihood's arguments.
    """
    values, arguments = sample_parameters(inducing, rows, likelihood, priors, variation)
    whitened = pyro.sample("inducing", standard_normal(inducing))
    f = at_rows(build_process(inducing, values, whitened), rows, values)
    pyro.sample("y", expected(f, likelihood, arguments).to_event(1), obs=rows.y)
    return f, arguments


def standard_normal(inducing: Inducing) -> dist.TorchDistribution:
    return dist.Normal(inducing.points.new_zeros(len(inducing.points)), 1.0).to_event(1)


def _sample_upper(inducing: Inducing, values: Values) -> Tensor:
    return pyro.sample("hyper_inducing", standard_normal(inducing))


def sample_parameters(
    inducing: Inducing,
    rows: Rows,
    likelihood: Likelihood,
    priors: Priors,
    variation: Variation,
    sample_upper: Callable[[Inducing, Values], Tensor] = _sample_upper,
) -> tuple[Values, Values]:
    """Sample all but the inducing values. Returns the process's parameters and the likelihood's arguments."""
    values = priors.sample_each(["loc", "scale", "length_scale"])
    parameters = priors.sample_each(likelihood.parameters)
    if "hyper_scale" in priors:  # The range varies, by a second process on the same points.
        values |= priors.sample_each(["hyper_scale", "hyper_length_scale"])
        values["hyper_inducing"] = sample_upper(inducing, values)
    values |= rows.sample_effects(priors)
    deviations = variation.sample(priors)
    if "scale" in deviations:
        values["amplitude"] = deviations["scale"].exp()
    return values, rows.likelihood_arguments(parameters, deviations.get("noise"))


def covariance(nu: float, values: Values) -> RBF | Matern:
    if math.isinf(nu):
        return RBF(values["length_scale"], values["scale"], ard=True)
    return Matern(nu, values["length_scale"], values["scale"], ard=True)


def upper_covariance(inducing: Inducing, values: Values) -> RBF:
    return RBF(values["hyper_length_scale"] * inducing.spread, values["hyper_scale"], ard=True)


def build_process(inducing: Inducing, values: Values, whitened: Tensor | None) -> Conditional | TwoLevel:
    """The process given its ``whitened`` inducing values."""
    kernel = covariance(inducing.nu, values)
    if "hyper_inducing" not in values:
        return Conditional(inducing.points, kernel, whitened, values["loc"])
    upper = Conditional(inducing.points, upper_covariance(inducing, values), values["hyper_inducing"])
    return TwoLevel(upper, kernel, whitened, values["loc"], inducing.order)


def at_rows(process: Conditional | TwoLevel, rows: Rows, values: Values) -> Marginals | Mixtures:
    """Each row's f: the process, stretched about its mean by any varying scale, plus the trend."""
    f = process(rows.x)
    trend = rows.trend(values)
    if "amplitude" in values:
        return f.affine(trend + (1 - values["amplitude"]) * values["loc"], values["amplitude"])
    return f.affine(trend) if isinstance(trend, Tensor) else f


def expected(f: Marginals | Mixtures, likelihood: Likelihood, arguments: Values) -> Expected:
    """The observations' distribution, in closed form where there is one."""
    if likelihood.is_gaussian:
        return ExpectedNormal(f, arguments["noise_scale"])
    if type(likelihood) is PoissonLikelihood:
        return ExpectedPoisson(f)
    by_row: dict = {name: arguments[name] for name in ("noise_scale", "trials") if name in arguments}
    shared = {name: value for name, value in arguments.items() if name not in by_row}
    return Expected(f, functools.partial(likelihood, **shared), **by_row)
