"""Scotland's lip cancer by NumPyro, a chain a core, in the form of Morris's Stan case study.

The ICAR part sums to zero exactly, through ``ZeroSumNormal``'s transform, which mixes far better than a
soft constraint.
"""

import sys
import time

import numpy as np
import numpyro

numpyro.set_host_device_count(2)
numpyro.enable_x64()

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpyro.distributions as dist  # noqa: E402

data = dict(np.load(sys.argv[1]))
size = len(data["cases"])
first, second = data["edges"].T


def model():
    intercept = numpyro.sample("intercept", dist.Normal(0.0, 5.0))
    slope = numpyro.sample("slope", dist.Normal(0.0, 5.0))
    scale = numpyro.sample("scale", dist.HalfNormal(5.0))
    mixing = numpyro.sample("mixing", dist.Beta(0.5, 0.5))
    spatial = numpyro.sample("spatial", dist.ImproperUniform(dist.constraints.zero_sum(1), (), (size,)))
    numpyro.factor("icar", -0.5 * jnp.sum((spatial[first] - spatial[second]) ** 2))
    own = numpyro.sample("own", dist.Normal().expand([size]))
    effect = scale * (jnp.sqrt(mixing / data["scaling"]) * spatial + jnp.sqrt(1 - mixing) * own)
    rate = data["expected"] * jnp.exp(intercept + slope * data["covariate"] + effect)
    numpyro.sample("cases", dist.Poisson(rate), obs=data["cases"])


began = time.perf_counter()
mcmc = numpyro.infer.MCMC(
    numpyro.infer.NUTS(model),
    num_warmup=500,
    num_samples=int(data["draws"]),
    num_chains=2,
    progress_bar=False,
)
mcmc.run(jax.random.key(int(data["seed"])))
samples = {name: np.asarray(value) for name, value in mcmc.get_samples(group_by_chain=True).items()}
np.savez(sys.argv[2], seconds=time.perf_counter() - began, **samples)
