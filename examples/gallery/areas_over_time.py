"""Yearly counts of a disease in 64 areas, with a trend, a map, and departures that persist. Simulated.

The data are drawn with dense covariances in NumPy. The last two years are held out, and forecast.

Run: python -m examples.gallery.areas_over_time [folder for the figure] [method]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyrogp
from examples.gallery import report
from pyrogp.distributions import ICAR, KroneckerGP, OrnsteinUhlenbeck, RandomWalkGP

SIDE = 8
FITTED_YEARS = 12
ALL_YEARS = 14
TRUTH = {"trend_scale": 0.2, "map_scale": 0.4, "change_scale": 0.25, "persistence": 3.0}


def model(adjacency, expected, cases=None):
    years = pyrogp.Grid(len(expected))
    intercept = pyro.sample("intercept", dist.Normal(0.0, 2.0))
    trend_scale = pyro.sample("trend_scale", dist.HalfNormal(1.0))
    map_scale = pyro.sample("map_scale", dist.HalfNormal(1.0))
    change_scale = pyro.sample("change_scale", dist.HalfNormal(1.0))
    persistence = pyro.sample("persistence", dist.LogNormal(1.0, 1.0))
    trend = pyro.sample("trend", RandomWalkGP(years.points, trend_scale))
    area = pyro.sample("area", ICAR(adjacency, map_scale))
    factors = [OrnsteinUhlenbeck(years, persistence), ICAR(adjacency, change_scale)]
    change = pyro.sample("change", KroneckerGP(factors))
    risk = pyro.deterministic("risk", (intercept + trend[:, None] + area + change).exp())
    pyro.sample("cases", dist.Poisson(expected * risk).to_event(2), obs=cases)


def simulate(rng):
    """The neighbours, and each year's and area's expected count, risk and cases."""
    steps = np.diff(np.eye(SIDE), axis=0)
    differences = np.vstack([np.kron(steps, np.eye(SIDE)), np.kron(np.eye(SIDE), steps)])
    in_space = np.linalg.pinv(differences.T @ differences, hermitian=True)
    in_space /= np.exp(np.log(in_space.diagonal()).mean())
    years = np.arange(ALL_YEARS)
    in_time = np.exp(-np.abs(years[:, None] - years) / TRUTH["persistence"])
    over_years = TRUTH["map_scale"] ** 2 + TRUTH["change_scale"] ** 2 * in_time
    effects = rng.multivariate_normal(np.zeros(ALL_YEARS * SIDE**2), np.kron(over_years, in_space))

    walk = np.linalg.pinv(np.diff(np.eye(FITTED_YEARS), axis=0))
    step_scale = TRUTH["trend_scale"] / np.exp(np.log(np.linalg.norm(walk, axis=1)).mean())
    trend = step_scale * rng.standard_normal(ALL_YEARS).cumsum()
    risk = np.exp(trend[:, None] + effects.reshape(ALL_YEARS, -1))
    expected = np.tile(rng.uniform(10, 60, SIDE**2), (ALL_YEARS, 1))
    adjacency = pyrogp.Adjacency(differences.nonzero()[1].reshape(-1, 2), SIDE**2)
    return adjacency, *(
        torch.tensor(table).double() for table in (expected, risk, rng.poisson(expected * risk))
    )


def main(folder="out", method="laplace"):
    adjacency, expected, risk, cases = simulate(np.random.default_rng(0))
    data = (adjacency, expected[:FITTED_YEARS], cases[:FITTED_YEARS])
    fit = pyrogp.fit(model, *data, method=method, seed=0)
    comparison = report.compare_with_truth(fit.samples, TRUTH)

    draws = pyrogp.Predictive(model, fit, *data, num_draws=400)(adjacency, expected)["risk"]
    lower, median, upper = draws.quantile(draws.new_tensor([0.05, 0.5, 0.95]), 0)
    is_within = ((lower < risk) & (risk < upper)).double()
    coverage = {
        "fitted": is_within[:FITTED_YEARS].mean().item(),
        "forecast": is_within[FITTED_YEARS:].mean().item(),
    }
    print("share of true risks within their 90% intervals:", coverage)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    figure.colorbar(left.imshow(median[-1].reshape(SIDE, SIDE)), label="risk, forecast two years ahead")
    left.set_axis_off()
    for area in median[-1].argsort()[[3, -4]]:
        right.fill_between(range(ALL_YEARS), lower[:, area], upper[:, area], alpha=0.3)
        right.plot(risk[:, area], ".")
    right.axvline(FITTED_YEARS - 0.5, color="grey", linestyle=":")
    right.set(xlabel="year", ylabel="two areas' true risks, and 90% bands")
    report.save(figure, folder, "areas_over_time")
    return fit, comparison, coverage


if __name__ == "__main__":
    main(*sys.argv[1:])
