"""The papers' samplers beside NUTS. Budgets are small, so read each R-hat before its ESS."""

import functools
import math
import time

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyrogp
from benchmarks import harness
from examples.signals import simulate
from pyrogp import NeighborGraph, infer
from pyrogp.distributions import NNGP, DenseGP, NonstationaryGMRF
from pyrogp.infer.gibbs.block import Block
from pyrogp.kernels import RBF, Matern, Nonstationary
from pyrogp.likelihoods.names import as_likelihood
from pyrogp.models import AdditiveGP, LatentGP, SpatialGP, TwoLevelGP
from pyrogp.models.base.methods import gibbs_plan
from pyrogp.models.spatial import schemes as spatial_schemes
from pyrogp.models.two_level import schemes as two_level_schemes

QUIET = {"num_chains": 2, "progress_bar": False, "seed": 0}
NUTS = {"warmup_steps": 200, "num_samples": 300, **QUIET}
UCI = ("pima", "breast_cancer_wisconsin", "spect", "ionosphere")


def sweeps(count):
    return {"warmup_steps": count // 4, "num_samples": 500, "thinning": max(1, count // 500), **QUIET}


def entry(fit, sites):
    ess, r_hat = harness.mixing(fit.samples, sites)
    return f"{ess / fit.seconds:.3g} ({r_hat:.2f})"


def simulated(likelihood, size=100):
    """Section 4.1 of Filippone et al., for two inputs."""
    torch.manual_seed(0)
    x = torch.rand(size, 2).double()
    parameters = {"cutpoints": torch.tensor([-2.0, 0, 2])} if likelihood == "ordinal" else {}
    field = DenseGP(x, RBF(torch.tensor([-1.5, -2.0]).exp(), math.e, ard=True))
    observation = functools.partial(as_likelihood(likelihood), **parameters)
    return x, observation(field.sample()).sample(), field, observation


def fixed_model(y, field, observation):
    pyro.sample("y", observation(pyro.sample("f", field)).to_event(1), obs=y)


def field_steps():
    steps = {
        "MH v1": infer.PriorWalk(),
        "MH v2": infer.CrankNicolson(),
        "elliptical slice": infer.EllipticalSlice(),
        "manifold MALA": infer.ManifoldMALA(),
        "HMC": infer.HMCStep(),
        "HMC v2": infer.HMCStep("prior"),
        "HMC v1": infer.HMCStep("curvature"),
    }
    table = {}
    for likelihood in ("bernoulli", "poisson", "volatility", "ordinal"):
        model = functools.partial(fixed_model, *simulated(likelihood)[1:])
        column = table.setdefault(likelihood, {})
        for name, step in steps.items():
            count = 1000 if "MALA" in name else 2000 if "HMC" in name else 8000
            column[name] = entry(pyrogp.sample(infer.Gibbs(model, [("f", step)]), **sweeps(count)), ["f"])
        column["NUTS"] = entry(pyrogp.sample(model, **NUTS), ["f"])
    harness.show("The field given the true hyperparameters: least ESS a second (R-hat)", table)


def read_uci(name, rows=60):
    if path := harness.data_file(f"uci_{name}.csv"):
        table = (
            pd.read_csv(path)
            .drop(columns=["split", "id"], errors="ignore")
            .dropna()
            .sample(rows, random_state=0)
        )
        return table.drop(columns="label"), table.label


def strategies():
    sets, table = {"simulated": simulated("bernoulli", 60)[:2]} | {name: read_uci(name) for name in UCI}, {}
    for name, data in filter(lambda item: item[1], sets.items()):
        for method in ("centered", "whitened", "asis", "surrogate", "khr", "nuts"):
            settings = NUTS if method == "nuts" else sweeps(5000 if method == "khr" else 20_000)
            fit = LatentGP().fit(*data, method=method, **settings)
            table.setdefault(name, {})[method] = entry(fit, ["scale", "length_scale"])
        print(name, table[name], flush=True)
    harness.show("Logistic regression on 60 rows: least ESS a second of the hyperparameters (R-hat)", table)


def hyperparameter_steps():
    """The three steps that Filippone et al. try for the hyperparameters."""
    x, y, _, observation = simulated("bernoulli", 60)

    def model():
        length_scale = pyro.sample("length_scale", dist.LogNormal(x.new_full((2,), -1.5), 1.0).to_event(1))
        scale = pyro.sample("scale", dist.LogNormal(x.new_ones(()), 1.0))
        f = pyro.sample("f", DenseGP(x, RBF(length_scale, scale, ard=True)))
        pyro.sample("y", observation(f).to_event(1), obs=y)

    sites = ["length_scale", "scale"]
    steps = {
        "random walk": infer.RandomWalk,
        "HMC": infer.HMCStep,
        "Fisher MALA": lambda: infer.FisherMALA("f"),
    }
    table = {}
    for name, step in steps.items():
        kernel = infer.Gibbs(model, [(sites, infer.Whitened(step(), "f")), ("f", infer.HMCStep("prior"))])
        table[name] = entry(pyrogp.sample(kernel, **sweeps(8000 if name == "random walk" else 1500)), sites)
    harness.show("Whitened steps for the hyperparameters: least ESS a second (R-hat)", {"logistic": table})


def additive():
    torch.manual_seed(0)
    cells = torch.cartesian_prod(*[torch.linspace(0, 1, 8, dtype=torch.float64)] * 2)
    y = torch.sin(5 * cells[:, 0]) + cells[:, 1] * torch.cos(4 * cells[:, 0]) + 0.3 * torch.randn(len(cells))
    seen = torch.rand(len(cells)) > 0.2
    table = {}
    for method in ("termwise-slice", "block-slice", "nuts"):
        settings = NUTS if method == "nuts" else sweeps(1000)
        fit = AdditiveGP([(0, 1)], stationary=True).fit(cells[seen], y[seen], method=method, **settings)
        table[method] = entry(fit, [name for name in fit.samples if name.endswith((".scale", "noise_scale"))])
    harness.show("A stationary 8 × 8 surface, a fifth missing: least ESS a second (R-hat)", {"scales": table})


def full_rank():
    torch.manual_seed(0)
    x = torch.rand(300, 2).double()
    f = NNGP(NeighborGraph(x), Nonstationary(Matern(0.5), np.log(0.1) + torch.sin(5 * x[:, 0]))).sample()
    y = f + 0.2 * torch.randn(len(x))
    table = {
        prior: entry(
            SpatialGP(0.5, "range", field_prior=prior).fit(x, y, **NUTS), ["range_variation", "scale"]
        )
        for prior in ("low-rank", "nngp")
    }
    harness.show("A varying range at 300 sites, by its prior: least ESS a second (R-hat)", {"NUTS": table})


def two_level():
    (x, y, _), table = simulate("damped sine", 0), {}
    for prior in ("ar1", "se"):
        for method in (*two_level_schemes.SAMPLERS, "nuts"):
            count = 4000 if method == "marginal-slice" else 500 if (method, prior) == ("mwg", "se") else 1500
            fit = TwoLevelGP(prior).fit(x, y, method=method, **NUTS if method == "nuts" else sweeps(count))
            table.setdefault(prior, {})[method] = entry(
                fit, ["log_length_scale", "hyper_length_scale", "noise_scale"]
            )
    harness.show("The damped sine: least ESS a second (R-hat)", table)


def slice_overhead(count=2000):
    program = TwoLevelGP().prepare(*simulate("damped sine", 0)[:2])
    grid, rows, *_ = program.arguments
    x = rows.x
    y = rows.y
    model = functools.partial(program.model, *program.arguments)
    sites = pyro.poutine.trace(model).get_trace().stochastic_nodes
    kernel = infer.Gibbs(model, two_level_schemes._blocks("marginal-slice", grid, rows, False, sites))
    calls = []
    original = Block.energy_at
    kernel.setup(count)
    params = functools.reduce(lambda params, _: kernel.sample(params), range(count), kernel.initial_params)
    Block.energy_at = lambda block, position: calls.append(1) or original(block, position)
    began = time.perf_counter()
    for _ in range(count):
        params = kernel.sample(params)
    seconds, Block.energy_at = (time.perf_counter() - began) / count, original
    with pyro.validation_enabled(False):
        marginal = NonstationaryGMRF(grid, params["log_length_scale"]).marginal
        bare = len(calls) / count * harness.median_seconds(lambda: marginal(0.2, at=x).log_prob(y), 301)
    row = {
        "iterations/s": 1 / seconds,
        "densities an iteration": len(calls) / count,
        "cost over bare calls": seconds / bare,
    }
    harness.show("marginal-slice on the damped sine", {"one chain": row})


def interweaving():
    torch.manual_seed(0)
    x, table = torch.rand(500, 2).double(), {}
    f = NNGP(NeighborGraph(x), Nonstationary(Matern(0.5), np.log(0.1) + torch.sin(5 * x[:, 0]))).sample()
    y, spatial = f + 0.5 * torch.randn(len(x)), SpatialGP(0.5, "range", num_neighbors=5, num_basis=8)
    arguments = spatial_schemes.fitting_arguments(spatial.prepare(x, y), centered=True)
    model = functools.partial(spatial_schemes.interweaving_model, *arguments)
    steps = spatial_schemes.Steps
    fits = {}
    for name, taken in {
        "centred": steps.CENTERED,
        "whitened": steps.WHITENED,
        "interwoven": steps.BOTH,
    }.items():
        blocks = functools.partial(spatial_schemes.interweaving_blocks, steps=taken)
        plan = gibbs_plan(name, model, blocks, sweeps(2000))
        fits[name] = plan.run(plan.model, **plan.options)
    for name, fit in (fits | {"nuts": spatial.fit(x, y, **NUTS)}).items():
        table[name] = {
            site: entry(fit, [site])
            for site in ("loc", "scale", "length_scale", "range_variation", "noise_scale")
        }
    harness.show("500 sites with a varying range: ESS a second (R-hat)", pd.DataFrame(table).T)


if __name__ == "__main__":
    harness.main(
        [field_steps, hyperparameter_steps, two_level, additive, slice_overhead, interweaving, full_rank],
        optional=[strategies],
    )
