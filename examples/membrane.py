"""A neuron's membrane potential: flat, then smooth, then spiking. A fifth of the samples are held out.

Run: python examples/membrane.py [folder for the plot]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.cbook import get_sample_data

from pyrogp.models import TwoLevelGP


def main(folder="out"):
    x = np.arange(800, 1800)
    y = np.fromfile(get_sample_data("membrane.dat", asfileobj=False), np.float32)[x]
    held_out = np.random.default_rng(0).permutation(len(x)) < len(x) // 5

    rows = []
    for name, model in [("stationary", TwoLevelGP(stationary=True)), ("two-level", TwoLevelGP())]:
        fit = model.fit(x[~held_out], y[~held_out], seed=0)
        summary, prediction = fit.summary(), fit.predict(x[held_out], noise=True)
        error = prediction.mean.numpy() - y[held_out]
        low, high = (bound.numpy() for bound in prediction.interval(0.95))
        coverage = np.mean((low <= y[held_out]) & (y[held_out] <= high))
        rows.append(
            f"{name:<11}{fit.seconds:8.0f}{summary.r_hat.max():8.3f}{summary.ess.min():11.0f}"
            f"{np.abs(error).mean():9.4f}{np.sqrt(np.mean(error**2)):9.4f}{coverage:10.3f}"
            f"{prediction.log_prob(y[held_out]).mean():13.2f}"
        )
    print(f"\n{'':<11} seconds   R-hat  least ESS      MAE     RMSE  coverage  log density", *rows, sep="\n")

    figure = fit.plot()
    figure.axes[0].plot(x[held_out], y[held_out], ".", color="C3", markersize=2.5, label="held out")
    figure.axes[0].legend()
    figure.axes[0].set_ylabel("membrane potential")
    figure.axes[1].set(xlabel="sample", ylabel="length scale (samples)")
    Path(folder).mkdir(exist_ok=True)
    figure.savefig(Path(folder, "membrane.png"))
    print(f"Wrote {Path(folder, 'membrane.png')}")


if __name__ == "__main__":
    main(*sys.argv[1:])
