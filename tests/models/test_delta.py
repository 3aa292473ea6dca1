"""The delta shorthands, on data whose presence and amounts follow different curves."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import torch
from scipy.special import expit

import pyrogp
from pyrogp.models import AdditiveGP, LatentGP, SparseGP, SpatialGP, TwoLevelGP

AMOUNTS = {
    "delta_gamma": lambda mean: st.gamma(4, scale=mean / 4),
    "delta_lognormal": lambda mean: st.lognorm(0.5, scale=mean * np.exp(-0.125)),
}
LINE = partial(TwoLevelGP, stationary=True, grid_size=40)


def chance(x):
    return expit(2 * np.sin(6 * x))


def amount(x):
    return np.exp(1 + np.cos(5 * x))


def simulate(name, count, rng):
    x = rng.random(count)
    effort = rng.uniform(1, 3, count)
    y = AMOUNTS[name](effort * amount(x)).rvs(random_state=rng) * (rng.random(count) < chance(x))
    return pd.DataFrame({"x": x, "y": y, "offset": np.log(effort)})


def fitted(model, name, method, **options):
    table = simulate(name, 300, np.random.default_rng(0))
    table.loc[5, "y"] = np.nan
    fit = model(likelihood=name).fit(
        table.x, table.y, method=method, offset=table.offset, seed=0, progress_bar=False, **options
    )
    return table, fit


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("model", "name", "method"),
    [
        (LINE, "delta_gamma", "map"),
        slow(LINE, "delta_lognormal", "nuts"),
        slow(SpatialGP, "delta_lognormal", "laplace"),
        slow(LatentGP, "delta_gamma", "map"),
        slow(partial(AdditiveGP, stationary=True), "delta_gamma", "map"),
        slow(partial(SparseGP, num_inducing=10), "delta_gamma", "svi"),
    ],
)
def test_each_part_has_its_own_field(model, name, method, tmp_path):
    _, fit = fitted(model, name, method, **({"num_chains": 1} if method == "nuts" else {}))
    fit.save(tmp_path / "fit.npz")
    fit = pyrogp.load(tmp_path / "fit.npz")
    new = simulate(name, 200, np.random.default_rng(1))
    mean = amount(new.x) * np.exp(new.offset)

    signal = fit.predict(new.x, offset=new.offset, num_draws=100)
    for part, truth in [
        (signal.presence, chance(new.x)),
        (signal.amount, mean),
        (signal, chance(new.x) * mean),
    ]:
        assert ((part.mean - torch.tensor(truth.to_numpy())) / part.std).square().mean() < 4

    fit.predict(new.x, noise=True, offset=new.offset, num_draws=100).save(tmp_path / "prediction.npz")
    noisy = pyrogp.load(tmp_path / "prediction.npz")
    exact = np.where(new.y > 0, chance(new.x) * AMOUNTS[name](mean).pdf(new.y), 1 - chance(new.x))
    assert noisy.score(new.y)["log_density"] == pytest.approx(np.log(exact).mean(), abs=0.06)
    reached = 1 - chance(new.x) * AMOUNTS[name](mean).sf(noisy.quantile(0.9))
    assert reached.mean() == pytest.approx(0.9, abs=0.03)
    assert ((noisy.samples - noisy.mean) / noisy.std).std().item() == pytest.approx(1, abs=0.05)

    residuals = fit.residuals()
    assert residuals.isnan().nonzero().tolist() == [[5]]
    assert st.kstest(residuals[~residuals.isnan()], "norm").pvalue > 0.001


@pytest.mark.slow
def test_rows_that_are_left_out_score_nearly_as_under_the_truth():
    table, fit = fitted(LINE, "delta_gamma", "laplace", num_samples=200)
    positive = AMOUNTS["delta_gamma"](amount(table.x) * np.exp(table.offset))
    exact = np.log(np.where(table.y > 0, chance(table.x) * positive.pdf(table.y), 1 - chance(table.x)))
    folds = fit.cross_validate(np.arange(len(table)) % 5)["y"]
    assert np.nanmean(np.abs(folds.numpy() - exact)) < 0.2
    pointwise = fit.to_arviz().log_likelihood["y"].mean(["chain", "draw"])
    assert np.abs(pointwise - np.delete(exact, 5)).mean() < 0.2
    assert fit.dic() == pytest.approx(-2 * np.delete(exact, 5).sum(), abs=25)
    assert "presence.scale" in repr(fit) and len(fit.plot().axes) == 2


@pytest.mark.slow
def test_a_group_that_has_only_zeros_can_be_predicted():
    table = simulate("delta_gamma", 120, np.random.default_rng(0))
    vessel = np.arange(len(table)) % 3
    fit = LINE(likelihood="delta_gamma").fit(table.x, table.y * (vessel > 0), "map", 0, groups=vessel)
    empty, usual = fit.predict([0.3, 0.3], groups=[0, 1]).mean
    assert 0 < empty < usual / 2


@pytest.mark.parametrize(
    ("y", "message"), [([1.0, -1.0, 0.0], "zero or positive.* row 1"), ([1.0, 2.0, 3.0], "both zeros and")]
)
def test_impossible_observations_are_named(y, message):
    with pytest.raises(ValueError, match=message):
        SpatialGP(likelihood="delta_gamma").fit([0.0, 1.0, 2.0], y)
