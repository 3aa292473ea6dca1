"""Whether Laplace's method is right or says that it is not, on every model of the corpus.

Each model is fitted once by NUTS, whose moments are kept in the folder ``$PYROGP_REFERENCES``. Names on the
command line select models, or the sets "ordinary", "hard" and "surveys". With "references" among them, only
NUTS runs.
"""

import math
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from pyro import poutine
from torch.distributions import biject_to

import pyrogp
from benchmarks import corpus, harness
from pyrogp.distributions import GaussianField
from pyrogp.results.diagnostics import diagnose

SETS = {"ordinary": corpus.ORDINARY, "hard": corpus.HARD, "surveys": corpus.SURVEYS}
NUTS = {"num_chains": 2, "warmup_steps": 300, "target_accept_prob": 0.9, "parallel": False}
QUIET = {"seed": 0, "progress_bar": False}
FIRST_DRAWS = 500
MOST_DRAWS = 8000
WANTED_ESS = 500
# A reference is trusted within these.
LEAST_ESS = 150
LARGEST_R_HAT = 1.03
MOST_DIVERGING = 0.02
# A fit's worst error, in posterior sds.
RIGHT = 0.2
WRONG = 0.5


class Reference(NamedTuple):
    """NUTS's answer, with an entry for each latent value. ``checksum`` is of the data that it saw."""

    site: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    ess: np.ndarray
    r_hat: float
    diverging: float
    checksum: float

    @property
    def is_trusted(self):
        return (
            self.ess.min() >= LEAST_ESS and self.r_hat <= LARGEST_R_HAT and self.diverging <= MOST_DIVERGING
        )


def checksum(y):
    return float(y.double() @ torch.linspace(1, 2, len(y)))


def latent_draws(model, y, fit):
    """Each latent value's site, and all the draws: (chains, draws, values), unconstrained but for fields."""
    trace = poutine.trace(model).get_trace(y)
    names = []
    columns = []
    for name in sorted(trace.stochastic_nodes):
        prior = trace.nodes[name]["fn"]
        draws = fit.samples[name].double()
        if not isinstance(prior, GaussianField):
            draws = biject_to(prior.support).inv(draws)
        columns.append(draws.reshape(*draws.shape[:2], -1))
        names += [name] * columns[-1].shape[-1]
    return np.array(names), torch.cat(columns, -1)


def run_nuts(model, y):
    """A first run tells how many draws are needed, and is then extended to that many."""
    with tempfile.TemporaryDirectory() as folder:
        options = NUTS | QUIET | {"checkpoint": Path(folder, "run")}
        fit = pyrogp.sample(model, y, num_samples=FIRST_DRAWS, **options)
        _, ess = diagnose(latent_draws(model, y, fit)[1])
        needed = min(math.ceil(FIRST_DRAWS * WANTED_ESS / ess.nan_to_num(1.0).min()), MOST_DRAWS)
        if needed > FIRST_DRAWS:
            fit = pyrogp.sample(model, y, num_samples=needed, **options)
    site, draws = latent_draws(model, y, fit)
    r_hat, ess = diagnose(draws)
    moments = (draws.mean((0, 1)).numpy(), draws.std((0, 1)).numpy())
    diverging = float(fit.stats["diverging"].double().mean())
    return Reference(site, *moments, ess.numpy(), float(r_hat.max()), diverging, checksum(y))


def reference_for(name, model, y):
    path = Path(os.environ.get("PYROGP_REFERENCES", "out/references"), f"{name}.npz")
    if path.exists():
        kept = Reference(**{field: value[()] for field, value in np.load(path).items()})
        if math.isclose(kept.checksum, checksum(y), rel_tol=1e-6):
            return kept
    began = time.process_time()
    reference = run_nuts(model, y)
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, **reference._asdict())
    print(
        f"NUTS on {name}: {time.process_time() - began:.0f} s, least ESS {reference.ess.min():.0f}, "
        f"R-hat {reference.r_hat:.3f}, {reference.diverging:.1%} diverging"
        f"{'' if reference.is_trusted else ', not trusted'}",
        flush=True,
    )
    return reference


def errors(reference, draws):
    """Each value's error of the mean in sds, and its ratio of sds.

    The largest of n Monte Carlo errors is about √(2 log n) standard errors. That much is forgiven in a site
    of n values, and so nothing in a scalar.
    """
    _, member, sizes = np.unique(reference.site, return_inverse=True, return_counts=True)
    forgiven = np.sqrt(2 * np.log(sizes[member]) / reference.ess)
    of_mean = np.abs(draws.mean(0) - reference.mean) / reference.sd
    log_ratio = np.log(draws.std(0) / reference.sd)
    log_ratio -= log_ratio.clip(-forgiven, forgiven)
    return (of_mean - forgiven).clip(min=0), np.exp(log_ratio)


def judge(name):
    """A row of the table. A model that the method refuses counts as flagged, and has no errors."""
    model, y = corpus.simulate(name)
    reference = reference_for(name, model, y)
    row = {"least ESS": round(reference.ess.min()), "R-hat": reference.r_hat, "trusted": reference.is_trusted}
    began = time.perf_counter()
    try:
        fit = pyrogp.fit(model, y, method="laplace", **QUIET)
    except ValueError as refusal:
        print(f"{name} was refused: {refusal}", flush=True)
        return row | {"error": math.nan, "flagged": True}
    seconds = time.perf_counter() - began
    of_mean, ratio = errors(reference, latent_draws(model, y, fit)[1].flatten(0, 1).numpy())
    worst_sd = np.abs(np.log(ratio)).argmax()
    return row | {
        "seconds": seconds,
        "error": of_mean.max(),
        "site": reference.site[of_mean.argmax()],
        "ratio of sds": ratio[worst_sd],
        "its site": reference.site[worst_sd],
        "check": fit.stats["latent_error"].item(),
        "flagged": bool(fit.problems),
    }


def summarize(table):
    trusted = table[table["trusted"]]
    wrong = trusted[trusted["error"] > WRONG]
    right = trusted[trusted["error"] <= RIGHT]
    print(f"\nOf {len(table)} models, {len(trusted)} have a trusted reference.")
    print(f"Refused: {trusted['error'].isna().sum()}.")
    print(f"Over {WRONG} sd off: {len(wrong)}, of which {wrong['flagged'].sum()} are flagged.")
    print(f"Within {RIGHT} sd: {len(right)}, of which {right['flagged'].sum()} are flagged.")


def main(words):
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", pyrogp.ConvergenceWarning)
    names = [name for word in words if word != "references" for name in SETS.get(word, [word])]
    if unknown := set(names) - set(corpus.CASES):
        sys.exit(f"Unknown models {sorted(unknown)}; choose from {', '.join([*SETS, *corpus.CASES])}.")
    names = names or list(corpus.CASES)
    if "references" in words:
        for name in names:
            reference_for(name, *corpus.simulate(name))
        return
    table = pd.DataFrame([judge(name) for name in names], names)
    harness.show("Laplace's method against NUTS: the worst latent value of each model", table)
    summarize(table)


if __name__ == "__main__":
    main(sys.argv[1:])
