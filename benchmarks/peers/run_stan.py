"""Runs ``stan/<program>.stan`` with gptools' functions.

The time is Stan's own: no compiling, and no parsing.
"""

import importlib.util
import re
import sys
from pathlib import Path

import numpy as np
import stan

data = {name: value.tolist() for name, value in np.load(sys.argv[1]).items()}
program, wanted = data.pop("program"), data.pop("wanted")
settings = {name: data.pop(name) for name in ("num_chains", "num_warmup", "num_samples") if name in data}
library = Path(importlib.util.find_spec("gptools.stan").origin).parent / "gptools"
functions = "\n".join((library / f"{name}.stan").read_text() for name in ("util", "fft1", "fft2", "graph"))
source = f"functions {{\n{functions}\n}}\n" + (Path(__file__).parent / "stan" / f"{program}.stan").read_text()
model = stan.build(source, data=data, random_seed=data.pop("seed", 0))
if settings:
    fit, chains = model.sample(**settings), settings["num_chains"]
    seconds = [float(re.search(rb"([\d.e+-]+) seconds \(Total\)", output)[1]) for output in fit.stan_outputs]
    result = {
        "seconds": max(seconds),
        "gradients": fit["n_leapfrog__"].sum(),
        "divergences": fit["divergent__"].sum(),
    }
    for name in wanted:  # From (..., draws × chains) to (chains, draws, ...).
        result[name] = np.moveaxis(fit[name].reshape(*fit[name].shape[:-1], -1, chains), (-1, -2), (0, 1))
else:
    fit = model.fixed_param(num_chains=1, num_samples=1)
    result = {name: fit[name][..., 0] for name in wanted}
np.savez(sys.argv[2], **result)
