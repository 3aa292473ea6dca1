import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp import Grid
from pyrogp.distributions import NonstationaryGMRF, OrnsteinUhlenbeck
from pyrogp.reparam import WhitenReparam
from tests import oracles


def test_constant_length_scale_gives_matern():
    covariance = oracles.covariance_of(NonstationaryGMRF(Grid(601, 0.02), 0.0, scale=2.0))
    expected = 4 * oracles.matern(0.02 * torch.arange(150), 1.5)
    torch.testing.assert_close(covariance[300, 300:450], expected, rtol=2e-3, atol=1e-3)


def test_variance_near_an_end_is_as_documented():
    rho = 100
    variance = NonstationaryGMRF(Grid(3000), math.log(math.sqrt(3) * rho)).variance
    assert variance[[rho - 1, 2 * rho - 1, 3 * rho - 1]].tolist() == pytest.approx(
        [0.6, 0.91, 0.98], abs=0.01
    )


def test_rows_may_come_in_any_order():
    field = NonstationaryGMRF(Grid(30), torch.randn(30))
    at, y, noise_scale, order = 29 * torch.rand(50), torch.randn(50), torch.rand(50) + 0.1, torch.randperm(50)
    shuffled = field.marginal(noise_scale[order].numpy(), at=at[order].tolist())
    torch.testing.assert_close(shuffled.log_prob(y[order, None]), field.marginal(noise_scale, at).log_prob(y))


def test_a_hundred_thousand_points():
    field = OrnsteinUhlenbeck(Grid(10**5), 50.0)
    marginal = field.marginal(0.1)
    y = marginal.sample()
    posterior = marginal.posterior(y)
    # Bayes' rule, at the mean of a posterior that is the same far from the ends.
    assert ((posterior.sample() - posterior.mean) / posterior.stddev).std() == pytest.approx(1, abs=0.02)
    assert marginal.log_prob(y) > max(field.marginal(0.11).log_prob(y), field.marginal(0.09).log_prob(y))


def test_a_plate_as_long_as_the_grid_is_ambiguous():
    with pyro.plate("draws", 4):
        with pytest.raises(ValueError, match=r"noise_scale\[\.\.\., None\]"):
            OrnsteinUhlenbeck(Grid(4), 1.0).marginal(torch.ones(4))
        assert OrnsteinUhlenbeck(Grid(4), 1.0).marginal(torch.ones(4)[..., None]).batch_shape == (4,)


@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
def test_three_levels():
    grid = Grid(60)
    truth = torch.where(grid.points < 30, -1.0, 1.0)

    def model(y):
        top = pyro.sample("top", OrnsteinUhlenbeck(grid, 30.0, 0.3, loc=2.5))
        middle = pyro.sample("middle", NonstationaryGMRF(grid, top, 1.5, loc=2.5))
        noise_scale = pyro.sample("noise_scale", dist.LogNormal(-3.0, 0.3))
        pyro.sample("y", NonstationaryGMRF(grid, middle).marginal(noise_scale), obs=y)

    whitened = pyro.poutine.reparam(model, {"top": WhitenReparam(), "middle": WhitenReparam()})
    y = truth + 0.05 * torch.randn(60)
    fit = pyrogp.sample(whitened, y, num_chains=1, warmup_steps=100, num_samples=100, seed=0)
    log_length_scale = fit.samples["middle"].mean((0, 1))
    assert log_length_scale[29:31].max() < log_length_scale[[15, 45]].min() - 2


def test_bad_input():
    with pytest.raises(ValueError, match="lives on one"):
        OrnsteinUhlenbeck(Grid((3, 3)), 1.0)
    with pytest.raises(ValueError, match=r"grid must be a pyrogp\.Grid"):
        NonstationaryGMRF(torch.arange(3.0), 0.0)
    with pytest.raises(ValueError, match=r"log_length_scale has shape \(4,\)"):
        NonstationaryGMRF(Grid(3), torch.zeros(4))
    with pytest.raises(ValueError, match=r"at lies outside the grid .* in rows 0, 2"):
        NonstationaryGMRF(Grid(3), 0.0).marginal(1.0, at=[-1, 1, 5])
    with pytest.raises(ValueError, match="treats NaN as missing"):
        NonstationaryGMRF(Grid(2), 0.0).log_prob([0.0, math.nan])
