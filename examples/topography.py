"""Sea floor and mountains, which are smooth and rough in turn. A fifth of the cells are held out.

Run: python examples/topography.py [folder for the plot]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.cbook import get_sample_data

from pyrogp.models import SpatialGP


def load():
    """Longitude and latitude, elevation in metres, and a mask of the held-out cells."""
    data = get_sample_data("topobathy.npz")
    x = np.stack(np.meshgrid(data["longitude"], data["latitude"]), -1).reshape(-1, 2)
    return x, data["topo"].ravel(), np.random.default_rng(0).permutation(len(x)) < len(x) // 5


def main(folder="out"):
    x, y, held_out = load()
    scores = {}
    for name, vary in [("stationary", ()), ("varying", ("range", "scale", "noise"))]:
        model = SpatialGP(nu=1.5, vary=vary, anisotropic=True, sphere=True)
        fit = model.fit(x[~held_out], y[~held_out], method="map", seed=0)
        scores[name] = {**fit.predict(x[held_out], noise=True).score(y[held_out]), "seconds": fit.seconds}
    print(
        fit.summary().filter(like="variation", axis=0)[["mean", "supported"]],
        pd.DataFrame(scores).T,
        sep="\n",
    )
    Path(folder).mkdir(exist_ok=True)
    fit.plot().savefig(Path(folder, "topography.png"))
    return scores


if __name__ == "__main__":
    main(*sys.argv[1:])
