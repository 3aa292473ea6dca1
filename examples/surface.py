"""The 143 × 143 surface of Monterrubio-Gómez et al.: their steps signal along each of two inputs.

Run: python examples/surface.py [folder for the plot]
"""

import sys
from pathlib import Path

import numpy as np

from pyrogp.models import AdditiveGP


def simulate(size, seed):
    """Inputs, noisy observations and the true surface."""
    t = np.linspace(0, 10, size)
    effect = np.exp(4 - 25 / np.clip(t * (5 - t), 1e-9, None)) + ((t >= 7) & (t <= 8)) - ((t > 8) & (t <= 9))
    x = np.stack(np.meshgrid(t, t, indexing="ij"), -1).reshape(-1, 2)
    truth = np.add.outer(effect, effect).ravel()
    return x, truth + 0.06**0.5 * np.random.default_rng(seed).standard_normal(len(x)), truth


def main(folder="out"):
    x, y, truth = simulate(143, 0)
    fit = AdditiveGP().fit(x, y, seed=0, num_chains=2)
    print(
        fit,
        f"Mean absolute error: {np.abs(fit.predict(x, num_draws=50).mean.numpy() - truth).mean():.4f}",
        sep="\n",
    )
    Path(folder).mkdir(exist_ok=True)
    fit.plot().savefig(Path(folder, "surface.png"))
    return fit


if __name__ == "__main__":
    main(*sys.argv[1:])
