"""Timing, tables, and running a peer in its own environment."""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from pyrogp import ConvergenceWarning
from pyrogp.results.diagnostics import diagnose, worst

HERE = Path(__file__).parent


def run_peer(script, **inputs):
    """Run ``peers/<script>.py`` on arrays, and return the arrays that it saves."""
    python = os.environ.get("PEER_PYTHON", HERE.parent / ".venv-peers/bin/python")
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(source, **inputs)
        done = subprocess.run([python, HERE / "peers" / f"{script}.py", source, target], capture_output=True)
        if done.returncode:
            raise RuntimeError(f"{script} failed:\n{done.stderr.decode()[-3000:]}")
        return dict(np.load(target))


def data_file(name):
    """A data set from the folder ``$PYROGP_DATA``, or None: their licences keep them out of the project."""
    path = Path(os.environ.get("PYROGP_DATA", "data"), name)
    if not path.exists():
        print(f"\nSkipped: {name} was not found. Set PYROGP_DATA to the folder that holds it.")
    return path if path.exists() else None


def mixing(samples, sites):
    """The least ESS and the greatest R-hat over some sites, by one estimator for us and the peers."""
    r_hats, sizes = zip(*(diagnose(torch.as_tensor(samples[name])) for name in sites), strict=True)
    return min(worst(ess, False) for ess in sizes), max(worst(r_hat, True) for r_hat in r_hats)


def median_seconds(function, repeats=7):
    """The median time of a call, after two that are not counted."""
    times = []
    for _ in range(repeats + 2):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return float(np.median(times[2:]))


def peak_gigabytes():
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def in_fresh_process(function, *args):
    """Call a function where nothing else has used memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *args).result()


def show(title, table):
    print(f"\n{title}\n{pd.DataFrame(table).to_string(float_format='{:.4g}'.format)}", flush=True)


def main(parts, optional=()):
    """Run the parts named on the command line; by default, all but the optional ones."""
    warnings.simplefilter("ignore", ConvergenceWarning)  # The tables report R-hat and ESS.
    known = {part.__name__: part for part in (*parts, *optional)}
    for name in sys.argv[1:] or [part.__name__ for part in parts]:
        if name not in known:
            sys.exit(f"Unknown part {name!r}; choose from {', '.join(known)}.")
        known[name]()
