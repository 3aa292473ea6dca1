"""Default NUTS on surveys of counts and labels, and Laplace's method beside it. Nothing is tuned."""

import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyrogp
from benchmarks import harness
from pyrogp import Grid, NeighborGraph
from pyrogp.distributions import NNGP, RFFTGP
from pyrogp.kernels import Matern
from pyrogp.models import SpatialGP

ZERO = torch.zeros((), dtype=torch.float64)
LARGEST_SMALL_SITE = 32  # Larger sites are fields and effects, which the tables leave out.


class Survey(NamedTuple):
    """A data set's file, or None if it is simulated, and a function from its table to one that fits it."""

    file: str | None
    prepare: Callable


def columns(table, *names):
    return torch.tensor(table[list(names)].to_numpy(float)).squeeze(-1)


def standardized(table, *names):
    values = columns(table, *names)
    return (values - values.mean(0)) / values.std(0)


def sample_kernel(typical_length):
    length_scale = pyro.sample("length_scale", dist.LogNormal(ZERO + math.log(typical_length), 1.0))
    return Matern(1.5, length_scale, pyro.sample("scale", dist.HalfNormal(ZERO + 2)))


def sample_trend(covariates):
    intercept = pyro.sample("intercept", dist.Normal(ZERO, 5.0))
    prior = dist.Normal(ZERO, 2.0).expand(covariates.shape[1:]).to_event(1)
    return intercept + covariates @ pyro.sample("coefficients", prior)


def bei_model(grid, covariates, counts):
    trend = sample_trend(covariates)
    f = pyro.sample("f", RFFTGP(grid, sample_kernel(50)))
    pyro.sample("y", dist.Poisson((trend + grid.crop(f).flatten()).exp()).to_event(1), obs=counts)


def bei_on_a_grid(table):
    grid = Grid((25, 50), 20.0).padded(60)
    arguments = (grid, standardized(table, "elev", "grad"), columns(table, "count"))
    return functools.partial(pyrogp.fit, bei_model, *arguments)


def bei(table):
    arguments = (table[["x", "y"]], table["count"], table[["elev", "grad"]])
    return functools.partial(SpatialGP(likelihood="poisson").fit, *arguments)


def rongelap_model(graph, seconds, counts):
    intercept = pyro.sample("intercept", dist.Normal(ZERO, 5.0))
    f = pyro.sample("f", NNGP(graph, sample_kernel(300)))
    effect_scale = pyro.sample("effect_scale", dist.HalfNormal(ZERO + 1))
    with pyro.plate("sites", len(counts)):
        effect = pyro.sample("effect", dist.Normal(ZERO, effect_scale))
        pyro.sample("y", dist.Poisson(seconds * (intercept + f + effect).exp()), obs=counts)


def rongelap(table):
    arguments = (NeighborGraph(table[["x", "y"]], 15), columns(table, "seconds"), columns(table, "count"))
    return functools.partial(pyrogp.fit, rongelap_model, *arguments)


def loaloa(table):
    arguments = (table[["lon", "lat"]], table["positive"], table[["elevation", "ndvi_max", "ndvi_sd"]])
    return functools.partial(SpatialGP(likelihood="binomial").fit, *arguments, trials=table["examined"])


def pcod(table):
    arguments = (table[["x", "y"]], table["present"], table[["depth_scaled", "depth_scaled2"]])
    return functools.partial(SpatialGP(likelihood="bernoulli").fit, *arguments, groups=table["year"])


def simulate(num_sites, rows_each):
    """Each row's inputs, two covariates of which one is smooth in space, and its predictor."""
    torch.manual_seed(0)
    sites = torch.rand(num_sites, 2, dtype=torch.float64)
    f = NNGP(NeighborGraph(sites, 15), Matern(1.5, 0.15, 1.0)).sample()
    x = sites.repeat(rows_each, 1)
    covariates = torch.stack([torch.sin(6 * x[:, 0]), torch.randn_like(x[:, 0])], 1)
    return x, covariates, f.repeat(rows_each) + covariates @ x.new_tensor([0.5, -0.3])


def overdispersed(_):
    x, covariates, predictor = simulate(600, 1)
    offset = torch.randn_like(predictor) / 2 + 1
    y = dist.NegativeBinomial(3.0, logits=predictor + offset - math.log(3)).sample()
    return functools.partial(SpatialGP(likelihood="negative_binomial").fit, x, y, covariates, offset=offset)


def poisson_counts(num_sites, rows_each, _):
    x, covariates, predictor = simulate(num_sites, rows_each)
    y = dist.Poisson(predictor.exp()).sample()
    return functools.partial(SpatialGP(likelihood="poisson").fit, x, y, covariates)


SURVEYS = {
    "bei, FFT": Survey("bei_counts.csv", bei_on_a_grid),
    "bei, NNGP": Survey("bei_counts.csv", bei),
    "rongelap, site effect": Survey("rongelap.csv", rongelap),
    "loaloa": Survey("loaloa.csv", loaloa),
    "pcod, year effect": Survey("pcod.csv", pcod),
    "negative binomial": Survey(None, overdispersed),
    "5,000 rows at 50 sites": Survey(None, functools.partial(poisson_counts, 50, 100)),
}
LARGE = {"5,000 sites": Survey(None, functools.partial(poisson_counts, 5000, 1))}


def timed(fit, method):
    began = time.perf_counter()
    return fit(method=method, seed=0, progress_bar=False), time.perf_counter() - began


def side_by_side(fit, sites):
    """A row for each draw."""
    draws = [fit.samples[name].flatten(0, 1) for name in sites]
    return torch.cat([each.reshape(len(each), -1) for each in draws], 1)


def compare(fit):
    """The figures are the worst over the hyperparameters and the coefficients."""
    exact, seconds = timed(fit, "nuts")
    approximate, laplace_seconds = timed(fit, "laplace")
    sites = [name for name, draws in exact.samples.items() if draws[0, 0].numel() <= LARGEST_SMALL_SITE]
    ess, r_hat = harness.mixing(exact.samples, sites)
    reference = side_by_side(exact, sites)
    draws = side_by_side(approximate, sites)
    return {
        "R-hat": r_hat,
        "least ESS": ess,
        "divergences": int(exact.stats["diverging"].sum()),
        "seconds": seconds,
        "Laplace: seconds": laplace_seconds,
        "error in means, in sds": float(((draws.mean(0) - reference.mean(0)) / reference.std(0)).abs().max()),
        "relative error in sds": float((draws.std(0) / reference.std(0) - 1).abs().max()),
    }


def show(title, cases):
    rows = {}
    for name, (file, prepare) in cases.items():
        if file is None:
            rows[name] = compare(prepare(None))
        elif path := harness.data_file(file):
            rows[name] = compare(prepare(pd.read_csv(path)))
    harness.show(f"{title}: default NUTS, 4 chains of 500 + 500, and Laplace's method", pd.DataFrame(rows).T)


def surveys():
    show("Surveys", SURVEYS)


def large():
    show("Poisson counts", LARGE)


if __name__ == "__main__":
    harness.main([surveys], optional=[large])
