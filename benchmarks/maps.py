"""Whether nonstationarity pays on real maps: held-out CRPS beside GPBoost's stationary exponential model."""

import numpy as np
import pandas as pd
import torch
from matplotlib.cbook import get_sample_data

from benchmarks import harness
from pyrogp import Prediction
from pyrogp.models import SpatialGP

FITTED = 4000
HELD_OUT = 2000
EVERYTHING = {"vary": ("range", "scale", "noise")}
MODELS = {
    "stationary": {},
    "all vary": EVERYTHING,
    "and nu='auto'": EVERYTHING | {"nu": "auto"},
    "and an ellipse": EVERYTHING | {"nu": "auto", "anisotropic": True},
}


def from_file(name, inputs, response):
    if path := harness.data_file(name):
        table = pd.read_csv(path).dropna(subset=response)
        return table[inputs].to_numpy(), table[response].to_numpy()


def from_image(name, key):
    image = get_sample_data(name)[key]
    return np.indices(image.shape).reshape(2, -1).T.astype(float), image.ravel().astype(float)


def splits():
    """Each map's name, and a random split of its rows."""
    sources = {
        "land temperature": from_file("heaton_satellite.csv.gz", ["lon", "lat"], "temp"),
        "soil lead": from_file("us_lead.csv.gz", ["lon", "lat"], "log_lead"),
        "sea depth": from_file("pcod_grid.csv", ["x", "y"], "depth"),
        "coast": from_image("topobathy.npz", "topo"),
        "hills": from_image("jacksboro_fault_dem.npz", "elevation"),
    }
    for name, data in sources.items():
        if data is not None:
            x, y = data
            rows = np.random.default_rng(0).permutation(len(y))
            fitted, held_out = rows[:FITTED], rows[FITTED : FITTED + HELD_OUT]
            yield name, x[fitted], y[fitted], x[held_out], y[held_out]


def ours(x, y, x_new, y_new, **settings):
    fit = SpatialGP(**settings).fit(x, y, method="map", seed=0, progress_bar=False)
    return fit.predict(x_new, noise=True, num_draws=1).score(y_new).crps


def gpboost(x, y, x_new, y_new):
    peer = harness.run_peer("gpboost_vecchia", x=x, y=y, x_new=x_new, nu=0.5, num_neighbors=20)
    mean, variance = torch.tensor(peer["mean"])[None], torch.tensor(peer["variance"])[None]
    return Prediction(torch.tensor(x_new), mean, variance.sqrt(), mean).score(y_new).crps


def crps():
    rows = {}
    for name, *data in splits():
        peers = gpboost(*data)
        rows[name] = {model: ours(*data, **settings) / peers for model, settings in MODELS.items()}
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table.mean()
    harness.show(f"CRPS at {HELD_OUT:,} rows from {FITTED:,}, over GPBoost's", table)


if __name__ == "__main__":
    harness.main([crps])
