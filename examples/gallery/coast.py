"""A field that does not cross a coast: simulated sea temperatures around Vancouver Island.

The coast is `topobathy.npz`, which comes with Matplotlib. The truth is simulated by finite differences on its
cells of water, so it owes nothing to the mesh.

Run: python -m examples.gallery.coast [folder for the figure] [method]
"""

import math
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from matplotlib import cbook
from scipy import ndimage, sparse
from scipy.spatial import KDTree

import pyrogp
from examples.gallery import report
from pyrogp.distributions import MeshGP
from pyrogp.priors import PCLengthScale, PCScale

TRUTH = {"length_scale": 50.0, "scale": 1.0, "noise_scale": 0.2}
KM_PER_DEGREE = 111.2
NUM_STATIONS = 300
SOURCE = (165.0, 32.0)  # In the Strait of Juan de Fuca.
SHALLOWEST = 30  # Metres of water at a station.


def model(mesh, land, x, y=None):
    level = pyro.sample("level", dist.Normal(10.0, 5.0))
    length_scale = pyro.sample("length_scale", PCLengthScale(range_below=10.0))
    scale = pyro.sample("scale", PCScale(above=3.0))
    noise_scale = pyro.sample("noise_scale", dist.HalfNormal(1.0))
    field = MeshGP(mesh, length_scale, scale, barrier=land, loc=level)
    pyro.sample("y", field.marginal(noise_scale, at=x), obs=y)


def load():
    """The cells' centres (rows, columns, 2) in km, their heights, and which of them are the open sea."""
    data = cbook.get_sample_data("topobathy.npz")
    east = (data["longitude"] - data["longitude"][0]) * math.cos(math.radians(data["latitude"].mean()))
    north = data["latitude"] - data["latitude"][0]
    waters, _ = ndimage.label(data["topo"] < 0)
    is_sea = waters == np.bincount(waters[waters > 0]).argmax()
    return KM_PER_DEGREE * np.stack(np.meshgrid(east, north), -1).astype(float), data["topo"], is_sea


def finite_differences(cells, is_sea):
    """The map from white noise to the f of (1 - ℓ²Δ / 2) f = noise on square cells, with no flow to land."""
    water = cells[is_sea]
    side = np.linalg.norm(cells[0, 1] - cells[0, 0])
    laplacian = pyrogp.Adjacency(list(KDTree(water).query_pairs(1.2 * side)), len(water)).laplacian
    diffusion = (TRUTH["length_scale"] / side) ** 2 / 2
    factor = sparse.linalg.splu(sparse.eye_array(len(water), format="csc") + diffusion * laplacian)
    return TRUTH["scale"] * math.sqrt(4 * math.pi * diffusion) * factor.solve(np.eye(len(water)))


def correlations(field, x, row):
    """The correlation of one row of x with each, which is how an exact observation of it moves their mean."""
    stddev = field.marginal(1e-3, at=x).stddev
    given = field.marginal(1e-3, at=x[[row]]).posterior(stddev[[row]])
    return (given.predict(x).mean / stddev).numpy()


def draw_sea(values, cells, is_sea, ax, low, high):
    image = np.full(is_sea.shape, np.nan)
    image[is_sea] = values
    plt.colorbar(ax.pcolormesh(cells[..., 0], cells[..., 1], image, vmin=low, vmax=high), shrink=0.8)
    ax.set(aspect="equal", facecolor="wheat")


def main(folder="out", method="laplace"):
    cells, heights, is_sea = load()
    generator = np.random.default_rng(0)
    root = finite_differences(cells, is_sea)
    truth = 10 + root @ generator.standard_normal(len(root))
    _, source = KDTree(cells[is_sea]).query(SOURCE)
    stddev = np.linalg.norm(root, axis=1)
    true_correlation = root @ root[source] / (stddev * stddev[source])
    deep = generator.permutation(np.flatnonzero(heights[is_sea] < -SHALLOWEST))
    stations, others = np.split(deep, [NUM_STATIONS])
    x = torch.tensor(cells[is_sea])
    y = torch.tensor(truth[stations] + TRUTH["noise_scale"] * generator.standard_normal(NUM_STATIONS))

    # The simulated sea ends with the map, so what lies beyond counts as land.
    mesh = pyrogp.Mesh.around(x, spacing=3.0, margin=0.0)
    centroids = mesh.vertices[mesh.triangles].mean(1)
    distance, nearest = KDTree(cells.reshape(-1, 2)).query(centroids, p=np.inf)
    is_beyond = distance > 0.55 * np.linalg.norm(cells[0, 1] - cells[0, 0])
    barriers = {"with the coast": ~is_sea.ravel()[nearest] | is_beyond, "without": None}

    figure, axes = plt.subplots(2, 2, figsize=(10, 6.6), layout="constrained", sharex=True, sharey=True)
    fits = {}
    rows = {"truth": TRUTH}
    for (name, land), (above, below) in zip(barriers.items(), axes.T, strict=True):
        fit = fits[name] = pyrogp.fit(model, mesh, land, x[stations], y, method=method, seed=0)
        medians = {site: draws.median().item() for site, draws in fit.samples.items()}
        field = MeshGP(mesh, medians["length_scale"], medians["scale"], land, medians["level"])
        mean = field.marginal(medians["noise_scale"], at=x[stations]).posterior(y).predict(x).mean.numpy()
        correlation = correlations(MeshGP(mesh, TRUTH["length_scale"], barrier=land), x, source)
        rows[name] = {site: medians[site] for site in TRUTH} | {
            "RMSE": np.sqrt(np.mean((mean - truth)[others] ** 2)),
            "worst correlation": np.abs(correlation - true_correlation)[deep].max(),
        }

        draw_sea(correlation, cells, is_sea, above, 0, 1)
        above.plot(*x[source], "r+")
        draw_sea(mean, cells, is_sea, below, truth[deep].min(), truth[deep].max())
        below.plot(*x[stations].T, "k.", markersize=1.5)
        above.set_title(f"Correlation, {name}")
        below.set(title=f"Fitted temperature, {name}", xlabel="km")
    comparison = pd.DataFrame(rows).T
    print(comparison.round(3).to_string())
    report.save(figure, folder, "coast")
    return fits["with the coast"], comparison


if __name__ == "__main__":
    main(*sys.argv[1:])
