"""Gamma-ray counts at 157 places on Rongelap Island (Diggle, Tawn and Moyeed 1998), each over its own time.

The data are `rongelap` in the R package geoRglm or geoR, with the columns x, y, count and seconds.

Run: python -m examples.gallery.rongelap rongelap.csv [folder for the figure] [method]
"""

import math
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

#: Laplace maximum likelihood estimates from Xiangyun Huang's thesis, which gives no standard errors.
PUBLISHED = {
    "intercept": (1.821, math.nan),
    "variance": (0.264, math.nan),
    "length_scale": (151.8, math.nan),
    "site variance": (0.133 * 0.264, math.nan),
}


def model(graph, seconds, counts=None):
    intercept = pyro.sample("intercept", dist.Normal(0.0, 5.0))
    length_scale = pyro.sample("length_scale", PCLengthScale(range_below=50.0))
    scale = pyro.sample("scale", PCScale(above=2.0))
    site_scale = pyro.sample("site_scale", dist.HalfNormal(0.5))
    f = pyro.sample("f", NNGP(graph, Matern(0.5, length_scale, scale)))
    with pyro.plate("sites", len(graph.index)):
        site = pyro.sample("site", dist.Normal(0.0, site_scale))
        rate = pyro.deterministic("rate", (intercept + f[graph.index] + site).exp(), event_dim=0)
        pyro.sample("counts", dist.Poisson(seconds * rate), obs=counts)


def load(path):
    """The table and the model's arguments."""
    table = pd.read_csv(path)
    columns = (torch.tensor(table[name].to_numpy(float)) for name in ("seconds", "count"))
    return table, (pyrogp.NeighborGraph(table[["x", "y"]]), *columns)


def main(path, folder="out", method="laplace"):
    table, data = load(path)
    fit = pyrogp.fit(model, *data, method=method, seed=0)
    variances = {"variance": fit.samples["scale"] ** 2, "site variance": fit.samples["site_scale"] ** 2}
    comparison = report.compare(fit.samples | variances, PUBLISHED)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.3), width_ratios=(2, 1), layout="constrained")
    pyrogp.plots.field(fit.samples["rate"], table[["x", "y"]], "counts a second", ax=left)
    pyrogp.plots.prior_and_posterior(model, fit, *data, site="length_scale", ax=right)
    report.save(figure, folder, "rongelap")
    return fit, comparison


if __name__ == "__main__":
    main(*sys.argv[1:])
