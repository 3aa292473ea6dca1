"""An index of Pacific cod biomass in Queen Charlotte Sound, from 2,143 trawls by Fisheries and Oceans Canada.

The data are `pcod` and `qcs_grid` in the R package sdmTMB. Write them to a folder as pcod.csv (year, x, y,
density) and pcod_grid.csv (x, y), in kilometres. To compare with the published index, add the mesh of
`make_mesh(pcod, c("X", "Y"), cutoff = 10)` as pcod_mesh_vertices.csv and pcod_mesh_triangles.csv.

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
from pyrogp import Mesh
from pyrogp.distributions import MeshGP
from pyrogp.likelihoods import Hurdle, Tweedie
from pyrogp.priors import PCLengthScale, PCScale

YEARS = [2003, 2004, 2005, 2007, 2009, 2011, 2013, 2015, 2017]
CELL_AREA = 4.0  # Square kilometres.
SPACING = 10.0  # Kilometres.
#: Tonnes, with 95% intervals, from sdmTMB's article on index standardisation.
PUBLISHED = pd.DataFrame(
    {
        "index": [936, 1832, 1757, 452, 723, 1358, 1423, 1487, 750],
        "lower": [654, 1359, 1224, 329, 519, 1029, 1038, 1116, 544],
        "upper": [1341, 2470, 2522, 622, 1008, 1792, 1950, 1982, 1035],
    },
    YEARS,
)


def surface(name, mesh):
    """A level for each year, a field that is fixed in time, and one drawn afresh each year."""
    length_scale = pyro.sample(f"{name}.length_scale", PCLengthScale(range_below=5.0))
    fixed_scale = pyro.sample(f"{name}.fixed_scale", PCScale(above=4.0))
    yearly_scale = pyro.sample(f"{name}.yearly_scale", PCScale(above=4.0))
    fixed = pyro.sample(f"{name}.fixed", MeshGP(mesh, length_scale, fixed_scale))
    with pyro.plate(f"{name}.years", len(YEARS)):
        level = pyro.sample(f"{name}.level", dist.Normal(0.0, 5.0))
        yearly = pyro.sample(f"{name}.yearly", MeshGP(mesh, length_scale, yearly_scale))
    return pyro.deterministic(name, level[:, None] + fixed + yearly)


def model(mesh, x, year, density=None):
    log_mean = mesh.interpolate(surface("amount", mesh), x)[year, torch.arange(len(x))]
    dispersion = pyro.sample("dispersion", dist.LogNormal(2.0, 1.5))
    power = pyro.sample("power", dist.Uniform(1.05, 1.95))
    pyro.sample("density", Tweedie(log_mean.exp(), dispersion, power).to_event(1), obs=density)


def delta_gamma(mesh, x, year, density=None):
    logits = mesh.interpolate(surface("presence", mesh), x)[year, torch.arange(len(x))]
    log_mean = mesh.interpolate(surface("amount", mesh), x)[year, torch.arange(len(x))]
    shape = pyro.sample("shape", dist.LogNormal(0.0, 1.0))
    positive = dist.Gamma(shape, shape / log_mean.exp())
    pyro.sample("density", Hurdle(positive, logits=logits).to_event(1), obs=density)


def arguments(table, mesh):
    year = torch.tensor(np.searchsorted(YEARS, table.year))
    return mesh, torch.tensor(table[["x", "y"]].to_numpy()), year, torch.tensor(table.density.to_numpy())


def densities(fit, mesh, cells):
    """For each draw in turn, the kg a km² of each year in each cell."""
    draws = {name: value.flatten(0, 1) for name, value in fit.samples.items()}
    for k, amount in enumerate(draws["amount"]):
        chance = mesh.interpolate(draws["presence"][k], cells).sigmoid() if "presence" in draws else 1.0
        yield chance * mesh.interpolate(amount, cells).exp()


def index(fit, mesh, cells):
    tonnes = [CELL_AREA * density.sum(-1) / 1000 for density in densities(fit, mesh, cells)]
    return pd.DataFrame(np.quantile(tonnes, [0.5, 0.025, 0.975], 0).T, YEARS, ["index", "lower", "upper"])


def read_cells(path):
    return torch.tensor(pd.read_csv(Path(path).with_name("pcod_grid.csv"))[["x", "y"]].to_numpy())


def load(path, spacing=None):
    """The table and the model's arguments: on the published mesh if it is there and no spacing is given."""
    table = pd.read_csv(path)
    files = [Path(path).with_name(f"pcod_mesh_{part}.csv") for part in ("vertices", "triangles")]
    if spacing is None and files[0].exists():
        mesh = Mesh(*map(pd.read_csv, files))
    else:
        mesh = Mesh.around(np.vstack([table[["x", "y"]], read_cells(path)]), spacing or SPACING)
    return table, arguments(table, mesh)


def main(path, folder="out", method="laplace"):
    _, data = load(path)
    mesh = data[0]
    cells = read_cells(path)
    fit = pyrogp.fit(model, *data, method=method, seed=0)
    delta_fit = pyrogp.fit(delta_gamma, *data, method=method, seed=0)
    indices = {
        "sdmTMB's Tweedie": PUBLISHED,
        "Tweedie": index(fit, mesh, cells),
        "delta-gamma": index(delta_fit, mesh, cells),
    }
    comparison = pd.concat(indices, axis=1)
    print(fit, delta_fit, comparison.round().astype(int).to_string(), sep="\n")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    latest = torch.stack([density[-1].clone() for density in densities(fit, mesh, cells)])
    pyrogp.plots.field(latest, cells, "kg a km² in 2017", ax=left, norm="log")
    for shift, (label, columns) in zip((-0.22, 0.0, 0.22), indices.items(), strict=True):
        middle, low, high = columns.to_numpy().T
        errors = (middle - low, high - middle)
        right.errorbar(np.add(YEARS, shift), middle, errors, fmt="o", markersize=4, label=label)
    right.set(xlabel="year", ylabel="tonnes", ylim=(0, None))
    right.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1.0))
    report.save(figure, folder, "cod")
    return fit, comparison


if __name__ == "__main__":
    main(*sys.argv[1:])
