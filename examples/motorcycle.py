"""Head acceleration in a simulated crash (Silverman, 1985), as a plain Pyro model.

Both the signal's length scale and the noise vary in time. The data are ``mcycle`` of R's MASS package, as
a CSV file with the columns ``times`` and ``accel``.

Run: python examples/motorcycle.py mcycle.csv [folder for the plot]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyrogp
from pyrogp.distributions import NonstationaryGMRF, OrnsteinUhlenbeck
from pyrogp.reparam import WhitenReparam


def observations(grid, times, log_length_scale, log_noise):
    signal = NonstationaryGMRF(grid, log_length_scale, scale=50.0)
    return signal.marginal(grid.interpolate(log_noise, times).exp(), at=times)


@pyro.poutine.reparam(config={"log_length_scale": WhitenReparam(), "log_noise": WhitenReparam()})
def model(grid, times, accel):
    drift = pyro.sample("drift", dist.LogNormal(3.0, 0.5))
    log_length_scale = pyro.sample("log_length_scale", OrnsteinUhlenbeck(grid, drift, loc=2.5))
    log_noise = pyro.sample("log_noise", NonstationaryGMRF(grid, 2.7, scale=1.5, loc=2.3))
    pyro.sample("accel", observations(grid, times, log_length_scale, log_noise), obs=accel)


def main(path, folder="out"):
    torch.set_default_dtype(torch.float64)
    table = pd.read_csv(path)
    times, accel = torch.tensor(table.times.to_numpy()), torch.tensor(table.accel.to_numpy())
    grid = pyrogp.Grid.covering(times, 240, pad=20.0)
    fit = pyrogp.sample(model, grid, times, accel, seed=0, full_mass=True, target_accept_prob=0.9)
    print(fit)

    log_length_scale, log_noise = (
        fit.samples[name].flatten(0, 1) for name in ("log_length_scale", "log_noise")
    )
    signal = observations(grid, times, log_length_scale, log_noise).posterior(accel).sample()
    panels = {
        "acceleration (g)": signal,
        "length scale (ms)": log_length_scale.exp(),
        "noise (g)": log_noise.exp(),
    }
    figure, axes = plt.subplots(3, sharex=True, figsize=(8, 7), layout="constrained")
    shown = torch.linspace(times.min(), times.max(), 200)
    for ax, (label, draws) in zip(axes, panels.items(), strict=True):
        low, middle, high = grid.interpolate(draws, shown).quantile(torch.tensor([0.025, 0.5, 0.975]), dim=0)
        ax.fill_between(shown, low, high, alpha=0.25)
        ax.plot(shown, middle)
        ax.set_ylabel(label)
    axes[0].plot(times, accel, "k.", markersize=3)
    axes[-1].set_xlabel("time (ms)")
    Path(folder).mkdir(exist_ok=True)
    figure.savefig(Path(folder, "motorcycle.png"))
    return fit


if __name__ == "__main__":
    main(*sys.argv[1:])
