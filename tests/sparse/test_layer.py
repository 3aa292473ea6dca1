import math

import gpytorch
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO

import pyrogp
from pyrogp import sparse
from pyrogp.distributions import DenseGP
from pyrogp.kernels import RBF, Matern, Nonstationary
from pyrogp.sparse.collapsed import collapsed
from tests import oracles
from tests.monte_carlo import assert_moments

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")


def test_the_elbo_is_gpytorchs_and_minibatches_are_unbiased():
    x, y = torch.rand(40, 2), torch.randn(40)
    layer = sparse.SparseLayer(x[:9] + 0.01, gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel()))
    for parameter in layer.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)

    def elbo(rows, kernel=None):
        def model():
            process = layer.model(kernel)
            with pyro.plate("rows", 40, subsample=rows):
                pyro.sample("y", sparse.ExpectedNormal(process(x[rows]), 0.5), obs=y[rows])

        return -Trace_ELBO().differentiable_loss(model, layer.guide)

    likelihood = gpytorch.likelihoods.GaussianLikelihood().initialize(noise=0.25)
    expected = 40 * gpytorch.mlls.VariationalELBO(likelihood, layer, 40)(layer(x), y)
    actual = sum(elbo(rows) for rows in torch.arange(40).split(10)) / 4
    torch.testing.assert_close(
        *((v, torch.autograd.grad(v, list(layer.parameters()))) for v in (actual, expected))
    )
    ours = Matern(2.5, layer.kernel.base_kernel.lengthscale[0, 0], layer.kernel.outputscale.sqrt())
    torch.testing.assert_close(elbo(torch.arange(40), ours), expected)


def test_inducing_points_at_the_data_give_the_dense_posterior():
    x, y, layer = torch.linspace(0, 1, 8), torch.randn(8), sparse.SparseLayer(torch.linspace(0, 1, 8))

    def model():
        length_scale = pyro.sample("length_scale", dist.LogNormal(-1.0, 0.5))
        f = layer.model(Matern(1.5, length_scale), loc=0.3)(x)
        pyro.sample("y", sparse.ExpectedNormal(f, 0.5).to_event(1), obs=y)
        pyro.deterministic("f", f.mean)

    logs = torch.linspace(-4, 2, 300)
    marginal = DenseGP(x, Matern(1.5, logs.exp()), loc=0.3).marginal(0.5)
    weights, posterior = (marginal.log_prob(y) - 2 * (logs + 1) ** 2).softmax(0), marginal.posterior(y)
    fit = pyrogp.sample(model, num_chains=1, num_samples=1500, seed=0, progress_bar=False)
    mean = weights @ posterior.mean
    assert_moments(fit.samples["f"], mean, weights @ (posterior.variance + posterior.mean**2) - mean**2)
    assert_moments(
        fit.samples["length_scale"].log(), weights @ logs, weights @ logs**2 - (weights @ logs) ** 2
    )


def test_large_layers_are_deterministic_and_failures_are_rejections():
    x, values = torch.rand(900, 3), torch.randn(900)
    process = sparse.Conditional(x, gpytorch.kernels.MaternKernel(0.5), values)
    assert torch.equal(
        process(x + 0.01).variance, sparse.Conditional(x, process.kernel, values)(x + 0.01).variance
    )
    with pytest.raises(torch.linalg.LinAlgError, match="singular"):
        _ = sparse.Conditional(x, RBF(100.0), values, jitter=0.0)(x).mean


def test_closed_forms_match_quadrature():
    f, y = sparse.Conditional(torch.rand(3, 1), RBF(0.2), torch.randn(3))(torch.rand(7)), torch.arange(7.0)
    for exact in (sparse.ExpectedNormal(f, 0.4), sparse.ExpectedPoisson(f)):
        torch.testing.assert_close(exact.log_prob(y), sparse.Expected(f, exact.likelihood).log_prob(y))
        assert exact.sample((2,)).shape == (2, 7)


def two_level(values, order=30):
    points = torch.linspace(0, 1, 4)[:, None].expand(-1, 2)
    upper = sparse.Conditional(points, RBF(0.4, 0.5), torch.tensor([0.5, -1.0, 0.3, 1.0]), loc=-1.0)
    return sparse.TwoLevel(upper, RBF(1.0, 1.2), values, loc=0.2, order=order)


def test_two_levels_match_simulation_of_the_dense_formula():
    process, x = two_level(torch.randn(4)), torch.tensor([[0.2, 0.5]])
    upper, points = process.upper(x), process.upper.points
    at_points = -1 + torch.linalg.cholesky(RBF(0.4, 0.5)(points)) @ process.upper.values
    terms = []
    for u in upper.mean + upper.stddev * torch.special.ndtri((torch.arange(400) + 0.5) / 400):
        metrics = (2 * torch.cat([at_points, u[None]])).exp()[:, None, None] * torch.eye(2)
        joint = 1.44 * oracles.paciorek(torch.cat([points, x]), metrics, math.inf)
        known = torch.linalg.cholesky(joint[:4, :4]) @ process.lower.values
        mean, covariance = oracles.condition(torch.zeros(5), joint, torch.arange(4), known)
        terms.append(dist.Normal(0.2 + mean[4], 0.5).log_prob(torch.tensor(1.0)) - 2 * covariance[4, 4])
    assert sparse.ExpectedNormal(process(x), 0.5).log_prob(torch.ones(1)).item() == pytest.approx(
        torch.stack(terms).mean().item(), rel=2e-3
    )


@pytest.mark.parametrize(
    "build",
    [
        two_level,
        lambda values: sparse.Conditional(torch.linspace(0, 1, 8).reshape(4, 2), RBF(0.5), values, 0.2),
    ],
)
def test_collapsing_integrates_the_inducing_values_out(build):
    x, y = torch.rand(20, 2), torch.randn(20)
    bound, mean, factor = collapsed(build(None)(x), y, torch.tensor(0.5))
    conditional = dist.MultivariateNormal(mean, precision_matrix=factor @ factor.T)
    for values in torch.randn(3, 4):
        joint = (
            sparse.ExpectedNormal(build(values)(x), 0.5).log_prob(y).sum()
            + dist.Normal(0.0, 1.0).log_prob(values).sum()
        )
        torch.testing.assert_close(joint - conditional.log_prob(values), bound)


def test_the_nonstationary_kernel_serves_a_plain_gpytorch_model():
    class Exact(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))

    x, y, net = torch.rand(12, 2), torch.randn(9), torch.nn.Linear(2, 1)
    model = Exact(x[:9], y, gpytorch.likelihoods.GaussianLikelihood())
    model.kernel = sparse.NonstationaryKernel(net)
    old, new = (Nonstationary(Matern(1.5), net(rows)[:, 0]) for rows in (x[:9], x[9:]))
    marginal = DenseGP(x[:9], old, jitter=0.0).marginal(model.likelihood.noise.sqrt())
    values = (
        9 * gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x[:9]), y),
        marginal.log_prob(y),
    )
    torch.testing.assert_close(*((v, torch.autograd.grad(v, net.weight)) for v in values))
    actual, expected = model.eval()(x[9:]), marginal.posterior(y).predict(x[9:], kernel=new)
    torch.testing.assert_close((actual.mean, actual.variance), (expected.mean, expected.variance))
    torch.testing.assert_close(
        model.kernel(x[:3], x[3:6], diag=True), model.kernel(x[:3], x[3:6]).to_dense().diag()
    )


@pytest.mark.parametrize("method", ["kmeans", "greedy"])
def test_inducing_points_spread_out_and_then_improve_the_bound(method):
    x = torch.rand(300, 1) * 100 + 1e6
    y, points = torch.sin(x[:, 0] / 8) + 0.1 * torch.randn(300), sparse.select_inducing(x, 9, method)
    assert (x - points.T).abs().amin(1).max() < 10 and len(
        sparse.select_inducing(x[:5].repeat(3, 1), 9, method)
    ) == 5
    found = sparse.optimize_inducing(x, y, points)
    kernel = RBF(found.length_scale, found.scale, ard=True)
    before, after = (
        collapsed(sparse.Conditional(z, kernel, None, y.mean())(x), y, found.noise_scale)[0]
        for z in (points, found.points)
    )
    assert after > before and found.noise_scale == pytest.approx(0.1, rel=0.3)


@pytest.mark.parametrize("levels", [1, 2])
def test_a_batch_of_observations_is_not_taken_for_the_nodes(levels):
    process, y = two_level(torch.randn(4), order=5), torch.randn(5, 3)
    expected = sparse.Expected(
        (process if levels == 2 else process.upper)(torch.rand(3, 2)), lambda f: dist.StudentT(4.0, f), 5
    )
    torch.testing.assert_close(expected.log_prob(y), torch.stack([expected.log_prob(row) for row in y]))
