"""The inducing-point layer: the paper's study, an SVI step beside plain GPyTorch, and real terrain."""

import functools
import time
from unittest import mock

import gpytorch
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO

import pyrogp
from benchmarks import harness
from examples import terrain, topography
from examples.sparse_two_level import simulate
from pyrogp import infer, sparse
from pyrogp.models import SparseGP, TwoLevelGP
from pyrogp.models.sparse.schemes import around_the_data, collapsed_model

QUIET = {"num_chains": 2, "progress_bar": False, "seed": 0}


def study():
    """The full model is the O(n) GMRF form of the two-level process; a dense one would take hours."""
    (x, y, x_new, truth), rows = simulate(), {}
    budget = {"warmup_steps": 120, "num_samples": 150, **QUIET}

    def record(name, fit):
        ess, r_hat = harness.mixing(fit.samples, ["noise_scale", "scale"])
        score = fit.predict(x_new, num_draws=100).score(truth)[["rmse", "mae", "coverage"]]
        rows[name] = {**score, "seconds": fit.seconds, "ESS/s": ess / fit.seconds, "R-hat": r_hat}
        print(name, {key: round(float(value), 3) for key, value in rows[name].items()}, flush=True)

    upper = {"hyper_length_scale": dist.LogNormal(x.std().log() - 0.5, 0.7)}  # As in the sparse model.
    record("full", TwoLevelGP("se", priors=upper).fit(x, y, **QUIET))
    for size, orders in {30: (4, 15), 45: (4,), 60: (4, 10)}.items():
        model = functools.partial(SparseGP, "gaussian", size, True)
        for order in orders:
            record(
                f"M = {size}, order {order}", model(order=order).fit(x, y, "nuts", max_tree_depth=4, **budget)
            )
        record(f"M = {size}, pseudo-marginal", model().fit(x, y, "pseudo-marginal", **budget))
    harness.show("N = 1,000: error against the true function", pd.DataFrame(rows).T)


def steps():
    """The two schemes of the pseudo-marginal sampler, on counts and on the paper's two-level simulation."""
    torch.manual_seed(0)
    x = torch.rand(2000).double()
    cases = {
        "counts": (SparseGP("poisson", 12), x, torch.poisson(torch.sin(8 * x).exp())),
        "two levels": (SparseGP("gaussian", 30, True), *simulate()[:2]),
    }
    budgets = {"nuts": {"num_samples": 150}, "slice": {"num_samples": 500, "thinning": 1}}
    table = {}
    for name, (model, *data) in cases.items():
        for scheme, budget in budgets.items():
            fit = model.fit(*data, "pseudo-marginal", steps=scheme, warmup_steps=120, **budget, **QUIET)
            ess, r_hat = harness.mixing(fit.samples, ["scale", "length_scale"])
            table.setdefault(name, {})[scheme] = f"{ess / fit.seconds:.3g} ({r_hat:.2f})"
    harness.show("The pseudo-marginal sampler by its steps: least ESS a second (R-hat)", table)


def timed(function, *args):
    began = time.perf_counter()
    function(*args)
    return 1e3 * (time.perf_counter() - began)


def sweeper(kernel, warmup_steps=0):
    """A function that takes one sweep of a warmed-up kernel."""
    kernel.setup(warmup_steps)
    params = dict(kernel.initial_params)

    def sweep():
        params.update(kernel.sample(params))

    for _ in range(warmup_steps + 2):
        sweep()
    return sweep


@mock.patch("pyrogp._tracing.function.COMPILE_AFTER", 2)  # As after a run's first 100 iterations.
def iteration(sizes=(30, 45, 60), orders=(4, 10, 15)):
    """Every sampler takes the same Metropolis steps from the same posterior draw, and they take turns."""
    torch.set_num_threads(1)  # As a chain runs.
    x, y, *_ = simulate()
    table = {}
    walks = [
        (name, infer.RandomWalk(0.01))
        for name in (
            "loc_whitened",
            "noise_scale",
            ["scale", "length_scale"],
            ["hyper_scale", "hyper_length_scale"],
        )
    ]
    walks.append(("hyper_inducing", infer.CrankNicolson(0.01)))
    for size in sizes:
        fit = SparseGP("gaussian", size, True, order=4).fit(
            x,
            y,
            "nuts",
            0,
            num_chains=1,
            warmup_steps=40,
            num_samples=1,
            max_tree_depth=3,
            progress_bar=False,
        )
        start = pyro.infer.autoguide.init_to_value(values={name: v[0, 0] for name, v in fit.samples.items()})
        prepare = functools.partial(SparseGP, "gaussian", size, True, inducing=fit.program.points)
        sweeps = {}
        for order in orders if size == sizes[-1] else [10]:
            model = functools.partial(collapsed_model, *prepare(order=order).prepare(x, y).arguments)
            blocks = [*walks, ("inducing_whitened", infer.CrankNicolson(1.0))]
            sweeps[f"order {order}"] = sweeper(infer.Gibbs(model, blocks, init_strategy=start))
        model = around_the_data(prepare().prepare(x, y))
        blocks = [*walks, ("inducing_whitened", infer.CrankNicolson(0.3))]
        kernel = infer.PseudoMarginal(model, blocks, init_strategy=start)
        sweeps["pseudo-marginal"] = sweeper(kernel, 20)
        times = pd.DataFrame([{name: timed(sweep) for name, sweep in sweeps.items()} for _ in range(25)])
        table[size] = {**times.median(), "its blocks": kernel._blocks}
    torch.set_num_threads(2)
    harness.show("Milliseconds an iteration, by M", table)


def tall():
    torch.manual_seed(0)
    x = torch.rand(100_000).double()
    y = torch.poisson(torch.sin(8 * x).exp())
    program = SparseGP("poisson", 12).prepare(x, y)
    model = around_the_data(program)
    kernel = infer.PseudoMarginal(
        model,
        [(["loc_whitened", "scale", "length_scale", "inducing_whitened"], infer.NUTSStep(3, full_mass=True))],
    )
    fit = pyrogp.sample(kernel, warmup_steps=100, num_samples=40, **QUIET)
    fit.program = program
    error = (fit.predict(x[:200], num_draws=20).latent.mean - torch.sin(8 * x[:200])).abs().mean().item()
    row = {
        "seconds": fit.seconds,
        "MAE of the log rate": error,
        "positive signs": (fit.stats["sign"] > 0).double().mean().item(),
    }
    harness.show("The stationary pseudo-marginal sampler on 100,000 counts, M = 12", {"2 chains of 140": row})


class Plain(gpytorch.models.ApproximateGP):
    def __init__(self, points):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, distribution))
        self.kernel = terrain.make_kernel()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def svi_step(count=400):
    """The two train in turn, step by step, so that both meet the same machine."""
    torch.manual_seed(0)
    x, y, _ = terrain.load()
    points = sparse.select_inducing(x, 256).to(x)
    layer, plain = sparse.SparseLayer(points, terrain.make_kernel()), Plain(points)
    svi = SVI(terrain.model, terrain.guide, pyro.optim.Adam({"lr": 0.01}), Trace_ELBO())
    likelihood = gpytorch.likelihoods.GaussianLikelihood().initialize(noise=0.25)
    elbo = gpytorch.mlls.VariationalELBO(likelihood, plain, len(x) - 5000)
    optimizer = torch.optim.Adam(elbo.parameters(), 0.01)

    def plain_step():
        rows = torch.randint(5000, len(x), (1024,))
        optimizer.zero_grad()
        (-elbo(plain(x[rows]), y[rows])).backward()
        optimizer.step()

    times = pd.DataFrame(
        [(timed(svi.step, layer, x[5000:], y[5000:]), timed(plain_step)) for _ in range(count)]
    ).median()
    noises = {"pyrogp": (layer, pyro.param("noise_scale")), "GPyTorch": (plain, likelihood.noise.sqrt())}
    rows = {
        k: {"ms a step": t, "held-out log density": terrain.log_density(*v, x[:5000], y[:5000])}
        for (k, v), t in zip(noises.items(), times, strict=True)
    }
    harness.show(f"Terrain, M = 256, batches of 1,024, {count} steps", rows)


def training_memory(size):
    x, y = torch.rand(size, 2), torch.randn(size)
    before, layer = harness.peak_gigabytes(), sparse.SparseLayer(x[:256], terrain.make_kernel())
    svi = SVI(terrain.model, terrain.guide, pyro.optim.Adam({}), Trace_ELBO())
    for _ in range(10):
        svi.step(layer, x, y)
    return harness.peak_gigabytes() - before


def memory():
    harness.show(
        "SVI's peak memory beyond the data",
        {"GB": {n: harness.in_fresh_process(training_memory, n) for n in (10**5, 10**7)}},
    )


def nonstationary():
    x, y, held_out = topography.load()
    rows = {}
    for name in ("stationary", "nonstationary"):
        model = SparseGP(num_inducing=64, nonstationary=name == "nonstationary", nu=1.5)
        fit = model.fit(
            x[~held_out], y[~held_out], seed=0, batch_size=512, num_samples=100, progress_bar=False
        )
        rows[name] = {
            **fit.predict(x[held_out], noise=True, num_draws=100).score(y[held_out]),
            "seconds": fit.seconds,
        }
    harness.show("Sea floor and mountains by SVI, M = 64", pd.DataFrame(rows).T)


if __name__ == "__main__":
    harness.main([iteration, steps, svi_step, memory, nonstationary, tall], optional=[study])
