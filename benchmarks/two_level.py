"""The nonstationary GMRF: speed beside NumPyro and stock Pyro, scaling, and accuracy."""

import functools
import time

import numpy as np
import pandas as pd
import pyro
import torch

from benchmarks import harness
from examples.signals import SIGNALS, accuracy, simulate
from pyrogp import Grid
from pyrogp._program.density import Potential
from pyrogp._program.layout import Layout
from pyrogp._program.strategies import init_near_center
from pyrogp._tracing import TracedFunction
from pyrogp.distributions import NonstationaryGMRF
from pyrogp.infer import NUTS
from pyrogp.models import TwoLevelGP
from pyrogp.reparam import WhitenReparam

SITES = ["log_length_scale", "hyper_loc", "hyper_length_scale", "scale", "noise_scale"]
QUIET = {"num_chains": 2, "progress_bar": False}


def bumps_in_numpyro(program, **settings):
    grid, rows, _, priors, *_ = program.arguments
    x = rows.x[:, 0]
    y = rows.y
    nodes = ((x - grid.origin[0]) / grid.spacing[0]).round().long()
    on_grid = torch.zeros(2, *grid.shape, dtype=torch.float64)
    on_grid[0, nodes], on_grid[1, nodes] = y - priors["loc"], 1.0
    plain = {name: [float(p.loc), float(p.scale)] if callable(p) else p for name, p in priors.items()}
    result = harness.run_peer(
        "numpyro_two_level", y=on_grid[0], present=on_grid[1], spacing=grid.spacing[0], **plain, **settings
    )
    field = NonstationaryGMRF(
        grid, result["log_length_scale"][0, -1], result["scale"][0, -1], loc=priors["loc"]
    )
    ours = field.marginal(result["noise_scale"][0, -1], at=x).log_prob(y)
    np.testing.assert_allclose(result["check"], ours, rtol=1e-8, err_msg="The two models differ.")
    return result


def numpyro():
    x, y, _ = simulate("bumps", 0)
    model, rows = TwoLevelGP(pad=30 / 511), []
    model.fit(x, y, warmup_steps=5, num_samples=5, **QUIET)  # Fills Numba's cache, once an installation.
    for seed in range(3):
        settings = {"warmup_steps": 500, "num_samples": 1000, "seed": seed}
        fit = model.fit(x, y, **settings, **QUIET)
        peer = bumps_in_numpyro(model.prepare(x, y), **settings)
        runs = [("pyrogp", fit.samples, fit.seconds, fit.stats["n_steps"].double().mean())]
        for name, samples, seconds, steps in [*runs, ("NumPyro", peer, peer["seconds"], peer["steps"])]:
            ess, r_hat = harness.mixing(samples, SITES)
            row = {"seconds": seconds, "gradients a draw": steps, "least ESS": ess, "R-hat": r_hat}
            rows.append({"sampler": name} | {k: float(v) for k, v in row.items()} | {"ESS/s": ess / seconds})
    table = pd.DataFrame(rows).groupby("sampler").mean()
    harness.show("Bumps: 2 chains of 500 + 1,000, mean of 3 seeds, warm-up and compilation counted", table)
    print(f"Ratio of least ESS a second: {table['ESS/s']['pyrogp'] / table['ESS/s']['NumPyro']:.2f}")


class ViaTrace(torch.autograd.Function):
    """Our traced density behind Pyro's own tree, to show what each of the two replacements gains."""

    @staticmethod
    def forward(ctx, flat, potential):
        potential.point[:] = flat.detach().numpy()
        ctx.result = torch.tensor(potential())
        return ctx.result[0].clone()

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.result[1:], None


def steps_a_second(kernel, start, draws):
    """At a step size too small to turn, so that every draw takes 63 steps."""
    kernel.initial_params = start
    kernel.setup(0)
    kernel.sample(start)
    began = time.perf_counter()
    for _ in range(draws):
        kernel.sample(start)
    return 63 * draws / (time.perf_counter() - began)


def stock():
    program = TwoLevelGP(pad=30 / 511).prepare(*simulate("bumps", 0)[:2])
    model = functools.partial(program.model, *program.arguments)
    model = pyro.poutine.reparam(model, {"log_length_scale": WhitenReparam()})
    start, potential_fn, _, _ = pyro.infer.mcmc.util.initialize_model(model, init_strategy=init_near_center)
    layout, fixed = Layout(start), {"step_size": 1e-4, "adapt_step_size": False, "max_tree_depth": 6}
    flat = layout.flatten(start)
    traced = TracedFunction(Potential(potential_fn, layout), flat.numpy())
    traced.compile()
    hybrid = pyro.infer.NUTS(potential_fn=lambda z: ViaTrace.apply(z["flat"], traced), **fixed)
    jit = pyro.infer.NUTS(model, jit_compile=True, ignore_jit_warnings=True, **fixed)
    with pyro.validation_enabled(False):
        rates = {
            "stock": steps_a_second(pyro.infer.NUTS(model, **fixed), start, 10),
            "stock, jit_compile": steps_a_second(jit, start, 20),
            "stock tree, our density": steps_a_second(hybrid, {"flat": flat}, 50),
            "pyrogp": steps_a_second(NUTS(model, **fixed), start, 500),
        }
    harness.show(
        "Bumps: leapfrog steps a second", {"steps/s": rates, "ratio": pd.Series(rates) / rates["stock"]}
    )


def marginal_cost(size):
    def evaluate(flat, y):
        flat = flat.detach().requires_grad_()
        log_prob = NonstationaryGMRF(Grid(len(y)), flat[1:]).marginal(flat[0].exp()).log_prob(y)
        return torch.cat([log_prob.detach()[None], *torch.autograd.grad(log_prob, flat)])

    flat, y = 3 + torch.randn(size + 1, dtype=torch.float64), torch.randn(size, dtype=torch.float64)
    evaluate(flat[:11], y[:10])
    imports = harness.peak_gigabytes()
    row = {"eager ms": 1e3 * harness.median_seconds(lambda: evaluate(flat, y), 21)}
    row["eager GB"] = harness.peak_gigabytes() - imports
    with pyro.validation_enabled(False):
        traced = TracedFunction(lambda flat: evaluate(flat, y), flat.numpy())
    row["traced ms"] = 1e3 * harness.median_seconds(traced, 21)
    return row | {"traced GB": harness.peak_gigabytes() - imports}


def scaling():
    table = pd.DataFrame({size: harness.in_fresh_process(marginal_cost, size) for size in (10**5, 10**6)})
    harness.show(
        "Marginal value and gradient; memory beyond the imports",
        table.assign(ratio=table[10**6] / table[10**5]),
    )


def signals(variants=(("two-level", {}), ("stationary", {"stationary": True}))):
    rows = []
    for name in SIGNALS:
        for label, settings in variants:
            for seed in range(5):
                x, y, truth = simulate(name, seed)
                fit = TwoLevelGP(**settings).fit(x, y, seed=seed, warmup_steps=300, **QUIET)
                row = name, label, *accuracy(fit, x, truth), fit.summary().r_hat.max(), fit.seconds
                rows.append((*row, float(fit.stats["diverging"].sum())))
    table = pd.DataFrame(
        rows, columns=["signal", "model", "MAE", "coverage", "R-hat", "seconds", "divergences"]
    )
    harness.show("Mean of five noise seeds", table.groupby(["signal", "model"], sort=False).mean())


def smooth_hyperprior():
    signals([("two-level, se", {"hyperprior": "se"})])


def grids():
    """The paper's three grids, on which the 81 inputs are every first, second and third point."""
    x, y, truth = simulate("steps", 0)
    fits = {size: TwoLevelGP(grid_size=size, pad=0.25).fit(x, y, seed=0, **QUIET) for size in (85, 169, 253)}
    finest, rows = fits[253].predict(x), {}
    for size, fit in fits.items():
        prediction = fit.predict(x)
        shift = (prediction.mean - finest.mean).abs() / finest.std
        log_length_scale = fit.program.grid.interpolate(fit.samples["log_length_scale"].flatten(0, 1), x)
        rows[size] = dict(zip(["MAE", "coverage"], accuracy(fit, x, truth), strict=True)) | {
            "mean shift / sd": shift.mean().item(),
            "largest shift / sd": shift.max().item(),
            "mean sd": prediction.std.mean().item(),
            "noise": fit.samples["noise_scale"].mean().item(),
            "mean log length": log_length_scale.mean().item(),
        }
    harness.show("Steps on three grids; shifts are from the finest", pd.DataFrame(rows).T)


if __name__ == "__main__":
    harness.main([numpyro, stock, scaling, signals, grids], optional=[smooth_hyperprior])
