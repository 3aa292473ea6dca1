import functools
import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch

import pyrogp
from examples.signals import accuracy, simulate
from pyrogp import Grid
from pyrogp._defaults import lines
from pyrogp.distributions import NonstationaryGMRF
from pyrogp.models import Priors, TwoLevelGP, sample_log_length_scale
from pyrogp.results.fit import draws_of
from tests import oracles
from tests.data import data_file
from tests.monte_carlo import assert_moments

X, Y, TRUTH = simulate("steps", 0)
QUICK = {"num_chains": 2, "warmup_steps": 200, "num_samples": 300, "progress_bar": False, "seed": 0}


@functools.cache
def fitted(hyperprior="ar1", stationary=False):
    return TwoLevelGP(hyperprior, stationary=stationary).fit(X, Y, **QUICK)


def mode(x, y, **settings):
    return TwoLevelGP(**settings).fit(x, y, method="map", seed=0)


@pytest.mark.parametrize("hyperprior", ["ar1", "se"])
@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
def test_a_varying_length_scale_beats_a_constant_one(hyperprior):
    assert accuracy(fitted(hyperprior), X, TRUTH)[0] < 0.8 * accuracy(fitted(stationary=True), X, TRUTH)[0]


def test_stationary_posterior_matches_quadrature():
    fixed = {"noise_scale": 0.1, "hyper_loc": 0.0, "hyper_scale": 1.0, "loc": 0.0, "scale": 1.0}
    x, y = torch.arange(10.0), torch.sin(torch.arange(10.0))
    long_run = QUICK | {"num_samples": 2000}  # The posterior is a narrow peak beside a long plateau.
    fit = TwoLevelGP(stationary=True, grid_size=14, pad=2.0, priors=fixed).fit(x, y, **long_run)
    u = torch.linspace(-4, 4, 401)
    covariances = torch.stack(
        [oracles.gmrf_covariance(value.expand(14), 1.0, 1.0)[2:-2, 2:-2] for value in u]
    )
    weights = (
        oracles.log_density(y, torch.zeros(10), covariances + 0.01 * torch.eye(10)) - u**2 / 2
    ).softmax(0)
    assert_moments(fit.samples["log_length_scale"], weights @ u, weights @ u**2 - (weights @ u) ** 2)


def test_the_default_priors_are_the_papers():
    x = torch.linspace(0, 1, 512)
    grid = lines.padded_grid(x, None, 30 / 511)
    priors = lines.length_scale_priors(x, grid, None, (x.max() - x.min()).item())
    assert grid.shape == (572,)
    assert priors["hyper_loc"] - math.log(3) / 2 == pytest.approx(math.log(1 / 511) / 2)
    assert priors["hyper_loc"] - math.log(3) / 2 + 1.96 * priors["hyper_scale"] == pytest.approx(0, abs=1e-12)


def test_the_smooth_hyperprior_is_squared_exponential():
    def field(noise):
        priors = {"hyper_loc": 0.0, "hyper_scale": 1.0, "hyper_length_scale": 3.0}
        model = pyro.condition(sample_log_length_scale, {"log_length_scale_whitened": noise})
        return model(Grid(40, 0.5), "se", Priors(priors))

    root, lag = torch.autograd.functional.jacobian(field, torch.zeros(100)), 0.5 * torch.arange(40)
    torch.testing.assert_close(root @ root.T, torch.exp(-((lag[:, None] - lag) ** 2) / 18))


def test_predictions_are_coherent():
    fit, x = fitted(), np.array([7.03, -3.0, 2.5, 10.4, 2.5, 1e4])
    signal, noisy = fit.predict(x), fit.predict(x, noise=True)
    assert signal.samples.shape == (400, 6) and torch.equal(signal.samples[:, 2], signal.samples[:, 4])
    assert torch.equal(fit.predict(x).samples, signal.samples)
    for prediction in (signal, noisy):
        assert_moments(prediction.samples[None], prediction.mean, prediction.std**2)
    assert (noisy.std**2 - signal.std**2).numpy() == pytest.approx(
        fit.samples["noise_scale"].square().mean().item(), rel=0.05
    )
    far_scale = draws_of(fit).thinned(400).values["scale"].square().mean().sqrt().item()
    assert (signal.mean[-1], signal.std[-1]) == pytest.approx((Y.mean(), far_scale), rel=1e-3)
    for k in range(len(x)):
        alone = fit.predict(x[k : k + 1])
        torch.testing.assert_close(
            (alone.mean[0], alone.interval()[0][0]), (signal.mean[k], signal.interval()[0][k])
        )
    assert fit.predict([]).interval()[0].shape == (0,)


@pytest.mark.parametrize("direction", [-1, 1])
def test_forecast_matches_a_stationary_process(direction):
    x, y, distance = torch.linspace(-1, 1, 9), torch.randn(9), torch.tensor([1.0, 0.1, 0.5, 0.3, 4.0])
    field = NonstationaryGMRF(
        Grid(20_001, 7e-4, -7.0), 0.0, scale=torch.tensor([2.0]), loc=torch.tensor([[0.5]])
    )
    beyond = field.marginal(0.3, at=direction * (1 + distance), forecast=True)
    forecast = field.marginal(0.3, at=x, forecast=True).extend(y, beyond)
    points = torch.cat([x, direction * (1 + distance)])[:, None]
    joint = 4 * oracles.matern(oracles.distances(points, points), 1.5) + torch.diag(
        0.09 * (torch.arange(14) < 9)
    )
    mean, covariance = oracles.condition(torch.full((14,), 0.5), joint, torch.arange(9), y)
    moments = torch.cat([forecast.mean, forecast.variance])
    torch.testing.assert_close(moments, torch.stack([mean[9:], covariance.diag()[9:]]), rtol=5e-3, atol=5e-3)
    step = forecast.sample((400,))[:, 0] @ torch.tensor([0.0, 0, 1, -1, 0])
    assert_moments(
        step[None], mean[11] - mean[12], covariance[11, 11] + covariance[12, 12] - 2 * covariance[11, 12]
    )


def test_order_units_offsets_and_gaps_change_nothing(default_float32):
    expected, order = mode(X, Y).predict(X), np.random.permutation(len(X))
    assert expected.mean.dtype == torch.float64
    shuffled = mode(pd.Series([*X[order], 3.3]), [*Y[order], math.nan]).predict(X[:, None])
    assert torch.equal(shuffled.mean, expected.mean)
    moved = mode(8e3 * X + 1.7e9, 1e-6 * Y + 5).predict(8e3 * X + 1.7e9)
    torch.testing.assert_close((moved.mean - 5) * 1e6, expected.mean, rtol=0, atol=1e-3)
    torch.testing.assert_close(moved.std * 1e6, expected.std, rtol=1e-2, atol=0)


def test_datetimes(tmp_path):
    times = pd.Series(pd.date_range("2021-03-27", periods=len(X), freq="h", tz="Europe/London"))
    mode(times, Y).save(tmp_path / "fit.npz")
    fit = pyrogp.load(tmp_path / "fit.npz")
    utc = times.dt.tz_convert(None).to_numpy()
    torch.testing.assert_close(fit.predict(utc).mean, mode(X, Y).predict(X).mean, rtol=0, atol=1e-3)
    assert fit.plot().axes[1].get_ylabel() == "length scale (hours)"
    with pytest.raises(ValueError, match="x_new must hold datetimes"):
        fit.predict([1.0])


def test_every_prior_can_be_replaced():
    priors = {
        "noise_scale": dist.LogNormal(0.0, 1e-3),
        "scale": dist.LogNormal(0.0, 1.0),
        "hyper_length_scale": 2,
    }
    samples = mode(X, Y, priors=priors | {"loc": dist.Normal(7.0, 1e-3)}).samples
    assert [samples[name].item() for name in ("noise_scale", "hyper_length_scale", "loc")] == pytest.approx(
        [1, 2, 7], rel=0.01
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mode(X, Y[1:]), "one value for each of x's 81 rows"),
        (lambda: mode([0, np.inf, 2], [1, 2, 3]), "x is NaN or infinite in row 1"),
        (lambda: mode([0, 1, 2], [1, 2, -np.inf]), "y is infinite in row 2"),
        (lambda: mode([], []), "two or more distinct inputs"),
        (lambda: mode([1, 1], [1, 2]), "all at one input"),
        (lambda: mode([0, 1], [3, 3]), "y is constant"),
        (lambda: mode(np.ones((5, 2)), np.ones(5)), r"x must have shape \(rows, 1\)"),
        (lambda: mode(["a", "b"], [1, 2]), "x must be a rectangular array of real numbers"),
        (lambda: mode(X, Y, priors={"noise": 1.0}), "unknown name 'noise'"),
        (lambda: mode(X, Y, priors={"noise_scale": -1.0}), "noise_scale must be positive"),
        (lambda: TwoLevelGP("matern"), "hyperprior must be one of 'ar1', 'se'"),
        (lambda: TwoLevelGP().fit(X, Y, method="gibbs"), "method must be one of"),
        (lambda: TwoLevelGP().fit(X, Y, draws=5), "no option 'draws'"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "target"), [("steps", 0.048), ("damped sine", 0.038), ("bumps", 0.063)])
def test_accuracy_on_the_papers_signals(name, target):
    results = []
    for seed in range(5):
        x, y, truth = simulate(name, seed)
        results.append(accuracy(TwoLevelGP().fit(x, y, **QUICK | {"seed": seed}), x, truth))
    error, coverage = np.mean(results, 0)
    assert error <= target and 0.92 <= coverage <= 0.99


def test_clusters_that_the_grid_cannot_resolve_are_reported():
    with pytest.warns(UserWarning, match="grid_size"):
        TwoLevelGP().prepare(np.r_[X, X + 1e5], np.r_[Y, Y])


def test_priors_are_for_single_numbers():
    with pytest.raises(ValueError, match="single number"):
        TwoLevelGP(priors={"noise_scale": np.ones(len(X))}).fit(X, Y)


def test_nanoseconds_are_kept():
    times = np.datetime64("2024-01-01", "ns") + 100 * np.arange(len(Y))
    assert len(TwoLevelGP().prepare(times, Y).table.x.unique()) == len(Y)


def test_the_smooth_hyperprior_rules_out_a_length_scale_that_flickers():
    x = torch.linspace(0, 1, 201)
    prior = TwoLevelGP("se").prepare(x, torch.sin(9 * x)).arguments[3]["hyper_length_scale"]
    below = scipy.stats.invgamma(prior.concentration.item(), scale=prior.rate.item()).cdf
    np.testing.assert_allclose(below([4 / 200, 1.0]), [0.025, 0.975], rtol=1e-6)
    assert below(1 / 200) < 1e-6


@pytest.mark.slow
def test_a_chain_that_starts_where_the_length_scale_flickers_leaves():
    x = torch.linspace(0, 1, 201)
    y = torch.sin(9 * x) + 0.1 * torch.randn(201)
    start = pyro.infer.autoguide.init_to_value(values={"hyper_length_scale": torch.tensor(0.5 / 200)})
    options = {"num_chains": 1, "warmup_steps": 150, "num_samples": 100, "progress_bar": False}
    fit = TwoLevelGP("se").fit(x, y, seed=0, init_strategy=start, **options)
    assert fit.samples["hyper_length_scale"].min() > 2 / 200


@pytest.mark.slow
def test_on_the_motorcycle_curve_varying_noise_converges_and_wins():
    times, accelerations = pd.read_csv(data_file("mcycle.csv")).to_numpy().T
    held_out = np.arange(len(times)) % 5 == 2
    scores = []
    for vary in [("range",), ("range", "noise")]:
        fit = TwoLevelGP(vary=vary).fit(
            times[~held_out], accelerations[~held_out], seed=0, progress_bar=False
        )
        assert fit.summary().r_hat.max() < 1.02 and fit.stats["diverging"].double().mean() < 0.01
        scores.append(fit.predict(times[held_out], noise=True).score(accelerations[held_out]).log_density)
    assert scores[1] > scores[0] + 0.2
