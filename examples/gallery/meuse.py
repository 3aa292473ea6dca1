"""Zinc in the topsoil of a flood plain of the Meuse (Rikken and van Rijn 1993), mapped on a 40 m grid.

The data are `meuse` and `meuse.grid` in the R package sp. Write them to a folder as meuse.csv (x, y, dist,
ffreq, zinc) and meuse_grid.csv (x, y, dist, ffreq).

Run: python -m examples.gallery.meuse meuse.csv [folder for the figure] [method]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyrogp
from examples.gallery import report
from pyrogp import NeighborGraph
from pyrogp.distributions import NNGP
from pyrogp.kernels import Matern
from pyrogp.priors import PCLengthScale, PCScale


def model(graph, distance, flooding, log_zinc=None):
    level = pyro.sample("level", dist.Normal(6.0, 3.0).expand([3]).to_event(1))
    slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
    length_scale = pyro.sample("length_scale", PCLengthScale(range_below=100.0))
    scale = pyro.sample("scale", PCScale(above=1.0))
    noise_scale = pyro.sample("noise_scale", dist.LogNormal(-1.5, 1.0))
    field = NNGP(graph, Matern(1.5, length_scale, scale))
    trend = level[flooding] + slope * distance.sqrt()
    pyro.sample("log_zinc", field.marginal(noise_scale, offset=trend), obs=log_zinc)


def inputs(table):
    """The class of flooding frequency, from 1 to 3, picks its own level."""
    return (
        NeighborGraph(table[["x", "y"]]),
        torch.tensor(table.dist.to_numpy()),
        torch.tensor(table.ffreq - 1),
    )


def load(path):
    """The table and the model's arguments."""
    table = pd.read_csv(path)
    return table, (*inputs(table), torch.tensor(table.zinc.to_numpy(float)).log())


def dense_estimates(fit, graph, distance, flooding, log_zinc):
    """The generalised least squares coefficients and their errors, at the fit's median covariance."""
    length_scale, scale, noise = (
        fit.samples[name].median() for name in ("length_scale", "scale", "noise_scale")
    )
    covariance = Matern(1.5, length_scale, scale)(graph.points) + noise**2 * torch.eye(len(distance))
    design = torch.column_stack([torch.eye(3)[flooding], distance.sqrt()])
    weighted = torch.linalg.solve(covariance, design).T
    spread = torch.inverse(weighted @ design)
    return zip((spread @ weighted @ log_zinc).tolist(), spread.diag().sqrt().tolist(), strict=True)


def main(path, folder="out", method="laplace"):
    table, data = load(path)
    fit = pyrogp.fit(model, *data, method=method, seed=0)
    draws = {f"level {k + 1}": fit.samples["level"][..., k] for k in range(3)} | {
        "slope": fit.samples["slope"]
    }
    comparison = report.compare(draws, dict(zip(draws, dense_estimates(fit, *data), strict=True)))

    cells = pd.read_csv(Path(path).with_name("meuse_grid.csv"))
    predictive = pyrogp.Predictive(model, fit, *data)
    zinc = predictive(*inputs(cells))["log_zinc"].exp()
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), layout="constrained")
    pyrogp.plots.field(zinc, cells[["x", "y"]], "zinc (mg/kg)", ax=axes[0])
    pyrogp.plots.field(zinc > 500, cells[["x", "y"]], "probability of over 500", ax=axes[1], cmap="YlOrRd")
    pyrogp.plots.variogram(predictive.residuals()["log_zinc"], table[["x", "y"]], ax=axes[2])
    report.save(figure, folder, "meuse")
    return fit, comparison


if __name__ == "__main__":
    main(*sys.argv[1:])
