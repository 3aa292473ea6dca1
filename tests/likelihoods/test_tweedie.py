import math
import os
import pickle
from pathlib import Path

import mpmath
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from benchmarks import harness
from pyrogp._tracing import TracedFunction
from pyrogp.likelihoods import Tweedie


def compound_log_density(y, mean, dispersion, power):
    """The definition, in 60 digits: every number of gamma amounts that matters, with its Poisson weight."""
    with mpmath.workdps(60):
        y, mean, dispersion, power = map(mpmath.mpf, (y, mean, dispersion, power))
        rate = mean ** (2 - power) / (dispersion * (2 - power))
        shape = (2 - power) / (power - 1)
        scale = dispersion * (power - 1) * mean ** (power - 1)
        if y == 0:
            return -rate
        likeliest = int(y ** (2 - power) / (dispersion * (2 - power)))
        reach = 40 + 10 * int(math.sqrt(likeliest))
        terms = [
            rate**j / mpmath.factorial(j) * (y / scale) ** (j * shape) / mpmath.gamma(j * shape)
            for j in range(max(1, likeliest - reach), likeliest + reach)
        ]
        return mpmath.log(mpmath.fsum(terms) / y) - rate - y / scale


@pytest.mark.parametrize("power", [1.0001, 1.05, 1.5, 1.9, 1.999])
def test_the_density_is_that_of_a_poisson_sum_of_gammas(power):
    cases = [(0.0, 3.0, 2.0), (1e-200, 1.0, 1.0), (1e-6, 0.1, 5.0), (2.5, 3.0, 0.7), (40.0, 2.0, 11.0)]
    cases += [(900.0, 1000.0, 1.0), (1e9, 2e9, 1e9 ** (2 - power))]
    y, mean, dispersion = torch.tensor(cases).T
    exact = [float(compound_log_density(*case, power)) for case in cases]
    assert Tweedie(mean, dispersion, power).log_prob(y).tolist() == pytest.approx(exact, rel=1e-10)


def test_the_limits_are_gamma_and_normal():
    y = torch.tensor([0.01, 1.0, 30.0])
    torch.testing.assert_close(Tweedie(2.0, 0.5, 2 - 1e-12).log_prob(y), dist.Gamma(2.0, 1.0).log_prob(y))
    narrow = Tweedie(1.0, 1e-18, 1.5)
    y = 1 + narrow.stddev * torch.tensor([-2.0, 0.0, 1.0])
    torch.testing.assert_close(narrow.log_prob(y), dist.Normal(1.0, narrow.stddev).log_prob(y))


@pytest.mark.parametrize("power", [1.1, 1.5, 1.95])
def test_every_parameter_has_two_derivatives(power):
    y = torch.tensor([0.0, 0.01, 2.0, 700.0])
    mean = torch.tensor([1.0, 0.5, 3.0, 650.0], requires_grad=True)
    parameters = (mean, torch.tensor(0.4, requires_grad=True), torch.tensor(power, requires_grad=True))

    def log_prob(*parameters):
        return Tweedie(*parameters).log_prob(y)

    def slopes(*parameters, create_graph=True):
        return torch.autograd.grad(log_prob(*parameters).sum(), parameters, create_graph=create_graph)

    assert torch.autograd.gradcheck(log_prob, parameters)
    torch.testing.assert_close(slopes(*parameters), slopes(*parameters, create_graph=False))
    assert torch.autograd.gradcheck(slopes, parameters)


@pytest.mark.parametrize("case", [(2.0, 3.0, 0.4, 1.5), (700.0, 650.0, 0.4, 1.1)])
def test_the_third_derivative_in_the_dispersion_is_exact(case):
    y, mean, dispersion, power = case
    with mpmath.workdps(60):
        exact = mpmath.diff(lambda at: compound_log_density(y, mean, at, power), dispersion, 3, h=1e-10)
    at = torch.tensor(dispersion, requires_grad=True)
    derivative = Tweedie(mean, at, power).log_prob(torch.tensor(y))
    for _ in range(3):
        (derivative,) = torch.autograd.grad(derivative, at, create_graph=True)
    assert derivative.item() == pytest.approx(float(exact), rel=1e-6)


def test_the_operator_is_well_formed():
    arguments = (torch.randn(5, requires_grad=True), torch.rand(5, requires_grad=True))
    torch.library.opcheck(torch.ops.pyrogp.tweedie_series.default, arguments)


def test_draws_have_the_right_zeros_moments_and_density():
    tweedie = Tweedie(torch.tensor([0.5, 20.0]), 3.0, torch.tensor([[1.2], [1.6]]))
    draws = pickle.loads(pickle.dumps(tweedie)).expand((40_000, 2, 2)).sample()
    grid = torch.linspace(1, 10, 500)
    between = torch.trapezoid(tweedie.log_prob(grid[:, None, None]).exp(), grid, dim=0)
    for statistic, exact in [
        (draws, tweedie.mean),
        ((draws - tweedie.mean).square(), tweedie.variance),
        ((draws == 0).double(), tweedie.log_prob(torch.tensor(0.0)).exp()),
        (((draws > 1) & (draws < 10)).double(), between),
    ]:
        assert ((statistic.mean(0) - exact).abs() < 4 * statistic.std(0) / math.sqrt(len(draws))).all()


def test_single_precision_is_kept():
    tweedie = Tweedie(torch.ones(3, dtype=torch.float32), 2.0, 1.5)
    assert tweedie.sample().dtype == tweedie.log_prob(tweedie.sample()).dtype == torch.float32


@pytest.mark.parametrize("power", [0.5, 1.0, 2.0, 3.0, math.nan])
def test_an_impossible_power_is_refused_or_rejected(power):
    with pytest.raises(ValueError, match="power"):
        Tweedie(1.0, 1.0, power)
    assert not Tweedie(1.0, 1.0, power, validate_args=False).log_prob(torch.tensor(2.0)) > -math.inf


def test_a_trace_follows_the_series_to_other_parameters():
    y = torch.tensor([0.0, 0.3, 5.0, 200.0])

    def gradient(z):
        z = z.detach().requires_grad_()
        tweedie = Tweedie(z[0].exp(), z[1].exp(), 1 + z[2].sigmoid(), validate_args=False)
        return torch.autograd.grad(tweedie.log_prob(y).sum(), z)[0]

    traced = TracedFunction(gradient, np.zeros(3), pytest.fail)
    for point in ([3.0, -6.0, 4.0], [-2.0, 5.0, -4.0]):
        traced.point[:] = point
        np.testing.assert_allclose(traced(), gradient(torch.tensor(point)), rtol=1e-11)
    assert traced.mode == "traced"


@pytest.mark.slow
def test_the_density_is_the_tweedie_packages():
    if not Path(os.environ.get("PEER_PYTHON", harness.HERE.parent / ".venv-peers/bin/python")).exists():
        pytest.skip("The peers' environment is not installed.")
    mean, dispersion = dist.LogNormal(1.0, 1.5).sample((2, 500))
    power = dist.Uniform(1.05, 1.95).sample((500,))
    tweedie = Tweedie(mean, dispersion, power)
    y = tweedie.sample()
    theirs = harness.run_peer("tweedie_density", y=y, mean=mean, dispersion=dispersion, power=power)
    np.testing.assert_allclose(tweedie.log_prob(y), theirs["log_density"], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "nuts", "svi", "map"])
def test_every_method_recovers_the_parameters(method):
    def model(y):
        level = pyro.sample("level", dist.Normal(0.0, 3.0))
        log_dispersion = pyro.sample("log_dispersion", dist.Normal(0.0, 3.0))
        power = pyro.sample("power", dist.Uniform(1.0, 2.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", Tweedie(level.exp(), log_dispersion.exp(), power), obs=y)

    events = dist.Poisson(1.0).sample((2000,))  # Of amounts with the shape 1 and the mean 4.
    y = torch.where(events > 0, dist.Gamma(events.clamp(min=1), 0.25).sample(), 0.0)
    options = {"num_chains": 1, "warmup_steps": 200, "num_samples": 400} if method == "nuts" else {}
    samples = pyrogp.fit(model, y, method=method, seed=0, **options).samples
    for name, truth in {"level": math.log(4), "log_dispersion": math.log(4), "power": 1.5}.items():
        assert abs(samples[name].mean() - truth) < 0.1
