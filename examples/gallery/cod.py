"""An index of Pacific cod biomass in Queen Charlotte Sound, from 2,143 trawls by Fisheries and Oceans Canada.

The data are `pcod` and `qcs_grid` in the R package sdmTMB. Write them to a folder as pcod.csv (year, x, y,
density) and pcod_grid.csv (x, y), in kilometres.

Run: python -m examples.gallery.cod pcod.csv [folder for the figure] [method]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyrogp
from examples.gallery import report
from pyrogp import NeighborGraph, SpaceTimeGraph
from pyrogp.distributions import NNGP, SpaceTimeGP
from pyrogp.kernels import Matern
from pyrogp.likelihoods import Tweedie
from pyrogp.priors import PCLengthScale, PCScale

YEARS = [2003, 2004, 2005, 2007, 2009, 2011, 2013, 2015, 2017]
CELL_AREA = 4.0  # Square kilometres.
BLOCK = 10.0  # The fields' resolution in kilometres, which is that of the published mesh.
#: Tonnes, with 95% intervals, from sdmTMB's article on index standardisation.
PUBLISHED = pd.DataFrame(
    {
        "published": [936, 1832, 1757, 452, 723, 1358, 1423, 1487, 750],
        "its lower": [654, 1359, 1224, 329, 519, 1029, 1038, 1116, 544],
        "its upper": [1341, 2470, 2522, 622, 1008, 1792, 1950, 1982, 1035],
    },
    YEARS,
)


def model(places, visits, year, density=None):
    level = pyro.sample("level", dist.Normal(3.0, 5.0).expand([len(YEARS)]).to_event(1))
    length_scale = pyro.sample("length_scale", PCLengthScale(range_below=5.0))
    fixed_scale = pyro.sample("fixed_scale", PCScale(above=4.0))
    yearly_scale = pyro.sample("yearly_scale", PCScale(above=4.0))
    dispersion = pyro.sample("dispersion", dist.LogNormal(2.0, 1.5))
    power = pyro.sample("power", dist.Uniform(1.05, 1.95))
    fixed = pyro.sample("fixed", NNGP(places, Matern(1.5, length_scale, fixed_scale)))
    yearly = pyro.sample("yearly", SpaceTimeGP(visits, Matern(1.5, length_scale, yearly_scale)))
    mean = pyro.deterministic("mean", (level[year] + fixed[places.index] + yearly[visits.index]).exp())
    pyro.sample("density", Tweedie(mean, dispersion, power).to_event(1), obs=density)


def inputs(table):
    x = BLOCK * (table[["x", "y"]] / BLOCK).round()
    return NeighborGraph(x), SpaceTimeGraph(x, table.year), torch.tensor(np.searchsorted(YEARS, table.year))


def load(path):
    """The table and the model's arguments."""
    table = pd.read_csv(path)
    return table, (*inputs(table), torch.tensor(table.density.to_numpy()))


def main(path, folder="out", method="laplace"):
    _, data = load(path)
    fit = pyrogp.fit(model, *data, method=method, seed=0)
    cells = pd.read_csv(Path(path).with_name("pcod_grid.csv"))
    every_year = pd.concat([cells.assign(year=year) for year in YEARS])
    predictive = pyrogp.Predictive(model, fit, *data, num_draws=200, sites="mean")
    mean = predictive(*inputs(every_year))["mean"].unflatten(1, (len(YEARS), -1))
    tonnes = CELL_AREA * mean.sum(-1) / 1000
    index = pd.DataFrame(np.quantile(tonnes, [0.5, 0.025, 0.975], 0).T, YEARS, ["index", "lower", "upper"])
    comparison = index.join(PUBLISHED)
    print(fit, comparison.round().astype(int).to_string(), sep="\n")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    pyrogp.plots.field(mean[:, -1], cells[["x", "y"]], "kg a km² in 2017", ax=left, norm="log")
    for shift, columns, label in [(-0.12, index, "pyrogp"), (0.12, PUBLISHED, "sdmTMB")]:
        middle, low, high = columns.to_numpy().T
        right.errorbar(np.add(YEARS, shift), middle, (middle - low, high - middle), fmt="o", label=label)
    right.set(xlabel="year", ylabel="tonnes", ylim=(0, None))
    right.legend(frameon=False)
    report.save(figure, folder, "cod")
    return fit, comparison


if __name__ == "__main__":
    main(*sys.argv[1:])
