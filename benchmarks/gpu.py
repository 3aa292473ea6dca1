"""SVI steps on a GPU beside the CPU, and the error of float32 arithmetic, for the four large fields."""

import functools
import math

import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import pyrogp
from benchmarks import harness
from pyrogp import Grid, NeighborGraph
from pyrogp._util.devices import cpu_as_a_device
from pyrogp.distributions import NNGP, RFFTGP, KroneckerGP, NonstationaryGMRF, OrnsteinUhlenbeck
from pyrogp.infer import AutoField
from pyrogp.kernels import RBF, Matern

NOISE = 0.1


def nngp(side, device):
    x = side * torch.rand(side**2, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    graph = NeighborGraph(x.to(device))
    return lambda length_scale: NNGP(graph, Matern(1.5, length_scale))


def gmrf(side, device):
    grid = Grid(side**2).to(device)
    wave = (10 * grid.points / side**2).sin()
    return lambda length_scale: NonstationaryGMRF(grid, length_scale.log() + wave)


def chain(side, device):
    return functools.partial(OrnsteinUhlenbeck, Grid(side**2).to(device))


def fft(side, device):
    grid = Grid((side, side)).to(device)
    return lambda length_scale: RFFTGP(grid, Matern(1.5, length_scale))


def smooth_fft(side, device):
    """The worst case for float32: most of this spectrum lies on its floor."""
    grid = Grid((side, side)).to(device)
    return lambda length_scale: RFFTGP(grid, RBF(length_scale))


def kronecker(side, device):
    grid = Grid(side).to(device)
    return lambda length_scale: KroneckerGP([NonstationaryGMRF(grid, length_scale.log())] * 2)


#: Each maps the root of the number of sites, and a device, to a map from a length scale to the field.
FIELDS = {"NNGP": nngp, "GMRF": gmrf, "Ornstein-Uhlenbeck": chain, "FFT": fft, "Kronecker": kronecker}


def model(build, is_latent, y):
    field = build(pyro.sample("length_scale", dist.LogNormal(y.new_tensor(math.log(5.0)), 0.3)))
    if is_latent:
        pyro.sample("y", dist.Poisson(pyro.sample("f", field).exp()).to_event(y.dim()), obs=y)
    else:
        pyro.sample("y", field.marginal(NOISE), obs=y)


def step_milliseconds(build, is_latent, y):
    """The guide's start is not timed. A step returns its loss as a number, so it waits for the GPU."""
    pyro.clear_param_store()
    guide = AutoField(model) if is_latent else AutoNormal(model)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.01}), Trace_ELBO())
    return 1e3 * harness.median_seconds(lambda: svi.step(build, is_latent, y))


def steps(sides=(100, 300), device="cuda"):
    if device == "cuda" and not torch.cuda.is_available():
        print("\nSkipped: the step times need a GPU, and PyTorch finds none.")
        return
    table = {}
    for name, make in FIELDS.items():
        for side in sides:
            torch.manual_seed(0)
            here, there = make(side, "cpu"), make(side, device)
            f = here(torch.tensor(5.0).double()).sample()
            data = {"counts": torch.poisson(f.exp()), "marginal": f + NOISE * torch.randn_like(f)}
            for form, y in data.items():
                time = functools.partial(step_milliseconds, is_latent=form == "counts")
                row = {"CPU": time(here, y=y), "GPU": time(there, y=y.to(device))}
                with pyrogp.float32_arithmetic():
                    row["GPU, float32"] = time(there, y=y.to(device))
                table[name, side**2, form] = row
    hardware = torch.cuda.get_device_name() if device == "cuda" else device
    harness.show(f"Milliseconds for an SVI step, on {hardware}", pd.DataFrame(table).T)


def results(build, steps_long, f, y, noise):
    length_scale = y.new_tensor(steps_long).requires_grad_()
    field = build(length_scale)
    marginal = field.marginal(NOISE).log_prob(y)
    (gradient,) = torch.autograd.grad(marginal, length_scale, retain_graph=True)
    return {
        "log density": field.log_prob(f),
        "log marginal": marginal,
        "its gradient in log length": gradient * length_scale,
        "draw": field.color(noise),
    }


def float32_error(side=100):
    """With no GPU, the CPU takes the same paths."""
    device = "cuda" if torch.cuda.is_available() else "cpu"
    table = {}
    for name, make in (FIELDS | {"FFT, RBF": smooth_fft}).items():
        build = make(side, device)
        for steps_long in (3.0, 10_000.0 if make in (gmrf, chain) else 30.0):
            torch.manual_seed(0)
            field = build(torch.tensor(steps_long, dtype=torch.float64, device=device))
            f = field.sample()
            given = (build, steps_long, f, f + NOISE * torch.randn_like(f), torch.randn_like(f))
            exact = results(*given)
            with pyrogp.float32_arithmetic(), cpu_as_a_device():
                rough = results(*given)
            table[name, steps_long] = {key: (rough[key] - exact[key]).abs().max().item() for key in exact}
    title = f"Absolute error of float32 at {side**2:,} sites on {device}, by the length scale in steps"
    harness.show(title, pd.DataFrame(table).T)


if __name__ == "__main__":
    harness.main([steps, float32_error])
