"""The tree counts by nutpie, a chain a core, on NumPyro's compiled density."""

import sys
import time

from trees_model import data, model  # It sets the number of devices, so it comes before JAX.

# isort: split
import jax
import numpy as np
import nutpie
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import initialize_model
from nutpie.compiled_pyfunc import from_pyfunc

#: Each scalar site, and the map from its unconstrained value.
SITES = {
    "loc": lambda value: value,
    "scale": np.exp,
    "dispersion": np.exp,
    "log_length_scale": lambda value: np.log(2) + np.log(14) / (1 + np.exp(-value)),
}

began = time.perf_counter()
initialized = initialize_model(jax.random.key(int(data["seed"])), model)
start, unravel = ravel_pytree(initialized.param_info.z)
compiled = jax.jit(jax.value_and_grad(lambda flat: -initialized.potential_fn(unravel(flat))))
places = unravel(np.arange(len(start), dtype=float))


def log_density(flat):
    value, gradient = compiled(flat)
    return float(value), np.asarray(gradient)


def expand(flat):
    return {name: np.asarray(constrain(flat[int(places[name])])) for name, constrain in SITES.items()}


target = from_pyfunc(
    len(start), lambda: log_density, lambda *seeds: expand, [np.dtype(float)] * 4, [()] * 4, list(SITES)
)
trace = nutpie.sample(
    target, tune=300, draws=700, chains=2, cores=2, seed=int(data["seed"]), progress_bar=False
)
np.savez(
    sys.argv[2],
    seconds=time.perf_counter() - began,
    gradients=trace.sample_stats["n_steps"].values.sum() / 0.7,
    divergences=trace.sample_stats["diverging"].values.sum(),
    **{name: trace.posterior[name].values for name in SITES},
)
