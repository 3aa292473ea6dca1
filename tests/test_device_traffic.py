"""On the simulated device, an SVI step leaves the data where they are, and takes few operations."""

import functools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

from pyrogp import Grid
from pyrogp.distributions import RFFTGP, KroneckerAdditive, KroneckerGP, NonstationaryGMRF, OrnsteinUhlenbeck
from pyrogp.infer import AutoField
from pyrogp.kernels import Matern
from tests import accelerator

LARGEST_TABLE = 32**2  # Of a spectrum's constants, which do not grow with the data.


def square(n):
    return Grid((math.isqrt(n),) * 2)


def lines(n, length_scale):
    grid = Grid(math.isqrt(n))
    return [NonstationaryGMRF(grid, length_scale.log()), OrnsteinUhlenbeck(grid, length_scale)]


FIELDS = {
    "GMRF": lambda n, length_scale: NonstationaryGMRF(Grid(n), length_scale.log()),
    "chain": lambda n, length_scale: OrnsteinUhlenbeck(Grid(n), length_scale),
    "FFT line": lambda n, length_scale: RFFTGP(Grid(n), Matern(1.5, length_scale)),
    "FFT plane": lambda n, length_scale: RFFTGP(square(n), Matern(1.5, length_scale)),
    "FFT modes": lambda n, length_scale: RFFTGP(Grid(n), Matern(1.5, length_scale), num_modes=n // 3),
    "Kronecker": lambda n, length_scale: KroneckerGP(lines(n, length_scale)),
    "additive": lambda n, length_scale: KroneckerAdditive(lines(n, length_scale)),
}


def model(build, form, y):
    field = build(pyro.sample("length_scale", dist.LogNormal(y.new_ones(()), 0.3)))
    if form == "latent":
        f = pyro.sample("f", field)
        pyro.sample("y", dist.Poisson(f.exp()).to_event(f.dim()), obs=y.view(f.shape))
    elif form == "marginal":
        pyro.sample("y", field.marginal(0.5), obs=y.view(field.event_shape))
    else:  # Rows between the points, some of them missing.
        at = torch.arange(len(y), device=y.device)[:, None].expand(-1, field.event_dim) * 0.37 % 3
        pyro.sample("y", field.marginal(0.5, at), obs=torch.where(y > 3, math.nan, y))


def traffic_of_a_step(name, form, n):
    pyro.clear_param_store()
    y = torch.poisson(torch.full((n,), 2.0)).to("meta")
    bound = functools.partial(model, functools.partial(FIELDS[name], n), form, y)
    guide = AutoField(bound) if form == "latent" else AutoNormal(bound)
    svi = SVI(bound, guide, pyro.optim.Adam({}), Trace_ELBO())
    svi.step()
    with accelerator.Traffic() as traffic:
        assert math.isfinite(svi.step())
    return traffic


QUICK = [("Kronecker", "marginal"), ("FFT line", "marginal")]
STEPS = [
    *((name, "marginal") for name in FIELDS),
    *((name, "latent") for name in ("GMRF", "chain", "FFT line", "FFT plane", "Kronecker")),
    *((name, "rows") for name in ("GMRF", "additive")),
]


@pytest.mark.parametrize(
    ("name", "form"), [pytest.param(*step, marks=[pytest.mark.slow] * (step not in QUICK)) for step in STEPS]
)
def test_a_step_moves_no_data_and_its_operations_grow_slowly(name, form):
    sizes = (
        (16, 256) if (name, form) == ("Kronecker", "latent") else (64, 4096)
    )  # Its guide is slow to start.
    with accelerator.simulated():
        small, large = (traffic_of_a_step(name, form, n) for n in sizes)
    assert large.largest_moved <= (LARGEST_TABLE if "FFT" in name else 1)
    assert large.operations <= small.operations * math.log(sizes[1], sizes[0]) ** 2


def test_every_kind_of_move_is_seen():
    with accelerator.simulated():
        here = torch.arange(5)
        there = torch.ones(5, device="meta")
        moves = [
            lambda: here.to("meta"),
            there.cpu,
            there.tolist,
            lambda: there[here],
            lambda: there.copy_(here),
        ]
        for move in moves:
            with accelerator.Traffic() as traffic:
                move()
            assert traffic.largest_moved == 5
