"""Whether nonstationarity pays on real maps: held-out CRPS beside GPBoost's stationary exponential model."""

import time

import numpy as np
import pandas as pd
import torch
from matplotlib.cbook import get_sample_data
from scipy.spatial import KDTree

from benchmarks import harness
from pyrogp import Prediction
from pyrogp.kernels import Matern
from pyrogp.models import SpatialGP

FITTED = 4000
HELD_OUT = 2000
BLOCKS_ALONG = 30  # The map's longer side. A quarter of the blocks are held out.
NEAREST = 30


def from_file(name, inputs, response):
    if path := harness.data_file(name):
        table = pd.read_csv(path).dropna(subset=response)
        return table[inputs].to_numpy(), table[response].to_numpy()


def from_image(name, key):
    image = get_sample_data(name)[key]
    return np.indices(image.shape).reshape(2, -1).T.astype(float), image.ravel().astype(float)


def simulated():
    """A stationary Matérn-3/2 field with noise."""
    rng = np.random.default_rng(1)
    x = rng.random((8000, 2))
    frequencies = rng.standard_normal((2, 2000)) / np.sqrt(rng.chisquare(3, 2000) / 3) / 0.08
    field = np.cos(x @ frequencies + rng.uniform(0, 2 * np.pi, 2000)).sum(1) / np.sqrt(1000)
    return x, field + 0.2 * rng.standard_normal(len(x))


def maps():
    sources = {
        "land temperature": from_file("heaton_satellite.csv.gz", ["lon", "lat"], "temp"),
        "soil lead": from_file("us_lead.csv.gz", ["lon", "lat"], "log_lead"),
        "sea depth": from_file("pcod_grid.csv", ["x", "y"], "depth"),
        "coast": from_image("topobathy.npz", "topo"),
        "hills": from_image("jacksboro_fault_dem.npz", "elevation"),
        "stationary simulation": simulated(),
    }
    return {name: data for name, data in sources.items() if data is not None}


def random_split(x):
    rows = np.random.default_rng(0).permutation(len(x))
    return rows[:FITTED], rows[FITTED : FITTED + HELD_OUT]


def blocked_split(x):
    rng = np.random.default_rng(0)
    cells = np.floor((x - x.min(0)) / np.ptp(x, axis=0).max() * BLOCKS_ALONG)
    block = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    is_out = (rng.permutation(block.max() + 1) % 4 == 0)[block]
    return rng.permutation(np.flatnonzero(~is_out))[:FITTED], rng.permutation(np.flatnonzero(is_out))[
        :HELD_OUT
    ]


def ours(x, y, x_new, **settings):
    """The fit, its prediction, and the seconds that both took."""
    began = time.perf_counter()
    fit = SpatialGP(**settings).fit(x, y, method="map", seed=0, progress_bar=False)
    prediction = fit.predict(x_new, noise=True, num_draws=1)
    return fit, prediction, time.perf_counter() - began


def normal(x_new, mean, sd):
    mean = torch.as_tensor(mean)[None]
    return Prediction(torch.tensor(x_new), mean, torch.as_tensor(sd)[None], mean)


def rescaled(fit, prediction, x, y, x_new):
    """The trivial rule: a stationary fit's sd times the size of the nearest leave-one-out residuals."""
    mode = {name: value[0, 0] for name, value in fit.samples.items()}
    points = torch.tensor(x, dtype=torch.float64)
    kernel = Matern(fit.program.nu, mode["length_scale"], mode["scale"])
    covariance = kernel(points, points) + mode["noise_scale"] ** 2 * torch.eye(len(x))
    precision = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
    squares = (precision @ (torch.tensor(y) - mode["loc"])).square() / precision.diagonal()
    nearest = KDTree(x).query(x_new, NEAREST)[1]
    return normal(x_new, prediction.mean, prediction.std * squares[nearest].mean(1).sqrt())


def compare(x, y, x_new, y_new):
    peer = harness.run_peer("gpboost_vecchia", x=x, y=y, x_new=x_new, nu=0.5, num_neighbors=20)
    peers = normal(x_new, peer["mean"], np.sqrt(peer["variance"])).score(y_new).crps
    fit, stationary, _ = ours(x, y, x_new, nu="auto")
    _, automatic, seconds = ours(x, y, x_new, vary="auto")
    predictions = {
        "stationary": stationary,
        "rescaled": rescaled(fit, stationary, x, y, x_new),
        "vary='auto'": automatic,
    }
    ratios = {name: prediction.score(y_new).crps / peers for name, prediction in predictions.items()}
    return ratios | {"its seconds": seconds, "GPBoost's seconds": float(peer["seconds"])}


def crps():
    for kind, split in {"random": random_split, "blocked": blocked_split}.items():
        rows = {}
        for name, (x, y) in maps().items():
            fitted, held_out = split(x)
            rows[name] = compare(x[fitted], y[fitted], x[held_out], y[held_out])
        harness.show(f"CRPS over GPBoost's, from {FITTED:,} rows of a {kind} split", pd.DataFrame(rows).T)


if __name__ == "__main__":
    harness.main([crps])
