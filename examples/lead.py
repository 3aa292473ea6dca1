"""Lead in the soil of the United States (Hengl 2009), as in Coube-Sisqueille, Banerjee and Liquet.

Run: python examples/lead.py us_lead.csv.gz [folder for the plot]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from pyrogp.models import SpatialGP

TERRAIN = ["gcarb", "globedem", "twi"]


def covariates(rows, vary):
    everything = rows.drop(columns=["site", "lon", "lat", "log_lead"])
    roles = {"range": rows[TERRAIN], "scale": rows[TERRAIN], "noise": everything}
    return {"covariates": everything} | {f"{name}_covariates": roles[name] for name in vary}


def compare(path):
    """Scores on a seventh of the sites, and the last fit."""
    table = pd.read_csv(path)
    sites = table.site.unique()
    held_out = table.site.isin(np.random.default_rng(0).choice(sites, len(sites) // 7, replace=False))
    train, test, scores = table[~held_out], table[held_out], {}
    for vary in [(), ("range", "noise")]:
        model = SpatialGP(nu=1.5, vary=vary, sphere=True, num_neighbors=10)
        fit = model.fit(
            train[["lon", "lat"]], train.log_lead, method="map", seed=0, **covariates(train, vary)
        )
        score = fit.predict(test[["lon", "lat"]], noise=True, **covariates(test, vary)).score(test.log_lead)
        extra = {"total log density": score.log_density * len(test), "seconds": fit.seconds}
        scores[" and ".join(vary) or "stationary"] = {**score, **extra}
    return pd.DataFrame(scores).T, fit


def main(path, folder="out"):
    scores, fit = compare(path)
    print(fit, scores.to_string(), sep="\n")
    Path(folder).mkdir(exist_ok=True)
    fit.plot().savefig(Path(folder, "lead.png"))


if __name__ == "__main__":
    main(*sys.argv[1:])
