"""Passengers on the London Underground, after Hoffmann and Onnela: a Gaussian process on the network itself.

Run: python examples/tube.py tube_stations.csv tube_edges.csv [folder for the plot]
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

import pyrogp
from pyrogp.distributions import NNGP
from pyrogp.kernels import RBF


def model(graph, zone, degree, log_passengers, seen):
    heavy = dist.StudentT(torch.tensor(2.0, dtype=torch.float64))
    scale = pyro.sample("scale", dist.FoldedDistribution(heavy))
    noise_scale = pyro.sample("noise_scale", dist.FoldedDistribution(heavy))
    log_length_scale = pyro.sample("log_length_scale", dist.Uniform(heavy.loc + math.log(0.32), math.log(31)))
    loc = pyro.sample("loc", dist.Normal(heavy.loc + 10, 10.0))
    zone_effect = pyro.sample("zone_effect", heavy.expand([6]).to_event(1))
    degree_effect = pyro.sample("degree_effect", heavy.expand([5]).to_event(1))

    f = pyro.sample("f", NNGP(graph, RBF(log_length_scale.exp(), scale)))
    mean = pyro.deterministic("mean", loc + f + zone_effect[zone] + degree_effect[degree])
    pyro.sample("y", dist.Normal(mean[seen], noise_scale).to_event(1), obs=log_passengers[seen])


def load(stations_path, edges_path):
    """The model's arguments, with a fifth of the stations unseen."""
    stations, edges = pd.read_csv(stations_path), pd.read_csv(edges_path)
    graph = pyrogp.NeighborGraph.from_edges(stations[["x_km", "y_km"]], edges[["source", "target"]])
    zone, degree = (torch.tensor(stations[name].clip(upper=most).to_numpy(int)) - 1 for name, most in CAPS)
    seen = np.sort(np.random.default_rng(0).permutation(len(stations))[len(stations) // 5 :])
    return graph, zone, degree, torch.tensor(stations.passengers.to_numpy(float)).log(), torch.tensor(seen)


CAPS = ("zone", 6), ("degree", 5)


def main(stations_path, edges_path, folder="out"):
    graph, _, _, log_passengers, seen = args = load(stations_path, edges_path)
    fit = pyrogp.sample(model, *args, seed=0)
    unseen = np.setdiff1d(np.arange(graph.num_sites), seen)
    error = (fit.samples["mean"].mean((0, 1)) - log_passengers)[unseen].square().mean().sqrt()
    print(
        fit,
        f"Held-out RMSE of log passengers: {error:.2f}; their sd: {log_passengers[unseen].std():.2f}",
        sep="\n",
    )

    figure, ax = plt.subplots(figsize=(9, 5), layout="constrained")
    ax.plot(*graph.points[graph.edges].permute(2, 1, 0), color="0.7", zorder=0)
    effect = fit.samples["f"].mean((0, 1))
    dots = ax.scatter(
        *graph.points.T, c=effect, cmap="RdBu_r", vmin=-effect.abs().max(), vmax=effect.abs().max()
    )
    figure.colorbar(dots, label="log passengers beyond zone and degree")
    ax.set(aspect="equal", xlabel="east (km)", ylabel="north (km)")
    Path(folder).mkdir(exist_ok=True)
    figure.savefig(Path(folder, "tube.png"))
    return error


if __name__ == "__main__":
    main(*sys.argv[1:])
