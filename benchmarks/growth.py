"""Each model at its example's size and at ten times that, under a memory cap; and the cost of importing."""

import functools
import math
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd

from benchmarks import harness
from examples import surface
from pyrogp import ConvergenceWarning
from pyrogp.models import AdditiveGP, LatentGP, SparseGP, SpatialGP, TwoLevelGP

CAP = 6 * 2**30
NUTS = {"num_chains": 1, "warmup_steps": 10, "num_samples": 10, "max_tree_depth": 3, "reparam": "whiten"}


def line(size):
    x = np.linspace(0, 1, size)
    return x[:, None], np.sin(9 * x) + (x > 0.5) + 0.1 * np.random.default_rng(0).standard_normal(size)


def plane(size):
    x = (rng := np.random.default_rng(0)).random((size, 2))
    return x, np.sin(9 * x[:, 0]) * x[:, 1] + 0.1 * rng.standard_normal(size)


def labels(size):
    x, y = plane(size)
    return x, y > 0


def lattice(size):
    return surface.simulate(math.isqrt(size), 0)[:2]


#: The model, its data, the rows of its example, and a short fit.
CASES = {
    "TwoLevelGP": (TwoLevelGP(), line, 1000, NUTS),
    "SpatialGP": (SpatialGP(vary=("range", "noise")), plane, 58_097, NUTS),
    "AdditiveGP": (AdditiveGP(), lattice, 20_449, NUTS),
    "LatentGP": (LatentGP(), labels, 200, NUTS),
    "SparseGP": (
        SparseGP(num_inducing=256),
        plane,
        138_632,
        {"method": "svi", "max_steps": 100, "num_samples": 10},
    ),
}


def measure(name, factor):
    """Memory is the peak beyond that of a tiny fit, which has loaded every library."""
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    warnings.simplefilter("ignore", ConvergenceWarning)
    model, simulate, size, options = CASES[name]
    run = functools.partial(model.fit, seed=0, progress_bar=False, **options)
    x, y = simulate(100)
    run(x, y).predict(x)
    (x, y), before, began = simulate(size * factor), harness.peak_gigabytes(), time.perf_counter()
    fit = run(x, y)
    assert fit.predict(x[:1000], num_draws=10).mean.isfinite().all()
    row = {"rows": len(y), "seconds": time.perf_counter() - began, "GB": harness.peak_gigabytes() - before}
    steps = fit.stats["n_steps"].sum().item() if "n_steps" in fit.stats else None
    return row | {"gradients kept": steps}


def models():
    rows = {}
    for name in CASES:
        for factor in (1, 10):
            rows[name, factor] = harness.in_fresh_process(measure, name, factor)
            print(name, rows[name, factor], flush=True)
    harness.show(
        f"Set-up, a short fit and 1,000 predictions, under a cap of {CAP >> 30} GB", pd.DataFrame(rows).T
    )


def importing():
    script = "import time, pyro; t = time.perf_counter(); import pyrogp; print(time.perf_counter() - t)"
    times = [float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(5)]
    harness.show("Importing pyrogp after Pyro", {"seconds": {"median of 5": np.median(times)}})


if __name__ == "__main__":
    harness.main([models, importing])
