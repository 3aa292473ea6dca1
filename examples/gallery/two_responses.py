"""Two correlated responses, of which the second is measured at few of the sites. Simulated.

The model is a linear coregionalisation. Its posterior is checked by importance sampling of the dense
cokriging likelihood in SciPy.

Run: python -m examples.gallery.two_responses [folder for the figure] [method]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from scipy import linalg, spatial, special, stats

import pyrogp
from examples.gallery import report
from pyrogp.distributions import DenseGP
from pyrogp.kernels import Matern

NUM_SITES = 120
NUM_SECOND = 30
TRUTH = {"length_scale": 0.2, "first_scale": 1.0, "second_scale": 1.5, "noise_scale": 0.2, "correlation": 0.8}


def model(x, site, response, y=None):
    length_scale = pyro.sample("length_scale", dist.LogNormal(-1.0, 1.0))
    first_scale = pyro.sample("first_scale", dist.LogNormal(0.0, 1.0))
    second_scale = pyro.sample("second_scale", dist.LogNormal(0.0, 1.0))
    noise_scale = pyro.sample("noise_scale", dist.LogNormal(-1.0, 1.0))
    correlation = pyro.sample("correlation", dist.Uniform(-1.0, 1.0))
    means = pyro.sample("means", dist.Normal(0.0, 3.0).expand([2, 1]).to_event(2))
    shared, own = pyro.sample("fields", DenseGP(x, Matern(1.5, length_scale)).expand([2]).to_event(1))
    second = correlation * shared + (1 - correlation**2).sqrt() * own
    signal = pyro.deterministic("signal", means + torch.stack([first_scale * shared, second_scale * second]))
    pyro.sample("y", dist.Normal(signal[response, site], noise_scale).to_event(1), obs=y)


def covariance(x, length_scale, first_scale, second_scale, correlation):
    """That of the first response at every site, and then the second."""
    distances = np.sqrt(3) * spatial.distance.cdist(x, x) / length_scale
    cross = correlation * first_scale * second_scale
    return np.kron([[first_scale**2, cross], [cross, second_scale**2]], (1 + distances) * np.exp(-distances))


def dense_posterior(x, response, y, draws, rng):
    """Each parameter's mean and sd, by weighing a widened t distribution around the fit's draws."""
    free = np.column_stack([np.log(draws[:, :-1]), np.arctanh(draws[:, -1])])
    proposal = stats.multivariate_t(free.mean(0), 1.5 * np.cov(free.T), df=5, seed=rng)
    points = proposal.rvs(3000)
    values = np.column_stack([np.exp(points[:, :-1]), np.tanh(points[:, -1])])
    log_priors = stats.norm([-1, 0, 0, -1]).logpdf(points[:, :-1]).sum(1) + np.log1p(-(values[:, -1] ** 2))
    log_weights = log_priors - proposal.logpdf(points)
    of_means = 3.0**2 * (response[:, None] == response)
    for k, (*scales, noise_scale, correlation) in enumerate(values):
        of_fields = covariance(x, *scales, correlation)[: len(y), : len(y)]
        lower = linalg.cholesky(of_fields + of_means + noise_scale**2 * np.eye(len(y)), lower=True)
        whitened = linalg.solve_triangular(lower, y, lower=True)
        log_weights[k] -= whitened @ whitened / 2 + np.log(lower.diagonal()).sum()
    weights = special.softmax(log_weights)
    mean = weights @ values
    return pd.DataFrame(
        {"dense mean": mean, "dense sd": np.sqrt(weights @ (values - mean) ** 2)}, list(TRUTH)
    )


def main(folder="out", method="laplace"):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(NUM_SITES, 2))
    *scales, noise_scale, correlation = TRUTH.values()
    signal = linalg.cholesky(covariance(x, *scales, correlation), lower=True) @ rng.normal(size=2 * NUM_SITES)
    response, site = np.divmod(np.arange(NUM_SITES + NUM_SECOND), NUM_SITES)
    y = rng.normal(signal[: len(site)], noise_scale)

    fit = pyrogp.fit(model, *map(torch.tensor, (x, site, response, y)), method=method, seed=0)
    draws = np.column_stack([fit.samples[name].flatten() for name in TRUTH])
    dense = dense_posterior(x, response, y, draws, rng)
    comparison = report.compare_with_truth(fit.samples, TRUTH).join(dense)
    print(dense.round(3).to_string())

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    second = fit.samples["signal"].flatten(0, 1)[:, 1]
    figure.colorbar(left.scatter(*x.T, c=second.mean(0)), label="second response (ringed where measured)")
    left.scatter(*x[:NUM_SECOND].T, s=110, facecolors="none", edgecolors="black")
    unseen = second[:, NUM_SECOND:]
    right.errorbar(signal[len(y) :], unseen.mean(0), 2 * unseen.std(0), fmt=".", linewidth=0.5)
    right.axline((0, 0), slope=1, color="grey")
    right.set(xlabel="true value where it was not measured", ylabel="posterior mean and 2 sd")
    report.save(figure, folder, "two_responses")
    return fit, comparison


if __name__ == "__main__":
    main(*sys.argv[1:])
