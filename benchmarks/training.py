"""Training scripts beside plain GPyTorch: many subjects at once, and natural gradients."""

import functools
import time

import gpytorch
import pandas as pd
import pyro
import torch
from pyro.infer import SVI, Trace_ELBO

from benchmarks import harness
from examples import terrain
from pyrogp import sparse
from pyrogp.distributions import DenseGP, StateSpaceGP
from pyrogp.kernels import Matern


def in_turn(steps, count):
    """The median CPU milliseconds of each step. They take turns, so that all meet the same machine."""

    def timed(step):
        began = time.process_time()
        step()
        return 1e3 * (time.process_time() - began)

    return pd.DataFrame([{name: timed(step) for name, step in steps.items()} for _ in range(count)]).median()


class Batch(gpytorch.models.ExactGP):
    def __init__(self, x, y, nu):
        shape = x.shape[:1]
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(batch_shape=shape))
        base = gpytorch.kernels.MaternKernel(nu, batch_shape=shape)
        self.kernel = gpytorch.kernels.ScaleKernel(base, batch_shape=shape)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.kernel(x))


def subject_steps(count, rows, nu, dtype):
    """Each subject has its own times, length scale, scale and noise. Ours also have their own gaps."""
    x, y = 10 * torch.rand(count, rows, 1, dtype=dtype), torch.randn(count, rows, dtype=dtype)
    with_gaps = y.masked_fill(torch.rand(count, rows) < 0.2, torch.nan)
    plain = Batch(x, y, nu).to(dtype)
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(plain.likelihood, plain)
    logs = torch.zeros(3, count, dtype=dtype, requires_grad=True)

    def ours(family):
        length_scale, scale, noise_scale = logs.exp()
        marginal = family(x, Matern(nu, length_scale, scale)).marginal(noise_scale[:, None])
        marginal.log_prob(with_gaps).sum().backward()

    steps = {family.__name__: functools.partial(ours, family) for family in (DenseGP, StateSpaceGP)}
    return {**steps, "GPyTorch": lambda: likelihood(plain(x), y).sum().backward()}


def subjects(count=200):
    torch.manual_seed(0)
    table = {
        (rows, nu, str(dtype)): in_turn(subject_steps(count, rows, nu, dtype), 15)
        for rows in (10, 30, 60)
        for nu in (1.5, 2.5)
        for dtype in (torch.float64, torch.float32)
    }
    title = f"{count} subjects, by rows, ν and dtype: CPU milliseconds for a value and its gradient"
    harness.show(title, pd.DataFrame(table).T)


class Natural(gpytorch.models.ApproximateGP):
    def __init__(self, points):
        distribution = gpytorch.variational.NaturalVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, distribution))
        self.kernel = terrain.make_kernel()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def natural_gradients(count=300, held_out=5000):
    """Both take natural steps of 0.1, and Adam's of 0.01 in everything else."""
    torch.manual_seed(0)
    pyro.clear_param_store()
    x, y, _ = terrain.load()
    size = len(x) - held_out
    points = sparse.select_inducing(x, 256).to(x)
    layer, plain = sparse.SparseLayer(points, terrain.make_kernel(), natural=True), Natural(points)
    optimizer = sparse.NaturalGradient(layer, pyro.optim.Adam({"lr": 0.01}), lr=0.1)
    svi = SVI(terrain.model, terrain.guide, optimizer, Trace_ELBO())
    likelihood = gpytorch.likelihoods.GaussianLikelihood().initialize(noise=0.25)
    elbo = gpytorch.mlls.VariationalELBO(likelihood, plain, size)
    optimizers = [
        gpytorch.optim.NGD(plain.variational_parameters(), size, lr=0.1),
        torch.optim.Adam([*plain.hyperparameters(), *likelihood.parameters()], 0.01),
    ]

    def plain_step():
        rows = torch.randint(held_out, len(x), (1024,))
        elbo.zero_grad()
        (-elbo(plain(x[rows]), y[rows])).backward()
        for each in optimizers:
            each.step()

    steps = {"pyrogp": lambda: svi.step(layer, x[held_out:], y[held_out:]), "GPyTorch": plain_step}
    times = in_turn(steps, count)
    fitted = {"pyrogp": (layer, pyro.param("noise_scale")), "GPyTorch": (plain, likelihood.noise.sqrt())}
    table = {
        name: {
            "CPU ms a step": times[name],
            "held-out log density": terrain.log_density(*fit, x[:held_out], y[:held_out]),
        }
        for name, fit in fitted.items()
    }
    harness.show(f"Terrain by natural gradients, M = 256, batches of 1,024, {count} steps", table)


if __name__ == "__main__":
    harness.main([subjects, natural_gradients])
