"""Equivalent forms of the sparse model that are quicker to fit. Each leaves the same site ``inducing``."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide import init_to_median, init_to_value
from pyro.infer.autoguide.initialization import InitMessenger
from torch import Tensor

import pyrogp.sparse
from pyrogp._defaults.priors import is_robust
from pyrogp._optimize.minimize import minimize
from pyrogp._program.sites import Model
from pyrogp._program.start import find_start
from pyrogp._util.isolation import isolated
from pyrogp.infer.svi.parallel import minibatch
from pyrogp.likelihoods import GaussianLikelihood, Likelihood
from pyrogp.models.base.priors import Priors, sample_standard
from pyrogp.models.base.rows import Rows
from pyrogp.models.base.variation import Variation
from pyrogp.models.sparse.model import (
    Inducing,
    Values,
    at_rows,
    build_process,
    covariance,
    expected,
    sample_parameters,
)
from pyrogp.models.sparse.program import SparseProgram
from pyrogp.ops import dense
from pyrogp.results.fit import Fit, keep_uncertainty
from pyrogp.sparse import Expected
from pyrogp.sparse.collapsed import collapsed
from pyrogp.sparse.surrogate import InducingSurrogate, surrogate_at_mode

if TYPE_CHECKING:
    from pyrogp.sparse import SparseLayer

_SVI_ORDER = 3  # Of the quadrature, whose error is small beside a minibatch's noise.
_START_ORDER = 2
_START_ROWS = 10_000
_START_STEPS = 100
_MODE_DRAWS = 400  # As many as a prediction uses.


def surrogate_model(
    inducing: Inducing,
    rows: Rows,
    likelihood: Likelihood,
    priors: Priors,
    variation: Variation,
    surrogate: InducingSurrogate,
) -> None:
    """The model with its inducing values sampled around the data."""
    values, arguments = sample_parameters(inducing, rows, likelihood, priors, variation)
    process = build_process(inducing, values, None)
    noise = sample_standard("inducing_whitened", (len(inducing.points),), rows.x)
    trend = rows.trend(values)
    follows_trend = isinstance(trend, Tensor) and "amplitude" not in values
    surrogate.place("inducing", process, noise, torch.as_tensor(trend) if follows_trend else None)
    pyro.sample("y", expected(at_rows(process, rows, values), likelihood, arguments).to_event(1), obs=rows.y)


def collapsed_model(
    inducing: Inducing, rows: Rows, likelihood: Likelihood, priors: Priors, variation: Variation
) -> None:
    """The model under Gaussian noise, with its inducing values integrated out and then drawn exactly."""
    values, arguments = sample_parameters(inducing, rows, likelihood, priors, variation)
    f = at_rows(build_process(inducing, values, None), rows, values)
    assert rows.y is not None
    bound, mean, factor = collapsed(f, rows.y, arguments["noise_scale"])
    pyro.factor("y", bound)
    noise = sample_standard("inducing_whitened", mean.shape, mean)
    pyro.deterministic("inducing", mean + dense.solve(factor.T, noise, upper=True))


def collapsed_fit(program: SparseProgram, run: Callable[..., Fit], model: Model, **options: object) -> Fit:
    """Find the collapsed model's mode, and keep exact draws of the inducing values there."""
    fit = run(model, **options)
    if "inducing" not in fit.samples:
        return fit
    inducing, rows, likelihood, priors, variation = program.arguments
    mode = {name: value[0, 0].to(rows.x.device) for name, value in fit.samples.items()}
    with isolated(fit.seed), torch.no_grad(), poutine.condition(data=mode):
        values, arguments = sample_parameters(inducing, rows, likelihood, priors, variation)
        f = at_rows(build_process(inducing, values, None), rows, values)
        _, mean, factor = collapsed(f, program._y, arguments["noise_scale"])
        noise = torch.randn(len(mean), _MODE_DRAWS // 2, dtype=mean.dtype).to(mean.device)
        deviations = torch.linalg.solve_triangular(factor.T, noise, upper=True).T
    keep_uncertainty(fit, {"inducing": torch.cat([mean + deviations, mean - deviations]).cpu()})
    return fit


def minibatch_model(
    inducing: Inducing,
    rows: Rows,
    likelihood: Likelihood,
    priors: Priors,
    variation: Variation,
    surrogate: InducingSurrogate,
    layer: "SparseLayer",
    size: int,
    distributed: bool,
) -> None:
    """The model for SVI, in time and memory that do not depend on the number of rows."""
    index = minibatch(len(rows.x), size, distributed).to(rows.x.device)
    batch = rows.take(index)
    values, arguments = sample_parameters(inducing, batch, likelihood, priors, variation.take(index, index))
    if "hyper_inducing" in values:
        process = build_process(inducing._replace(order=_SVI_ORDER), values, None)
        surrogate.place("inducing", process, layer.values())
    else:
        process = layer.model(covariance(inducing.nu, values), values["loc"])
    with pyro.plate("rows", len(rows.x), subsample=index):
        pyro.sample("y", expected(at_rows(process, batch, values), likelihood, arguments), obs=batch.y)


def collapsed_mode(program: SparseProgram) -> dict[str, Tensor]:
    """The sites' values after a climb of the collapsed bound from the program's start.

    With the inducing values free, the length scales would hardly move.
    """
    inducing, rows, likelihood, priors, variation = program.arguments
    some = slice(None, None, math.ceil(len(rows.x) / _START_ROWS))
    inducing = inducing._replace(order=min(inducing.order, _START_ORDER))
    model = functools.partial(
        collapsed_model, inducing, rows.take(some), likelihood, priors, variation.take(some, some)
    )
    with isolated(0):
        start = find_start(
            model, 1, init_to_value(values=program.start, fallback=init_to_median), candidates=1
        )
        values = start.constrain(minimize(start, _START_STEPS).point)
    return {name: value for name, value in values.items() if name != "inducing_whitened"}


def starting_parameters(program: SparseProgram) -> tuple[Values, Values]:
    """The process's parameters and the likelihood's arguments at the program's start."""
    with isolated(0), InitMessenger(init_to_value(values=program.start, fallback=init_to_median)):
        return sample_parameters(*program.arguments)


def starting_observations(program: SparseProgram) -> tuple[Expected, Tensor]:
    """The distribution and the values that a surrogate stands for, under the starting parameters."""
    inducing, rows, likelihood, _, _ = program.arguments
    values, arguments = starting_parameters(program)
    y = program._y
    if is_robust(likelihood):  # Far values would drag a Gaussian surrogate with them.
        y = y + program._level.pulled_in
    if likelihood.in_units_of_y and "noise_scale" in arguments:
        # Heavy tails count as Gaussian ones, whose curvature is never negative.
        likelihood = GaussianLikelihood()
        arguments = {"noise_scale": arguments["noise_scale"]}
    process = build_process(inducing, values, inducing.points.new_zeros(len(inducing.points)))
    return expected(at_rows(process, rows, values), likelihood, arguments), y


def find_surrogate(program: SparseProgram) -> InducingSurrogate:
    """What the rows say of the inducing values, under the starting parameters."""
    return surrogate_at_mode(*starting_observations(program))


def around_the_data(program: SparseProgram) -> Model:
    """The program's ``surrogate_model``, with its arguments bound."""
    arguments: tuple = (*program.arguments, find_surrogate(program))
    return functools.partial(surrogate_model, *arguments)


def make_layer(program: SparseProgram, surrogate: InducingSurrogate) -> "SparseLayer":
    """A layer for SVI. With two levels its site is the surrogate's noise; with one, the inducing values."""
    if "range" in program.vary:
        return pyrogp.sparse.SparseLayer(program.points, name="inducing_whitened", learn_locations=False)
    layer = pyrogp.sparse.SparseLayer(program.points, name="inducing", learn_locations=False)
    if "noise_scale" in program.start:  # The surrogate is then close to the posterior.
        identity = torch.eye(len(program.points)).to(program.points)
        upper = dense.upper_cholesky(identity + surrogate.gram)
        root = torch.linalg.solve_triangular(upper.T, identity, upper=False)
        variational = layer.variational_strategy._variational_distribution  # GPyTorch has no setter.
        variational.variational_mean.data = root @ (root.T @ surrogate.pull)
        variational.chol_variational_covar.data = root.contiguous()
    return layer
