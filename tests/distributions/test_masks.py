"""Masks on a marginal, under stock Pyro: over its batch they hold, and over its rows they are refused."""

import pyro
import pytest
import torch
from pyro import poutine

from pyrogp import Grid
from pyrogp.distributions import RFFTGP, OrnsteinUhlenbeck
from pyrogp.kernels import RBF

SEEN = torch.tensor([True, False, True, True])
WAYS = ["obs_mask", "poutine.mask", "mask"]


def observe(how, marginal, y, mask):
    with poutine.mask(mask=mask if how == "poutine.mask" else True):
        options = {"obs_mask": mask} if how == "obs_mask" else {}
        pyro.sample("y", marginal.mask(mask) if how == "mask" else marginal, obs=y, **options)


@pytest.mark.parametrize("how", WAYS)
@pytest.mark.parametrize("layout", ["line", "batch of lines", "plane", "rows of a plane"])
def test_a_mask_over_rows_is_refused(how, layout):
    if "plane" in layout:
        marginal = RFFTGP(Grid((4, 3)), RBF(1.0)).marginal(0.5)
        mask = SEEN[:, None].expand(4, 3 if layout == "plane" else 1)
    else:
        marginal = OrnsteinUhlenbeck(Grid(4), torch.ones(() if layout == "line" else (3,))).marginal(0.5)
        mask = SEEN.expand(marginal.shape())
    with pytest.raises(ValueError, match="rows to NaN"):
        observe(how, marginal, marginal.sample(), mask)


@pytest.mark.parametrize("how", WAYS)
def test_a_mask_over_a_plate_as_long_as_the_rows_holds(how):
    marginal = OrnsteinUhlenbeck(Grid(4), 1.0).marginal(0.5)
    y = marginal.sample((4,))
    with poutine.trace() as tracer, pyro.plate("subjects", 4):
        observe(how, marginal, y, SEEN)
    tracer.trace.compute_log_prob()
    site = tracer.trace.nodes["y_observed" if how == "obs_mask" else "y"]
    torch.testing.assert_close(site["log_prob_sum"], marginal.log_prob(y[SEEN]).sum())
