"""Laplace's method on counts and labels: beside GPBoost, at ten times the size, and on a dense model."""

import math
import time

import numpy as np
import pandas as pd
import torch

from benchmarks import harness
from pyrogp import NeighborGraph
from pyrogp.distributions import NNGP
from pyrogp.kernels import Matern
from pyrogp.models import LatentGP, SpatialGP

SITES = 20_000
NEW_SITES = 5_000
NEIGHBORS = 15
LENGTH = 0.05
#: With a scale of 1, the counts have a mean of exp(-1/2), about 0.6.
LEVELS = {"poisson": -1.0, "bernoulli": 0.0}


def simulate(likelihood, size, seed):
    """Sites, observations, new sites and the latent truth there. The region grows with the sites."""
    torch.manual_seed(seed)
    x = math.sqrt(size / SITES) * torch.rand(size + size // 4, 2, dtype=torch.float64)
    f = NNGP(NeighborGraph(x, 30), Matern(1.5, LENGTH), loc=LEVELS[likelihood]).sample()
    y = torch.poisson(f.exp()) if likelihood == "poisson" else torch.bernoulli(f.sigmoid())
    return x[:size].numpy(), y[:size].numpy(), x[size:].numpy(), f[size:].numpy()


def by_laplace(likelihood, x, y, x_new):
    began = time.perf_counter()
    model = SpatialGP(likelihood=likelihood, num_neighbors=NEIGHBORS)
    fit = model.fit(x, y, method="laplace", seed=0, progress_bar=False)
    latent = fit.predict(x_new, progress_bar=False).latent
    seconds = time.perf_counter() - began
    return {
        "mean": latent.mean.numpy(),
        "std": latent.std.numpy(),
        "scale": fit.samples["scale"].mean(),
        "seconds": seconds,
    }


def scores(result, truth):
    error = result["mean"] - truth
    return {
        "seconds": float(result["seconds"]),
        "RMSE": np.sqrt(np.mean(error**2)),
        "scale": float(result["scale"]),
        "coverage": np.mean(np.abs(error) < 1.96 * result["std"]),
    }


def gpboost(seeds=2):
    by_laplace("poisson", *simulate("poisson", 3000, 0)[:3])  # Fills Numba's cache, once an installation.
    rows = []
    for likelihood in LEVELS:
        for seed in range(seeds):
            x, y, x_new, truth = simulate(likelihood, SITES, seed)
            given = {"x": x, "y": y, "x_new": x_new, "likelihood": likelihood, "num_neighbors": NEIGHBORS}
            results = {
                "pyrogp": by_laplace(likelihood, x, y, x_new),
                "GPBoost": harness.run_peer("gpboost_laplace", **given),
            }
            rows += [
                {"data": likelihood, "by": name, **scores(result, truth)} for name, result in results.items()
            ]
    harness.show(
        f"{SITES:,} sites and {NEW_SITES:,} new ones", pd.DataFrame(rows).groupby(["data", "by"]).mean()
    )


def cost_at(size):
    x, y, x_new, truth = simulate("poisson", size, 0)
    return scores(by_laplace("poisson", x, y, x_new), truth) | {"peak GB": harness.peak_gigabytes()}


def scaling():
    table = {size: harness.in_fresh_process(cost_at, size) for size in (SITES, 10 * SITES)}
    harness.show("Counts, by the number of sites", table)


def dense(size=2000):
    torch.manual_seed(0)
    x = torch.rand(size + 500, 4, dtype=torch.float64)
    f = 2 * torch.sin(5 * x[:, 0]) + 2 * (x[:, 1] - 0.5)
    y = torch.bernoulli(f.sigmoid())
    began = time.perf_counter()
    fit = LatentGP().fit(x[:size], y[:size], method="laplace", seed=0, progress_bar=False)
    seconds = time.perf_counter() - began
    latent = fit.predict(x[size:], progress_bar=False).latent
    result = {
        "mean": latent.mean.numpy(),
        "std": latent.std.numpy(),
        "scale": fit.samples["scale"].mean(),
        "seconds": seconds,
    }
    row = scores(result, f[size:].numpy()) | {"seconds to predict": time.perf_counter() - began - seconds}
    harness.show(f"LatentGP on {size:,} labels over 4 inputs", {"laplace": row})


if __name__ == "__main__":
    harness.main([gpboost, dense], optional=[scaling])
