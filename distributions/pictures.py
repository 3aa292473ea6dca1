"""Draws the catalogue's pictures. Run: python distributions/pictures.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import scipy.sparse
import torch

from pyrogp import Adjacency, Grid, Mesh, NeighborGraph, SpaceTimeGraph
from pyrogp.distributions import (
    BYM2,
    ICAR,
    NNGP,
    RFFTGP,
    DenseGP,
    KroneckerAdditive,
    KroneckerGP,
    LowRankGP,
    MeshGP,
    NonstationaryGMRF,
    OrnsteinUhlenbeck,
    RandomWalkGP,
    SpaceTimeGP,
    SparseGMRF,
    SpatialBasis,
    StateSpaceGP,
)
from pyrogp.kernels import RBF, Matern, Nonstationary, Periodic

LINE = Grid(400, 1 / 399)
SQUARE = Grid((120, 120), 1 / 119)


def curves(axes, fields):
    for ax, (title, field) in zip(axes, fields.items(), strict=True):
        ax.plot(LINE.points, field.sample((3,)).T, linewidth=0.9)
        ax.set_title(title)


def images(axes, values):
    for ax, (title, value) in zip(axes, values.items(), strict=True):
        ax.imshow(value.reshape(SQUARE.shape).T, origin="lower", extent=(0, 1, 0, 1))
        ax.set_title(title)


def dense_gp(axes):
    kernels = {"RBF(0.1)": RBF(0.1), "Matern(1.5, 0.1)": Matern(1.5, 0.1), "Periodic(0.3)": Periodic(0.3)}
    curves(axes, {title: DenseGP(LINE.points, kernel) for title, kernel in kernels.items()})


def ornstein_uhlenbeck(axes):
    curves(axes, {f"length_scale={length}": OrnsteinUhlenbeck(LINE, length) for length in (0.02, 0.2, 2.0)})


def nonstationary_gmrf(axes):
    log_length_scale = -1.5 - 3 * torch.exp(-(((LINE.points - 0.5) / 0.15) ** 2))
    field = NonstationaryGMRF(LINE, log_length_scale)
    axes[0].semilogy(LINE.points, log_length_scale.exp())
    axes[0].set_title("length scale")
    curves(axes[1:2], {"draws": field})
    axes[2].plot(LINE.points, field.stddev)
    axes[2].set_title("standard deviation, unpadded")


def nngp(axes):
    graph, (east, north) = NeighborGraph(SQUARE.points), (SQUARE.points - 0.5).T
    tangent = torch.nn.functional.normalize(torch.stack([-north, east], 1))
    log_metric = 3.5 * tangent[:, :, None] * tangent[:, None] - 7.5 * torch.eye(2)
    kernels = {
        "stationary": Matern(1.5, 0.06),
        "varying range": Nonstationary(Matern(1.5), -2.8 + 3 * east),
        "elliptic": Nonstationary.elliptic(Matern(1.5), log_metric),
    }
    images(axes, {title: NNGP(graph, kernel).sample() for title, kernel in kernels.items()})


def low_rank_gp(axes):
    basis = SpatialBasis(SQUARE.points, Matern(1.5, 0.3))
    images(
        axes,
        {
            "function 4": basis.matrix[:, 3],
            "function 25": basis.matrix[:, 24],
            "a draw": LowRankGP(basis).sample(),
        },
    )


def rfft_gp(axes):
    padded, kernel = SQUARE.padded(0.15), Matern(1.5, 0.15)
    values = {
        "periodic": RFFTGP(SQUARE, kernel).sample(),
        "padded and cropped": padded.crop(RFFTGP(padded, kernel).sample()),
        "num_modes=4": RFFTGP(SQUARE, kernel, num_modes=4).sample(),
    }
    images(axes, values)


def areal(axes):
    nodes = torch.arange(SQUARE.shape.numel()).reshape(SQUARE.shape)
    links = [torch.column_stack([each[:-1].flatten(), each[1:].flatten()]) for each in (nodes, nodes.T)]
    adjacency = Adjacency(torch.cat(links), nodes.numel())
    leroux = SparseGMRF([(0.95, adjacency.laplacian), (0.05, scipy.sparse.eye_array(nodes.numel()))])
    fields = {"ICAR": ICAR(adjacency), "BYM2, mixing=0.5": BYM2(adjacency, 1.0, 0.5), "Leroux, 0.95": leroux}
    images(axes, {title: field.sample() for title, field in fields.items()})


def mesh_gp(axes):
    wall = [(0.45, -1.0), (0.55, -1.0), (0.55, 0.75), (0.45, 0.75)]
    Mesh.around(SQUARE.points, 0.07, margin=0.25).plot(wall, axes[0]).set_title("A mesh and a barrier")
    mesh = Mesh.around(SQUARE.points, 0.008)
    lengths = 0.02 * 10 ** mesh.points[:, 0].clamp(0, 1)
    fields = {"barrier=": MeshGP(mesh, 0.3, barrier=wall), "A varying length scale": MeshGP(mesh, lengths)}
    images(
        axes[1:], {title: mesh.interpolate(each.sample(), SQUARE.points) for title, each in fields.items()}
    )


def state_space_gp(axes):
    kernel = Matern(2.5, 0.4, 2.0) + Periodic(0.1) * Matern(1.5, 0.5)
    marginal = StateSpaceGP(LINE.points, kernel).marginal(0.2)
    y = marginal.sample()
    trend, cycle = marginal.posterior(y).components
    for ax, (title, values) in zip(
        axes, {"data": y, "trend": trend.mean, "cycle": cycle.mean}.items(), strict=True
    ):
        ax.plot(LINE.points, values, linewidth=0.9)
        ax.set_title(title)


def space_time_gp(axes):
    years = [2003, 2004, 2009]
    graph = SpaceTimeGraph(
        SQUARE.points.repeat(3, 1), torch.tensor(years).repeat_interleave(len(SQUARE.points))
    )
    value = SpaceTimeGP(graph, Matern(1.5, 0.15), "ar1", correlation=0.85).sample()
    images(axes, dict(zip(years, value.reshape(3, -1), strict=True)))


def random_walk_gp(axes):
    x = torch.rand(80).sort().values
    for order, ax in zip((1, 2), axes, strict=False):
        ax.plot(x, RandomWalkGP(x, 1.0, order).sample((3,)).T, linewidth=0.9)
        ax.set_title(f"order {order}")
    walk = RandomWalkGP(x, 1.0, 2)
    value = walk.sample()
    later = torch.linspace(x[-1], 1.3, 30)
    axes[2].plot(later, walk.predict(value, later).sample((20,)).T, color="C1", linewidth=0.5)
    axes[2].plot(x, value)
    axes[2].set_title("forecasts")


def lines():
    side = Grid(120, 1 / 119)
    return NonstationaryGMRF(side, -1 - 3 * side.points), DenseGP(side.points, RBF(0.15))


def kronecker_gp(axes):
    varying, smooth = lines()
    pairs = {
        "GMRF × GMRF": [varying, varying],
        "GMRF × RBF": [varying, smooth],
        "RBF × RBF": [smooth, smooth],
    }
    images(axes, {title: KroneckerGP(pair).sample() for title, pair in pairs.items()})


def kronecker_additive(axes):
    field = KroneckerAdditive(lines(), {(0, 1): KroneckerGP(lines())})
    parts = field.marginal(0.1).posterior(y := field.sample()).components
    images(
        axes,
        {
            "a draw": y,
            "its main effects": parts[0].mean[:, None] + parts[1].mean,
            "its interaction": parts[0, 1].mean,
        },
    )


if __name__ == "__main__":
    for draw in (
        dense_gp,
        ornstein_uhlenbeck,
        nonstationary_gmrf,
        nngp,
        space_time_gp,
        areal,
        mesh_gp,
        state_space_gp,
        random_walk_gp,
        low_rank_gp,
        rfft_gp,
        kronecker_gp,
        kronecker_additive,
    ):
        torch.manual_seed(0)
        figure, axes = plt.subplots(1, 3, figsize=(10, 2.8), layout="constrained")
        draw(axes)
        figure.savefig(Path(__file__).parent / "pictures" / f"{draw.__name__}.png", dpi=80)
