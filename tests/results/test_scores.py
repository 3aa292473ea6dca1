import math

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch

import pyrogp
from pyrogp import Prediction
from pyrogp.results.linked import LinkedPrediction


def mixture(loc, scale, count=20_000):
    loc, scale = torch.tensor(loc)[:, None], torch.tensor(scale)[:, None]
    return Prediction(
        torch.zeros(1, 1), loc, scale, torch.normal(*(a.repeat(count, 1) for a in (loc, scale)))
    )


def test_scores_match_their_definitions():
    loc, scale, y = np.array([0.0, 1.0, 3.0]), np.array([1.0, 0.5, 2.0]), 7.5
    prediction = mixture(loc, scale)
    score, (low, high) = prediction.score([y], level=0.9), prediction.interval(0.9)

    def squared_gap(t):
        return (scipy.stats.norm.cdf(t, loc, scale).mean() - (t > y)) ** 2

    assert score.crps == pytest.approx(scipy.integrate.quad(squared_gap, -20, 30, points=[y])[0])
    assert score.interval_score == pytest.approx((high - low + 20 * (y - high)).item())
    assert score.log_density == pytest.approx(math.log(scipy.stats.norm.pdf(y, loc, scale).mean()))
    assert score.rmse == pytest.approx(y - loc.mean()) and score.coverage == 0


def test_missing_values_are_not_scored():
    loc = torch.randn(1, 4)
    whole, part = (Prediction(torch.zeros(n, 1), loc[:, :n], 1 + 0 * loc[:, :n], loc[:, :n]) for n in (4, 3))
    assert whole.score([0, 1, 2, math.nan]).equals(part.score([0, 1, 2]))


@pytest.mark.parametrize(
    ("name", "given", "y"),
    [
        ("poisson", lambda f: scipy.stats.poisson(np.exp(f)), 3),
        ("poisson", lambda f: scipy.stats.poisson(np.exp(f)), 400),
        ("negative_binomial", lambda f: scipy.stats.nbinom(4, 4 / (4 + np.exp(f))), 0),
        ("bernoulli", lambda f: scipy.stats.bernoulli(1 / (1 + np.exp(-f))), 1),
    ],
)
def test_counts_and_labels_match_a_fine_integral(name, given, y, tmp_path):
    f = np.linspace(-9, 10, 20_001)
    weights = scipy.stats.norm.pdf(f[:, None], [0.5, 1.0], [1.0, 0.7]).mean(1) * (f[1] - f[0])
    values = {"concentration": torch.full((2,), 4.0)} if name == "negative_binomial" else {}
    prediction = LinkedPrediction(mixture([0.5, 1.0], [1.0, 0.7]), name, values, noise=True)
    mean = weights @ given(f).mean()
    assert prediction.mean.item() == pytest.approx(mean)
    assert prediction.std.item() ** 2 == pytest.approx(
        weights @ (given(f).var() + given(f).mean() ** 2) - mean**2, 1e-5
    )
    assert prediction.log_prob([y]).item() == pytest.approx(math.log(weights @ given(f).pmf(y)), abs=1e-5)
    cdf = given(f).cdf(np.arange(500)[:, None]) @ weights
    assert prediction.quantile(0.8).item() == np.argmax(cdf >= 0.8)
    assert prediction.score([y]).crps == pytest.approx(((cdf - (np.arange(500) >= y)) ** 2).sum(), rel=0.05)
    prediction.save(tmp_path / "saved.npz")
    assert pyrogp.load(tmp_path / "saved.npz").score([y]).equals(prediction.score([y]))
