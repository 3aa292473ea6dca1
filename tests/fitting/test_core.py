"""Whole fits by the Gaussian core are right, or say that they are not."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp import NeighborGraph
from pyrogp._latent.solvers import choice
from pyrogp.distributions import NNGP
from pyrogp.kernels import Matern

QUIET = {"method": "laplace", "progress_bar": False}
PRIOR = dist.LogNormal(torch.tensor(0.0).double(), 1.0)


def two_labels_a_group(size=600):
    """The model, and the exact mean and sd of its log scale by quadrature."""
    y = torch.bernoulli((1.5 * torch.randn(size)).sigmoid().expand(2, size))

    def model():
        scale = pyro.sample("scale", PRIOR)
        effects = pyro.sample("effects", dist.Normal(0.0, scale).expand([size]).to_event(1))
        pyro.sample("y", dist.Bernoulli(logits=effects.expand(2, size)).to_event(2), obs=y)

    logs = torch.linspace(-1, 1.5, 251)
    standard = torch.linspace(-8, 8, 401)
    chance = (logs.exp()[:, None] * standard).sigmoid()
    differing = (2 * chance * (1 - chance)) @ (-0.5 * standard.square()).softmax(0)
    log_likelihood = dist.Binomial(size, differing).log_prob((y[0] != y[1]).sum().double())
    weights = (log_likelihood - 0.5 * logs.square()).softmax(0)
    mean = weights @ logs
    return model, mean, (weights @ (logs - mean).square()).sqrt()


def test_refinement_mends_the_scale_of_groups_with_two_labels():
    model, mean, sd = two_labels_a_group()
    fit = pyrogp.fit(model, seed=0, **QUIET)
    logs = fit.samples["scale"].log()
    assert not fit.problems and fit.route["refinement"].startswith("expectation propagation")
    assert abs(logs.mean() - mean) < 0.5 * sd
    assert abs(logs.std() / sd - 1) < 0.15


def test_plain_laplace_is_biased_there_and_says_so():
    model, mean, sd = two_labels_a_group()
    with pytest.warns(pyrogp.ConvergenceWarning, match="hyperparameters may be off"):
        fit = pyrogp.fit(model, seed=0, refine=False, **QUIET)
    assert fit.samples["scale"].log().mean() < mean - 2 * sd


def test_an_exact_solver_is_paid_for_once_refinement_is_needed(monkeypatch):
    monkeypatch.setattr(choice, "_WORTH_OF_EXACTNESS", 0.0)
    model, mean, sd = two_labels_a_group()
    fit = pyrogp.fit(model, seed=0, **QUIET)
    assert fit.route["solver"].startswith("sparse")
    assert abs(fit.samples["scale"].log().mean() - mean) < 0.5 * sd


def test_the_hyperparameters_posterior_is_the_same_for_every_seed():
    model, _, sd = two_labels_a_group(100)
    first, second = (pyrogp.fit(model, seed=seed, **QUIET) for seed in (0, 1))
    assert abs(first.stats["log_marginal_likelihood"] - second.stats["log_marginal_likelihood"]) < 1e-4
    assert abs(first.samples["scale"].log().mean() - second.samples["scale"].log().mean()) < 0.03 * sd


def test_counts_that_sum_over_cells_are_flagged_by_site():
    graph = NeighborGraph(torch.rand(320, 2), 8)
    area = torch.arange(320) % 20
    field = NNGP(graph, Matern(1.5, 0.08))
    y = torch.poisson(torch.zeros(20).index_add(0, area, (1.5 + field.sample()).exp()))

    def model():
        rate = (pyro.sample("level", dist.Normal(0.0, 5.0)) + pyro.sample("f", field)).exp()
        pyro.sample("y", dist.Poisson(torch.zeros(20).index_add(0, area, rate)).to_event(1), obs=y)

    with pytest.warns(pyrogp.ConvergenceWarning, match="'level' is far from normal.*method='nuts'"):
        fit = pyrogp.fit(model, seed=0, **QUIET)
    assert fit.stats["latent_error"] > 0.1


@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
@pytest.mark.parametrize("size", [3, 10, 30, pytest.param(100, marks=pytest.mark.slow)])
def test_a_mode_at_kinks_has_the_right_spread_or_is_flagged(size):
    y = torch.randn(size) + torch.randn(8, size)

    def model():
        effects = pyro.sample("effects", dist.Normal(0.0, 1.0).expand([size]).to_event(1))
        pyro.sample("y", dist.Laplace(effects.expand(8, size), 0.7).to_event(2), obs=y)

    axis = torch.linspace(-6, 6, 1201)[:, None]
    weights = (dist.Laplace(axis[:, None], 0.7).log_prob(y).sum(1) - axis.square() / 2).softmax(0)
    spreads = (weights * (axis - (weights * axis).sum(0)).square()).sum(0).sqrt()
    fit = pyrogp.fit(model, seed=0, **QUIET)
    assert fit.problems or (fit.samples["effects"][0].std(0) / spreads - 1).abs().max() < 0.25


def test_a_walk_by_cumulative_sum_is_the_walk_by_its_covariance():
    steps = torch.arange(1.0, 81.0)
    y = torch.poisson((1 + 0.2 * torch.randn(80).cumsum(0)).exp())

    def model(by_sum):
        scale = pyro.sample("scale", PRIOR)
        if by_sum:
            walk = scale * pyro.sample("z", dist.Normal(0.0, 1.0).expand([80]).to_event(1)).cumsum(0)
        else:
            covariance = scale**2 * torch.minimum(steps, steps[:, None])
            walk = pyro.sample("walk", dist.MultivariateNormal(torch.zeros(80), covariance))
        pyro.sample("y", dist.Poisson((1 + walk).exp()).to_event(1), obs=y)

    options = {"method": "map", "refine": False, "progress_bar": False}
    first, second = (pyrogp.fit(model, by_sum, **options) for by_sum in (True, False))
    assert first.samples["scale"].item() == pytest.approx(second.samples["scale"].item(), rel=5e-3)


def test_a_predictor_may_be_built_in_place():
    x = torch.randn(40)
    group = torch.arange(40) % 8
    y = torch.poisson((0.5 * x).exp())

    def model(in_place):
        effects = pyro.sample(
            "effects", dist.Normal(0.0, pyro.sample("scale", PRIOR)).expand([8]).to_event(1)
        )
        log_rate = pyro.sample("slope", dist.Normal(0.0, 1.0)) * x
        if in_place:
            log_rate += effects[group]
        else:
            log_rate = log_rate + effects[group]
        pyro.sample("y", dist.Poisson(log_rate.exp()).to_event(1), obs=y)

    first, second = (pyrogp.fit(model, in_place, seed=0, **QUIET) for in_place in (False, True))
    torch.testing.assert_close(first.samples, second.samples)
