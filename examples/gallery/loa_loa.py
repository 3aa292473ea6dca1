"""The prevalence of eyeworm in 197 villages of Cameroon and Nigeria (Diggle et al. 2007).

The data are `loaloa` in the R package PrevMap, with the columns lon, lat, examined and positive.

Run: python -m examples.gallery.loa_loa loaloa.csv [folder for the figure] [method]
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyrogp
from examples.gallery import report
from pyrogp import Grid, NeighborGraph
from pyrogp.distributions import NNGP
from pyrogp.kernels import Matern
from pyrogp.priors import PCLengthScale, PCScale

#: Maximum likelihood estimates and standard errors, from Giorgi and Diggle's PrevMap vignette.
PUBLISHED = {
    "intercept": (-2.306, 0.517),
    "log variance": (0.924, 0.32),
    "log length scale": (-0.287, 0.38),
    "log village variance": (-3.24, 1.58),
}


def model(graph, examined, positive=None):
    intercept = pyro.sample("intercept", dist.Normal(0.0, 5.0))
    length_scale = pyro.sample("length_scale", PCLengthScale(range_below=0.2))
    scale = pyro.sample("scale", PCScale(above=3.0))
    village_scale = pyro.sample("village_scale", dist.HalfNormal(0.5))
    f = pyro.sample("f", NNGP(graph, Matern(0.5, length_scale, scale)))
    logits = intercept + f[graph.index]
    pyro.deterministic("prevalence", logits.sigmoid())
    with pyro.plate("villages", len(logits)):
        village = pyro.sample("village", dist.Normal(0.0, village_scale))
        pyro.sample("positive", dist.Binomial(examined, logits=logits + village), obs=positive)


def load(path):
    """The table and the model's arguments. So near the equator, degrees serve as planar coordinates."""
    table = pd.read_csv(path)
    counts = (torch.tensor(table[name].to_numpy(float)) for name in ("examined", "positive"))
    return table, (NeighborGraph(table[["lon", "lat"]]), *counts)


def main(path, folder="out", method="laplace"):
    table, data = load(path)
    fit = pyrogp.fit(model, *data, method=method, seed=0)
    logs = {
        "log variance": 2 * fit.samples["scale"].log(),
        "log length scale": fit.samples["length_scale"].log(),
        "log village variance": 2 * fit.samples["village_scale"].log(),
    }
    comparison = report.compare(fit.samples | logs, PUBLISHED)

    grid = Grid.covering(table[["lon", "lat"]], (80, 40), pad=0.2)
    draws = pyrogp.Predictive(model, fit, *data, redraw="village")(NeighborGraph(grid.points), 1)
    ax = plt.figure(figsize=(8, 4), layout="constrained").add_subplot(xlabel="lon", ylabel="lat")
    title = "probability that the prevalence exceeds 20%"
    pyrogp.plots.field(draws["prevalence"] > 0.2, grid, title, ax=ax, cmap="YlOrRd")
    ax.plot(table.lon, table.lat, "k.", markersize=2)
    report.save(ax.figure, folder, "loa_loa")
    return fit, comparison


if __name__ == "__main__":
    main(*sys.argv[1:])
