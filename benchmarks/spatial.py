"""The NNGP: speed beside GPBoost, the satellite competition, US lead, and simulations."""

import itertools
import math
import time

import numpy as np
import pandas as pd
import torch

from benchmarks import harness
from examples import lead as lead_example
from pyrogp import NeighborGraph, Prediction
from pyrogp.distributions import NNGP, DenseGP
from pyrogp.kernels import Matern, Nonstationary
from pyrogp.models import SpatialGP

LENGTH, NOISE = 0.05, 0.3


def simulate(size):
    generator = torch.Generator().manual_seed(0)
    x, noise = torch.rand(size, 2, generator=generator).double(), torch.randn(size, generator=generator)
    return x, (torch.sin(20 * x[:, 0]) * torch.cos(15 * x[:, 1]) + NOISE * noise)


def marginal_cost(size):
    """Each call builds the kernel and the field anew, and differentiates in every parameter."""

    def evaluate(graph, kernel, log_length_scale):
        length, scale, noise = (p.clone().requires_grad_() for p in (log_length_scale, one, NOISE * one))
        log_prob = NNGP(graph, kernel(length, scale)).marginal(noise).log_prob(y[: graph.num_sites])
        log_prob.backward()
        return log_prob.item()

    (x, y), one = simulate(size), torch.ones((), dtype=torch.float64)
    log_length = math.log(LENGTH) * one
    kernels = {
        "stationary": (lambda length, scale: Matern(1.5, length.exp(), scale), log_length),
        "varying range": (lambda *given: Nonstationary(Matern(1.5), *given), log_length + x[:, 0] - 0.5),
        "elliptic": (
            lambda *given: Nonstationary.elliptic(Matern(1.5), *given),
            2 * (log_length + x[:, :1, None] - 0.5) * torch.eye(2),
        ),
    }
    evaluate(NeighborGraph(x[:100], 10), *kernels["stationary"])  # Loads the compiled loops.
    began = time.perf_counter()
    graph = NeighborGraph(x, 10)
    row = {"log_prob": evaluate(graph, *kernels["stationary"]), "set-up s": time.perf_counter() - began}
    for name, arguments in kernels.items():
        row[f"{name} ms"] = 1e3 * harness.median_seconds(lambda: evaluate(graph, *arguments), 15)  # noqa: B023
    return row | {"peak GB": harness.peak_gigabytes()}


def speed():
    table = {f"pyrogp {size:,}": harness.in_fresh_process(marginal_cost, size) for size in (10**5, 10**6)}
    x, y = simulate(10**5)
    peer = harness.run_peer(
        "gpboost_vecchia", x=x, y=y, nu=1.5, num_neighbors=10, parameters=[NOISE**2, 1, LENGTH]
    )
    table["GPBoost 100,000, value alone"] = {
        "log_prob": float(peer["log_prob"]),
        "set-up s": float(peer["setup"]),
        "stationary ms": 1e3 * float(peer["seconds"]),
    }
    harness.show("Marginal value and gradient: Matérn-3/2, 10 neighbours (GPBoost orders at random)", table)


def read_satellite():
    if path := harness.data_file("heaton_satellite.csv.gz"):
        table = pd.read_csv(path)
        return table, table[table.split == "train"], table[table.split == "test"]


def fit_and_score(train, test, trend=True, **settings):
    began, place = time.perf_counter(), ["lon", "lat"]
    covariates = (train[place], test[place]) if trend else (None, None)
    fit = SpatialGP(**settings).fit(train[place], train.temp, covariates[0], "map", seed=0)
    prediction = fit.predict(test[place], noise=True, num_draws=1, covariates=covariates[1])
    seconds = time.perf_counter() - began
    return {**prediction.score(test.temp), "seconds": seconds}


def meuse():
    """Predicting a grid from a NUTS fit, in which each of 400 draws has its own kernel."""
    if not (path := harness.data_file("meuse.csv")):
        return
    samples = pd.read_csv(path)
    cells = pd.read_csv(harness.data_file("meuse_grid.csv"))[["x", "y"]]
    fit = SpatialGP().fit(samples[["x", "y"]], np.log(samples.zinc), seed=0, progress_bar=False)
    seconds = {}
    for call in ("first call", "second call"):
        began = time.perf_counter()
        fit.predict(cells, progress_bar=False)
        seconds[call] = time.perf_counter() - began
    harness.show(f"Seconds to predict {len(cells):,} cells", {"SpatialGP": seconds})


def satellite():
    if data := read_satellite():
        _, train, test = data
        fit_and_score(train[::500], test[::500], nu=0.5)  # Loads the compiled loops.
        rows = {"pyrogp, same model": fit_and_score(train, test, nu=0.5, num_neighbors=20)}
        x, x_new = (part[["lon", "lat"]].to_numpy() for part in (train, test))
        peer = harness.run_peer("gpboost_vecchia", x=x, y=train.temp, x_new=x_new, nu=0.5, num_neighbors=20)
        mean, variance = torch.tensor(peer["mean"])[None], torch.tensor(peer["variance"])[None]
        score = Prediction(torch.tensor(x_new), mean, variance.sqrt(), mean).score(test.temp)
        rows["GPBoost"] = {**score, "seconds": float(peer["seconds"])}
        harness.show(
            "Satellite temperatures: exponential kernel, 20 neighbours, linear trend", pd.DataFrame(rows).T
        )


CANDIDATES = {
    f"nu={nu}{', ellipse' * ellipse}{', trend' * trend}{', vary ' * bool(vary)}{' '.join(vary)}": {
        "nu": nu,
        "anisotropic": ellipse,
        "trend": trend,
        "vary": vary,
    }
    for nu, ellipse, trend, vary in [
        (0.5, False, False, ()),
        (0.5, False, True, ()),
        (0.5, True, False, ()),
        (0.5, True, True, ()),
        (1.5, True, True, ()),
        (0.5, True, True, ("scale",)),
    ]
}


def satellite_choice():
    """Each fold hides the training cells under a mirror image of the cloud, so that its gaps are as large."""
    if data := read_satellite():
        table, train, test = data
        cloud = table.pivot(index="row", columns="col", values="split").to_numpy() != "train"
        folds = [mirror[train.row, train.col] for mirror in (cloud[::-1], cloud[::-1, ::-1])]
        rows = {
            name: pd.DataFrame(
                [fit_and_score(train[~fold], train[fold], **settings) for fold in folds]
            ).mean()
            for name, settings in CANDIDATES.items()
        }
        scores = pd.DataFrame(rows).T
        harness.show("Satellite temperatures: blocked cross-validation on the training cells", scores)
        best = scores.crps.idxmin()
        harness.show(
            "The model of least CRPS, on the test cells",
            {best: fit_and_score(train, test, **CANDIDATES[best])},
        )


def lead():
    if path := harness.data_file("us_lead.csv.gz"):
        harness.show("US lead, a seventh of the sites held out", lead_example.compare(path)[0])


def smooth_fields(x, count):
    """Log parameter fields of variance 0.5, as in appendix E."""
    return NNGP(NeighborGraph(x), Matern(1.5, 1.0, 0.5**0.5)).sample((count,))


def divergence():
    """KL(exact ‖ NNGP), as in appendix B, at the same density of sites on a quarter of the area."""
    torch.manual_seed(0)
    x = 2.5 * torch.rand(2500, 2, dtype=torch.float64)
    kernel = Nonstationary(Matern(0.5), math.log(0.1) + smooth_fields(x, 1)[0])
    exact, rows = DenseGP(x, kernel), {}
    root = exact.color(torch.eye(len(x), dtype=torch.float64))
    for ordering, count in itertools.product(("coordinate", "middle-out", "random", "maxmin"), (5, 10, 20)):
        field = NNGP(NeighborGraph(x, count, ordering), kernel)
        log_ratio = exact.log_prob(exact.mean) - field.log_prob(exact.mean)
        rows.setdefault(count, {})[ordering] = (
            log_ratio + (field.whiten(root).square().sum() - len(x)) / 2
        ).item()
    harness.show("KL divergence from the exact nonstationary GP, by number of neighbours", rows)


def recovery(seeds=2):
    """Appendix E: every kind of model on every kind of data."""
    kinds, rows = [(), ("range",), ("scale",), ("noise",), ("range", "scale", "noise")], []
    for seed, truth in itertools.product(range(seeds), kinds[:4]):
        torch.manual_seed(seed)
        x = 5 * torch.rand(6000, 2, dtype=torch.float64)
        logs = {name: u * (name in truth) for name, u in zip(kinds[-1], smooth_fields(x, 3), strict=True)}
        kernel = Nonstationary(Matern(1.5), math.log(0.2) + logs["range"], (logs["scale"] / 2).exp())
        y = NNGP(NeighborGraph(x, 30), kernel).sample() + NOISE * (logs["noise"] / 2).exp() * torch.randn(
            len(x)
        )
        row = {"truth": " ".join(truth) or "stationary"}
        for vary in kinds:
            fit = SpatialGP(vary=vary, num_neighbors=10).fit(x[:5000], y[:5000], method="map", seed=0)
            row["all" if len(vary) > 1 else " ".join(vary) or "stationary"] = (
                fit.predict(x[5000:], noise=True, num_draws=1).log_prob(y[5000:]).sum().item()
            )
        rows.append(row | {f"{name}?": float(fit.summary().supported[f"{name}_variation"]) for name in vary})
    table = pd.DataFrame(rows).groupby("truth", sort=False).mean()
    table.iloc[:, :5] = table.iloc[:, :5].sub(table.stationary, axis=0)
    harness.show(
        "Held-out log density over the stationary model's, and how often 'all' supports each part", table
    )


if __name__ == "__main__":
    harness.main([speed, meuse, satellite, lead, divergence, recovery], optional=[satellite_choice])
