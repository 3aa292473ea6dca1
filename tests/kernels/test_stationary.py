import pickle

import gpytorch
import mpmath
import numpy as np
import pandas as pd
import pytest
import torch

from pyrogp.distributions import DenseGP
from pyrogp.kernels import RBF, Matern, Periodic
from pyrogp.kernels.base import as_kernel
from tests import oracles


def theirs(kernel, **values):
    return kernel.initialize(**{name: torch.as_tensor(value) for name, value in values.items()})


@pytest.mark.parametrize("nu", [None, 0.5, 1.5, 2.5])
def test_length_scale_means_what_it_does_in_gpytorch(nu):
    x1, x2, length_scale = torch.randn(5, 3), torch.randn(4, 3), torch.rand(3) + 0.5
    ours = RBF(length_scale, 2.0, ard=True) if nu is None else Matern(nu, length_scale, 2.0, ard=True)
    peer = gpytorch.kernels.RBFKernel(3) if nu is None else gpytorch.kernels.MaternKernel(nu, ard_num_dims=3)
    torch.testing.assert_close(ours(x1, x2), 4 * theirs(peer, lengthscale=length_scale)(x1, x2).to_dense())


def test_periodic():
    x = torch.randn(6, 2)
    peer = theirs(gpytorch.kernels.PeriodicKernel(), lengthscale=0.7**2, period_length=1.3)
    torch.testing.assert_close(Periodic(1.3, 0.7)(x), peer(x).to_dense())
    assert Periodic(torch.ones(3, 1), scale=torch.ones(2))(x).shape == (3, 2, 6, 6)


@pytest.mark.parametrize("nu", [0.05, 0.3, 1.0, 2.0, 3.7, 200.0])
def test_any_smoothness(nu):
    r = [1e-6, 0.01, 0.5, 2.0, 6.0]
    z = [mpmath.sqrt(2 * nu) * value for value in r]
    expected = [1.0] + [float(2 * (v / 2) ** nu * mpmath.besselk(nu, v) / mpmath.gamma(nu)) for v in z]
    np.testing.assert_allclose(Matern(nu)([0.0], [0.0, *r])[0], expected, rtol=1e-11)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1.0, 1.5, 2.5, 3.2])
def test_gradients(nu):
    x, length_scale = torch.randn(4, 2, requires_grad=True), torch.tensor([0.7, 1.2], requires_grad=True)
    assert torch.autograd.gradcheck(lambda x, ell: Matern(nu, ell, ard=True)(x), (x, length_scale))
    coincident = Matern(nu, length_scale, ard=True)(torch.cat([x, x])).sum()
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(coincident, (x, length_scale)))


def test_opcheck():
    results = torch.library.opcheck(torch.ops.pyrogp.matern.default, (torch.rand(3, 2).requires_grad_(), 0.8))
    assert set(results.values()) == {"SUCCESS"}


def test_sums_products_and_active_dims():
    x = torch.randn(5, 3)
    kernel = Matern(1.5, 0.7, active_dims=[0, 2]) * RBF(2.0, active_dims=1) + Matern(0.5, scale=3.0)
    space, time = oracles.distances(x[:, ::2], x[:, ::2]), oracles.distances(x[:, 1:2], x[:, 1:2])
    expected = (
        oracles.matern(space / 0.7, 1.5) * (-(time**2) / 8).exp() + 9 * (-oracles.distances(x, x)).exp()
    )
    torch.testing.assert_close(pickle.loads(pickle.dumps(kernel))(x), expected)


def test_gpytorch_kernels_are_accepted():
    length_scale, x, value = torch.tensor([0.5, 2.0]), torch.randn(6, 2), torch.randn(6)
    peer = theirs(
        gpytorch.kernels.MaternKernel(1.5, batch_shape=torch.Size([2])),
        lengthscale=length_scale[:, None, None],
    )
    log_prob = DenseGP(x, peer).log_prob(value)
    torch.testing.assert_close(log_prob, DenseGP(x, Matern(1.5, length_scale)).log_prob(value))
    assert torch.autograd.grad(log_prob.sum(), peer.raw_lengthscale)[0].abs().min() > 0
    blocks = torch.randn(3, 4, 2)
    expected = Matern(1.5, length_scale)._matrix(blocks, blocks, None)
    torch.testing.assert_close(as_kernel(peer)._matrix(blocks, blocks, None), expected)


def test_every_form_of_input_agrees():
    x = np.array([4, 1, 3, 3])
    read_only = x.astype(float)
    read_only.flags.writeable = False
    forms = [x.tolist(), x[:, None], x[::-1].copy()[::-1], np.repeat(x, 2)[::2], read_only, x + 1.7e12]
    for form in [*forms, torch.tensor(x), pd.Series(x, index=[9, 8, 7, 6]), pd.DataFrame({"x": x})]:
        torch.testing.assert_close(RBF(2.0)(form), torch.tensor(np.exp(-((x[:, None] - x) ** 2) / 8)))
    assert RBF(2.0)(x.astype(np.float32)).dtype == torch.float32


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RBF(-1.0), "length_scale must be positive"),
        (lambda: RBF("long"), "length_scale must be a rectangular array"),
        (lambda: Matern(0.0), "nu must be one fixed, positive"),
        (lambda: Matern(torch.tensor(1.5, requires_grad=True)), "nu must be one fixed"),
        (lambda: RBF(1.0, ard=True), "needs a last axis"),
        (lambda: RBF([1.0, 2.0], ard=True)(torch.zeros(2, 3)), "one for each of 3 input dimensions"),
        (lambda: RBF(active_dims=2)(torch.zeros(2, 2)), "only 2 dimensions"),
        (lambda: RBF()(torch.zeros(2, 2), torch.zeros(2, 3)), r"x2 must have shape \(rows, 2\)"),
        (lambda: RBF() * 2.0, "set its scale"),
        (lambda: setattr(RBF(), "scale", 2.0), "immutable"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, AttributeError), match=message):
        make()
