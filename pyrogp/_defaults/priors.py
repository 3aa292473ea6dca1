"""The default priors that all models share, which take their scale from the data."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp._defaults import scales
from pyrogp._tables import Table
from pyrogp._util.inputs import as_tensor
from pyrogp._util.isolation import isolated
from pyrogp._util.priors import Prior, log_normal, normal
from pyrogp._util.strays import stray_values
from pyrogp._util.turns import takes_turn
from pyrogp.likelihoods import Likelihood
from pyrogp.ops import newton
from pyrogp.ops.quadrature import slope_and_curvature

_WIDE = 2.5  # The sd of an intercept, or of a covariate's effect over its own sd, in units of the signal's.
_VARIATION_RATE = 2.0  # Of the exponential prior on the sd of a varying log parameter.
_TYPICAL_DRAWS = 101


class Level(NamedTuple):
    """Where the observations put f, once any offset is taken out.

    Attributes:
        targets: A guess of f at each row. Under a robust likelihood, far values are pulled in.
        loc: Their centre.
        scale: Their spread if f is in the units of y, and otherwise 1.
        coefficients: Those of covariates whose effect swamps all else, which is then not in the targets.
        pulled_in: What was added to each target to pull it in.
    """

    targets: Tensor
    loc: float
    scale: float
    coefficients: Tensor | float = 0.0
    pulled_in: Tensor | float = 0.0


def is_robust(likelihood: Likelihood) -> bool:
    """Whether y is f plus noise that is not Gaussian, and so may have heavy tails."""
    return likelihood.in_units_of_y and not likelihood.is_gaussian


def known_columns(columns: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The columns that a likelihood takes as they are."""
    return {"trials": columns["trials"]} if "trials" in columns else {}


def guess_targets(table: Table, likelihood: Likelihood, given: Mapping[str, Prior]) -> Tensor:
    """A guess of f at each row, less any offset. ``given`` are the user's priors."""
    assert table.y is not None
    offset = table.columns.get("offset", 0.0)
    guess = likelihood.guess(table.y, **known_columns(table.columns))
    if guess is None:
        guess = _search_for_guess(table, likelihood, _typical_arguments(table, likelihood, given))
    return guess - offset


def find_level(table: Table, likelihood: Likelihood, given: Mapping[str, Prior]) -> Level:
    """The level of a table's observations. ``given`` are the user's priors."""
    targets = guess_targets(table, likelihood, given)
    if not likelihood.in_units_of_y:
        return Level(targets, targets.mean().item(), 1.0)
    coefficients: Tensor | float = 0.0
    if "covariates" in table.columns and "coefficients" not in given:
        coefficients, targets = scales.swamping_trend(targets, table.columns["covariates"]) or (0.0, targets)
    if not is_robust(likelihood):
        return Level(targets, *scales.location_and_scale(targets), coefficients)
    tame = scales.without_tails(targets)
    loc, scale = scales.location_and_scale(tame)
    tame = torch.where(stray_values(tame), loc, tame)
    return Level(tame, loc, scale, coefficients, tame - targets)


def _typical_arguments(table: Table, likelihood: Likelihood, given: Mapping[str, Prior]) -> dict[str, Tensor]:
    """The likelihood's arguments, with each parameter at its prior's median."""
    assert table.y is not None
    priors = likelihood.priors(table.y, 1.0) | dict(given)
    arguments = known_columns(table.columns)
    for name in likelihood.parameters:
        if name not in priors:
            raise ValueError(
                f"{likelihood} takes the parameter {name!r}, which has no prior. Return one from its method "
                f"priors(self, y, scale), or give the model priors={{{name!r}: ...}}."
            )
        prior = priors[name]
        with isolated(0):
            value = prior.sample((_TYPICAL_DRAWS,)).median(0).values if callable(prior) else prior
        arguments[name] = as_tensor(value, name).to(table.y.device)
    return arguments


def check_support(table: Table, likelihood: Likelihood, given: Mapping[str, Prior]) -> None:
    """Refuse observations to which the likelihood gives no probability, by the user's row numbers."""
    assert table.y is not None
    arguments = _typical_arguments(table, likelihood, given)
    with pyro.validation_enabled(False):
        observation = likelihood(torch.zeros_like(table.y), **arguments)
    if observation.batch_shape != table.y.shape:
        raise ValueError(
            f"{likelihood}.forward must give one distribution for each element of f, but for f of shape "
            f"{tuple(table.y.shape)} its batch_shape is {tuple(observation.batch_shape)}."
        )
    assert observation.support is not None
    impossible = ~observation.support.check(table.y)
    if impossible.any() and not likelihood.in_units_of_y:  # Then the support may move with f.
        raise ValueError(
            f"y is outside the support of {likelihood}, {observation.support}, in "
            f"{table.describe(impossible)}."
        )


@takes_turn
def _search_for_guess(table: Table, likelihood: Likelihood, arguments: Mapping[str, Tensor]) -> Tensor:
    """The level that best explains all rows, and from there a damped Newton step towards each row's own f."""
    assert table.y is not None
    y = table.y
    offset = table.columns.get("offset", torch.zeros_like(y))

    def log_likelihood(f: Tensor) -> Tensor:
        return likelihood(f, **arguments).log_prob(y)

    def newton_step(level: Tensor) -> newton.NewtonStep:
        slope, curvature = slope_and_curvature(log_likelihood, level + offset)
        return newton.NewtonStep(slope.sum(), slope.sum() / (1 + curvature.clamp(min=0).sum()))

    with pyro.validation_enabled(False):
        level = newton.maximize(
            lambda level: log_likelihood(level + offset).sum(), newton_step, -offset.mean()
        )
        f = level.point + offset
        slope, curvature = slope_and_curvature(log_likelihood, f)
    return f + (slope / (1 + curvature.clamp(min=0))).nan_to_num(0.0, 0.0, 0.0)


def shared_priors(
    table: Table, likelihood: Likelihood, level: Level, varying: Iterable[str]
) -> dict[str, Prior]:
    """The priors of the intercept, the scale, the trend, the variations and the likelihood's parameters."""
    assert table.y is not None
    priors: dict[str, Prior] = {
        "loc": normal(level.loc, _WIDE * level.scale),
        "scale": log_normal(math.log(level.scale), 1.0),
    }
    if "covariates" in table.columns:
        spread = _WIDE * level.scale / table.columns["covariates"].std(0)
        priors["coefficients"] = dist.Normal(level.coefficients, spread)
    if "groups" in table.columns:
        priors["group_scale"] = dist.HalfNormal(table.y.new_tensor(level.scale))
    for name in varying:
        priors[f"{name}_variation"] = dist.Exponential(table.y.new_tensor(_VARIATION_RATE))
    return priors | likelihood.priors(table.y, level.scale)


def log_span(shortest: float, longest: float) -> tuple[float, float]:
    """The mean and standard deviation of a normal that puts 95% between the logarithms of two lengths."""
    low = math.log(shortest)
    high = math.log(max(longest, 4 * shortest))
    return (low + high) / 2, (high - low) / (2 * 1.96)
