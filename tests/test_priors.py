"""The penalised-complexity priors, against the densities of Fuglstad et al."""

import math

import pytest
import scipy.integrate
import scipy.stats
import torch

from pyrogp.models import SpatialGP
from pyrogp.priors import PCLengthScale, PCScale


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_range_is_short_with_the_stated_probability(dim):
    prior = PCLengthScale(range_below=10.0, probability=0.1, dim=dim)
    rate = -math.log(0.1) * 10 ** (dim / 2)
    of_range = scipy.stats.invweibull(dim / 2, scale=rate ** (2 / dim))
    length_scales = torch.tensor([0.7, 5.0, 300.0])
    expected = of_range.logpdf(2 * length_scales) + math.log(2)
    assert prior.log_prob(length_scales).tolist() == pytest.approx(expected)
    mass, _ = scipy.integrate.quad(lambda value: prior.log_prob(torch.tensor(value)).exp(), 0, 5)
    assert mass == pytest.approx(0.1)
    assert prior.icdf(torch.tensor(0.1)) == pytest.approx(5.0)
    assert scipy.stats.kstest(2 * prior.expand([4000]).sample(), of_range.cdf).pvalue > 1e-3


def test_the_scale_is_large_with_the_stated_probability():
    prior = PCScale(above=3.0, probability=0.01).expand([2])
    exact = scipy.stats.expon(scale=3.0 / math.log(100))
    assert exact.sf(3.0) == pytest.approx(0.01)
    assert prior.log_prob(torch.tensor([0.5, 4.0])).tolist() == pytest.approx(exact.logpdf([0.5, 4.0]))


def test_they_move_a_ready_made_models_estimates():
    x = torch.rand(40, 2)
    y = x[:, 0].mul(6).sin() + 0.1 * torch.randn(40)
    plain = SpatialGP().fit(x, y, method="map", seed=0).samples
    for name, prior, sign in [
        ("length_scale", PCLengthScale(3.0, 1e-6), 1),
        ("scale", PCScale(0.3, 1e-6), -1),
    ]:
        moved = SpatialGP(priors={name: prior}).fit(x, y, method="map", seed=0).samples
        assert sign * (moved[name] / plain[name]).log() > 0.3


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: PCScale(1.0, 5), "probability must be between 0 and 1"),
        (lambda: PCScale(0.0), "above must be positive"),
        (lambda: PCLengthScale(-1.0), "range_below must be positive"),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises(ValueError, match=message):
        act()
