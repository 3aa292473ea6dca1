"""Finite-element fields by Laplace's method, untuned: a large one, and one whose range varies."""

import math
import time

import pyro
import pyro.distributions as dist
import torch

import pyrogp
from benchmarks import harness
from pyrogp.distributions import LocalBasis, MeshGP

ZERO = torch.zeros((), dtype=torch.float64)
LENGTH_SCALE = 0.05
NOISE_SCALE = 0.1


def scatter(num_vertices, num_rows):
    """Inputs in the unit square, and a mesh with about so many vertices over it."""
    torch.manual_seed(0)
    x = torch.rand(num_rows, 2, dtype=torch.float64)
    return x, pyrogp.Mesh.around(x, spacing=math.sqrt(2 / math.sqrt(3) / num_vertices))


def timed_fit(model, mesh, *data):
    """A fit, and what it took."""
    began = time.perf_counter()
    processor = time.process_time()
    fit = pyrogp.fit(model, mesh, *data, method="laplace", seed=0, progress_bar=False)
    return fit, {
        "vertices": mesh.num_vertices,
        "rows": len(data[-1]),
        "seconds": time.perf_counter() - began,
        "processor seconds": time.process_time() - processor,
        "GB": harness.peak_gigabytes(),
        "problems": len(fit.problems),
    }


def count_model(mesh, x, counts):
    intercept = pyro.sample("intercept", dist.Normal(ZERO, 5.0))
    length_scale = pyro.sample("length_scale", dist.LogNormal(ZERO + math.log(0.1), 1.0))
    scale = pyro.sample("scale", dist.HalfNormal(ZERO + 2))
    f = pyro.sample("f", MeshGP(mesh, length_scale, scale))
    with pyro.plate("rows", len(x)):
        pyro.sample("counts", dist.Poisson((intercept + mesh.interpolate(f, x)).exp()), obs=counts)


def fit_counts(num_vertices):
    x, mesh = scatter(num_vertices, 10 * num_vertices)
    f = MeshGP(mesh, ZERO + LENGTH_SCALE).sample()
    fit, row = timed_fit(count_model, mesh, x, torch.poisson(mesh.interpolate(f, x).exp()))
    return row | {name: fit.samples[name].mean().item() for name in ("length_scale", "scale")}


def show_counts(num_vertices):
    title = f"Poisson counts on a mesh, whose length scale is {LENGTH_SCALE} and whose scale is 1"
    harness.show(title, [harness.in_fresh_process(fit_counts, num_vertices)])


def counts():
    show_counts(100_000)


def fewer_counts():
    show_counts(10_000)


def varying_model(mesh, basis, x, y):
    level = pyro.sample("level", dist.Normal(ZERO + math.log(0.1), 1.0))
    weights = pyro.sample("weights", dist.Normal(ZERO, 0.5).expand([basis.rank]).to_event(1))
    scale = pyro.sample("scale", dist.HalfNormal(ZERO + 2))
    noise_scale = pyro.sample("noise_scale", dist.HalfNormal(ZERO + 1))
    field = MeshGP(mesh, (level + basis.combine(weights)).exp(), scale)
    pyro.sample("y", field.marginal(noise_scale, at=x), obs=y)


def fit_varying(num_vertices):
    x, mesh = scatter(num_vertices, 2 * num_vertices)
    across, up = mesh.points.clamp(0, 1).T
    truth = math.log(0.07) + 0.8 * (math.pi * across).cos() + 0.4 * (2 * math.pi * up).sin()
    y = MeshGP(mesh, truth.exp()).marginal(NOISE_SCALE, at=x).sample()
    basis = LocalBasis(x, rank=25)
    fit, row = timed_fit(varying_model, mesh, basis.at(mesh.points), x, y)
    draws = (fit.samples["level"][..., None] + basis.combine(fit.samples["weights"])).flatten(0, 1)
    truth = mesh.interpolate(truth, x)
    return row | {
        "correlation": torch.corrcoef(torch.stack([draws.mean(0), truth]))[0, 1].item(),
        "RMSE": (draws.mean(0) - truth).square().mean().sqrt().item(),
        "the truth's sd": truth.std().item(),
    }


def varying():
    harness.show("Recovering a log length scale", [harness.in_fresh_process(fit_varying, 5_000)])


if __name__ == "__main__":
    harness.main([counts, varying], optional=[fewer_counts])
