import math

import pytest
import scipy.linalg
import torch

from pyrogp.distributions import DenseGP
from pyrogp.kernels import RBF, Matern, Nonstationary, Periodic
from tests import oracles


def symmetric(*shape):
    matrix = 0.4 * torch.randn(*shape, shape[-1])
    return matrix + matrix.mT


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@pytest.mark.parametrize("nu", [0.5, 1.2, math.inf])
def test_against_the_formula(dim, nu):
    x, base = torch.rand(9, dim), RBF() if nu == math.inf else Matern(nu)
    log_length, scale, log_metric = torch.randn(9), 1 + torch.rand(9), symmetric(9, dim)
    round_ = oracles.paciorek(x, (2 * log_length).exp()[:, None, None] * torch.eye(dim), nu)
    torch.testing.assert_close(Nonstationary(base, log_length, scale)(x), scale.outer(scale) * round_)
    elliptic = oracles.paciorek(x, torch.as_tensor(scipy.linalg.expm(log_metric.numpy())), nu)
    torch.testing.assert_close(
        Nonstationary.elliptic(base, log_metric, scale)(x), scale.outer(scale) * elliptic
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_constant_values_give_the_stationary_kernel(dim):
    x, lengths = torch.rand(9, dim), 0.2 + torch.rand(dim)
    pairs = [
        (Nonstationary(Matern(2.5), torch.full((9,), -1.0), 2.0), Matern(2.5, math.exp(-1), 2.0)),
        (Nonstationary(Matern(2.5), -1.0, torch.full((9,), 2.0)), Matern(2.5, math.exp(-1), 2.0)),
        (Nonstationary.elliptic(RBF(), torch.diag(2 * lengths.log())), RBF(lengths, ard=True)),
    ]
    for varying, stationary in pairs:
        torch.testing.assert_close(varying(x), stationary(x), rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("dim", [2, 3])
def test_gradients_at_repeated_eigenvalues_and_coincident_points(dim):
    x = torch.rand(3, dim)[[0, 1, 2, 0]]
    log_metric = torch.eye(dim).repeat(4, 1, 1).requires_grad_()
    assert torch.autograd.gradcheck(lambda m: Nonstationary.elliptic(Matern(0.5), m)(x), log_metric)


def test_a_dense_field_predicts_with_the_new_sites_kernel():
    x, log_length, value = torch.rand(9, 2), torch.randn(9) - 1, torch.randn(6)
    whole, old, new = (
        Nonstationary(RBF(), log_length[k]) + Matern(0.5) for k in (slice(9), slice(6), slice(6, 9))
    )
    field = DenseGP(x[:6], old, jitter=0.0)
    mean, covariance = oracles.condition(torch.zeros(9), whole(x), torch.arange(6), value)
    prediction = field.predict(value, x[6:], kernel=new)
    torch.testing.assert_close(prediction.mean, mean[6:])
    torch.testing.assert_close(oracles.covariance_of(prediction), covariance[6:, 6:])
    with pytest.raises(ValueError, match="Give predict kernel="):
        field.predict(value, x[6:])
    with pytest.raises(ValueError, match="same form"):
        field.predict(value, x[6:], kernel=RBF())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Nonstationary(Periodic(), 0.0), "base must be"),
        (lambda: Nonstationary(RBF(), torch.zeros(4), torch.ones(3)), "scale has shape"),
        (lambda: Nonstationary(RBF(), torch.zeros(4))(torch.rand(5)), "4 sites, but x1 has 5"),
        (lambda: Nonstationary(RBF(), torch.zeros(4))(torch.rand(4), torch.rand(4)), "x1 alone"),
        (lambda: Nonstationary.elliptic(RBF(), torch.randn(4, 2, 2)), "symmetric"),
        (lambda: Nonstationary.elliptic(RBF(), torch.zeros(4, 3)), "d, d"),
        (lambda: Nonstationary.elliptic(RBF(), torch.zeros(4, 2, 2))(torch.rand(4, 3)), "3 input columns"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
