"""Counts on a latent NNGP, trained by minibatches: beside Laplace's method, and GPyTorch's VNNGP."""

import time

import gpytorch
import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyrogp
from benchmarks import harness
from pyrogp import NeighborGraph
from pyrogp.distributions import NNGP
from pyrogp.infer import AutoField
from pyrogp.kernels import Matern

LENGTH_SCALE = 0.1
NEIGHBORS = 15
BATCH = 1024
QUIET = {"seed": 0, "progress_bar": False}


def simulate(size):
    """A graph, the log rate at its sites, and counts."""
    torch.manual_seed(0)
    graph = NeighborGraph(torch.rand(size, 2, dtype=torch.float64), NEIGHBORS)
    truth = 0.5 + NNGP(graph, Matern(1.5, LENGTH_SCALE)).sample()
    return graph, truth, torch.poisson(truth.exp())


def model(graph, y, batch_size):
    length_scale = pyro.sample("length_scale", dist.LogNormal(-2.0, 1.0))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    intercept = pyro.sample("intercept", dist.Normal(0.0, 3.0))
    f = pyro.sample("f", NNGP(graph, Matern(1.5, length_scale, scale)))
    with pyro.plate("rows", len(y), subsample_size=batch_size) as rows:
        pyro.sample("y", dist.Poisson((intercept + f[rows]).exp()), obs=y[rows])


def stock_svi():
    pyro.clear_param_store()
    guide = AutoField(model)
    return guide, pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.03}), pyro.infer.Trace_ELBO())


def fit_and_score(size, method, batch_size, num_samples):
    graph, truth, y = simulate(size)
    began = time.perf_counter()
    fit = pyrogp.fit(model, graph, y, batch_size, method=method, num_samples=num_samples, **QUIET)
    seconds = time.perf_counter() - began
    gigabytes = harness.peak_gigabytes()
    log_rate = fit.samples["f"][0] + fit.samples["intercept"][0, :, None]
    error = log_rate.mean(0) - truth
    return {
        "seconds": seconds,
        "GB": gigabytes,
        "RMSE": error.square().mean().sqrt().item(),
        "95% coverage": (error.abs() < 1.96 * log_rate.std(0)).double().mean().item(),
        "length scale": fit.samples["length_scale"].mean().item(),
        "its sd": fit.samples["length_scale"].std().item(),
        "scale": fit.samples["scale"].mean().item(),
    }


def million(size=1_000_000):
    row = harness.in_fresh_process(fit_and_score, size, "svi", 4 * BATCH, 30)
    harness.show(f"Counts at {size:,} sites, with 30 draws", [row])


def steps(sizes=(10_000, 100_000, 1_000_000), count=1000):
    """The mean includes the sweeps, of which the largest size has one in these steps."""
    rows = []
    for size in sizes:
        graph, _, y = simulate(size)
        _, svi = stock_svi()
        times = []
        for _ in range(1 + count):
            began = time.perf_counter()
            svi.step(graph, y, BATCH)
            times.append(time.perf_counter() - began)
        later = 1000 * np.array(times[1:])
        rows.append(
            {
                "sites": size,
                "set-up (s)": times[0],
                "median (ms)": np.median(later),
                "mean (ms)": later.mean(),
            }
        )
    harness.show(f"A step of stock SVI on {BATCH:,} rows", rows)


def accuracy(size=50_000):
    batches = {"svi": BATCH, "laplace": None}
    rows = {
        method: harness.in_fresh_process(fit_and_score, size, method, batch, 200)
        for method, batch in batches.items()
    }
    harness.show(f"Counts at {size:,} sites", rows)


def held_out_density(mean, variance, y):
    """The mean log probability of counts whose log rates are normal, by quadrature."""
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(40))
    rates = (mean + variance.sqrt() * nodes[:, None]).exp()
    terms = dist.Poisson(rates).log_prob(y) + (weights / weights.sum()).log()[:, None]
    return terms.logsumexp(0).mean().item()


class VNNGP(gpytorch.models.ApproximateGP):
    def __init__(self, x):
        family = gpytorch.variational.MeanFieldVariationalDistribution(len(x))
        super().__init__(gpytorch.variational.NNVariationalStrategy(self, x, family, NEIGHBORS, BATCH))
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5))
        self.covar_module.base_kernel.lengthscale = np.exp(-2.0)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def peer_course(x, y, x_new, y_new, rate, epochs):
    """The seconds so far and the held-out density, after each epoch."""
    began = time.perf_counter()
    peer = VNNGP(x).double()
    strategy = peer.variational_strategy
    optimizer = torch.optim.Adam(peer.parameters(), rate)
    schedule = torch.optim.lr_scheduler.MultiStepLR(optimizer, [3 * epochs // 4, 9 * epochs // 10])
    for _ in range(epochs):
        peer.train()
        for _ in range(strategy._total_training_batches):
            optimizer.zero_grad()
            f = strategy(None)
            expected = y[strategy.current_training_indices] * f.mean - (f.mean + f.variance / 2).exp()
            (strategy.kl_divergence() / len(y) - expected.mean()).backward()
            optimizer.step()
        schedule.step()
        paused = time.perf_counter()
        peer.eval()
        with torch.no_grad():
            f = strategy(x_new)
            yield paused - began, held_out_density(f.mean, f.variance, y_new)
        began += time.perf_counter() - paused


def our_course(x, y, x_new, y_new, rounds, steps_a_round=100, num_draws=30):
    """The same, after each round of stock SVI."""
    began = time.perf_counter()
    graph = NeighborGraph(x, NEIGHBORS)
    guide, svi = stock_svi()
    for _ in range(rounds):
        for _ in range(steps_a_round):
            svi.step(graph, y, BATCH)
        paused = time.perf_counter()
        means = []
        variances = []
        with torch.no_grad():
            for _ in range(num_draws):
                draw = guide(graph, y, BATCH)
                f = NNGP(graph, Matern(1.5, draw["length_scale"], draw["scale"])).predict(draw["f"], x_new)
                means.append(draw["intercept"] + f.mean)
                variances.append(f.variance)
        by_draw = torch.stack(means)
        variance = by_draw.var(0) + torch.stack(variances).mean(0)
        yield paused - began, held_out_density(by_draw.mean(0), variance, y_new)
        began += time.perf_counter() - paused


def peer(size=50_000, held_out=5000, epochs=100, rounds=10):
    graph, _, y = simulate(size + held_out)
    data = (graph.points[:size], y[:size], graph.points[size:], y[size:])
    courses = {f"GPyTorch, rate {rate}": list(peer_course(*data, rate, epochs)) for rate in (0.01, 0.1)}
    goal = max(density for course in courses.values() for _, density in course)
    courses["pyrogp"] = list(our_course(*data, rounds))
    rows = {
        name: {
            "best density": max(density for _, density in course),
            "seconds to GPyTorch's best": next((at for at, density in course if density >= goal), np.nan),
            "seconds in all": course[-1][0],
        }
        for name, course in courses.items()
    }
    harness.show(f"Held-out log density of counts, from {size:,} sites", rows)


if __name__ == "__main__":
    harness.main([million, steps, accuracy, peer])
