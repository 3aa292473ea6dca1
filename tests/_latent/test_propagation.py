"""Expectation propagation at fixed hyperparameters, against quadrature and a textbook sweep."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyrogp import NeighborGraph
from pyrogp._latent import Approximator, approximation
from pyrogp._latent.solvers import SolverChooser
from pyrogp.distributions import NNGP
from pyrogp.kernels import Matern
from tests import oracles
from tests._latent.oracle import split_model

PRIOR = dist.LogNormal(torch.tensor(0.0).double(), 1.0)
AXIS = torch.linspace(-14, 14, 2801).double()
LIKELIHOODS = {
    "counts": lambda f, _: dist.Poisson(f.exp(), validate_args=False),
    "labels": lambda f, _: dist.Bernoulli(logits=f, validate_args=False),
    "overdispersed": lambda f, shape: dist.NegativeBinomial(shape, logits=f, validate_args=False),
}


@pytest.fixture(autouse=True)
def sweep_to_the_end(monkeypatch):
    monkeypatch.setattr(approximation, "_SWEEP_TOLERANCE", 1e-12)


def refined(model, kind):
    approximator = Approximator(split_model(model), SolverChooser([kind]))
    return lambda position: approximator.at(position, refine=True)


def tilted_moments(log_likelihood, mean, variance):
    """The log mass, mean and variance of a normal density times a likelihood that is given along AXIS."""
    terms = log_likelihood + dist.Normal(mean, variance.sqrt()).log_prob(AXIS) + (AXIS[1] - AXIS[0]).log()
    weights = terms.softmax(0)
    return terms.logsumexp(0), weights @ AXIS, weights @ AXIS.square() - (weights @ AXIS).square()


def textbook(covariance, log_likelihoods):
    """The posterior mean and log evidence, by updating one site at a time from its cavity."""
    precisions, shifts, constants = torch.zeros(3, len(covariance))
    for row in list(range(len(covariance))) * 8:
        posterior = (covariance.inverse() + precisions.diag()).inverse()
        variance = 1 / (1 / posterior[row, row] - precisions[row])
        mean = variance * (posterior[row] @ shifts / posterior[row, row] - shifts[row])
        log_mass, new_mean, new_variance = tilted_moments(log_likelihoods[row], mean, variance)
        precisions[row] = 1 / new_variance - 1 / variance
        shifts[row] = new_mean / new_variance - mean / variance
        stand_in = shifts[row] * AXIS - 0.5 * precisions[row] * AXIS.square()
        constants[row] = log_mass - tilted_moments(stand_in, mean, variance)[0]
    posterior = (covariance.inverse() + precisions.diag()).inverse()
    of_gaussian = 0.5 * (shifts @ posterior @ shifts + posterior.logdet() - covariance.logdet())
    return posterior @ shifts, float(constants.sum() + of_gaussian)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_field_agrees_with_the_textbook_and_its_gradient_with_differences(name, kind):
    x = torch.rand(10, 2)
    likelihood = LIKELIHOODS[name]
    y = likelihood(torch.randn(10) - 0.5, torch.tensor(2.0)).sample()
    graph = NeighborGraph(x, 9)

    def model():
        length_scale, scale, shape = pyro.sample("theta", PRIOR.expand([3]).to_event(1))
        f = pyro.sample("f", NNGP(graph, Matern(1.5, length_scale, scale), jitter=1e-4))
        pyro.sample("y", likelihood(f, shape).to_event(1), obs=y)

    position = torch.tensor([-1.2, 0.2, 0.5])
    length_scale, scale, shape = position.exp()
    correlation = oracles.matern(oracles.distances(x, x) / length_scale, 1.5) + 1e-4 * torch.eye(10)
    mean, log_evidence = textbook(scale**2 * correlation, likelihood(AXIS[:, None], shape).log_prob(y).T)
    at = refined(model, kind)
    found = at(position.clone().requires_grad_())
    assert found.converged
    torch.testing.assert_close(found.mean, mean, atol=5e-3, rtol=0)
    log_prior = float(dist.Normal(0.0, 1.0).log_prob(position).sum())
    assert found.log_density == pytest.approx(log_evidence + log_prior, abs=5e-3)
    steps = 1e-3 * torch.eye(3)
    slopes = [(at(position + step).log_density - at(position - step).log_density) / 2e-3 for step in steps]
    torch.testing.assert_close(found.gradient(), torch.tensor(slopes), atol=1e-2, rtol=0)


def test_effects_with_one_count_each_get_their_exact_means_where_laplace_errs():
    y = torch.tensor([0.0, 0.0, 1.0, 2.0, 7.0, 400.0])

    def model():
        effects = pyro.sample(
            "effects", dist.Normal(0.0, pyro.sample("scale", PRIOR)).expand([6]).to_event(1)
        )
        pyro.sample("y", dist.Poisson(effects.exp()).to_event(1), obs=y)

    position = torch.tensor([0.7])
    rows = dist.Poisson(AXIS.exp()[:, None]).log_prob(y).T
    variance = (2 * position[0]).exp()
    _, means, variances = torch.tensor([tilted_moments(row, 0.0, variance) for row in rows]).T
    found = refined(model, "sparse")(position)
    plain = Approximator(split_model(model)).at(position)
    assert (found.mean - means).abs().max() < 0.01 < (plain.mean - means).abs().max()
    torch.testing.assert_close(found.solver.predictor_covariance[:, 0, 0], variances, rtol=0.02, atol=0)
