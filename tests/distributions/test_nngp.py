"""What the contract suite cannot show: true approximations, both paths, replicates, gaps and threads."""

import math

import gpytorch
import pytest
import torch

from pyrogp import NeighborGraph
from pyrogp.distributions import NNGP, DenseGP, SpatialBasis
from pyrogp.distributions.nngp import conditionals
from pyrogp.kernels import RBF, Matern, Nonstationary
from tests import oracles
from tests.distributions.test_contract import agrees, close


def kernel_of(kind, nu, lengths, scale):
    """From lengths of shape (sites, dim)."""
    make = RBF if nu == math.inf else lambda *args, **kwargs: Matern(nu, *args, **kwargs)
    if kind == "stationary":
        return make(lengths[0, 0], scale[0])
    if kind == "ard":
        return make(lengths[0], scale[0], ard=True)
    if kind == "round":
        return Nonstationary(make(lengths[0] + 0.5, ard=True), lengths[:, 0].log(), scale)
    shear = lengths[:, :, None] * lengths[:, None]
    return Nonstationary.elliptic(
        make(lengths[0] + 0.5, ard=True), torch.diag_embed(2 * lengths.log()) + shear, scale
    )


@pytest.mark.parametrize("kind", ["stationary", "ard", "round", "elliptic"])
@pytest.mark.parametrize("nu", [0.2, 0.5, 1.0, 1.5, 2.5, 6.3, math.inf])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_compiled_and_pytorch_paths_agree_with_the_definition(kind, nu, dim, monkeypatch):
    x, y = 3 * torch.rand(40, dim), torch.randn(40)
    graph = NeighborGraph(x, 5)
    inputs = [
        p.requires_grad_() for p in (0.3 + torch.rand(40, dim), 1 + torch.rand(40), 0.2 + torch.rand(40))
    ]

    def results():
        field = NNGP(graph, kernel_of(kind, nu, *inputs[:2]), jitter=1e-2)
        values = field.log_prob(y), field.marginal(inputs[2]).log_prob(y), field.color(y) @ y
        return values, [
            torch.autograd.grad(v, inputs, retain_graph=True, materialize_grads=True) for v in values
        ]

    kernel = kernel_of(kind, nu, *inputs[:2])
    assert kernel._fused(dim) is not None
    compiled = results()
    signal = kernel(x) + 1e-2 * kernel(x).diag().diag()
    for value, covariance in zip(compiled[0], [signal, signal + inputs[2].square().diag()], strict=False):
        close(value, oracles.log_density(y, 0 * y, oracles.vecchia_covariance(covariance, graph.edges)))
    monkeypatch.setattr(type(kernel), "_fused", lambda self, dim: None)
    torch.testing.assert_close(results(), compiled, rtol=1e-8, atol=1e-8)


def test_gpytorch_kernels_take_the_chunked_path(monkeypatch):
    monkeypatch.setattr(conditionals, "_CHUNK", 500)
    graph, y, peer = NeighborGraph(torch.rand(60, 2), 5), torch.randn(60), gpytorch.kernels.MaternKernel(1.5)
    general, compiled = (
        NNGP(graph, k).marginal(0.3).log_prob(y) for k in (peer, Matern(1.5, peer.lengthscale[0, 0]))
    )
    close(general, compiled)
    close(*(torch.autograd.grad(value, peer.raw_lengthscale)[0] for value in (general, compiled)))


def test_a_network_follows_its_edges():
    x, edges, y = torch.rand(30, 2), torch.randint(30, (50, 2)), torch.randn(30)
    graph, kernel = NeighborGraph.from_edges(x, edges), Matern(0.5, 0.3)
    covariance = oracles.vecchia_covariance(kernel(x), graph.edges)
    close(NNGP(graph, kernel, jitter=0.0).log_prob(y), oracles.log_density(y, 0 * y, covariance))
    close(oracles.covariance_of(NNGP(graph, kernel, jitter=0.0)), covariance)


@pytest.mark.parametrize("missing", [[], [0, 1, 5], [0, 1, 2, 3]])
def test_replicates_reduce_exactly(missing):
    sites, index = torch.rand(5, 2), torch.tensor([0, 1, 2, 1, 3, 0, 4, 2, 0])
    noise, offset, y = 0.2 + torch.rand(9), torch.randn(9), torch.randn(9)
    y[missing] = math.nan
    marginal = NNGP(NeighborGraph(sites[index]), Matern(1.5), jitter=0.0).marginal(noise, offset=offset)
    exact = DenseGP(sites, Matern(1.5), jitter=0.0).marginal(noise, at=sites[index])
    close(marginal.log_prob(y), exact.log_prob(y - offset))
    agrees(marginal, offset, oracles.covariance_of(exact))
    posterior = exact.posterior(y - offset)
    agrees(marginal.posterior(y), posterior.mean, oracles.covariance_of(posterior))


def test_missing_rows_are_as_if_absent():
    x, y = torch.rand(80, 2), torch.randn(2, 80)
    y[0, :30], y[1, 60:] = math.nan, math.nan
    together = NNGP(NeighborGraph(x, 4), RBF(0.2)).marginal(0.3).log_prob(y)
    close(together[0], NNGP(NeighborGraph(x[30:], 4), RBF(0.2)).marginal(0.3).log_prob(y[0, 30:]))
    close(together[1], NNGP(NeighborGraph(x[:60], 4), RBF(0.2)).marginal(0.3).log_prob(y[1, :60]))


def test_predictions_in_a_gap_are_near_exact_and_ignore_each_other():
    x, kernel = torch.rand(2000, 2), Matern(0.5, 0.3)
    x, x_new = x[(x - 0.5).norm(dim=1) > 0.3], 0.2 + 0.6 * torch.rand(200, 2)
    y = DenseGP(x, kernel).marginal(0.1).sample((20,))
    exact = DenseGP(x, kernel).marginal(0.1).posterior(y).predict(x_new)
    posterior = NNGP(NeighborGraph(x), kernel).marginal(0.1).posterior(y)
    prediction = posterior.predict(x_new)
    assert ((prediction.mean - exact.mean) / exact.stddev).square().mean() < 0.02
    torch.testing.assert_close(prediction.stddev, exact.stddev, rtol=0.02, atol=0)
    fields = DenseGP(x, kernel), NNGP(NeighborGraph(x), kernel)
    joint = [oracles.covariance_of(field.marginal(0.1).posterior(y[0]).predict(x_new)) for field in fields]
    assert (joint[0] - joint[1]).abs().max() < 0.05
    close(posterior.predict(x_new[7:9]).mean, prediction.mean[:, 7:9])
    assert posterior.predict(x_new[:0]).sample((3,)).shape == (3, 20, 0)


def test_divergence_falls_with_neighbours_and_with_maxmin_order():
    x, kernel = torch.rand(400, 2), Matern(0.5, 0.2)

    def divergence(*settings):  # For a Vecchia approximation, it is a difference of log determinants.
        return DenseGP(x, kernel).log_prob(0 * x[:, 0]) - NNGP(NeighborGraph(x, *settings), kernel).log_prob(
            0 * x[:, 0]
        )

    assert divergence(5, "coordinate") > divergence(5) > divergence(10) > divergence(20) > 0


def test_threads_do_not_change_the_result():
    graph, y, results = NeighborGraph(torch.rand(5000, 2)), torch.randn(5000), []
    for threads in (3, 1):
        torch.set_num_threads(threads)
        log_length = torch.full((5000,), -3.0, requires_grad=True)
        log_prob = NNGP(graph, Nonstationary(Matern(1.5), log_length)).marginal(0.3).log_prob(y)
        results.append((log_prob, torch.autograd.grad(log_prob, log_length)))
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_one_factor_serves_every_member(monkeypatch):
    calls, factor = [], conditionals.vecchia.factor
    monkeypatch.setattr(conditionals.vecchia, "factor", lambda *args: calls.append(1) or factor(*args))
    field = NNGP(NeighborGraph(torch.rand(30, 2)), RBF(0.2))
    field.expand((3,)).log_prob(field.color(field.whiten(field.sample((3,)))))
    assert len(calls) == 1


def test_nearly_repeated_sites_and_large_offsets():
    x, y = torch.rand(30, 2), torch.randn(30)
    x[1], length = x[0] + 1e-14, torch.tensor(0.3, requires_grad=True)
    for nu in (0.5, 0.8, 2.5):
        log_prob = NNGP(NeighborGraph(x), Matern(nu, length)).log_prob(y)
        assert log_prob.isfinite() and torch.autograd.grad(log_prob, length)[0].isfinite()
    with pytest.raises(torch.linalg.LinAlgError, match="jitter"):
        NNGP(NeighborGraph(x), RBF(), jitter=0.0).log_prob(y)
    near, far = (NNGP(NeighborGraph(x[1:] + shift), Matern(1.5, 0.3)).marginal(0.3) for shift in (0, 1e6))
    close(near.log_prob(y[1:]), far.log_prob(y[1:]))


def test_the_basis_approaches_its_kernel_and_extends():
    x, kernel = torch.rand(600, 2), Matern(2.5, 0.5)
    basis = SpatialBasis(x, kernel, rank=40)
    assert (basis.matrix @ basis.matrix.T - kernel(x)).abs().max() < 0.03
    close(basis(x[:5]), basis.matrix[:5])
    x_new = torch.rand(9, 2)
    assert (basis(x_new) @ basis.matrix.T - kernel(x_new, x)).abs().max() < 0.03


def test_noisy_data_are_kriged_from_more_sites():
    x, x_new, kernel = torch.rand(1500, 2), torch.rand(100, 2), Matern(1.5, 0.5)
    y = DenseGP(x, kernel).marginal(1.0).sample()
    exact, ours = (
        f.marginal(1.0).posterior(y).predict(x_new)
        for f in (DenseGP(x, kernel), NNGP(NeighborGraph(x), kernel))
    )
    assert (ours.stddev / exact.stddev).mean() < 1.1
    with pytest.raises(ValueError, match="base parameters"):
        NNGP(NeighborGraph(x), kernel).predict(y, x_new, kernel=Matern(0.5))
