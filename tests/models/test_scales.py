"""Robust scales set aside what is plainly stray or apart, and nothing else."""

import numpy as np
import pytest
import torch

from pyrogp.models.shared import scales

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
