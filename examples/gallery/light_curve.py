"""The infrared light curve of the galaxy MCG-6-30-15 (Lira et al. 2015), as a damped random walk.

The data are `agn` in the R package iAR, with the columns time, flux and flux_error.

Run: python -m examples.gallery.light_curve agn_light_curve.csv [folder for the figure] [method]
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyrogp
from examples.gallery import report
from pyrogp.distributions import StateSpaceGP
from pyrogp.kernels import Matern
from pyrogp.priors import PCScale


def model(days, errors, flux=None):
    level = pyro.sample("level", dist.Normal(0.0, 10.0))
    damping_time = pyro.sample("damping_time", dist.LogNormal(5.5, 1.0))
    scale = pyro.sample("scale", PCScale(above=1.0))
    walk = StateSpaceGP(days, Matern(0.5, damping_time, scale), loc=level)
    pyro.sample("flux", walk.marginal(errors), obs=flux)


def load(path):
    """The table and the model's arguments."""
    table = pd.read_csv(path)
    return table, tuple(torch.tensor(table[name].to_numpy()) for name in ("time", "flux_error", "flux"))


def dense_estimates(days, errors, flux):
    """The same posterior's means and sds, by dense algebra on a grid of the two log parameters."""
    logs = torch.cartesian_prod(torch.linspace(3.0, 9.0, 25), torch.linspace(-2.5, 0.5, 50)).double()
    gaps = (days[:, None] - days).abs()
    log_posterior = []
    for time, scale in logs.exp():
        covariance = 10.0**2 + scale**2 * torch.exp(-gaps / time) + errors.square().diag()
        log_prior = dist.Normal(5.5, 1.0).log_prob(time.log()) + PCScale(1.0).log_prob(scale) + scale.log()
        log_posterior.append(log_prior + dist.MultivariateNormal(0 * flux, covariance).log_prob(flux))
    weights = torch.stack(log_posterior).softmax(0)
    mean = weights @ logs
    return zip(mean.tolist(), (weights @ (logs - mean).square()).sqrt().tolist(), strict=True)


def main(path, folder="out", method="laplace"):
    table, data = load(path)
    fit = pyrogp.fit(model, *data, method=method, seed=0)
    draws = {f"log {name}": fit.samples[name].log() for name in ("damping_time", "scale")}
    comparison = report.compare(draws, dict(zip(draws, dense_estimates(*data), strict=True)))

    days = pd.Series(range(int(table.time.min()), int(table.time.max()) + 100, 2), name="day")
    flux = pyrogp.Predictive(model, fit, *data)(days, 1.0)["flux_signal"]
    ax = plt.figure(figsize=(10, 3), layout="constrained").add_subplot()
    pyrogp.plots.field(flux, days, "flux", ax=ax)
    ax.errorbar(table.time, table.flux, table.flux_error, fmt="k.", markersize=2, linewidth=0.6)
    report.save(ax.figure, folder, "light_curve")
    return fit, comparison


if __name__ == "__main__":
    main(*sys.argv[1:])
