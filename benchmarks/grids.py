"""Fields on grids: agreement and speed beside Stan with gptools, the FFT's overhead, and the additive
surface.
"""

import functools
import itertools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyrogp
from benchmarks import harness
from examples import surface as surface_example
from examples import trees as trees_example
from examples.signals import accuracy
from pyrogp import Grid, NeighborGraph
from pyrogp._tracing import TracedFunction
from pyrogp.distributions import NNGP, RFFTGP, DenseGP
from pyrogp.kernels import RBF, Matern
from pyrogp.models import AdditiveGP
from pyrogp.reparam import WhitenReparam

KINDS, NOISES = ("dense", "graph", "FFT"), (0.1, 10.0)


def stan_edges(graph):
    return {"edges": graph.edges.T + 1, "num_edges": len(graph.edges)}


def agreement():
    rows, rng = {}, np.random.default_rng(0)
    for shape in [(6, 9), (7, 8)]:
        y, x = rng.standard_normal(shape), rng.random((shape[1], 2))
        graph = NeighborGraph.from_edges(x, rng.integers(shape[1], size=(15, 2)))
        wanted = ["line_spectrum", "plane_spectrum", "line", "plane", "network"]
        given = {"rows": shape[0], "columns": shape[1], "y": y, "x": x, **stan_edges(graph)}
        peer = harness.run_peer("run_stan", program="densities", wanted=wanted, **given)
        ours = {
            "line": RFFTGP.from_spectrum(Grid(shape[1]), peer["line_spectrum"]).log_prob(y[0]),
            "plane": RFFTGP.from_spectrum(Grid(shape), peer["plane_spectrum"]).log_prob(y),
            "network": NNGP(graph, Matern(1.5, 0.4, 1.3), jitter=0.0).log_prob(y[0]),
        }
        rows[str(shape)] = {name: abs(value.item() / peer[name].item() - 1) for name, value in ours.items()}
    harness.show("Relative difference from gptools' log densities", rows)


def line_graph(size):
    later = np.repeat(np.arange(size), 5)
    edges = np.column_stack([later - np.tile(np.arange(1, 6), size), later])
    return NeighborGraph.from_edges(np.arange(float(size)), edges[edges[:, 0] >= 0])


def line_model(field, noise, y):
    pyro.sample("y", dist.Normal(pyro.sample("f", field), noise).to_event(1), obs=y)


def run_both(kind, size, noise, whitened):
    """One chain of 100 + 100 each.

    ESS is the mean over 16 sites, since the least of so few draws is noise.
    """
    torch.manual_seed(size)
    graph, kept, one = line_graph(size), np.arange(0, size, size // 16), torch.ones((), dtype=torch.float64)
    where = {"dense": (DenseGP, graph.points), "graph": (NNGP, graph), "FFT": (RFFTGP, Grid(size))}[kind]
    field = where[0](where[1], RBF(one))
    y = field.sample() + noise * torch.randn(size)
    model = pyro.poutine.reparam(
        functools.partial(line_model, field, noise, y), {"f": WhitenReparam()} if whitened else {}
    )
    fit = pyrogp.sample(
        model, num_chains=1, warmup_steps=100, num_samples=100, seed=0, reparam=None, progress_bar=False
    )
    given = {"n": size, "kind": KINDS.index(kind), "whitened": int(whitened), "noise": noise, "y": y}
    peer = functools.partial(
        harness.run_peer, "run_stan", program="scaling", wanted=["f"], num_chains=1, num_warmup=100,
        num_samples=100,
        kept=kept + 1, num_kept=len(kept), **given, **stan_edges(graph),
    )  # fmt: skip
    return speed_of({"f": fit.samples["f"][..., kept], "seconds": fit.seconds}), peer


def speed_of(run):
    return harness.diagnose(torch.as_tensor(run["f"]))[1].mean().item() / float(run["seconds"])


def scaling(sizes=(2**4, 2**7, 2**10, 2**14)):
    """Stan's largest graph field takes minutes, so it runs only in its better form of the size before."""
    torch.set_num_threads(1)
    for kind in KINDS:  # Loads our compiled loops, and has Stan compile once rather than twice at a time.
        peer = run_both(kind, 16, 1.0, True)[1]
    peer()
    rows = {}
    for size in sizes:
        cases = [
            (k, size, n, w)
            for k, n, w in itertools.product(KINDS, NOISES, (False, True))
            if k != "dense" or size < 2000
        ]
        peers = {}
        for case in cases:
            rows[*case, "pyrogp"], peers[case] = run_both(*case)
            kind, _, noise, whitened = case
            before = [rows.get((kind, sizes[-2], noise, w, "Stan"), 0) for w in (whitened, not whitened)]
            if size > 2000 and kind == "graph" and before[0] < before[1]:
                del peers[case]
        with ThreadPoolExecutor(2) as pool:  # One chain a core.
            rows |= {
                (*case, "Stan"): speed_of(run)
                for case, run in zip(peers, pool.map(lambda f: f(), peers.values()), strict=True)
            }
        print(f"n = {size:,} is done", flush=True)
    table = pd.Series(rows).rename_axis(["field", "n", "noise", "whitened", "sampler"])
    harness.show("ESS a second, warm-up counted", table.unstack("n"))
    best = table.xs(sizes[-1], level="n").groupby(["field", "noise", "sampler"]).max().unstack()
    harness.show(f"At n = {sizes[-1]:,}, each in its better form", best.assign(ratio=best.pyrogp / best.Stan))
    plot_scaling(table)


def plot_scaling(table):
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.5), sharex=True, sharey=True, layout="constrained")
    for (kind, noise, whitened, sampler), line in table.groupby(["field", "noise", "whitened", "sampler"]):
        ax, form = axes[NOISES.index(noise), KINDS.index(kind)], "whitened" if whitened else "centred"
        style = f"C{int(sampler == 'Stan')}o{'--' if whitened else '-'}"
        ax.loglog(line.index.get_level_values("n"), line, style, markersize=3, label=f"{sampler}, {form}")
        ax.set_title(f"{kind}, noise {noise:g}")
    axes[0, 0].legend(fontsize=8)
    figure.supxlabel("n")
    figure.supylabel("ESS a second")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/scaling.png", dpi=80)


def overhead():
    """Eager calls spend much of their time getting fresh memory; a trace, as NUTS runs it, reuses its own."""
    grid, y = Grid((1024, 1024)), torch.randn(1024, 1024, dtype=torch.float64)
    point = torch.cat([y.new_tensor([8.0]), y.flatten()])

    def evaluate(kernel, member, flat):
        length, value = flat[0].detach().requires_grad_(), flat[1:].view_as(y).detach().requires_grad_()
        with pyro.validation_enabled(False):
            result = getattr(RFFTGP(grid, kernel(length, length / 8)), member)(value)
        gradients = torch.autograd.grad(result, (length, value), y if result.dim() else None)
        return torch.stack([result.detach().flatten()[0], gradients[0], gradients[1][0, 0]])

    rows, kernels = {}, {"RBF": RBF, "Matérn-3/2": functools.partial(Matern, 1.5)}
    for name, member in itertools.product(kernels, ("log_prob", "color")):
        function = functools.partial(evaluate, kernels[name], member)
        calls = {
            "bare": lambda: torch.fft.irfft2(torch.fft.rfft2(y)),
            "eager": functools.partial(function, point),
            "traced": TracedFunction(function, point.numpy()),
        }
        rounds = [{key: harness.median_seconds(call, 1) for key, call in calls.items()} for _ in range(9)]
        times = pd.DataFrame(rounds).median()
        rows[name, member] = {"bare ms": 1e3 * times.bare, **(times / times.bare).iloc[1:]}
    harness.show("1024 × 1024: value and gradient, over an rfft2 and an irfft2", pd.DataFrame(rows).T)


def trees():
    if path := harness.data_file("bci_tachve.csv"):
        trees_example.main(path)


def surface():
    quiet, rows = {"num_chains": 2, "progress_bar": False}, []
    runs = [(143, False, 0), *itertools.product([21], (False, True), range(5))]
    for size, stationary, seed in runs:
        x, y, truth = surface_example.simulate(size, seed)
        fit = AdditiveGP(stationary=stationary).fit(x, y, seed=seed, **quiet)
        row = *accuracy(fit, x[:: size // 20], truth[:: size // 20]), fit.summary().r_hat.max(), fit.seconds
        rows.append((len(x), "stationary" if stationary else "two-level", *row))
    table = pd.DataFrame(rows, columns=["points", "model", "MAE", "coverage", "R-hat", "seconds"])
    harness.show(
        "The additive surface; the subset's figures are means of five seeds",
        table.groupby(["points", "model"]).mean(),
    )


if __name__ == "__main__":
    harness.main([agreement, overhead, trees, surface], optional=[scaling])
