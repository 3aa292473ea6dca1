"""The tree counts by NumPyro's NUTS, a chain a core."""

import sys
import time

from trees_model import data, model  # It sets the number of devices, so it comes before JAX.

# isort: split
import jax
import numpy as np
import numpyro

began = time.perf_counter()
mcmc = numpyro.infer.MCMC(
    numpyro.infer.NUTS(model), num_warmup=300, num_samples=700, num_chains=2, progress_bar=False
)
mcmc.run(jax.random.key(int(data["seed"])), extra_fields=["num_steps"])
samples = {
    name: np.asarray(value) for name, value in mcmc.get_samples(group_by_chain=True).items() if name != "z"
}
seconds, extra = time.perf_counter() - began, mcmc.get_extra_fields()
np.savez(
    sys.argv[2],
    seconds=seconds,
    gradients=extra["num_steps"].sum() / 0.7,
    divergences=extra["diverging"].sum(),
    **samples,
)
