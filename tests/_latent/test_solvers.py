"""The choice of a solver, and what the sparse one must mend."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from pyrogp import Adjacency, Grid, NeighborGraph
from pyrogp._latent import Approximator
from pyrogp._latent.solvers import SolverChooser
from pyrogp.distributions import BYM2, ICAR, NNGP, RFFTGP, DenseGP, OrnsteinUhlenbeck
from pyrogp.kernels import Matern
from tests._latent.oracle import split_model

PRIOR = dist.LogNormal(torch.tensor(0.0).double(), 1.0)


def counts_on(make_field, size):
    y = torch.poisson(torch.full((size,), 2.0))

    def model():
        f = pyro.sample("f", make_field(pyro.sample("scale", PRIOR)))
        rate = (pyro.sample("level", dist.Normal(0.0, 100.0)) + f.flatten()).exp()
        pyro.sample("y", dist.Poisson(rate).to_event(1), obs=y)

    return split_model(model)


def test_each_kind_of_field_gets_the_solver_that_suits_it():
    x = torch.rand(40, 2)
    fields = {
        "dense": (lambda scale: DenseGP(x, Matern(1.5, 0.3, scale)), 40),
        "sparse": (lambda scale: OrnsteinUhlenbeck(Grid(3000, 1.0), 10.0, scale), 3000),
        "iterative": (lambda scale: RFFTGP(Grid(3000, 1.0), Matern(1.5, 10.0, scale)), 3000),
    }
    for kind, (make_field, size) in fields.items():
        approximator = Approximator(counts_on(make_field, size))
        found = approximator.at(torch.zeros(1))
        assert type(found.solver).__name__.lower() == f"{kind}solver"


@pytest.mark.parametrize("name", ["ICAR", "BYM2"])
def test_constraints_on_islands_beside_a_vague_intercept(name):
    adjacency = Adjacency(np.array([[0, 1], [1, 2], [2, 0], [2, 3], [4, 5], [5, 6]]), 8)
    fields = {"ICAR": lambda scale: ICAR(adjacency, scale), "BYM2": lambda scale: BYM2(adjacency, scale, 0.7)}
    split = counts_on(fields[name], 8)
    dense, sparse = (
        Approximator(split, SolverChooser([kind])).at(torch.tensor([0.3], requires_grad=True))
        for kind in ("dense", "sparse")
    )
    assert dense.jacobian.is_whitened and not sparse.jacobian.is_whitened
    assert sparse.log_density == pytest.approx(dense.log_density, abs=1e-7)
    torch.testing.assert_close(sparse.mean, dense.mean, atol=1e-5, rtol=0)
    # Newton's method stops within 1e-5 standard deviations, which the gradient feels to first order.
    torch.testing.assert_close(sparse.gradient(), dense.gradient(), atol=1e-5, rtol=1e-5)
    torch.testing.assert_close(sparse.solver.predictor_covariance, dense.solver.predictor_covariance)


def test_a_precision_that_rounding_spoils_gives_way_to_the_noise():
    graph = NeighborGraph(torch.rand(60, 1), 5)
    split = counts_on(lambda scale: NNGP(graph, Matern(2.5, 50.0, scale), jitter=1e-13), 60)
    dense, sparse = (
        Approximator(split, SolverChooser([kind])).at(torch.zeros(1)) for kind in ("dense", "sparse")
    )
    assert sparse.jacobian.is_whitened
    assert sparse.log_density == pytest.approx(dense.log_density, abs=1e-6)
