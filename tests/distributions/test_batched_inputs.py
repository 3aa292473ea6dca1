"""Batches of fields whose members have their own inputs, against each member by itself."""

import math

import gpytorch
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp.distributions import DenseGP, LowRankGP, SpatialBasis, StateSpaceGP
from pyrogp.kernels import RBF, Kernel, Matern, Nonstationary, Periodic
from pyrogp.ops.loops.series import operators

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")

LENGTHS = [6, 4, 5]


class Laplacian(Kernel):
    def __init__(self, length_scale):
        self.length_scale = length_scale
        self.batch_shape = length_scale.shape

    def forward(self, x1, x2):
        return torch.exp(-(x1[:, None] - x2).abs().sum(-1) / self.length_scale[..., None, None])


def from_gpytorch(ell):
    kernel = gpytorch.kernels.MaternKernel(1.5, batch_shape=ell.shape)
    return kernel.initialize(lengthscale=ell.detach()[..., None, None])


def matern(distance, nu):
    z = math.sqrt(2 * nu) * distance
    return {1.5: 1 + z, 2.5: 1 + z + z**2 / 3}[nu] * torch.exp(-z)


def seasonal(ell):
    return Matern(2.5, ell, 2 * ell) + Periodic(1 + ell, 2 * ell) * Matern(0.5, 3.0)


CASES = {
    "dense": (DenseGP, 2, seasonal),
    "dense, shared": (DenseGP, 1, lambda ell: Matern(1.5, 0.5)),
    "dense, ard": (DenseGP, 4, lambda ell: RBF(ell[..., None] * torch.arange(1.0, 5.0), ard=True)),
    "dense, nonstationary": (DenseGP, 2, lambda ell: Nonstationary(Matern(1.5, ell, ell), -0.3)),
    "dense, elliptic": (DenseGP, 2, lambda ell: Nonstationary.elliptic(RBF(ell), torch.eye(2) - 0.7)),
    "dense, a user's": (DenseGP, 2, Laplacian),
    "dense, a function": (DenseGP, 2, lambda ell: lambda x1, x2: (1 + x1 @ x2.T) ** 3),
    "dense, GPyTorch's": (DenseGP, 2, from_gpytorch),
    "series": (StateSpaceGP, 1, lambda ell: Matern(1.5, ell, 2 * ell)),
    "series, shared": (StateSpaceGP, 1, lambda ell: Matern(0.5, 0.5)),
    "series, seasonal": (StateSpaceGP, 1, seasonal),
}


def readings(family, kernel, x, y, noise_scale, x_new, value):
    """What a field answers that does not depend on padding, which the marginal's ``y`` marks by NaN."""
    field, onto = family(x, kernel, loc=0.3), family(x_new, kernel, loc=0.3)
    marginal = field.marginal(noise_scale)
    elsewhere = onto.marginal(noise_scale, at=x)
    gaussians = [marginal.extend(y, onto.marginal(1.0)), marginal.posterior(y).predict(x_new)]
    gaussians.append(elsewhere.posterior(y))
    moments = [moment for each in gaussians for moment in (each.mean, each.variance)]
    return [marginal.log_prob(y), marginal.left_out(y).nansum(-1), onto.log_prob(value), *moments]


@pytest.mark.parametrize("name", CASES)
def test_a_padded_batch_answers_as_its_members_do(name):
    family, dim, make_kernel = CASES[name]
    is_padding = torch.arange(6) >= torch.tensor(LENGTHS)[:, None]
    x = (3 * torch.rand(3, 6, dim)).masked_fill(is_padding[..., None], 0.0).requires_grad_()
    y = torch.randn(3, 6).masked_fill(is_padding, math.nan)
    y[0, 2] = math.nan
    x_new, value = torch.rand(3, 2, dim) + torch.tensor([[2.0], [0.0]]), torch.randn(3, 2)
    ell, noise = torch.tensor([0.3, 0.6, 1.1]).requires_grad_(), torch.tensor([0.2, 0.3, 0.4])
    actual = readings(family, make_kernel(ell), x, y, noise, x_new, value)
    members = [
        readings(family, make_kernel(ell[b]), x[b, :n], y[b, :n], noise[b], x_new[b], value[b])
        for b, n in enumerate(LENGTHS)
    ]
    expected = list(map(torch.stack, zip(*members, strict=True)))
    torch.testing.assert_close(actual, expected)
    totals = (sum(part.sum() for part in parts) for parts in (actual, expected))
    torch.testing.assert_close(*(torch.autograd.grad(v, [x, ell], materialize_grads=True) for v in totals))


@pytest.mark.parametrize("family", [DenseGP, StateSpaceGP])
def test_each_member_extends_from_its_own_sites(family):
    x, ell = torch.rand(3, 4, 1), torch.tensor([[0.3, 0.6, 1.1], [0.5, 0.2, 0.1]])
    x_new = torch.cat([x[:, 2:3], x.roll(1, 0)[:, :2]], 1)
    field = family(x, Matern(0.5, ell))
    value = field.sample()
    extended = field.extend(value, family(x_new, Matern(0.5, ell)))
    torch.testing.assert_close(extended.sample()[..., 0], value[..., 2])
    both = torch.cat([x, x_new[:, 1:]], 1)
    joint = torch.exp(-(both - both.mT).abs() / ell[..., None, None])
    gain = torch.linalg.solve(joint[..., :4, :4], joint[..., :4, 4:]).mT
    close = {"atol": 1e-3, "rtol": 0}  # The oracle has no jitter.
    torch.testing.assert_close(extended.mean[..., 1:], (gain @ value[..., None])[..., 0], **close)
    root = extended._flat_root()[..., 1:, :]
    torch.testing.assert_close(root @ root.mT, joint[..., 4:, 4:] - gain @ joint[..., :4, 4:], **close)


@pytest.mark.parametrize("shape", [(3,), (2, 3), (2, 2, 3), (2, 1, 3)])
@pytest.mark.parametrize("x_shape", [(3,), (2, 3, 1)])
def test_the_dense_marginal_has_two_derivatives_however_it_is_batched(shape, x_shape):
    x, y = torch.rand(x_shape), torch.randn(shape)
    gaps = torch.zeros(shape)
    gaps.view(-1)[1] = math.nan

    def log_prob(length_scale, noise_scale, y):
        marginal = DenseGP(x, Matern(2.5, length_scale)).marginal(noise_scale)
        return marginal.log_prob(y + gaps) + marginal.log_prob(y.detach().round())

    arguments = [value.requires_grad_() for value in (torch.tensor(0.7), 0.5 + torch.rand(2, 1), y)]
    assert torch.autograd.gradcheck(log_prob, arguments)
    assert torch.autograd.gradgradcheck(log_prob, arguments, fast_mode=True)


@pytest.mark.parametrize("family", [DenseGP, StateSpaceGP])
def test_padding_by_nan_inputs_is_refused_with_the_remedy(family):
    x = torch.tensor([[0.0, 1.0], [2.0, math.nan]])
    with pytest.raises(ValueError, match=r"row 1 of member \[1\]. Pad"):
        family(x[..., None], Matern(1.5))


@pytest.mark.parametrize("family", [DenseGP, StateSpaceGP])
@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_gradients_in_the_inputs_are_those_of_the_dense_formula(family, nu):
    x = torch.tensor([1.9, 0.25, 3.0, 1.0, 0.25, 2.5], requires_grad=True)
    x_new, y = torch.tensor([0.7, 4.0], requires_grad=True), torch.randn(6)
    both = torch.cat([x, x_new])
    joint = matern((both[:, None] - both).abs(), nu)
    noisy = joint[:6, :6] + 0.09 * torch.eye(6)
    gain = torch.linalg.solve(noisy, joint[:6, 6:]).T
    expected = dist.MultivariateNormal(torch.zeros(6), noisy).log_prob(y)
    expected = expected + (gain @ y).sum() + (joint[6:, 6:] - gain @ joint[:6, 6:]).trace()
    marginal = family(x, Matern(nu), **({"jitter": 0.0} if family is DenseGP else {})).marginal(0.3)
    prediction = marginal.posterior(y).predict(x_new)
    actual = marginal.log_prob(y) + prediction.mean.sum() + prediction.variance.sum()
    torch.testing.assert_close(*(torch.autograd.grad(v, [x, x_new]) for v in (actual, expected)))


def test_a_series_has_the_dense_slope_at_one_of_its_own_sites():
    x, value, slopes = torch.arange(5.0), torch.randn(5), []
    x_new = torch.tensor([2.0, 0.5, 0.0], requires_grad=True)
    for family in (StateSpaceGP, DenseGP):
        mean = family(x, Matern(1.5)).extend(value, family(x_new, Matern(1.5))).mean
        slopes.append(torch.autograd.grad(mean.sum(), x_new))
    torch.testing.assert_close(*slopes, atol=1e-4, rtol=0)


def test_a_batch_of_series_does_not_depend_on_its_blocks(monkeypatch):
    x, y, ell = torch.rand(3, 5, 1), torch.randn(3, 5), torch.tensor([0.3, 0.6, 1.1], requires_grad=True)
    results = []
    for most in (operators.MOST_KEPT, 1):
        monkeypatch.setattr(operators, "MOST_KEPT", most)
        log_prob = StateSpaceGP(x, seasonal(ell)).marginal(0.3).log_prob(y)
        results.append((log_prob, torch.autograd.grad(log_prob.sum(), ell)))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("by_graph", [False, True])
def test_a_low_rank_field_is_differentiable_in_its_sites(by_graph):
    x, y = torch.rand(6, 2, requires_grad=True), torch.randn(6)
    basis = SpatialBasis(pyrogp.NeighborGraph(x) if by_graph else x, Matern(1.5, 0.3), rank=6)
    cross = matern(((x[:, None] - x.detach()).square().sum(-1) + 1e-30).sqrt() / 0.3, 1.5)
    noisy = cross @ torch.linalg.solve(cross.detach(), cross.T) + 0.09 * torch.eye(6)
    values = (
        LowRankGP(basis).marginal(0.3).log_prob(y),
        dist.MultivariateNormal(torch.zeros(6), noisy).log_prob(y),
    )
    torch.testing.assert_close(*(torch.autograd.grad(v, x) for v in values), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "build",
    [
        lambda: gpytorch.kernels.PolynomialKernel(2),
        lambda: gpytorch.kernels.ScaleKernel(gpytorch.kernels.LinearKernel() + gpytorch.kernels.RQKernel()),
        lambda: gpytorch.kernels.RFFKernel(8, num_dims=3),
        lambda: gpytorch.kernels.SpectralDeltaKernel(3, num_deltas=8),
        lambda: gpytorch.kernels.SpectralMixtureKernel(2, ard_num_dims=3),
    ],
)
def test_a_gpytorch_kernel_works_in_either_dtype(build, dtype):
    kernel, x, y = build().to(dtype), torch.rand(5, 3).to(dtype), torch.randn(5).to(dtype)
    noisy = kernel(x).to_dense() + 0.25 * torch.eye(5).to(x)
    values = (DenseGP(x, kernel).marginal(0.5).log_prob(y), dist.MultivariateNormal(0 * y, noisy).log_prob(y))
    results = ((v, torch.autograd.grad(v, list(kernel.parameters()))) for v in values)
    torch.testing.assert_close(*results, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(DenseGP(x, kernel, jitter=0.0).variance, noisy.diag() - 0.25)


BUDGETS = {
    "map": {},
    "laplace": {},
    "svi": {},
    "nuts": {"num_chains": 1, "warmup_steps": 150, "num_samples": 400},
}


@pytest.mark.slow
@pytest.mark.parametrize("method", BUDGETS)
@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.parametrize("family", [DenseGP, StateSpaceGP])
def test_a_plate_of_subjects_is_fitted_and_predicted(family, latent, method):
    x, x_new = 3 * torch.rand(4, 12, 1), 3 * torch.rand(4, 2, 1)
    shared = torch.tensor([0.4, 0.7, 1.0, 1.3])
    y = DenseGP(x, Matern(2.5, shared)).marginal(0.3).sample()
    x[1, 8:], y[1, 8:], y[2, 3] = 0.0, math.nan, math.nan

    def model(x, y=None):
        factor = pyro.sample("factor", dist.LogNormal(0.0, 0.3))
        with pyro.plate("subjects", 4):
            field = family(x, Matern(2.5, factor * shared))
            if not latent:
                return pyro.sample("y", field.marginal(0.3), obs=y)
            rows = dist.Normal(pyro.sample("f", field), 0.3)
            if y is None:
                return pyro.sample("y", rows.to_event(1))
            return pyro.sample("y", rows.mask(~y.isnan()).to_event(1), obs=y.nan_to_num())

    logs = torch.linspace(-1.5, 1.5, 61)
    weights, means = -0.5 * (logs / 0.3) ** 2, []
    for b in range(4):
        marginal = DenseGP(x[b], Matern(2.5, logs.exp() * shared[b])).marginal(0.3)
        weights = weights + marginal.log_prob(y[b])
        means.append(marginal.posterior(y[b]).predict(x_new[b]).mean)
    weights = weights.softmax(0)
    fit = pyrogp.fit(model, x, y, method=method, seed=0, progress_bar=False, **BUDGETS[method])
    assert fit.samples["factor"].log().mean().item() == pytest.approx((weights @ logs).item(), abs=0.1)
    draws = pyrogp.Predictive(model, fit, x, y)(x_new)["y"]
    errors = (draws.mean(0) - weights @ torch.stack(means)) / draws.std(0)
    assert errors.abs().max() < 5 / math.sqrt(len(draws))
