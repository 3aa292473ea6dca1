"""Default starts, priors and grids give the right answer on awkward data, or say why they cannot."""

import functools
import math

import numpy as np
import pytest
import torch

import pyrogp
from pyrogp._util.inputs import DataWarning
from pyrogp.models import AdditiveGP, LatentGP, SparseGP, SpatialGP, TwoLevelGP
from tests import oracles

pytestmark = pytest.mark.filterwarnings("error::pyrogp._util.inputs.DataWarning")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)

NOISE = 0.1
DENSE = functools.partial(LatentGP, "gaussian")
SPARSE = functools.partial(SparseGP, num_inducing=40)
SHORT_RUNS = {
    "map": {},
    "svi": {"num_samples": 100},
    "nuts": {"num_chains": 2, "warmup_steps": 200, "num_samples": 200},
}


def fit_by(method, model, x, y, **columns):
    return model.fit(x, y, method=method, seed=0, progress_bar=False, **SHORT_RUNS[method], **columns)


def error(fit, x, truth, **columns):
    prediction = fit.predict(x, num_draws=20, **columns)
    mean = getattr(prediction, "latent", prediction).mean.numpy()
    return math.sqrt(np.mean((mean - truth) ** 2))


def noisy(truth):
    return truth + NOISE * np.random.default_rng(1).standard_normal(len(truth))


def cycle(count, period):
    x = np.arange(float(count))
    return x, np.sin(2 * np.pi * x / period)


def surface(count=200):
    x = np.random.default_rng(0).random((count, 2))
    return x, np.sin(6 * x[:, 0]) + np.cos(4 * x[:, 1])


@pytest.mark.parametrize("method", ["map", slow("svi")])
@pytest.mark.parametrize("model", [TwoLevelGP, SpatialGP, slow(AdditiveGP), slow(DENSE), slow(SparseGP)])
@pytest.mark.parametrize("period", [13, 30])
def test_a_cycle_is_neither_taken_for_noise_nor_absorbs_it(model, method, period):
    x, truth = cycle(300, period)
    fit = fit_by(method, model(), x, noisy(truth))
    assert fit.samples["noise_scale"].median().item() == pytest.approx(NOISE, rel=0.25)
    assert error(fit, x, truth) < 0.8 * NOISE
    assert not fit.problems


@pytest.mark.parametrize("model", [TwoLevelGP, slow(SpatialGP), slow(DENSE), slow(SparseGP)])
def test_a_cycle_is_found_under_a_steep_trend(model):
    x, truth = cycle(300, 20)
    truth += x / 2
    assert error(fit_by("map", model(), x, noisy(truth)), x, truth) < 0.8 * NOISE


def test_chains_start_at_a_short_cycle_and_say_that_the_posterior_has_lost_the_noise():
    x, truth = cycle(240, 10)
    with pytest.warns(pyrogp.ConvergenceWarning):
        fit = fit_by("nuts", TwoLevelGP(stationary=True), x, noisy(truth))
    assert fit.samples["noise_scale"].max() < NOISE
    assert any("has collapsed" in problem for problem in fit.problems)


@pytest.mark.parametrize(
    ("model", "remedy"),
    [(SparseGP(num_inducing=8), "num_inducing"), (TwoLevelGP(stationary=True, grid_size=12), "grid_size")],
)
def test_a_signal_that_is_left_in_the_residuals_is_reported(model, remedy):
    x, truth = cycle(150, 12)
    with pytest.warns(pyrogp.ConvergenceWarning, match=f"residuals have strong structure.*{remedy}"):
        assert fit_by("map", model, x, noisy(truth)).problems


@pytest.mark.parametrize("method", ["map", slow("svi")])
@pytest.mark.parametrize("model", [SpatialGP, DENSE, SPARSE])
class TestAwkwardSurfaces:
    def test_stray_sites_change_nothing(self, model, method):
        x, truth = surface()
        x = 1000 * x + [5e5, 4e6]
        strays = [[0.0, 0.0], [-9999.0, -9999.0], [4e6, 5e5]]
        fit = fit_by(method, model(), np.r_[x, strays], np.r_[noisy(truth), 0, 1, -1])
        assert error(fit, x, truth) < 0.5 * NOISE

    def test_plots_far_apart(self, model, method):
        x, truth = surface(240)
        x[::2, 0] += 1e5
        assert error(fit_by(method, model(), x, noisy(truth)), x, truth) < 0.6 * NOISE

    def test_a_covariate_that_swamps_the_rest(self, model, method):
        x, truth = surface()
        covariate = np.random.default_rng(2).standard_normal((len(x), 1))
        truth += 1e5 * covariate[:, 0]
        fit = fit_by(method, model(), x, noisy(truth), covariates=covariate)
        assert error(fit, x, truth, covariates=covariate) < 0.5 * NOISE


def test_inputs_that_crowd_onto_a_few_grid_points_are_named():
    x = np.geomspace(1e-30, 1, 200)
    with pytest.warns(DataWarning, match="clustered.*grid_size"):
        TwoLevelGP().prepare(np.r_[x, np.linspace(0, 1, 20)], np.sin(np.arange(220)))


@pytest.mark.parametrize("model", [TwoLevelGP, AdditiveGP])
def test_a_stray_time_on_a_grid_is_named(model):
    x, truth = cycle(200, 50)
    x[7] = -1e7
    with pytest.warns(DataWarning, match="stray values in row 7.*grid_size"):
        model().prepare(x, truth)


@pytest.mark.parametrize("model", [TwoLevelGP, AdditiveGP, SpatialGP, LatentGP, SPARSE])
@pytest.mark.parametrize(("likelihood", "code"), [("gaussian", -9999), ("gaussian", 4e5), ("poisson", 9999)])
def test_a_sentinel_under_light_tails_is_named(model, likelihood, code):
    x, truth = cycle(30, 50)
    y = np.round(10 + 5 * truth)
    y[[3, 20]] = code
    with pytest.warns(DataWarning, match=f"y is {code:g} in rows 3, 20.*NaN"):
        model(likelihood=likelihood).prepare(x[::-1], y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
@pytest.mark.parametrize("method", ["map", "svi"])
@pytest.mark.parametrize("model", [TwoLevelGP, SpatialGP, LatentGP, SPARSE])
def test_a_robust_likelihood_ignores_sentinels(model, method):
    x, truth = cycle(200, 120)
    y = noisy(truth)
    y[5::50] = [-9999, -9999, 1e30, 7e4]
    assert error(fit_by(method, model(likelihood="student_t"), x, y), x, truth) < 0.6 * NOISE


def test_a_robust_likelihood_takes_its_scale_from_the_bulk():
    x, truth = cycle(300, 120)
    y = truth + NOISE * np.random.default_rng(0).standard_t(0.7, len(x))
    program = SparseGP("student_t", 15).prepare(x, y)
    assert program.start["scale"] < 5
    assert program.start["length_scale"] == pytest.approx(40, rel=0.6)


@functools.cache
def space_and_time():
    """Sites in the unit cube, a field that is rough in space and smooth in time, and the exact GP's error."""
    rng = np.random.default_rng(0)
    x = torch.tensor(rng.random((900, 3)))
    scaled = x / x.new_tensor([0.15, 0.15, 1.5])
    covariance = oracles.matern(oracles.distances(scaled, scaled), 1.5)
    identity = torch.eye(len(x), dtype=torch.float64)
    truth = (
        torch.linalg.cholesky(covariance + 1e-9 * identity) @ x.new_tensor(rng.standard_normal(900))
    ).numpy()
    y = noisy(truth)[:700]
    weights = torch.linalg.solve((covariance + NOISE**2 * identity)[:700, :700], torch.tensor(y))
    exact = math.sqrt(np.mean(((covariance[700:, :700] @ weights).numpy() - truth[700:]) ** 2))
    return x.numpy(), y, truth[700:], exact


@pytest.mark.parametrize("vary", [(), slow(("range", "noise"))])
@pytest.mark.parametrize("units", [(1, 1, 1), (1, 1, 100), (1e5, 1, 1e-3)])
def test_with_an_ellipse_the_units_of_an_axis_do_not_matter(units, vary, tmp_path):
    x, y, truth, exact = space_and_time()
    x = x * units
    fit = fit_by("map", SpatialGP(anisotropic=True, vary=vary), x[:700], y)
    assert error(fit, x[700:], truth) < 1.05 * exact
    fit.save(tmp_path / "fit.npz")
    assert error(pyrogp.load(tmp_path / "fit.npz"), x[700:], truth) == error(fit, x[700:], truth)


def test_one_length_scale_for_axes_in_different_units_is_warned_of():
    x, truth = surface()
    with pytest.warns(DataWarning, match="different units.*anisotropic=True"):
        SpatialGP().prepare(x * [1, 50], noisy(truth))


def test_a_long_thin_region_is_not_taken_for_different_units():
    x = np.random.default_rng(0).random((600, 2)) * [10, 1]
    y = noisy(np.sin(4 * x[:, 0]) + np.cos(4 * x[:, 1]))
    SpatialGP().prepare(x, y)
    assert SpatialGP(anisotropic=True).prepare(x, y).units is None


@pytest.mark.parametrize("hyperprior", ["ar1", slow("se")])
def test_a_varying_noise_does_not_collapse_under_a_varying_range(hyperprior):
    x, truth = cycle(300, 40)
    y = truth + np.geomspace(0.05, 0.4, len(x)) * np.random.default_rng(0).standard_normal(len(x))
    fit = fit_by("map", TwoLevelGP(hyperprior, vary=("range", "noise")), x, y)
    assert fit.samples["noise_scale"].item() == pytest.approx(math.sqrt(0.05 * 0.4), rel=0.25)
    assert fit.summary().supported["noise_variation"]
