"""GeoPandas' tables as coordinates and as maps, with their reference systems."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp import Adjacency, DataWarning, Grid, Mesh, NeighborGraph, plots
from pyrogp.distributions import NNGP, DenseGP
from pyrogp.kernels import Matern
from pyrogp.models import SpatialGP

geopandas = pytest.importorskip("geopandas")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::pyrogp.DataWarning")]

RNG = np.random.default_rng(0)
XY = 1e4 * RNG.random((60, 2)) + [5e5, 5.7e6]
Y = np.sin(XY[:, 0] / 2e3) + 0.1 * RNG.standard_normal(60)
TABLE = geopandas.GeoDataFrame(
    {"catch": Y, "east": XY[:, 0], "north": XY[:, 1]}, geometry=geopandas.points_from_xy(*XY.T), crs=32609
)
OTHER_CRS = TABLE.to_crs(32610)
QUIET = {"method": "map", "seed": 0, "progress_bar": False}
KERNEL = Matern(1.5, 3e3)


def test_a_fit_to_points_is_that_to_their_coordinates_and_remembers_their_crs(tmp_path):
    plain = SpatialGP().fit(TABLE[["east", "north"]], Y, **QUIET)
    shuffled = TABLE.sample(frac=1, random_state=0)
    SpatialGP().fit(shuffled, shuffled.catch, **QUIET).save(tmp_path / "fit")
    fit = pyrogp.load(tmp_path / "fit")
    expected = plain.predict(XY).mean
    in_other_words = TABLE.set_crs(TABLE.crs.to_wkt(), allow_override=True)
    for new in (TABLE, TABLE.geometry, TABLE.geometry.values, in_other_words, XY):
        torch.testing.assert_close(fit.predict(new).mean, expected)
    torch.testing.assert_close(plain.predict(OTHER_CRS).mean, expected)  # By its columns' names.
    with pytest.raises(ValueError, match=r"x_new has the CRS EPSG:32610, but .* EPSG:32609"):
        fit.predict(OTHER_CRS)


def test_fields_refuse_another_crs():
    grid = Grid.covering(TABLE, 8)
    mesh = Mesh.around(TABLE, 2e3)
    for predict in (
        lambda x: DenseGP(TABLE, KERNEL).predict(Y, x),
        lambda x: NNGP(NeighborGraph(TABLE), KERNEL).predict(Y, x),
        lambda x: NNGP(NeighborGraph(TABLE), KERNEL).marginal(0.1, at=x),
        lambda x: mesh.interpolate(mesh.points[:, 0], x),
        lambda x: mesh.weights(x[:1].buffer(100)),
        lambda x: grid.interpolate(torch.zeros(8, 8), x),
    ):
        predict(TABLE.geometry)
        with pytest.raises(ValueError, match="to_crs"):
            predict(OTHER_CRS.geometry)


@pytest.mark.parametrize("form", [NeighborGraph, lambda table: table, lambda table: table.geometry])
def test_a_model_of_ones_own_predicts_at_points_in_the_same_crs(form):
    def model(x, y=None):
        kernel = Matern(1.5, 3e3, pyro.sample("scale", dist.LogNormal(0.0, 1.0)))
        field = NNGP(x, kernel) if form is NeighborGraph else DenseGP(x, kernel)
        pyro.sample("y", field.marginal(0.1), obs=y)

    data = (form(TABLE), torch.tensor(Y))
    predictive = pyrogp.Predictive(model, pyrogp.fit(model, *data, **QUIET), *data, num_draws=20)
    assert np.abs(predictive(form(TABLE[:9]))["y_signal"].mean(0).numpy() - Y[:9]).max() < 0.3
    with pytest.raises(ValueError, match="to_crs"):
        predictive(form(OTHER_CRS[:9]))


def test_a_geographic_crs_needs_the_sphere():
    degrees = TABLE.to_crs(4326)
    assert NeighborGraph(degrees, sphere=True).columns == ("longitude", "latitude")
    SpatialGP(sphere=True).prepare(degrees, Y)
    for build in (NeighborGraph, lambda x: SpatialGP().prepare(x.geometry, Y)):
        with pytest.warns(DataWarning, match="a CRS in degrees"):
            build(degrees)
    with pytest.raises(ValueError, match="latitude beyond"):
        NeighborGraph(TABLE, sphere=True)


def test_a_choropleth_pairs_rows_by_label_and_keeps_the_shape_of_degrees():
    areas = TABLE.set_geometry(TABLE.voronoi_polygons()).to_crs(4326)
    assert Adjacency.from_polygons(areas).num_pieces == 1
    areas.loc[3, "geometry"] = None
    ax = plots.field(pd.Series(Y)[::-1], areas)
    plots.variogram(Y, areas)
    plt.close("all")
    assert np.array_equal(ax.collections[0].get_array(), Y)
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(51.5)), rel=0.01)
