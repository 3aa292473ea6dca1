"""The layer's several outputs and natural gradients, against plain GPyTorch and closed forms."""

import copy

import gpytorch
import pyro
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO

import pyrogp
from pyrogp import sparse
from pyrogp.kernels import RBF
from pyrogp.sparse.collapsed import collapsed


def two_kernels():
    kernel = gpytorch.kernels.RBFKernel(batch_shape=torch.Size([2]))
    return kernel.initialize(lengthscale=torch.tensor([0.2, 0.4]).view(2, 1, 1))


@pytest.mark.parametrize("natural", [False, True])
@pytest.mark.parametrize("num_outputs", [None, 3])
@pytest.mark.parametrize("shared", [False, True])
def test_the_elbo_of_several_outputs_is_gpytorchs(natural, num_outputs, shared):
    x, y, loc = torch.rand(20, 1), torch.randn(num_outputs or 2, 20), torch.randn(num_outputs or 2)
    kernel = gpytorch.kernels.RBFKernel().initialize(lengthscale=0.3) if shared else two_kernels()
    layer = sparse.SparseLayer(
        torch.linspace(0, 1, 5), kernel, num_latents=2, num_outputs=num_outputs, natural=natural
    )
    for parameter in layer.variational_parameters():
        nudge = 0.03 * torch.randn_like(parameter)
        parameter.data += nudge + nudge.mT if nudge.dim() == 3 else nudge

    def model(kernel):
        process = layer.model(kernel, loc)
        with pyro.plate("outputs", len(y)):
            pyro.sample("y", sparse.ExpectedNormal(process(x), 0.5).to_event(1), obs=y)

    def with_gradient(value):
        return value, torch.autograd.grad(value, list(layer.parameters()))

    f = layer(x)
    mean, variance = (f.mean, f.variance) if num_outputs is None else (f.mean.T, f.variance.T)
    rows = torch.distributions.Normal(loc[:, None] + mean, 0.5).log_prob(y) - 2 * variance
    expected = with_gradient(rows.sum() - layer.variational_strategy.kl_divergence().sum())
    for elbo in (Trace_ELBO(), Trace_ELBO(2, vectorize_particles=True)):
        for given in (None, RBF(kernel.lengthscale[..., 0, 0])):
            loss = elbo.differentiable_loss(model, lambda _: layer.guide(), given)
            torch.testing.assert_close(with_gradient(-loss), expected)


def test_one_whole_natural_step_reaches_the_collapsed_bound():
    x, y, points = torch.rand(30, 1), torch.randn(2, 30), torch.linspace(0, 1, 5)[:, None]
    layer = sparse.SparseLayer(points, learn_locations=False, num_latents=2, natural=True)

    def model():
        with pyro.plate("outputs", 2):
            process = layer.model(RBF(torch.tensor([0.2, 0.4])))
        pyro.sample("y", sparse.ExpectedNormal(process(x), 0.5).to_event(2), obs=y)

    guide = pyrogp.infer.AutoField(model)
    svi = SVI(model, guide, sparse.NaturalGradient(layer, pyro.optim.Adam({}), lr=1.0), Trace_ELBO())
    svi.step()
    bounds = [
        collapsed(sparse.Conditional(points, RBF(length), None)(x), row, torch.tensor(0.5)).bound
        for length, row in zip((0.2, 0.4), y, strict=True)
    ]
    assert -svi.step() == pytest.approx(sum(bounds).item())


def test_the_other_parameters_are_left_to_the_other_optimiser():
    x = torch.rand(30, 1)
    layer = sparse.SparseLayer(torch.linspace(0, 1, 5), two_kernels(), num_outputs=3, natural=True)
    optimizer = sparse.NaturalGradient(layer, pyro.optim.Adam({}))

    def model():
        pyro.sample("y", sparse.ExpectedNormal(layer.model()(x), 0.5).to_event(2), obs=x.T.expand(3, -1))

    SVI(model, layer.guide, optimizer, Trace_ELBO()).step()
    names = {name.rpartition(".")[2] for name in optimizer.get_state()}
    assert names == {"lmc_coefficients", "inducing_points", "raw_lengthscale"}
    layer.guide()
    assert copy.deepcopy(layer).natural
    assert pyro.infer.Predictive(layer.values, guide=layer.guide, num_samples=4, return_sites=["gp"])()[
        "gp"
    ].shape == (4, 2, 5)


def test_mixed_outputs_given_the_inducing_values():
    x, points, values = torch.rand(7, 1), torch.linspace(0, 1, 5)[:, None], torch.randn(2, 5)
    layer = sparse.SparseLayer(points, two_kernels(), num_outputs=3)
    f = pyro.condition(layer.model, {"gp": values})()(x).at(torch.arange(4))
    each = [sparse.Conditional(points, RBF(ell), v)(x[:4]) for ell, v in zip((0.2, 0.4), values, strict=True)]
    pairs = list(zip(layer.mixing[..., None], each, strict=True))
    torch.testing.assert_close(f.mean, sum(weights * latent.mean for weights, latent in pairs))
    torch.testing.assert_close(f.variance, sum(weights**2 * latent.variance for weights, latent in pairs))


def test_settings_that_do_not_agree_are_refused():
    with pytest.raises(ValueError, match=r"batch shape \(2,\); give it \(3,\)"):
        sparse.SparseLayer([0.0, 1.0], two_kernels(), num_latents=3)
    with pytest.raises(ValueError, match="natural=True"):
        sparse.NaturalGradient(sparse.SparseLayer([0.0, 1.0]), pyro.optim.Adam({}))
