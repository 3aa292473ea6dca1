"""Lip cancer in the 56 districts of Scotland, 1975-80 (Clayton and Kaldor 1987), by the BYM2 model.

The data are `scotlip` and `Nmatrix` in the R package spaMM. Write them to a folder as scotland_lip.csv (name,
observed, expected, aff) and scotland_lip_edges.csv (source, target; counted from 0).

Run: python -m examples.gallery.lip_cancer scotland_lip.csv [folder for the figure] [method]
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
from pyrogp.distributions import BYM2

#: Stan's posterior means and sds, from Morris's ICAR case study.
PUBLISHED = {
    "intercept": (-0.217, 0.129),
    "slope": (0.365, 0.134),
    "scale": (0.514, 0.089),
    "mixing": (0.878, 0.144),
    "fitted count of district 4": (13.8, 3.13),
}


def model(adjacency, outdoor_work, expected, cases=None):
    intercept = pyro.sample("intercept", dist.Normal(0.0, 5.0))
    slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
    scale = pyro.sample("scale", dist.HalfNormal(5.0))
    mixing = pyro.sample("mixing", dist.Beta(0.5, 0.5))
    effect = pyro.sample("effect", BYM2(adjacency, scale, mixing))
    risk = pyro.deterministic("risk", (intercept + slope * outdoor_work + effect).exp())
    pyro.sample("cases", dist.Poisson(expected * risk).to_event(1), obs=cases)


def load(path):
    """The table and the model's arguments."""
    table = pd.read_csv(path)
    adjacency = pyrogp.Adjacency(pd.read_csv(Path(path).with_name("scotland_lip_edges.csv")), len(table))
    columns = (table.aff / 10, table.expected, table.observed)
    return table, (adjacency, *(torch.tensor(column.to_numpy(float)) for column in columns))


def main(path, folder="out", method="laplace"):
    table, data = load(path)
    fit = pyrogp.fit(model, *data, method=method, seed=0)
    risk = fit.samples["risk"].flatten(0, 1)
    fitted = {"fitted count of district 4": table.expected[4] * risk[:, 4]}
    comparison = report.compare(fit.samples | fitted, PUBLISHED)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    pyrogp.plots.field(risk > 1, data[0], "probability that the risk exceeds 1", ax=left, cmap="coolwarm")
    doubled = pd.Series((risk > 2).double().mean(0), table.name)
    doubled.nlargest(14)[::-1].plot.barh(ax=right, xlabel="probability that it exceeds 2", ylabel="")
    report.save(figure, folder, "lip_cancer")
    return fit, comparison


if __name__ == "__main__":
    main(*sys.argv[1:])
