"""Many members on one NNGP, each with its own missing rows."""

import math

import pytest
import torch
from torch.testing import assert_close

from pyrogp import NeighborGraph
from pyrogp.distributions import NNGP, DenseGP
from pyrogp.geometry.search import Search
from pyrogp.kernels import Matern, Nonstationary

SITES = 12
ROWS = torch.tensor([*range(SITES), 3, 0, 3])


def gappy(*members):
    y = torch.randn(*members, len(ROWS))
    y[torch.rand(y.shape) < 0.3] = math.nan
    y.view(-1, len(ROWS))[0] = math.nan
    y.view(-1, len(ROWS))[1] = torch.randn(len(ROWS))
    return y


def stationary(length):
    return Matern(1.5, length, 1 + length)


def nonstationary(length):
    wave = torch.linspace(0, 1, SITES)
    return Nonstationary(Matern(2.5), length.log()[..., None] + wave, 1 + length[..., None] * wave)


def uncompiled(length):
    return Matern(0.5, length) + (lambda a, b: a @ b.T)


@pytest.mark.parametrize("kernel", [stationary, nonstationary, uncompiled])
@pytest.mark.parametrize(
    ("kernels", "members"), [((), (4,)), ((4,), (4,)), ((2, 1), (4,)), ((2, 4), (4,)), ((2,), (3, 1))]
)
def test_a_batch_is_its_members_one_by_one(kernel, kernels, members):
    graph = NeighborGraph(torch.rand(SITES, 2)[ROWS], 3)
    length = (0.2 + torch.rand(kernels)).requires_grad_()
    y = gappy(*members)
    noise = (0.2 + torch.rand(y.shape)).requires_grad_()
    found = NNGP(graph, kernel(length)).marginal(noise).log_prob(y)

    shape = torch.broadcast_shapes(kernels, members)
    by_row = [value.expand(*shape, -1).flatten(0, -2) for value in (noise, y)]
    each = zip(length.expand(shape).flatten(), *by_row, strict=True)
    expected = torch.stack([NNGP(graph, kernel(a)).marginal(b).log_prob(c) for a, b, c in each]).view(shape)
    assert_close(found, expected)
    probe = torch.randn(shape)
    assert_close(*(torch.autograd.grad(value, (length, noise), probe) for value in (found, expected)))


@pytest.mark.parametrize("kernels", [(), (4,)])
def test_a_batch_on_a_moved_graph_is_the_dense_one(kernels):
    z = torch.rand(SITES, 3, requires_grad=True)
    graph = NeighborGraph(torch.rand(SITES, 2)[ROWS], SITES)
    kernel = Matern(1.5, 0.2 + torch.rand(kernels))
    y = gappy(4)
    expected = DenseGP(z, kernel, jitter=0.0).marginal(0.3, at=z[ROWS]).log_prob(y)
    found, compiled = (NNGP(graph.moved(x), kernel, 0.0).marginal(0.3).log_prob(y) for x in (z, z.detach()))
    assert_close([found, compiled], [expected, expected])
    assert_close(*(torch.autograd.grad(value.sum(), z) for value in (found, expected)))


def test_members_that_were_met_before_need_no_search(monkeypatch):
    noisy = NNGP(NeighborGraph(torch.rand(SITES, 2)[ROWS], 3), Matern(1.5)).marginal(0.3)
    y = gappy(20)
    whole = noisy.log_prob(y)
    monkeypatch.setattr(Search, "__init__", None)
    chosen = torch.randperm(20)[:12]
    assert_close(noisy.log_prob(y[chosen]), whole[chosen])
