"""The state-space field against dense algebra, on long and awkward series."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal

from pyrogp.distributions import StateSpaceGP
from pyrogp.kernels import RBF, Matern, Periodic
from tests import oracles

NOISE = 0.2


def times(size=300, span=30.0):
    """Unsorted and uneven, with repeats, near repeats and one long gap."""
    x = span * torch.rand(size)
    x[:20] = x[20:40]
    x[40:50] = x[50:60] + 1e-9
    return torch.where(x > span / 2, x + span, x)


def matern(gaps, nu, length_scale, scale=1.0):
    return scale**2 * oracles.matern(gaps.abs() / length_scale, nu)


def periodic(gaps, period, length_scale, scale=1.0):
    return scale**2 * torch.exp(-2 * torch.sin(math.pi * gaps / period) ** 2 / length_scale**2)


KERNELS = {
    "1/2": (lambda: Matern(0.5, 2.0, 1.3), lambda d: matern(d, 0.5, 2.0, 1.3)),
    "3/2": (lambda: Matern(1.5, 2.0, 1.3), lambda d: matern(d, 1.5, 2.0, 1.3)),
    "5/2, long": (lambda: Matern(2.5, 3e3, 20.0), lambda d: matern(d, 2.5, 3e3, 20.0)),
    "7/2, short": (lambda: Matern(3.5, 0.01), lambda d: matern(d, 3.5, 0.01)),
    "sum of products": (
        lambda: Matern(1.5, 3.0) * Matern(2.5, 5.0) + Matern(0.5, 0.3, 0.4),
        lambda d: matern(d, 1.5, 3.0) * matern(d, 2.5, 5.0) + matern(d, 0.5, 0.3, 0.4),
    ),
    "periodic": (lambda: Periodic(1.7, 0.4), lambda d: periodic(d, 1.7, 0.4)),
    "two cycles": (
        lambda: Periodic(1.0, 1.3) * Periodic(7.0, 2.0) * Matern(1.5, 40.0),
        lambda d: periodic(d, 1.0, 1.3) * periodic(d, 7.0, 2.0) * matern(d, 1.5, 40.0),
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_the_likelihood_is_that_of_dense_algebra(name):
    kernel, covariance = KERNELS[name]
    x = times()
    dense = MultivariateNormal(0 * x, covariance(x[:, None] - x) + NOISE**2 * torch.eye(len(x)))
    y = dense.sample()
    found = StateSpaceGP(x, kernel()).marginal(NOISE).log_prob(y)
    tolerance = 1e-4 if name in ("periodic", "two cycles") else 1e-8
    torch.testing.assert_close(found, dense.log_prob(y), rtol=tolerance, atol=0)


def test_a_large_offset_changes_nothing():
    x = (64 * times()).round() / 64
    y = torch.randn(len(x))
    kernel = Matern(2.5, 3.0) + Periodic(1.3) * Matern(0.5, 10.0)
    near, far = (StateSpaceGP(x + offset, kernel).marginal(NOISE).log_prob(y) for offset in (0, 1.7e9))
    torch.testing.assert_close(far, near, rtol=1e-12, atol=0)


def test_each_term_has_its_own_posterior_and_forecast():
    x = times(80, 8.0)
    every = torch.cat([x, torch.tensor([-1.0, 8.0, 17.0, 25.0])])
    gaps = every[:, None] - every
    terms = [matern(gaps, 2.5, 6.0, 2.0), periodic(gaps, 1.0, 1.2) * matern(gaps, 1.5, 9.0)]
    kernel = Matern(2.5, 6.0, 2.0) + Periodic(1.0, 1.2) * Matern(1.5, 9.0)
    y = 3 + torch.randn(80)
    posterior = StateSpaceGP(x, kernel, loc=3.0, tolerance=1e-14).marginal(NOISE).posterior(y)

    precision = torch.inverse(sum(terms)[:80, :80] + NOISE**2 * torch.eye(80))
    for k, term in enumerate(terms):
        parts = [posterior.components[k], posterior.predict(every[80:], component=k)]
        mean = term[:, :80] @ precision @ (y - 3)
        variance = (term - term[:, :80] @ precision @ term[:80]).diag()
        torch.testing.assert_close(torch.cat([part.mean for part in parts]), mean, atol=1e-8, rtol=0)
        torch.testing.assert_close(torch.cat([part.variance for part in parts]), variance, atol=1e-8, rtol=0)


@pytest.mark.parametrize("name", KERNELS)
def test_draws_have_the_covariance_even_where_it_is_singular(name):
    kernel, covariance = KERNELS[name]
    x = times(120, 10.0)
    root = StateSpaceGP(x, kernel()).color(torch.eye(len(x)))
    exact = covariance(x[:, None] - x)
    assert (root.T @ root - exact).abs().max() < 1e-6 * exact.max()


@pytest.mark.parametrize(
    ("kernel", "x", "message"),
    [
        (RBF(1.0), [0.0, 1.0], "RBF"),
        (Matern(0.8), [0.0, 1.0], "0.8"),
        (Matern(1.5), np.zeros((3, 2)), "x"),
        (Matern(1.5), [0.0, math.nan], "x .* row 1"),
        (Matern(1.5), [], "empty"),
    ],
)
def test_bad_input_is_named(kernel, x, message):
    with pytest.raises(ValueError, match=message):
        StateSpaceGP(x, kernel)


def test_opcheck():
    StateSpaceGP([0.0], Matern(1.5))  # Defines the operators.
    steps, noise, data = (torch.rand(*shape, requires_grad=True) for shape in [(1, 5), (1, 5), (1, 2, 5)])
    shared = (steps, torch.rand(1, 4).add(0.5).requires_grad_(), noise, "2*p", 1e-8)
    ops = torch.ops.pyrogp
    torch.library.opcheck(ops.series_variances, shared)
    torch.library.opcheck(ops.series_sweep, (*shared, torch.rand(1, 5, requires_grad=True), data, True))
    torch.library.opcheck(ops.series_evidence, (*shared, data))
    torch.library.opcheck(ops.series_smooth, (*shared, torch.ones(1)))
    torch.library.opcheck(
        ops.matern32_evidence, (steps, torch.rand(1, 2, requires_grad=True), noise, noise + 1)
    )
