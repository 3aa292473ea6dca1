"""The fields for areas, series, and space and time: beside NumPyro and celerite2, and as they grow."""

import functools
import time

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyrogp
from benchmarks import harness
from examples.gallery import lip_cancer
from pyrogp import Adjacency, NeighborGraph, SpaceTimeGraph
from pyrogp.distributions import BYM2, ICAR, NNGP, SpaceTimeGP, StateSpaceGP
from pyrogp.kernels import Matern, Periodic

NOISE = 0.3


def scotland(seeds=3, draws=1000):
    if not (path := harness.data_file("scotland_lip.csv")):
        return
    _, data = lip_cancer.load(path)
    adjacency, covariate, expected, cases = data
    scaling = np.exp(np.log(np.linalg.pinv(adjacency.laplacian.toarray()).diagonal()).mean())
    given = {"edges": adjacency.edges, "covariate": covariate, "expected": expected, "cases": cases}
    rows = []
    for seed in range(seeds):
        began = time.perf_counter()
        fit = pyrogp.fit(
            lip_cancer.model, *data, seed=seed, num_chains=2, num_samples=draws, progress_bar=False
        )
        ours = fit.samples | {"seconds": time.perf_counter() - began}
        peers = harness.run_peer("numpyro_bym2", scaling=scaling, seed=seed, draws=draws, **given)
        for name, run in {"pyrogp": ours, "NumPyro": peers}.items():
            ess, r_hat = harness.mixing(run, ["intercept", "slope", "scale", "mixing"])
            seconds = float(run["seconds"])
            rows.append({"by": name, "seconds": seconds, "ESS": ess, "R-hat": r_hat, "ESS/s": ess / seconds})
    harness.show(f"BYM2 on Scotland, 2 chains of 500 + {draws:,}", pd.DataFrame(rows).groupby("by").mean())


def lattice_model(name, adjacency, counts=None):
    level = pyro.sample("level", dist.Normal(0.0, 3.0))
    scale = pyro.sample("scale", dist.HalfNormal(1.0))
    if name == "ICAR":
        field = ICAR(adjacency, scale)
    else:
        field = BYM2(adjacency, scale, pyro.sample("mixing", dist.Beta(2.0, 2.0)))
    return pyro.sample(
        "counts", dist.Poisson((level + pyro.sample("f", field)).exp()).to_event(1), obs=counts
    )


def lattice_cost(name, side):
    nodes = np.arange(side**2).reshape(side, side)
    links = [np.column_stack([each[:-1].ravel(), each[1:].ravel()]) for each in (nodes, nodes.T)]
    adjacency = Adjacency(np.concatenate(links), side**2)
    torch.manual_seed(0)
    truth = {"level": torch.tensor(1.5), "scale": torch.tensor(0.7), "mixing": torch.tensor(0.7)}
    counts = pyro.condition(lattice_model, truth)(name, adjacency)
    fit = pyrogp.fit(lattice_model, name, adjacency, counts, method="laplace", seed=0, progress_bar=False)
    return {
        "seconds": fit.seconds,
        "peak GB": harness.peak_gigabytes(),
        "scale": fit.samples["scale"].mean().item(),
    }


def lattices():
    cases = [(name, side) for name in ("ICAR", "BYM2") for side in (100, 300)]
    table = {case: harness.in_fresh_process(lattice_cost, *case) for case in cases}
    harness.show(
        "Counts on a square lattice by Laplace's method; the true scale is 0.7", pd.DataFrame(table).T
    )


def value_and_gradient(build, y):
    """Each call builds the field anew, and differentiates in its length scale, scale and noise."""

    def evaluate():
        length_scale, scale, noise = (
            torch.tensor(value).double().requires_grad_() for value in (1.0, 1.0, NOISE)
        )
        log_prob = build(length_scale, scale).marginal(noise).log_prob(y)
        log_prob.backward()
        return log_prob.item()

    return {"ms": 1e3 * harness.median_seconds(evaluate), "log_prob": evaluate()}


def series(size=10**6):
    torch.manual_seed(0)
    x = (0.2 * torch.rand(size, dtype=torch.float64)).cumsum(0)
    y = StateSpaceGP(x, Matern(1.5)).marginal(NOISE).sample()
    peer = harness.run_peer("celerite_value", x=x, y=y, length_scale=1.0, noise_scale=NOISE)
    table = {
        "pyrogp, value and gradient": value_and_gradient(
            lambda *given: StateSpaceGP(x, Matern(1.5, *given)), y
        ),
        "celerite2, value alone": {"ms": 1e3 * float(peer["seconds"]), "log_prob": float(peer["log_prob"])},
    }
    harness.show(f"Matérn-3/2 at {size:,} uneven times", table)


def autoregressive(graph, length_scale, scale):
    return SpaceTimeGP(graph, Matern(1.5, length_scale, scale), "ar1", 0.8)


def space_time():
    torch.manual_seed(0)
    table = {}
    for places, years in [(2000, 10), (20_000, 10), (2000, 100)]:
        x = places**0.5 / 5 * torch.rand(places * years, 2, dtype=torch.float64)
        year = torch.arange(years).repeat_interleave(places)
        field = functools.partial(autoregressive, SpaceTimeGraph(x, year))
        cost = value_and_gradient(field, x[:, 0].sin())
        table[f"AR(1), {places:,} new places in each of {years} years"] = cost["ms"]

    x = 30 * torch.rand(20_000, 3, dtype=torch.float64)
    graph = NeighborGraph(x, 15)
    factors = {
        "one kernel": None,
        "space × time": Matern(0.5, 3.0, active_dims=2),
        "space × periodic time": Periodic(7.0, active_dims=2),
    }
    for name, factor in factors.items():

        def build(length_scale, scale, graph=graph, factor=factor):
            if factor is None:
                return NNGP(graph, Matern(1.5, length_scale, scale))
            return NNGP(graph, Matern(1.5, length_scale, scale, active_dims=[0, 1]) * factor)

        table[f"NNGP at 20,000 sites, {name}"] = value_and_gradient(build, x[:, 0].sin())["ms"]
    harness.show("Value and gradient", {"ms": table})


if __name__ == "__main__":
    harness.main([scotland, lattices, series, space_time])
