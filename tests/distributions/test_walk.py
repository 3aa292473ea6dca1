"""What the contract does not ask of a random walk."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp.distributions import RandomWalkGP, Surrogate
from tests import oracles
from tests.distributions import walk_cases
from tests.distributions.test_contract import agrees, close

pytestmark = pytest.mark.parametrize("order", [1, 2])


def test_a_forecast_on_even_inputs_continues_the_differences(order):
    walk = RandomWalkGP(torch.arange(6), 1.3, order)
    value = walk.sample()
    variance = oracles.covariance_of(walk).diff(order, 0).diff(order, 1)[0, 0]
    forecast = walk.predict(value, [6, 7, 8, 9])
    close(torch.cat([value[-order:], forecast.mean]).diff(order), torch.zeros(4))
    covariance = torch.nn.functional.pad(oracles.covariance_of(forecast), (order, 0, order, 0))
    close(covariance.diff(order, 0).diff(order, 1), variance * torch.eye(4))


def test_the_units_and_the_origin_change_nothing(order):
    x = torch.tensor([3.0, 0.0, 1.0, 7.0, 3.0, 4.0])
    walk = RandomWalkGP(x, 1.0, order)
    value = walk.sample()
    close(RandomWalkGP(1.7e9 + 60 * x, 1.0, order).log_prob(value), walk.log_prob(value))


def test_rows_at_and_between_the_inputs_predict_elsewhere(order):
    x = torch.tensor([0.0, 1.0, 3.0, 4.0])
    at = torch.tensor([1.0, 2.0, 2.0, 4.0, 5.0])
    x_new = torch.tensor([2.0, 2.5, 3.0, 6.0])
    y = torch.randn(5)
    joint = walk_cases.walk_covariance(x, torch.cat([at, x_new]), order)[4:, 4:]
    joint[:5, :5] += 0.25 * torch.eye(5)
    mean, covariance = oracles.condition(torch.zeros(9), joint, torch.arange(5), y)
    posterior = RandomWalkGP(x, 1.0, order).marginal(0.5, at).posterior(y)
    agrees(posterior.predict(x_new), mean[5:], covariance[5:, 5:])


def test_bad_input_is_named(order):
    with pytest.raises(ValueError, match="order must be 1 or 2"):
        RandomWalkGP([0, 1, 2, 3], 1.0, order + 2)
    with pytest.raises(ValueError, match=f"needs {order + 1} or more"):
        RandomWalkGP([0, order - 1, 0], 1.0, order)
    with pytest.raises(ValueError, match="repeated inputs share a value"):
        RandomWalkGP([0, 1, 1, 2], 1.0, order).log_prob([0.0, 1.0, -1.0, 0.0])


@pytest.mark.parametrize("strength", [0.0, 1.0, 1e4])
def test_the_transport_is_the_conditional(order, strength):
    x = walk_cases.Walk(8).x
    precision = strength * torch.rand(len(x)) * (x != 1)
    shift = precision * torch.randn(len(x))

    def transport(scale):
        return RandomWalkGP(x, scale, order, 0.4).make_transport(Surrogate(precision, shift))

    prior = 1.3**2 * walk_cases.walk_covariance(x, x[:0], order)
    gain = torch.eye(len(x)) + prior * precision
    covariance = torch.linalg.solve(gain, prior)
    given = transport(1.3)
    noise = torch.eye(len(x.unique()) - order)
    mean = given.color(0 * noise[0])
    root = given.color(noise) - mean
    torch.testing.assert_close(mean, covariance @ (shift - 0.4 * precision), rtol=1e-6, atol=1e-7)
    torch.testing.assert_close(root.T @ root, covariance, rtol=1e-6, atol=1e-7)
    close(given.whiten(root + mean), noise)
    close(given.to_field_noise()[1], given.field.whiten(0.4 + root).slogdet()[1])
    scales = torch.tensor([0.7, 1.3], requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda scale: transport(scale).pull_back(noise[0]), scales, fast_mode=True
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "nuts", "svi"])
def test_a_fit_and_its_predictions_are_those_of_dense_algebra(order, method):
    def model(x, y=None):
        f = pyro.sample("f", RandomWalkGP(x, pyro.sample("scale", dist.LogNormal(0.0, 0.5)), order))
        pyro.sample("y", dist.Normal(f, 0.3).to_event(1), obs=y)

    x = torch.randint(40, (60,)).double()
    x_new = torch.tensor([45.0, 10.5])
    y = RandomWalkGP(x, 1.0, order).sample() + 0.3 * torch.randn(60)
    fit = pyrogp.fit(model, x, y, method=method, seed=0)
    draws = pyrogp.Predictive(model, fit, x, y, num_draws=1000)(x_new)["f"]

    log_scales = torch.linspace(-2, 2, 100)
    joint = (2 * log_scales).exp()[:, None, None] * walk_cases.walk_covariance(x, x_new, order)
    noisy = joint[:, :60, :60] + 0.09 * torch.eye(60)
    weights = (dist.MultivariateNormal(0 * y, noisy).log_prob(y) - 2 * log_scales**2).softmax(0)
    gain = torch.linalg.solve(noisy, joint[:, :60, 60:]).mT
    means = gain @ y
    variances = (joint[:, 60:, 60:] - gain @ joint[:, :60, 60:]).diagonal(0, -2, -1)
    mean = weights @ means
    sd = (weights @ (variances + (means - mean) ** 2)).sqrt()
    assert ((draws.mean(0) - mean).abs() < 0.2 * sd).all()
    assert ((draws.std(0) / sd).log().abs() < 0.15).all()
