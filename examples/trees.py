"""Trees on Barro Colorado Island (Condit et al. 2019), after Hoffmann and Onnela.

A fifth of the squares are unseen.

Run: python examples/trees.py bci_tachve.csv [folder for the plot]
"""

import math
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from scipy.ndimage import gaussian_filter

import pyrogp
from pyrogp.distributions import RFFTGP
from pyrogp.kernels import Matern

STEP = 20.0  # Metres.


def model(grid, counts, seen):
    heavy = dist.StudentT(torch.tensor(2.0, dtype=torch.float64))
    loc = pyro.sample("loc", heavy)
    scale = pyro.sample("scale", dist.FoldedDistribution(heavy))
    dispersion = pyro.sample("dispersion", dist.FoldedDistribution(heavy))
    bounds = heavy.loc + math.log(2 * STEP), math.log(28 * STEP)
    length_scale = pyro.deterministic(
        "length_scale", pyro.sample("log_length_scale", dist.Uniform(*bounds)).exp()
    )

    f = pyro.sample("f", RFFTGP(grid, Matern(1.5, length_scale, scale), loc=loc))
    logits = grid.crop(f)[seen] + dispersion.log()
    pyro.sample("y", dist.NegativeBinomial(1 / dispersion, logits=logits).to_event(1), obs=counts[seen])


def load(path):
    """The model's arguments. The grid has the paper's padding of ten squares."""
    counts = torch.tensor(pd.read_csv(path)["count"].to_numpy(float)).reshape(25, 50)
    seen = torch.tensor(np.random.default_rng(0).permutation(counts.numel()) >= counts.numel() // 5)
    return pyrogp.Grid(counts.shape, STEP).padded(10 * STEP / 3), counts, seen.reshape(counts.shape)


def held_out_errors(fit, grid, counts, seen):
    """The paper's scaled squared error, for the GP and for Gaussian filters by their width in metres."""

    def error(rate):
        return ((counts - torch.as_tensor(rate)).square() / counts.clamp(min=1))[~seen].mean().item()

    def smooth(width):
        return gaussian_filter((counts * seen).numpy(), width / STEP) / gaussian_filter(
            seen.numpy() * 1.0, width / STEP
        )

    filters = {
        f"filter, {width} m": error(smooth(width)) for width in (10, 15, 20, 30, 40, 60, 100, 200, 400)
    }
    return {"GP": error(grid.crop(fit.samples["f"]).flatten(0, 1).median(0).values.exp()), **filters}


def main(path, folder="out"):
    grid, counts, seen = args = load(path)
    fit = pyrogp.sample(model, *args, num_chains=2, seed=0)
    print(fit, pd.Series(held_out_errors(fit, *args)).to_string(), sep="\n")

    figure, axes = plt.subplots(1, 2, figsize=(11, 2.9), layout="constrained")
    maps = {
        "trees": counts.where(seen, math.nan),
        "posterior mean": grid.crop(fit.samples["f"]).exp().mean((0, 1)),
    }
    for ax, (title, values) in zip(axes, maps.items(), strict=True):
        image = ax.imshow(values, origin="lower", extent=(0, 50 * STEP, 0, 25 * STEP), vmin=0, vmax=12)
        ax.set(title=title, xlabel="m")
    figure.colorbar(image, extend="max")
    Path(folder).mkdir(exist_ok=True)
    figure.savefig(Path(folder, "trees.png"))
    return fit


if __name__ == "__main__":
    main(*sys.argv[1:])
