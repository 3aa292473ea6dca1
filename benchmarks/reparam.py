"""Automatic reparameterisation beside the manual choices, Stan and NumPyro; and AutoField beside NUTS and
AutoNormal.
"""

import functools
import itertools
import math
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoNormalMessenger
from scipy.spatial import Delaunay

import pyrogp
from benchmarks import harness
from benchmarks.grids import stan_edges
from examples import trees as trees_example
from examples import tube as tube_example
from pyrogp import Adjacency, Grid, NeighborGraph
from pyrogp.distributions import BYM2, NNGP, RFFTGP, DenseGP, KroneckerGP, NonstationaryGMRF
from pyrogp.infer import AutoField
from pyrogp.infer.svi import training as variational
from pyrogp.infer.svi.auto_field import draw_sites
from pyrogp.kernels import Matern
from pyrogp.reparam import WhitenReparam

ONE = torch.ones((), dtype=torch.float64)
SCATTERED = torch.rand(256, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
LINE, SIDE, GRAPH = Grid(256, 1 / 64), Grid(16, 1 / 16), NeighborGraph(SCATTERED, 10)
FORMS = {"centred": None, "whitened": "whiten", "automatic": "auto"}
FIELDS = {
    "dense": lambda length, scale: DenseGP(SCATTERED[:64] / 2, Matern(1.5, length, scale)),
    "banded": lambda length, scale: NonstationaryGMRF(LINE, length.log(), scale),
    "NNGP": lambda length, scale: NNGP(GRAPH, Matern(1.5, length, scale)),
    "FFT": lambda length, scale: RFFTGP(LINE, Matern(1.5, length, scale)),
    "Kronecker": lambda length, scale: KroneckerGP(
        [NonstationaryGMRF(SIDE, length.log(), s) for s in (scale, ONE)]
    ),
}


def field_model(build, likelihood, y):
    length = pyro.sample("length_scale", dist.LogNormal(math.log(0.15) * ONE, 0.7))
    f = pyro.sample("f", build(length, pyro.sample("scale", dist.LogNormal(0 * ONE, 0.7))))
    pyro.sample("y", likelihood(f).to_event(f.dim()), obs=y)


def run(model, form, sites, seed=0, **settings):
    """The seconds include all set-up. The gradients are NUTS's, with warm-up's at the rate of sampling."""
    settings = {"warmup_steps": 300, "num_samples": 700, "num_chains": 2} | settings
    began = time.perf_counter()
    fit = pyrogp.sample(model, reparam=FORMS[form], seed=seed, progress_bar=False, **settings)
    seconds = time.perf_counter() - began
    gradients = fit.stats["n_steps"].sum().item() * (1 + settings["warmup_steps"] / settings["num_samples"])
    return row_of(fit.samples, sites, seconds, gradients, fit.stats["diverging"].sum())


def row_of(samples, sites, seconds, gradients, divergences):
    ess, r_hat = harness.mixing(samples, sites)
    row = {"seconds": seconds, "ESS": ess, "R-hat": r_hat, "divergences": divergences, "ESS/s": ess / seconds}
    return {
        name: float(value) for name, value in (row | {"ESS/1000 gradients": 1e3 * ess / gradients}).items()
    }


def at_noise_level(name, noise):
    torch.manual_seed(0)
    torch.set_num_threads(1)
    likelihood, build = functools.partial(dist.Normal, scale=noise), FIELDS[name]
    model = functools.partial(
        field_model, build, likelihood, likelihood(build(0.15 * ONE, ONE).sample()).sample()
    )
    settings = {
        "max_tree_depth": 5,
        "full_mass": False,
        "warmup_steps": 150,
        "num_samples": 650,
        "num_chains": 1,
    }
    row = {
        form: run(model, form, ["length_scale", "scale"], **settings)["ESS/1000 gradients"] for form in FORMS
    }
    return row | {"ratio": row["automatic"] / max(row["centred"], row["whitened"])}


def on_two_cores(function, cases):
    with ProcessPoolExecutor(2) as pool:
        return pd.DataFrame(dict(zip(cases, pool.map(function, *zip(*cases, strict=True)), strict=True))).T


def noise_levels():
    table = on_two_cores(at_noise_level, list(itertools.product(FIELDS, (0.01, 0.3, 10.0))))
    harness.show("Least ESS of the hyperparameters for 1,000 gradients, by field and noise", table)


def stan_row(program, sites, **data):
    run = harness.run_peer("run_stan", program=program, wanted=sites, num_chains=2, **data)
    return row_of(
        run,
        sites,
        run["seconds"],
        run["gradients"] * (1 + data["num_warmup"] / data["num_samples"]),
        run["divergences"],
    )


def show_means(title, rows_at, seeds):
    """One run's ESS can be several times another's, so a table holds the means over seeds."""
    runs = pd.concat({seed: pd.DataFrame(rows_at(seed)).T for seed in range(seeds)})
    harness.show(f"{title}; ESS/s by seed", runs["ESS/s"].unstack(0))
    harness.show(f"{title}; the means", runs.groupby(level=1).mean())


def trees(against_stan=False):
    if not (path := harness.data_file("bci_tachve.csv")):
        return
    grid, counts, seen = args = trees_example.load(path)
    sites = ["loc", "scale", "dispersion", "log_length_scale"]
    model = functools.partial(trees_example.model, *args)
    (row, column), shape = seen.nonzero().T, {"rows": grid.shape[0], "columns": grid.shape[1]}
    data = {"num_seen": len(row), "cells": row + grid.shape[0] * column + 1, "counts": counts[seen].long()}

    def rows_at(seed):
        rows = {f"pyrogp, {form}": run(model, form, sites, seed) for form in ("automatic", "whitened")}
        for name in ("NumPyro", "nutpie"):
            given = {"row": row, "column": column, "counts": counts[seen], "seed": seed, **shape}
            peer = harness.run_peer(f"{name.lower()}_trees", **given)
            rows[f"{name}, whitened"] = row_of(
                peer, sites, peer["seconds"], peer["gradients"], peer["divergences"]
            )
        return rows

    def with_stan(seed):
        stan = stan_row("trees", sites, num_warmup=300, num_samples=700, seed=seed, **shape, **data)
        return rows_at(seed) | {"Stan, whitened": stan}

    show_means("Tree counts, 2 chains of 300 + 700", with_stan if against_stan else rows_at, 3)


def trees_stan():
    trees(against_stan=True)


def tube():
    paths = [harness.data_file(f"tube_{name}.csv") for name in ("stations", "edges")]
    if not all(paths):
        return
    graph, zone, degree, y, seen = args = tube_example.load(*paths)
    sites = ["scale", "noise_scale", "log_length_scale"]
    model = functools.partial(tube_example.model, *args)
    data = {"n": len(y), "x": graph.points, "zone": zone + 1, "degree": degree + 1, "y": y}
    data |= {"seen": seen + 1, "num_seen": len(seen), **stan_edges(graph)}

    def rows_at(seed):
        rows = {
            f"pyrogp, {form}": run(model, form, sites, seed, warmup_steps=500, num_samples=750)
            for form in ("automatic", "whitened")
        }
        stan = stan_row("tube", sites, num_warmup=500, num_samples=750, seed=seed, **data)
        return rows | {"Stan, whitened": stan}

    show_means("The Tube, 2 chains of 500 + 750", rows_at, 5)


def areal_model(adjacency, covariate, expected, counts):
    intercept, slope = pyro.sample("coefficients", dist.Normal(0 * ONE, 3.0).expand([2]).to_event(1))
    scale = pyro.sample("scale", dist.HalfNormal(ONE))
    f = pyro.sample("f", BYM2(adjacency, scale, pyro.sample("mixing", dist.Beta(ONE, ONE))))
    rate = expected * (intercept + slope * covariate + f).exp()
    pyro.sample("y", dist.Poisson(rate).to_event(1), obs=counts)


def bym2(num_areas=544):
    """Simulated counts, on areas whose borders are those of a random Voronoi map."""
    torch.manual_seed(0)
    triangles = Delaunay(torch.rand(num_areas, 2)).simplices
    sides = np.concatenate([triangles[:, :2], triangles[:, 1:], triangles[:, ::2]])
    adjacency = Adjacency(np.unique(np.sort(sides), axis=0), num_areas)
    covariate, size = torch.randn(2, num_areas, dtype=torch.float64)
    expected = (3 + 0.8 * size).exp()
    counts = torch.poisson(expected * (0.1 * covariate + BYM2(adjacency, 0.3, 0.8).sample()).exp())
    model = functools.partial(areal_model, adjacency, covariate, expected, counts)
    sites = ["coefficients", "scale", "mixing"]

    def rows_at(seed):
        return {f"pyrogp, {form}": run(model, form, sites, seed) for form in ("automatic", "whitened")}

    show_means(f"BYM2 on {num_areas} areas, 2 chains of 300 + 700", rows_at, 3)


def trained(model, guide):
    pyro.clear_param_store()
    variational.Training(model, guide, 0.05).run(1200)
    return draw_sites(guide, 600)["f"]


def guides_at(name, rate):
    """Counts are seen at every site, and a second set of counts is held out."""

    def likelihood(f):
        return dist.Poisson(rate * f.exp())

    torch.manual_seed(0)
    torch.set_num_threads(1)
    y, held_out = likelihood(FIELDS[name](0.15 * ONE, ONE).sample()).sample((2,))
    model = functools.partial(field_model, FIELDS[name], likelihood, y)
    whitened = pyro.poutine.reparam(model, {"f": WhitenReparam()})
    exact = pyrogp.sample(model, num_chains=1, warmup_steps=200, num_samples=1000, seed=0, progress_bar=False)
    draws = {
        "NUTS": exact.samples["f"][0],
        "AutoField": trained(model, AutoField(model)),
        "centred": trained(model, AutoNormalMessenger(model)),
        "whitened": trained(whitened, AutoNormalMessenger(whitened)),
    }
    row = {
        k: (likelihood(f).log_prob(held_out).logsumexp(0) - math.log(len(f))).mean().item()
        for k, f in draws.items()
    }
    close = (draws["AutoField"].std(0) / draws["NUTS"].std(0) - 1).abs() < 0.15
    return {"sds within 15%": np.mean(close.numpy()), **row}


def guides():
    table = on_two_cores(guides_at, list(itertools.product(("dense", "banded", "NNGP", "FFT"), (0.5, 50.0))))
    harness.show("Poisson data: AutoField's sds, and held-out log density beside NUTS and AutoNormal", table)


if __name__ == "__main__":
    harness.main([noise_levels, guides, bym2], optional=[trees_stan, tube, trees])
