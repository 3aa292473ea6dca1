"""What the plots draw, and the residuals behind them."""

import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch

import pyrogp
from pyrogp import Adjacency, Grid, Mesh, NeighborGraph, plots
from pyrogp._util.progress import progress
from pyrogp.distributions import NNGP, RFFTGP
from pyrogp.kernels import Matern
from pyrogp.models import SpatialGP, TwoLevelGP

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
QUIET = {"seed": 0, "progress_bar": False}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def shown(ax):
    """The values of a map."""
    return np.asarray(next(part for part in ax.collections if part.get_array() is not None).get_array())


def test_a_padded_grid_is_cropped_and_keeps_its_shape():
    grid = Grid((6, 4), 2.0).padded(3.0)
    draws = torch.randn(2, 5, *grid.shape)
    ax = plots.field(draws, grid)
    np.testing.assert_allclose(shown(ax), draws.mean((0, 1))[:6, :4].T)
    assert ax.get_aspect() == 1


def test_scattered_rows_and_sites_are_drawn_where_they_are():
    table = pd.DataFrame(
        np.random.default_rng(0).random((30, 2))[np.arange(40) % 30], columns=["east", "north"]
    )
    ax = plots.field(table.east, table)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("east", "north", "east")
    graph = NeighborGraph(table)
    one_year = pyrogp.SpaceTimeGraph(table, 2003)
    cases = [(graph.points[:, 0], graph), (table.east, one_year), (table.east.sort_values(), table)]
    for values, on in cases:
        dots = plots.field(values, on).collections[0]
        np.testing.assert_array_equal(dots.get_offsets()[:, 0], dots.get_array())


def test_a_graph_is_laid_out_by_its_links():
    path = Adjacency([(k, k + 1) for k in range(9)], 11)
    ax = plots.field(torch.arange(11.0), path)
    dots, links = ax.collections
    places = np.asarray(dots.get_offsets())
    assert len(links.get_segments()) == 9
    assert np.linalg.norm(places[0] - places[9]) > 4 * np.linalg.norm(places[4] - places[5])


def test_dates_stay_dates(tmp_path):
    days = pd.Series(pd.date_range("2024-01-01", periods=60), name="day")
    y = pd.Series(
        np.sin(np.arange(60) / 9) + 0.1 * np.random.default_rng(0).standard_normal(60), name="level"
    )
    fit = TwoLevelGP(stationary=True).fit(days, y, method="map", **QUIET)
    fit.predict(days).save(tmp_path / "prediction.npz")
    (of_fit,) = fit.plot().axes  # A constant length scale gets no panel.
    of_prediction = pyrogp.load(tmp_path / "prediction.npz").plot().axes[0]
    for ax in (of_fit, of_prediction, plots.field(y, days)):
        assert ax.get_xlabel() == "day" and "level" in ax.get_ylabel()
        assert ax.lines[0].get_xdata()[0] == np.datetime64("2024-01-01")


def test_a_count_models_map_shows_the_rate_and_not_the_effort():
    x = pd.DataFrame(np.random.default_rng(0).random((200, 2)), columns=["east", "north"])
    effort = np.exp(5 * x.east)
    counts = np.random.default_rng(0).poisson(3 * effort)
    fit = SpatialGP(likelihood="poisson").fit(x, counts, method="map", offset=np.log(effort), **QUIET)
    mean, _ = fit.plot().axes
    np.testing.assert_allclose(shown(mean), 3, rtol=0.3)
    assert mean.get_xlabel() == "east" and mean.get_aspect() == 1


def two_fields(graph, grid, counts):
    f = pyro.sample("f", NNGP(graph, Matern(1.5, 0.3)))
    g = pyro.sample("g", RFFTGP(grid, Matern(1.5, 1.0)))
    pyro.sample("y", dist.Poisson((f + g.flatten()).exp()).to_event(1), obs=counts)


def test_a_users_fields_are_drawn_as_maps(tmp_path):
    graph = NeighborGraph(torch.rand(30, 2))
    fit = pyrogp.fit(two_fields, graph, Grid((5, 6)), torch.arange(30.0), method="laplace", **QUIET)
    fit.save(tmp_path / "fit.npz")
    of_f, of_g = pyrogp.load(tmp_path / "fit.npz").plot().axes
    np.testing.assert_allclose(of_f.collections[0].get_offsets(), graph.points)
    np.testing.assert_allclose(shown(of_g), fit.samples["g"].mean((0, 1)).T)


def survey(graph, kind, y=None):
    field = NNGP(graph, Matern(1.5, 0.1))
    if kind == "integrated":
        return pyro.sample("y", field.marginal(0.3), obs=y)
    return pyro.sample("y", dist.Poisson(pyro.sample("f", field).exp()).to_event(1), obs=y)


@pytest.mark.parametrize("kind", ["integrated", "counts"])
def test_residuals_are_standard_normal_only_if_the_model_is_right(kind):
    graph = NeighborGraph(torch.rand(800, 2))
    y = survey(graph, kind)
    spoiled = y + 12 * (torch.rand(800) < 0.15)
    p_values = []
    for observed in (y, spoiled):
        draws = {"unused": torch.zeros(1)}
        if kind == "counts":
            draws = pyrogp.fit(survey, graph, kind, observed, method="laplace", num_samples=20, **QUIET)
        found = pyrogp.Predictive(survey, draws, graph, kind, observed, seed=0).residuals()["y"]
        p_values.append(scipy.stats.kstest(found, "norm").pvalue)
    assert p_values[0] > 1e-3 > 1e-8 > p_values[1]


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_a_ready_made_models_residuals_are_in_the_users_order(likelihood):
    x = torch.rand(400)
    mean = 10 * torch.sin(5 * x).exp()
    y = mean + torch.randn(400) if likelihood == "gaussian" else torch.poisson(mean)
    y[7] = torch.nan
    found = TwoLevelGP(likelihood=likelihood, stationary=True).fit(x, y, method="map", **QUIET).residuals()
    assert torch.equal(found.isnan(), y.isnan())
    found = found[~y.isnan()]
    assert scipy.stats.kstest(found, "norm").pvalue > 1e-3
    assert np.corrcoef(found, (y - mean)[~y.isnan()])[0, 1] > 0.85


def outside_the_band(ax):
    """Which points of a check's curve lie below its band, and which above."""
    along, curve = ax.lines[0].get_data()
    outline = ax.collections[0].get_paths()[0].vertices
    ends = np.array([[pick(outline[outline[:, 0] == at, 1]) for pick in (min, max)] for at in along])
    return curve < ends[:, 0], curve > ends[:, 1]


def test_the_variogram_finds_a_missed_correlation():
    x = torch.rand(1000, 2)
    noise = torch.randn(1000)
    assert np.mean(outside_the_band(plots.variogram(noise, x))) < 0.15
    below, _ = outside_the_band(plots.variogram(noise + 2 * torch.sin(15 * x[:, 0]), x))
    assert below[:5].all()


def test_the_quantile_plot_finds_heavy_tails():
    assert np.mean(outside_the_band(plots.residuals(torch.randn(500)))) < 0.15
    below, above = outside_the_band(plots.residuals(dist.StudentT(2.0).sample((500,))))
    assert below[:10].all() and above[-10:].all()


def test_calibration_finds_narrow_intervals_and_bold_probabilities():
    counts = torch.poisson(torch.full((401, 2000), 1.5))
    assert np.abs(np.subtract(*plots.calibration(counts[0], counts[1:]).lines[0].get_data())).max() < 0.04
    levels, found = plots.calibration(2 * torch.randn(2000), torch.randn(400, 2000)).lines[0].get_data()
    np.testing.assert_allclose(
        found[:-2], 2 * scipy.stats.norm.cdf(scipy.stats.norm.ppf(0.5 + levels[:-2] / 2) / 2) - 1, atol=0.04
    )
    logits = torch.randn(4000)
    ax = plots.calibration(
        torch.bernoulli(logits.sigmoid()), torch.bernoulli((3 * logits).sigmoid().expand(200, -1))
    )
    below, above = outside_the_band(ax)
    assert ax.get_xlabel() == "predicted probability" and above[0] and below[-1]


def test_prior_and_posterior_are_densities():
    def model(y):
        pyro.sample("y", dist.Normal(pyro.sample("level", dist.Normal(0.0, 2.0)), 0.5), obs=y)

    fit = pyrogp.fit(model, torch.tensor(1.0), method="laplace", **QUIET)
    ax = plots.prior_and_posterior(model, fit, torch.tensor(1.0), site="level")
    exact = [scipy.stats.norm(0, 2), scipy.stats.norm(4 / 4.25, 4.25**-0.5)]
    for steps, distribution in zip(ax.patches, exact, strict=True):
        heights, edges, _ = steps.get_data()
        np.testing.assert_allclose(heights * np.diff(edges), np.diff(distribution.cdf(edges)), atol=0.035)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: plots.field(torch.zeros(4), torch.rand(5, 2)), "4 values .* 5 places"),
        (lambda: plots.field(torch.zeros(5), torch.rand(5, 3)), "3 columns"),
        (lambda: plots.variogram(torch.zeros(5), torch.rand(5, 2)), "needs 60 pairs"),
        (lambda: plots.calibration(torch.zeros(5), torch.zeros(5)), r"shape \(draws, 5\)"),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises(ValueError, match=message):
        act()


def test_a_fits_summary_is_short_and_names_its_problems():
    chains = torch.randn(2, 100, 15) + 5 * torch.arange(2.0)[:, None, None]
    fit = pyrogp.Fit({"a": chains, "b": chains}, {}, method="nuts", seed=0, seconds=1.0)
    assert len(repr(fit).splitlines()) < 26
    assert all("10 more rows" in text and "Problem: R-hat" in text for text in (repr(fit), fit._repr_html_()))


def test_off_a_terminal_progress_is_a_line_now_and_then(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress("MCMC", total=10_000, delay=0.0) as bar:
        for _ in range(10_000):
            bar.update()
    assert [line.split(" [")[0] for line in sys.stderr.getvalue().split("\n")] == [
        "MCMC: 0/10000",
        "MCMC: 10000/10000",
        "",
    ]


def test_a_mesh_is_shaded_between_its_vertices_without_its_margin():
    mesh = Mesh.around([(0.0, 0.0), (4.0, 0.0), (4.0, 2.0), (0.0, 2.0)], spacing=0.5, margin=20.0)
    ax = plots.field(mesh.points[:, 0], mesh, cmap="gray")
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    east = np.array([0.3, 1.9, 3.6])
    column, row = ax.transData.transform(np.column_stack([east, np.ones(3)])).astype(int).T
    np.testing.assert_allclose(image[row, column, 0] / 255, ax.collections[0].norm(east), atol=0.02)
    left, right = ax.get_xlim()
    assert -10 < left <= 0 and 4 <= right < 14
    assert ax.collections[0].norm.vmax < 20
