"""The three test signals of Monterrubio-Gómez et al., fitted with and without a varying length scale.

Run: python examples/signals.py [folder for the plots]
"""

import sys
from pathlib import Path

import numpy as np

from pyrogp.models import TwoLevelGP


def steps():
    x = np.linspace(0, 10, 81)
    inside = np.clip(x * (5 - x), 1e-9, None)
    return x, np.exp(4 - 25 / inside) + ((x >= 7) & (x <= 8)) - ((x > 8) & (x <= 9)), 0.1


def damped_sine():
    x = np.linspace(0, 8, 350)
    return x, np.exp(-x) * np.cos(2 * np.pi * x), 0.2


def bumps():
    """Donoho and Johnstone's Bumps, standardised."""
    x = np.linspace(0, 1, 512)
    centre = np.array([10, 13, 15, 23, 25, 40, 44, 65, 76, 78, 81]) / 100
    height = np.array([40, 50, 30, 40, 50, 42, 21, 43, 31, 51, 42]) / 10
    width = np.array([5, 5, 6, 10, 10, 30, 10, 10, 5, 8, 5]) / 1000
    truth = (height * (1 + np.abs(x[:, None] - centre) / width) ** -4).sum(1)
    return x, (truth - truth.mean()) / truth.std(), 0.2


SIGNALS = {"steps": steps, "damped sine": damped_sine, "bumps": bumps}


def simulate(name, seed):
    """Inputs, noisy observations and the true signal."""
    x, truth, noise_scale = SIGNALS[name]()
    return x, truth + noise_scale * np.random.default_rng(seed).standard_normal(len(x)), truth


def accuracy(fit, x, truth):
    """The mean absolute error, and the share of the truth inside the 95% band."""
    prediction = fit.predict(x)
    low, high = (bound.numpy() for bound in prediction.interval(0.95))
    return np.abs(prediction.mean.numpy() - truth).mean(), ((low <= truth) & (truth <= high)).mean()


def main(folder="out"):
    Path(folder).mkdir(exist_ok=True)
    for name in SIGNALS:
        x, y, truth = simulate(name, seed=0)
        for label, model in [("stationary", TwoLevelGP(stationary=True)), ("two-level", TwoLevelGP())]:
            fit = model.fit(x, y, seed=0)
            print(
                "{}, {}: mean absolute error {:.3f}, coverage {:.3f}".format(
                    name, label, *accuracy(fit, x, truth)
                )
            )
        figure = fit.plot()
        figure.axes[0].plot(x, truth, "k--", linewidth=0.8)
        figure.savefig(Path(folder, name.replace(" ", "_") + ".png"))


if __name__ == "__main__":
    main(*sys.argv[1:])
