"""An NNGP's path in whole tensors: its values, its derivatives, and what it moves and launches."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import pyrogp
from pyrogp._util.devices import cpu_as_a_device
from pyrogp.distributions import NNGP
from pyrogp.infer import AutoField
from pyrogp.kernels import Matern, Nonstationary
from pyrogp.ops import levels
from tests import accelerator


class Traffic(TorchDispatchMode):
    """Counts operations, and notes the most values that one of them took from a device to another."""

    def __init__(self):
        super().__init__()
        self.count = 0
        self.moved = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)]
        self.count += not op.is_view
        if any(tensor.is_meta for tensor in tensors):
            self.moved = max([self.moved, *(tensor.numel() for tensor in tensors if tensor.is_cpu)])
        return result


@pytest.mark.slow
def test_a_solve_by_levels_and_all_its_derivatives_are_the_dense_ones():
    neighbors = pyrogp.NeighborGraph(torch.rand(14, 2), 3).structure.blocks.neighbors
    placing = torch.nn.functional.one_hot(neighbors.long() + 1, 15)[..., 1:].double()
    inputs = torch.randn(2, 14, 3), torch.randn(3, 1, 14)

    def by_levels(weights, rhs):
        return levels.solve(weights, neighbors, rhs).sin().sum()

    def dense(weights, rhs):
        matrix = torch.eye(14) - (weights[..., None] * placing).sum(-2)
        return (matrix.inverse() @ rhs[..., None]).sin().sum()

    both = (0, 1)
    gradient = lambda function: torch.func.grad(function, both)  # noqa: E731
    assert_close(by_levels(*inputs), dense(*inputs))
    assert_close(gradient(by_levels)(*inputs), gradient(dense)(*inputs))
    hessian = torch.func.hessian(dense, both)(*inputs)
    assert_close(torch.func.hessian(by_levels, both)(*inputs), hessian)
    assert_close(torch.func.jacrev(gradient(by_levels), both)(*inputs), hessian)


def results(graph, length_scale, y):
    field = NNGP(graph, Matern(1.5, length_scale))
    gappy = torch.where(y > 1, math.nan, y)
    found = [field.log_prob(y), field.color(y), field.marginal(0.2).log_prob(gappy)]
    return found + [torch.autograd.grad(value.sum(), length_scale, retain_graph=True)[0] for value in found]


@pytest.mark.parametrize("ordering", ["maxmin", "coordinate"])
def test_a_sparse_graph_gives_what_the_compiled_loops_give(ordering):
    graph = pyrogp.NeighborGraph(torch.rand(200, 2), 6, ordering)
    inputs = graph, torch.tensor(0.2, requires_grad=True), torch.randn(2, 200)
    compiled = results(*inputs)
    with cpu_as_a_device():
        assert_close(results(*inputs), compiled, rtol=1e-8, atol=1e-8)
        with pyrogp.float32_arithmetic():
            rounded = results(*inputs)
    assert not torch.equal(rounded[1], compiled[1])
    assert_close(rounded, compiled, rtol=1e-2, atol=1e-2)


def one_step(size, kind):
    """The traffic of a step of SVI after the first."""
    x = torch.rand(size, 2).to("meta")
    y = torch.poisson(torch.full((size,), 2.0))
    gappy = torch.where(torch.rand(2, size) < 0.1, math.nan, y).to("meta")
    y = y.to("meta")
    graph = pyrogp.NeighborGraph(x, 4)

    def model():
        log_length = pyro.sample("log_length", dist.Normal(x.new_full((), -2.0), 0.3))
        kernel = Nonstationary(Matern(1.5), log_length + x[:, 0], 1 + x[:, 1])
        field = NNGP(graph.moved(x * log_length.cos()) if kind == "moved" else graph, kernel, loc=x[:, 0])
        if kind == "latent":
            pyro.sample("y", dist.Poisson(pyro.sample("f", field).exp()).to_event(1), obs=y)
        else:
            pyro.sample("y", field.marginal(0.5), obs=gappy[0])
            pyro.sample("at", field.marginal(0.5, at=graph.points if kind == "fixed" else None), obs=y)
            pyro.sample("each", field.marginal(0.5).expand([2]).to_event(1), obs=gappy)

    pyro.clear_param_store()
    guide = AutoField(model) if kind == "latent" else pyro.infer.autoguide.AutoNormal(model)
    svi = SVI(model, guide, pyro.optim.Adam({}), Trace_ELBO())
    svi.step()
    with Traffic() as traffic:
        assert math.isfinite(svi.step())
    return traffic


@pytest.mark.parametrize("kind", [pytest.param("latent", marks=pytest.mark.slow), "fixed", "moved"])
def test_a_step_of_svi_moves_only_scalars(kind):
    with accelerator.simulated() as crossings:
        assert one_step(30, kind).moved <= 1
    assert not crossings


def test_the_operations_of_a_draw_grow_slowly():
    def count(size):
        length_scale = torch.tensor(0.2, requires_grad=True)
        field = NNGP(pyrogp.NeighborGraph(torch.rand(size, 2), 4), Matern(0.5, length_scale))
        with cpu_as_a_device(), Traffic() as traffic:
            field.log_prob(field.rsample()).backward()
        return traffic.count

    assert count(20_000) < count(200) * (math.log(20_000) / math.log(200)) ** 2


def test_a_kernel_that_is_no_covariance_is_refused():
    field = NNGP(pyrogp.NeighborGraph(torch.rand(20, 2)), lambda a, b: 1 + (a[:, None] - b).abs().sum(-1))
    with pytest.raises(torch.linalg.LinAlgError):
        field.predict(torch.zeros(20), [[0.5, 0.5]]).mean.sum()
