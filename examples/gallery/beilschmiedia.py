"""3,604 Beilschmiedia trees on Barro Colorado Island (Condit, Hubbell and Foster 1996), in 20 m squares.

The data are `bei` and `bei.extra` in the R package spatstat.data. Count the trees in each square, and write
the columns x, y, count, elev and grad.

Run: python -m examples.gallery.beilschmiedia bei_counts.csv [folder for the figure] [method]
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyrogp
from examples.gallery import report
from pyrogp.distributions import NNGP
from pyrogp.kernels import Matern
from pyrogp.priors import PCLengthScale, PCScale


def model(graph, covariates, counts=None):
    intercept = pyro.sample("intercept", dist.Normal(0.0, 3.0))
    slopes = pyro.sample("slopes", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    length_scale = pyro.sample("length_scale", PCLengthScale(range_below=20.0))
    scale = pyro.sample("scale", PCScale(above=3.0))
    f = pyro.sample("f", NNGP(graph, Matern(0.5, length_scale, scale)))
    rate = pyro.deterministic("rate", (intercept + (covariates * slopes).sum(-1) + f[graph.index]).exp())
    pyro.sample("counts", dist.Poisson(rate).to_event(1), obs=counts)


def load(path):
    """The table and the model's arguments, with elevation and gradient in standard units."""
    table = pd.read_csv(path)
    covariates = torch.tensor(table[["elev", "grad"]].to_numpy())
    standard = (covariates - covariates.mean(0)) / covariates.std(0)
    return table, (
        pyrogp.NeighborGraph(table[["x", "y"]]),
        standard,
        torch.tensor(table["count"].to_numpy(float)),
    )


def main(path, folder="out", method="laplace"):
    table, data = load(path)
    fit = pyrogp.fit(model, *data, method=method, seed=0)
    print(fit)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.3), width_ratios=(2, 1), layout="constrained")
    pyrogp.plots.field(fit.samples["rate"], table[["x", "y"]], "trees in a square", ax=left, norm="log")
    pyrogp.plots.residuals(pyrogp.Predictive(model, fit, *data).residuals()["counts"], ax=right)
    report.save(figure, folder, "beilschmiedia")
    return fit, fit.summary()


if __name__ == "__main__":
    main(*sys.argv[1:])
