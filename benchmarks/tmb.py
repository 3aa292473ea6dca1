"""Laplace's method beside TMB, on five Poisson models with the same priors.

TMB comes from conda-forge: ``micromamba create -y -p DIR -c conda-forge r-base=4.5 r-tmb``. Then set
``$TMB_RSCRIPT`` to ``DIR/bin/Rscript``. Without TMB, only our side runs.

TMB's time is for taping, the mode and ``sdreport``, without compiling. Ours includes the draws, and is taken
in a fresh process after a small fit of the same model has loaded the compiled loops. TMB reports the
coefficients at their joint mode with the effects, so its intercept lies above the posterior mean.
"""

import functools
import hashlib
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import scipy.sparse
import torch
from torch.distributions import biject_to
from torch.distributions.transforms import SigmoidTransform

import pyrogp
from benchmarks import harness
from pyrogp import Adjacency, Grid
from pyrogp.distributions import OrnsteinUhlenbeck, SparseGMRF

PEER = harness.HERE / "peers" / "tmb"
COEFFICIENTS = {"intercept": 0.5, "slope": 0.3}


def prior(name):
    """A hyperparameter's prior, which is standard normal where TMB searches: on the logit or the log."""
    standard = dist.Normal(torch.zeros((), dtype=torch.float64), 1.0)
    if name == "alpha":
        return dist.TransformedDistribution(standard, SigmoidTransform())
    return dist.LogNormal(standard.loc, standard.scale)


def hyperparameter(name):
    return pyro.sample(name, prior(name))


def effects(name, scale, count):
    return pyro.sample(name, dist.Normal(0.0, scale).expand([count]).to_event(1))


def observe(latent, x, y):
    intercept = pyro.sample("intercept", dist.Normal(x.new_zeros(()), 1.0))
    slope = pyro.sample("slope", dist.Normal(x.new_zeros(()), 1.0))
    pyro.sample("y", dist.Poisson((intercept + slope * x + latent).exp()).to_event(1), obs=y)


def car_model(degrees, links, has_site_effects, x, y=None):
    precision = hyperparameter("scale") ** -2
    alpha = hyperparameter("alpha")
    latent = pyro.sample("u", SparseGMRF([(precision, degrees), (-alpha * precision, links)]))
    if has_site_effects:
        latent = latent + effects("v", hyperparameter("site_scale"), len(x))
    observe(latent, x, y)


def series_model(grid, x, y=None):
    scale = hyperparameter("scale")
    length_scale = hyperparameter("length_scale")
    observe(pyro.sample("u", OrnsteinUhlenbeck(grid, length_scale, scale)), x, y)


def crossed_model(first, second, sizes, x, y=None):
    u = effects("u", hyperparameter("first_scale"), sizes[0])
    v = effects("v", hyperparameter("second_scale"), sizes[1])
    observe(u[first] + v[second], x, y)


class Problem(NamedTuple):
    """A model with its arguments, its true hyperparameters in TMB's order, and TMB's name and data for it."""

    model: Callable[..., None]
    args: tuple
    truth: dict[str, float]
    template: str
    data: dict[str, object]

    @property
    def true_values(self):
        return {name: torch.tensor(value, dtype=torch.float64) for name, value in self.truth.items()}


def simulate(model, structure, num_rows, truth, template, data):
    torch.manual_seed(0)
    x = torch.randn(num_rows, dtype=torch.float64)
    values = {name: x.new_tensor(value) for name, value in (truth | COEFFICIENTS).items()}
    y = pyro.poutine.trace(pyro.condition(model, values)).get_trace(*structure, x).nodes["y"]["value"]
    return Problem(model, (*structure, x, y), truth, template, {"x": x, "y": y, **data})


def car_problem(side, has_site_effects):
    size = side**2
    nodes = np.arange(size).reshape(side, side)
    left = np.concatenate([nodes[:-1].ravel(), nodes[:, :-1].ravel()])
    right = np.concatenate([nodes[1:].ravel(), nodes[:, 1:].ravel()])
    adjacency = Adjacency(np.stack([left, right], 1), size)
    degrees = adjacency.degrees.astype(float)
    structure = (scipy.sparse.diags_array(degrees, format="csr"), adjacency.matrix, has_site_effects)
    truth = {"scale": 1.0, "alpha": 0.95} | ({"site_scale": 0.3} if has_site_effects else {})
    data = {"left": left, "right": right, "degrees": degrees, "sizes": [size, size * has_site_effects]}
    return simulate(car_model, structure, size, truth, "car", data)


def series_problem(size):
    truth = {"scale": 0.7, "length_scale": 20.0}
    grid = Grid(size, spacing=1.0)
    return simulate(series_model, (grid,), size, truth, "series", {"sizes": [size, 0]})


def crossed_problem(sizes, num_rows):
    torch.manual_seed(1)
    first, second = (torch.randint(size, (num_rows,)) for size in sizes)
    truth = {"first_scale": 0.5, "second_scale": 0.3}
    data = {"first": first, "second": second, "sizes": sizes}
    return simulate(crossed_model, (first, second, sizes), num_rows, truth, "crossed", data)


#: Each problem's maker, its arguments, and those of the small one that loads the compiled loops.
PROBLEMS = {
    "car30": (car_problem, (30, True), (26, True)),
    "car100": (car_problem, (100, True), (26, True)),
    "car300": (car_problem, (300, False), (26, False)),
    "series": (series_problem, (50_000,), (700,)),
    "crossed": (crossed_problem, ((2000, 200), 50_000), ((650, 20), 3000)),
}


def make_problem(name, is_small=False):
    maker, full, small = PROBLEMS[name]
    return maker(*(small if is_small else full))


@functools.cache
def find_rscript():
    """An Rscript that has TMB, or None."""
    rscript = shutil.which(os.environ.get("TMB_RSCRIPT", "Rscript"))
    if rscript and subprocess.run([rscript, "-e", "library(TMB)"], capture_output=True).returncode == 0:
        return Path(rscript).absolute()
    print("\nSkipped TMB: set TMB_RSCRIPT to an Rscript that has it.")
    return None


def cached_template(rscript):
    """The template's copy in the user's cache, beside which its compiled library is kept."""
    source = (PEER / "counts.cpp").read_bytes()
    versions = subprocess.check_output([rscript, "-e", "R.version.string; packageVersion('TMB')"])
    digest = hashlib.sha256(source + bytes(rscript) + versions).hexdigest()[:16]
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    copy = cache / "pyrogp-benchmarks" / digest / "counts.cpp"
    if not copy.exists():
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(source)
    return copy


def run_tmb(problem, task, theta):
    """The arrays that ``run.R`` saves."""
    rscript = find_rscript()
    library = cached_template(rscript).with_suffix("")
    # Conda's R finds its compiler on the path.
    environment = os.environ | {"PATH": f"{rscript.parent}{os.pathsep}{os.environ['PATH']}"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").mkdir()
        Path(folder, "out").mkdir()
        for name, values in (problem.data | {"theta": theta}).items():
            np.asarray(values).astype(np.float64).tofile(Path(folder, "in", name))
        command = [rscript, PEER / "run.R", library, folder, problem.template, task]
        done = subprocess.run(command, capture_output=True, env=environment)
        if done.returncode:
            raise RuntimeError(f"TMB failed:\n{done.stderr.decode()[-3000:]}")
        return {path.name: np.fromfile(path) for path in Path(folder, "out").iterdir()}


def unconstrained(name, values):
    return values if name in COEFFICIENTS else biject_to(prior(name).support).inv(values)


def by_laplace(name):
    for is_small in (True, False):
        problem = make_problem(name, is_small)
        began = time.perf_counter()
        fit = pyrogp.fit(problem.model, *problem.args, method="laplace", seed=0, progress_bar=False)
        seconds = time.perf_counter() - began
    draws = [unconstrained(site, fit.samples[site]) for site in problem.truth | COEFFICIENTS]
    return {
        "seconds": seconds,
        "mean": [each.mean().item() for each in draws],
        "sd": [each.std().item() for each in draws],
        "gigabytes": harness.peak_gigabytes(),
        "problems": len(fit.problems),
    }


def compare(names):
    times = []
    estimates = []
    for name in names:
        problem = make_problem(name)
        ours = harness.in_fresh_process(by_laplace, name)
        row = {"model": name, "our s": ours["seconds"]}
        columns = {"our mean": ours["mean"], "our sd": ours["sd"]}
        if find_rscript():
            peer = run_tmb(problem, "fit", np.zeros(len(problem.truth)))
            row["TMB s"] = peer["seconds"].item()
            row["TMB / ours"] = row["TMB s"] / row["our s"]
            row["TMB converged"] = bool(peer["converged"].item())
            columns |= {"TMB mode": peer["mean"], "TMB sd": peer["sd"]}
        times.append(row | {"our peak GB": ours["gigabytes"], "our problems": ours["problems"]})
        for place, (site, value) in enumerate((problem.truth | COEFFICIENTS).items()):
            found = {label: values[place] for label, values in columns.items()}
            truth = unconstrained(site, torch.tensor(value)).item()
            estimates.append({"model": name, "site": site, "truth": truth, **found})
    harness.show("Estimates, with alpha as its logit and scales as their logs", estimates)
    harness.show("Poisson counts by Laplace's method", times)
    if find_rscript():
        print(f"Median of TMB / ours: {np.median([row['TMB / ours'] for row in times]):.3g}")


def speed():
    compare(PROBLEMS)


def only(name):
    """The part that compares one problem."""
    part = functools.partial(compare, [name])
    part.__name__ = name
    return part


def our_evidence(problem):
    values = problem.true_values
    model = pyro.condition(problem.model, values)
    fit = pyrogp.fit(model, *problem.args, method="laplace", refine=False, seed=0, progress_bar=False)
    log_prior = sum(prior(name).log_prob(value).item() for name, value in values.items())
    return float(fit.stats["log_marginal_likelihood"]) - log_prior


def tmb_evidence(problem):
    theta = [unconstrained(name, value).item() for name, value in problem.true_values.items()]
    return run_tmb(problem, "evidence", theta)["evidence"].item()


def evidence():
    """Plain Laplace's log marginal likelihood at the true hyperparameters."""
    rows = []
    for name in PROBLEMS:
        problem = make_problem(name)
        ours = our_evidence(problem)
        row = {"model": name, "ours": f"{ours:.7f}"}
        if find_rscript():
            peer = tmb_evidence(problem)
            row |= {"TMB": f"{peer:.7f}", "difference": ours - peer}
        rows.append(row)
    harness.show("Log marginal likelihood at fixed hyperparameters", rows)


if __name__ == "__main__":
    harness.main([speed, evidence], optional=[only(name) for name in PROBLEMS])
