"""The simulation of Monterrubio-Gómez and Wade: 1,000 noisy values of a two-level process, by pseudo-marginal
MCMC.

Run: python examples/sparse_two_level.py [folder for the plot]
"""

import math
import sys
from pathlib import Path

import torch

from pyrogp.distributions import DenseGP
from pyrogp.kernels import RBF, Nonstationary
from pyrogp.models import SparseGP


def simulate():
    """Inputs and noisy values, and 300 new inputs with the true function there."""
    noise = torch.randn(3, 1300, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x = torch.cat([torch.linspace(0, 1, 1000), torch.linspace(0.001, 0.999, 300)]).double()
    log_length_scale = DenseGP(x, RBF(0.1, 0.5), loc=math.log(0.06)).color(noise[0])
    f = DenseGP(x, Nonstationary(RBF(), log_length_scale)).color(noise[1])
    return x[:1000], (f + 0.02**0.5 * noise[2])[:1000], x[1000:], f[1000:]


def main(folder="out"):
    x, y, x_new, truth = simulate()
    fit = SparseGP(num_inducing=45, nonstationary=True).fit(
        x, y, "pseudo-marginal", 0, num_chains=2, warmup_steps=150, num_samples=100
    )
    score = fit.predict(x_new, num_draws=100).score(truth)
    print(fit, score[["mae", "coverage"]].to_string(), sep="\n")
    figure = fit.plot()
    figure.axes[0].plot(x_new, truth, "k--", linewidth=0.7)
    Path(folder).mkdir(exist_ok=True)
    figure.savefig(Path(folder, "sparse_two_level.png"))
    return score


if __name__ == "__main__":
    main(*sys.argv[1:])
