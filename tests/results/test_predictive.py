"""A user's model as its own predictor, against dense algebra."""

import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp import NeighborGraph, Predictive
from pyrogp.distributions import NNGP, DenseGP
from pyrogp.kernels import Matern, Nonstationary
from pyrogp.reparam import WhitenReparam
from tests import oracles
from tests.results import fields
from tests.results.fields import CASES, NOISE, integrated_model, latent_model

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
each_field = pytest.mark.parametrize("case", CASES, ids=lambda case: type(case).__name__)
LEVEL = 0.7
OLD = fields.Scattered.old
NEW = fields.Scattered.new


def assert_drawn_from(draws, mean, covariance):
    """Independent draws have these moments, to 4.5 standard errors. Known values are matched to rounding."""
    count = len(draws)
    variance = covariance.diag().clamp(min=0)
    assert ((draws.mean(0) - mean).abs() <= 4.5 * (variance / count).sqrt() + 1e-5).all()
    error = ((variance.outer(variance) + covariance.square()) / count).sqrt()
    assert (((draws - mean).T @ (draws - mean) / count - covariance).abs() <= 4.5 * error + 1e-5).all()


def one_draw(**values):
    return {name: torch.as_tensor(value)[None] for name, value in values.items()}


@each_field
def test_a_sampled_field_is_drawn_jointly_given_its_value(case):
    f = case.field(case.old).sample()
    y = torch.randn(len(case.old))
    draws = Predictive(latent_model, one_draw(level=LEVEL, f=f), case, case.old, y, seed=0)(case, case.new)

    joint = case.covariance()
    mean, covariance = oracles.condition(torch.zeros(len(joint)), joint, torch.arange(f.numel()), f.flatten())
    new = slice(-len(case.new), None)
    assert_drawn_from(draws["signal"], LEVEL + mean[new], covariance[new, new])
    assert_drawn_from(draws["y"] - draws["signal"], 0 * mean[new], NOISE**2 * torch.eye(len(case.new)))
    assert (draws["level"] == LEVEL).all()


@each_field
def test_an_integrated_field_is_drawn_jointly_given_the_observations(case):
    y = torch.randn(len(case.old))
    predictive = Predictive(integrated_model, one_draw(level=LEVEL), case, case.old, y, seed=0)
    draws = predictive(case, case.new)

    rows = len(case.old) + len(case.new)
    is_old = torch.arange(rows) < len(case.old)
    joint = case.covariance()[-rows:, -rows:] + torch.diag(NOISE**2 * is_old)
    mean, covariance = oracles.condition(torch.full((rows,), LEVEL), joint, torch.arange(len(y)), y)
    covariance = covariance[~is_old][:, ~is_old]
    assert_drawn_from(draws["y_signal"], mean[~is_old], covariance)
    assert_drawn_from(draws["y"], mean[~is_old], covariance + NOISE**2 * torch.eye(len(case.new)))
    expected = oracles.left_out(y - LEVEL, joint[is_old][:, is_old])
    torch.testing.assert_close(predictive.log_likelihood()["y"][0], expected, atol=1e-5, rtol=0)


def varying_coefficient(x, z, y=None):
    graph = NeighborGraph(x)
    level = pyro.sample("level", NNGP(graph, Matern(1.5, 0.6)))
    slope = pyro.sample("slope", NNGP(graph, Matern(0.5, 0.3, 0.5), loc=2.0))
    signal = pyro.deterministic("signal", level[graph.index] + z * slope[graph.index])
    pyro.sample("y", dist.Normal(signal, NOISE).to_event(1), obs=y)


def test_a_spatially_varying_coefficient():
    z, y, level, slope = torch.randn(4, len(OLD))
    z_new = torch.randn(len(NEW))
    predictive = Predictive(varying_coefficient, one_draw(level=level, slope=slope), OLD, z, y, seed=0)

    distances = oracles.distances(*[torch.cat([OLD, NEW])] * 2)
    jitter = 1e-6 * (distances == 0)
    of_level = oracles.matern(distances / 0.6, 1.5) + jitter
    of_slope = 0.25 * (oracles.matern(distances / 0.3, 0.5) + jitter)
    level_mean, level_covariance = oracles.condition(torch.zeros(10), of_level, torch.arange(6), level)
    slope_mean, slope_covariance = oracles.condition(torch.full((10,), 2.0), of_slope, torch.arange(6), slope)
    covariance = level_covariance[6:, 6:] + z_new.outer(z_new) * slope_covariance[6:, 6:]
    assert_drawn_from(predictive(NEW, z_new)["signal"], level_mean[6:] + z_new * slope_mean[6:], covariance)

    # Both of a row's own values are integrated out.
    first, second = of_level[:6, :6].inverse(), of_slope[:6, :6].inverse()
    mean = level - first @ level / first.diag() + z * (slope - second @ (slope - 2) / second.diag())
    variance = 1 / first.diag() + z.square() / second.diag() + NOISE**2
    expected = dist.Normal(mean, variance.sqrt()).log_prob(y)
    torch.testing.assert_close(predictive.log_likelihood()["y"][0], expected, atol=1e-5, rtol=0)


def test_a_field_that_feeds_a_field_is_extended_first():
    def model(x, y=None):
        log_scale = pyro.sample("log_scale", DenseGP(x, Matern(0.5, 0.3)))
        f = pyro.sample("f", DenseGP(x, Nonstationary(Matern(1.5, 0.6), 0.0, log_scale.exp())))
        pyro.sample("y", dist.Normal(f, NOISE).to_event(1), obs=y)

    log_scale, f, y = torch.randn(3, len(OLD))
    draws = Predictive(model, one_draw(log_scale=log_scale, f=f), OLD, y, seed=0)(NEW)
    distances = oracles.distances(*[torch.cat([OLD, NEW])] * 2)
    for found, fitted, correlation in [
        (draws["log_scale"], log_scale, oracles.matern(distances / 0.3, 0.5)),
        (draws["f"] / draws["log_scale"].exp(), f / log_scale.exp(), oracles.matern(distances / 0.6, 1.5)),
    ]:
        joint = correlation + 1e-6 * (distances == 0)
        mean, covariance = oracles.condition(torch.zeros(10), joint, torch.arange(6), fitted)
        assert_drawn_from(found, mean[6:], covariance[6:, 6:])


def counts_model(graph, counts=None, site_effect=False):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
    f = pyro.sample("f", NNGP(graph, Matern(1.5, 0.6, scale)))[graph.index]
    with pyro.plate("rows", len(f)):
        if site_effect:
            f = f + pyro.sample("effect", dist.Normal(0.0, 0.5))
        pyro.sample("y", dist.Poisson(f.exp()), obs=counts)


@pytest.mark.parametrize("method", ["nuts", "svi", "map"])
def test_every_method_gives_a_fit_that_predicts_the_same_after_loading(method, tmp_path):
    options = {
        "nuts": {"num_chains": 1, "warmup_steps": 30, "num_samples": 20},
        "svi": {"max_steps": 20, "num_samples": 20},
        "map": {},
    }[method]
    data = (NeighborGraph(OLD), pd.Series([0, 1, 30, 2, 0, 1]))
    fit = pyrogp.fit(counts_model, *data, method=method, seed=0, progress_bar=False, **options)
    fit.save(tmp_path / "fit.npz")
    fresh, loaded = (
        Predictive(counts_model, each, *data, num_draws=20)(NeighborGraph(NEW))
        for each in (fit, pyrogp.load(tmp_path / "fit.npz"))
    )
    torch.testing.assert_close(fresh, loaded, atol=0, rtol=0)
    assert fit.method == method and fresh["y"].shape == (20, 4)
    assert abs(fresh["f"][:, 3].mean() - np.log(30)) < 0.5  # The row that was fitted to a count of 30.
    assert fresh["f"][:, 3].std() > 0.05  # A mode keeps the field's uncertainty too.


def test_stock_draws_of_a_whitened_model_extend_the_field_itself():
    model = pyro.poutine.reparam(counts_model, {"f": WhitenReparam()})
    data = (NeighborGraph(OLD), torch.ones(6))
    noise = torch.randn(6)
    padded = {"scale": torch.ones(1, 1), "f_whitened": noise[None, None]}
    draws = Predictive(model, padded, *data, num_draws=3, seed=0)(NeighborGraph(NEW))
    f = NNGP(data[0], Matern(1.5, 0.6)).color(noise)
    expected = Predictive(counts_model, one_draw(scale=1.0, f=f), *data, num_draws=3, seed=0)(
        NeighborGraph(NEW)
    )
    torch.testing.assert_close(draws, expected)


def test_calls_repeat_but_tiles_have_their_own_random_numbers():
    draw = one_draw(scale=1.0, f=torch.zeros(6))
    predictive = Predictive(counts_model, draw, NeighborGraph(OLD), torch.ones(6), sites="f", seed=0)
    state = torch.get_rng_state()
    first, again, other = (predictive(NeighborGraph([[x, x]]))["f"][:, 0] for x in (50.0, 50.0, 90.0))
    assert torch.equal(first, again) and torch.equal(torch.get_rng_state(), state)
    assert abs(np.corrcoef(first, other)[0, 1]) < 4.5 / 400**0.5


def test_an_effect_for_each_row_is_named_or_redrawn():
    x = torch.rand(12, 2)
    draw = one_draw(scale=1.0, f=torch.zeros(12), effect=torch.zeros(12))
    data = (NeighborGraph(x), torch.ones(12), True)
    with pytest.raises(ValueError, match=r"'effect' had shape \(12,\) .* redraw=\['effect'\]"):
        Predictive(counts_model, draw, *data)(NeighborGraph(NEW), None, True)
    with pytest.warns(UserWarning, match="'effect' has a value for each row"):
        Predictive(counts_model, draw, *data, num_draws=1)(NeighborGraph(x + 0.1), None, True)
    draws = Predictive(counts_model, draw, *data, redraw="effect", seed=0)(
        NeighborGraph(NEW), site_effect=True
    )
    assert_drawn_from(draws["effect"], torch.zeros(4), 0.25 * torch.eye(4))


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda data, draw: Predictive(counts_model, draw, data[0]), "no draws of the site 'y'"),
        (lambda data, draw: Predictive(counts_model, one_draw(scale=1.0), *data), "no draws of the site 'f'"),
        (
            lambda data, draw: Predictive(counts_model, draw, NeighborGraph(NEW), torch.ones(4)),
            "'f' has shape",
        ),
        (lambda data, draw: Predictive(counts_model, draw | {"scale": torch.ones(3)}, *data), "leading axis"),
        (lambda data, draw: Predictive(counts_model, [draw], *data), "a dict of draws"),
        (lambda data, draw: Predictive(counts_model, draw, *data, redraw="g"), "redraw has the unknown"),
        (lambda data, draw: pyrogp.fit(counts_model, *data, method="gibbs"), "method must be one of"),
        (
            lambda data, draw: pyrogp.fit(counts_model, *data, method="svi", num_chains=2),
            "no option 'num_chains'",
        ),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises(ValueError, match=message):
        act((NeighborGraph(OLD), torch.ones(6)), one_draw(scale=1.0, f=torch.zeros(6)))


def dense_by_hand(x, y=None):
    f = pyro.sample("f", dist.MultivariateNormal(torch.zeros(len(x)), Matern(0.5)(x)))
    pyro.sample("y", dist.Normal(f, NOISE).to_event(1), obs=y)


def test_stale_values_for_as_many_new_rows_are_warned_of():
    x, y, f = torch.rand(3, 12)
    predictive = Predictive(dense_by_hand, one_draw(f=f), x, y, num_draws=1)
    with pytest.warns(UserWarning, match="'f' has a value for each row"):
        predictive(x + 1)
    with pytest.warns(UserWarning, match="'y' still observes the fitted data"):
        Predictive(dense_by_hand, one_draw(f=f), x, y, num_draws=1, redraw="f")(x + 1, y)
    with warnings.catch_warnings(action="error"):
        assert torch.equal(predictive(x)["f"][0], f)


def test_rows_in_another_order_than_was_fitted_are_warned_of(tmp_path):
    x, y = torch.rand(2, 12)
    pyrogp.fit(dense_by_hand, x, y, method="laplace", num_samples=4, seed=0).save(tmp_path / "fit.npz")
    fit = pyrogp.load(tmp_path / "fit.npz")
    with pytest.warns(UserWarning, match="not those that were fitted, so the draws of 'f'"):
        Predictive(dense_by_hand, fit, x.flip(0), y.flip(0))
    with warnings.catch_warnings(action="error"):
        Predictive(dense_by_hand, fit, x.clone(), model_kwargs={"y": y.float().numpy()})


def test_a_column_of_observations_is_a_vector():
    x, y, f = torch.rand(3, 5)
    flat, column = (Predictive(dense_by_hand, one_draw(f=f), x, data) for data in (y, y[:, None]))
    torch.testing.assert_close(flat.log_likelihood(), column.log_likelihood())


def test_observations_under_a_mask_are_left_out_and_drawn():
    def series(y=None):
        with pyro.plate("series", 2), pyro.poutine.mask(mask=torch.tensor([True, False])):
            pyro.sample("y", DenseGP(OLD, Matern(1.5)).marginal(NOISE), obs=y)

    predictive = Predictive(series, one_draw(unused=0.0), torch.full((2, 6), 50.0), num_draws=20, seed=0)
    seen, masked = predictive()["y"].mean((0, 2))
    assert seen > 40 and abs(masked) < 1.5
    assert predictive.log_likelihood()["y"][0].isnan().tolist() == [False] * 6 + [True] * 6

    def partly(y=None, present=None):
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(0.0, 1.0), obs=y, obs_mask=present)

    data = (torch.full((3,), 50.0), torch.tensor([True, False, True]))
    assert Predictive(partly, one_draw(y_unobserved=torch.zeros(3)), *data, num_draws=5)()["y"].max() < 6
