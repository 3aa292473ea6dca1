"""The model of examples/trees.py in NumPyro: whitened, with gptools' cheaper unaliased spectrum."""

import sys

import numpy as np
import numpyro

numpyro.set_host_device_count(2)
numpyro.enable_x64()

import jax.numpy as jnp  # noqa: E402
import numpyro.distributions as dist  # noqa: E402

data = dict(np.load(sys.argv[1]))
shape = int(data["rows"]), int(data["columns"])
square = (2 * np.pi) ** 2 * np.add.outer(np.fft.fftfreq(shape[0]) ** 2, np.fft.fftfreq(shape[1]) ** 2)
# The Hartley transform at the seen cells, read from a real FFT: a mirrored cell takes the conjugate.
mirrored = data["column"] > shape[1] // 2
row, column = (
    np.where(mirrored, -data[name] % n, data[name]) for name, n in zip(("row", "column"), shape, strict=True)
)


def model():
    heavy = dist.StudentT(2.0)
    loc = numpyro.sample("loc", heavy)
    scale, dispersion = (
        numpyro.sample(name, dist.FoldedDistribution(heavy)) for name in ("scale", "dispersion")
    )
    length = jnp.exp(numpyro.sample("log_length_scale", dist.Uniform(np.log(2), np.log(28))))
    root = scale * length * np.sqrt(2 * np.pi) * (1 + length**2 * square / 3) ** -1.25
    half = jnp.fft.rfft2(root * numpyro.sample("z", dist.Normal().expand(shape)), norm="ortho")[row, column]
    f = loc + half.real - np.where(mirrored, -1, 1) * half.imag
    numpyro.sample(
        "y", dist.NegativeBinomialLogits(1 / dispersion, f + jnp.log(dispersion)), obs=data["counts"]
    )
