"""Emulating a made-up lift curve with a ridge at Mach 1, from an uneven 34 × 33 grid that lacks a quarter of
its runs.

Run: python examples/emulator.py [map | nuts] [folder for the plot]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from pyrogp.models import AdditiveGP


def simulate():
    """The grid, which is densest near Mach 1; the lift, with the simulator's jitter; and the runs that are
    lacking.
    """
    rng = np.random.default_rng(0)
    mach = 1 + np.sinh(np.linspace(np.arcsinh(-1.0), np.arcsinh(6.25), 34)) * 0.8
    table = pd.MultiIndex.from_product([mach, np.linspace(-5, 30, 33)], names=["mach", "angle"]).to_frame(
        False
    )
    ridge = np.exp(-np.abs(table.mach - 1) / np.where(table.mach < 1, 0.12, 0.6))
    lift = np.sin(np.radians(2 * table.angle)) * (0.7 + ridge) + 0.2 * ridge
    return table, lift + 0.01 * rng.standard_normal(len(table)), rng.permutation(len(table)) < len(table) // 4


def main(method="map", folder="out"):
    table, lift, lacking = simulate()
    scores, options = {}, {"num_chains": 2} if method == "nuts" else {}
    for name, interactions in [("main effects", []), ("with interaction", [("mach", "angle")])]:
        fit = AdditiveGP(interactions).fit(table[~lacking], lift[~lacking], method, seed=0, **options)
        scores[name] = {
            **fit.predict(table[lacking], noise=True).score(lift[lacking]),
            "seconds": fit.seconds,
        }
    print(pd.DataFrame(scores).T.to_string())
    Path(folder).mkdir(exist_ok=True)
    fit.plot().savefig(Path(folder, "emulator.png"))
    return scores


if __name__ == "__main__":
    main(*sys.argv[1:])
