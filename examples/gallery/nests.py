"""Simulated nests as a log-Gaussian Cox process, on a mesh.

Every nest in the surveyed polygon was mapped. The model predicts how many lie in each of six plots that were
not surveyed, and in all of them together. The simulation shares no code with the mesh.

Run: python -m examples.gallery.nests [folder for the figure] [method]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from matplotlib.path import Path

import pyrogp
from examples.gallery import report
from pyrogp.distributions import MeshGP
from pyrogp.priors import PCLengthScale, PCScale

TRUTH = {"intercept": 2.0, "length_scale": 1.5, "scale": 0.8}
SURVEYED = np.array([(0, 1), (3, 0), (10, 0), (10, 3), (4, 3), (4, 7), (10, 7), (9, 10), (1, 9)], float)
SQUARE = np.array([(0, 0), (2, 0), (2, 2), (0, 2)], float)
PLOTS = [SQUARE + np.array([east, north]) for north in (3, 5) for east in (4, 6, 8)]


def model(mesh, nodes, weights, nests=None):
    intercept = pyro.sample("intercept", dist.Normal(0.0, 10.0))
    length_scale = pyro.sample("length_scale", PCLengthScale(range_below=1.0))
    scale = pyro.sample("scale", PCScale(above=3.0))
    log_intensity = intercept + pyro.sample("f", MeshGP(mesh, length_scale, scale))
    expected = weights * mesh.interpolate(log_intensity, nodes).exp()
    if nests is None:  # The weights have a row for each plot.
        pyro.sample("counts", dist.Poisson(expected.sum(-1)).to_event(1))
    else:
        pyro.factor("nests", mesh.interpolate(log_intensity, nests))
        pyro.factor("no_others", -expected)


def simulate(seed=0, step=0.05, waves=500):
    """Nests in a square of 10 km, under a sum of random waves that has the Matérn covariance of ν = 1."""
    rng = np.random.default_rng(seed)
    cells = np.mgrid[0:10:step, 0:10:step].reshape(2, -1).T
    frequencies = rng.normal(size=(2, waves)) / np.sqrt(rng.exponential(size=waves)) / TRUTH["length_scale"]
    f = np.sqrt(2 / waves) * np.cos(cells @ frequencies + rng.uniform(0, 2 * np.pi, waves)).sum(1)
    counts = rng.poisson(step**2 * np.exp(TRUTH["intercept"] + TRUTH["scale"] * f))
    return cells.repeat(counts, 0) + rng.uniform(0, step, (counts.sum(), 2))


def compare(draws, truth):
    """Each quantity's posterior mean, sd and 95% interval, beside its true value."""
    table = pd.DataFrame({name: draws[name].numpy() for name in truth}).describe([0.025, 0.975]).T
    table = table[["mean", "std", "2.5%", "97.5%"]].assign(truth=truth)
    print(table.round(2).to_string())
    return table


def main(folder="out", method="laplace"):
    everywhere = simulate()
    nests = everywhere[Path(SURVEYED).contains_points(everywhere)]
    mesh = pyrogp.Mesh.around(SURVEYED, spacing=0.4)
    fine = pyrogp.Mesh.around(SURVEYED, spacing=0.13, margin=0.0)  # For the integral alone.
    data = (mesh, fine.points, fine.weights(SURVEYED), nests)
    fit = pyrogp.fit(model, *data, method=method, seed=0)
    print(fit)

    in_plots = torch.stack([fine.weights(plot) for plot in PLOTS])
    counts = pyrogp.Predictive(model, fit, *data)(mesh, fine.points, in_plots)["counts"]
    samples = {name: value.flatten(0, 1) for name, value in fit.samples.items()}
    log_intensity = samples["intercept"][:, None] + samples["f"]
    surveyed = (fine.weights(SURVEYED) * mesh.interpolate(log_intensity, fine.points).exp()).sum(-1)

    # Under a flat prior on the intercept, the surveyed integral is Gamma(nests, 1), whatever the field.
    draws = {name: samples[name] for name in TRUTH} | {"surveyed": surveyed}
    table = compare(draws, TRUTH | {"surveyed": len(nests)})
    names = [*(f"plot {number}" for number in range(1, len(PLOTS) + 1)), "all plots"]
    unseen = [Path(plot).contains_points(everywhere).sum() for plot in PLOTS]
    predicted = dict(zip(names, [*counts.T, counts.sum(-1)], strict=True))
    table = pd.concat([table, compare(predicted, dict(zip(names, [*unseen, sum(unseen)], strict=True)))])

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    pyrogp.plots.field(log_intensity.exp(), mesh, "nests in a km²", ax=left)
    left.plot(*nests.T, "w.", markersize=1.5)
    for outline in (SURVEYED, *PLOTS):
        left.fill(*outline.T, fill=False, edgecolor="white")
    right.hist(counts.sum(-1), 40, color="0.7")
    right.axvline(sum(unseen), color="C3", label="true")
    right.set(xlabel="nests in all six plots", yticks=[])
    right.legend(frameon=False)
    report.save(figure, folder, "nests")
    return fit, table


if __name__ == "__main__":
    main(*sys.argv[1:])
