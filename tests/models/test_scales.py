"""Robust scales set aside what is plainly stray or apart, and nothing else."""

import numpy as np
import pytest
import torch

from pyrogp._defaults import scales

RNG = np.random.default_rng(0)
ORDINARY = {
    "normal": RNG.normal(size=500),
    "skewed": RNG.lognormal(0, 1.5, 500),
    "mostly zero": RNG.exponential(size=500) * (RNG.random(500) < 0.1),
    "two values": np.r_[np.zeros(499), 1.0],
    "a step": RNG.normal(size=500) + 1000 * (np.arange(500) > 400),
    "a narrow peak": RNG.normal(0, 1e-3, 500) + np.exp(-(np.linspace(-60, 60, 500) ** 2)),
    "three rows": np.array([0.0, 0.01, 1.0]),
    "99 among others": np.arange(100.0),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_observations_have_their_plain_mean_and_deviation(name):
    y = torch.tensor(ORDINARY[name])
    assert scales.location_and_scale(y) == (y.mean().item(), y.std().item())


@pytest.mark.parametrize(
    "strays", [[-9999.0] * 5, [-9999.0] * 300, [-1e30, 9999.0], [-99.0], [3e4, 5e4, 7e8]]
)
@pytest.mark.parametrize("decimals", [-1, 8])
def test_stray_observations_are_set_aside(strays, decimals):
    y = torch.tensor((15 + 8 * ORDINARY["normal"]).round(decimals))
    spoilt = torch.cat([y, y.new_tensor(strays)])
    assert scales.location_and_scale(spoilt) == (y.mean().item(), y.std().item())


SQUARE = np.random.default_rng(1).random((400, 2))


@pytest.mark.parametrize(
    "points",
    [SQUARE, SQUARE * [100, 1], SQUARE**6, SQUARE[:12], np.r_[SQUARE, SQUARE + 2], np.arange(50.0)[:, None]],
)
def test_ordinary_sites_are_one_plot(points):
    assert not scales.Sites.of(points).plot.any()


@pytest.mark.parametrize("num_plots", [1, 2, 20])
@pytest.mark.parametrize("num_strays", [0, 1, 3])
def test_plots_and_strays_are_told_apart(num_plots, num_strays):
    plot = np.arange(400) % num_plots
    strays = -1e3 * 30.0 ** np.arange(num_strays)[:, None] * [1, 2]
    sites = scales.Sites.of(np.r_[strays, SQUARE + 100 * plot[:, None]])
    assert (sites.plot[:num_strays] == -1).all()
    assert sites.num_plots == num_plots
    assert len(set(zip(plot, sites.plot[num_strays:], strict=True))) == num_plots
    assert sites.spacing(2) == pytest.approx(np.sqrt(2 * num_plots / 400), rel=0.35)


def test_spreads_leave_out_strays_and_the_distance_between_plots():
    x = torch.tensor(np.c_[SQUARE, np.arange(400) % 2 * 1e3])
    assert torch.equal(scales.axis_spreads(x).within, x.std(0, correction=0))
    x[0, 0] = 1e6
    x[::2, 1] += 1000
    spreads = scales.axis_spreads(x)
    assert spreads.overall.tolist() == pytest.approx([12**-0.5, 500, 500], rel=0.05)
    assert spreads.within.tolist() == pytest.approx([12**-0.5, 12**-0.5, 500], rel=0.05)


def test_only_a_swamping_covariate_is_taken_out():
    noise = torch.tensor(ORDINARY["normal"][:400])
    covariates = torch.tensor(SQUARE)
    assert scales.swamping_trend(noise + 30 * covariates[:, 0], covariates) is None
    trend = scales.swamping_trend(noise + 1e5 * covariates[:, 0], covariates)
    assert trend.coefficients.tolist() == pytest.approx([1e5, 0], abs=0.6)
    assert trend.residual.std().item() == pytest.approx(noise.std().item(), rel=0.02)


def test_only_heavy_tails_are_clipped():
    rng = np.random.default_rng(0)
    mild = torch.tensor(rng.standard_t(3, 1000))
    assert scales.without_tails(mild) is mild
    assert scales.without_tails(torch.tensor(rng.standard_t(0.7, 1000))).std() < 10
