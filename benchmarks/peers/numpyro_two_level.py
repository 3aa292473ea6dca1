"""The two-level marginal model in NumPyro, for observations on grid points.

It has the same priors, whitening and O(n) recursion as ours, fused into one ``scan`` that XLA compiles.
Chains run in parallel, without the progress bar that would slow them.
"""

import os
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

# Compile each scan as one loop, which makes the gradient twenty times as fast as XLA's default.
os.environ["XLA_FLAGS"] = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"
numpyro.enable_x64()
numpyro.set_host_device_count(2)


def log_likelihood(log_length_scale, scale, noise_scale, data):
    root = jnp.exp(0.5 * (log_length_scale - jnp.log(jnp.sqrt(3.0) * data["spacing"])))
    side, centre = root**3 / (2 * scale), 1 / (2 * scale * root)
    centre = centre.at[0].add(side[0]).at[-1].add(side[-1])
    left, right, weight = side.at[0].set(0.0), side.at[-1].set(0.0), data["present"] / noise_scale**2

    def step(state, row):
        (p, u, a, q, h, share), (left, centre, right, w, y) = state, row
        q, h = q + w, h + w * y
        pivot, excess = p + left**2, centre + left * share
        keep, c, z = p / pivot, centre - left * u, -left * a
        t = right + c
        after = q + keep * t**2
        link = keep * right / after
        state = after, -(q + keep * t * c) / after, -(h + keep * t * z) / after, q * link * right
        # The last term is the squares that this step explains: a form that is safe at this noise level.
        term = jnp.log((excess + right) ** 2 / pivot) + (p * a) ** 2 / pivot
        return (*state, (t * h - q * z) * link, excess / (excess + right)), term

    start = tuple(jnp.array([1.0, 0, 0, 0, 0, 1]))
    (p, _, a, *_), terms = jax.lax.scan(step, start, (left, centre, right, weight, data["y"]))
    squares = jnp.sum(weight * data["y"] ** 2) - p * a**2
    count = data["present"].sum()
    return 0.5 * (terms.sum() - jnp.log(p) - squares) - count * jnp.log(noise_scale * jnp.sqrt(2 * jnp.pi))


def model(data):
    hyper_length_scale = numpyro.sample("hyper_length_scale", dist.LogNormal(*data["hyper_length_scale"]))
    hyper_loc = numpyro.sample("hyper_loc", dist.Normal(*data["hyper_loc"]))
    scale = numpyro.sample("scale", dist.LogNormal(*data["scale"]))
    noise_scale = numpyro.sample("noise_scale", dist.LogNormal(*data["noise_scale"]))
    noise = numpyro.sample("whitened", dist.Normal().expand(data["y"].shape).to_event(1))
    beta = jnp.exp(-data["spacing"] / hyper_length_scale)
    shocks = (jnp.sqrt(1 - beta**2) * noise).at[0].set(noise[0])
    _, path = jax.lax.scan(lambda u, shock: (beta * u + shock,) * 2, 0.0, shocks)
    u = numpyro.deterministic("log_length_scale", hyper_loc + data["hyper_scale"] * path)
    numpyro.factor("y", log_likelihood(u, scale, noise_scale, data))


def main(source, target):
    data = dict(np.load(source))
    began = time.perf_counter()
    kernel = numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_median)
    warmup, draws = int(data["warmup_steps"]), int(data["num_samples"])
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=warmup, num_samples=draws, num_chains=2, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(int(data["seed"])), data, extra_fields=["num_steps"])
    samples = {name: np.asarray(value) for name, value in mcmc.get_samples(group_by_chain=True).items()}
    seconds = time.perf_counter() - began
    last = [jnp.asarray(samples[name][0, -1]) for name in ("log_length_scale", "scale", "noise_scale")]
    check = log_likelihood(*last, data)
    np.savez(
        target, seconds=seconds, steps=mcmc.get_extra_fields()["num_steps"].mean(), check=check, **samples
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
