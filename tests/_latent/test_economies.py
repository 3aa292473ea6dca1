"""What saves time or memory leaves the answer as it was."""

import numpy as np
import pyro
import pyro.distributions as dist
import scipy.sparse
import torch

import pyrogp
from pyrogp import Adjacency
from pyrogp._latent import Approximator, draws
from pyrogp._latent.curvature import Coupling, Curvature
from pyrogp._latent.newton import PseudoData
from pyrogp._latent.solvers import SolverChooser
from pyrogp.distributions import SparseGMRF
from pyrogp.ops import threads
from tests._latent.oracle import split_model

SIZE = 12
LAPLACIAN = Adjacency([(node, node + 1) for node in range(SIZE - 1)], SIZE).laplacian


def leroux_counts():
    weight = pyro.sample("weight", dist.LogNormal(torch.zeros((), dtype=torch.float64), 1.0))
    field = pyro.sample("field", SparseGMRF([(weight, LAPLACIAN), (1.0, scipy.sparse.eye_array(SIZE))]))
    pyro.sample("y", dist.Poisson(field.exp()).to_event(1), obs=torch.arange(SIZE).double() % 4)


def test_a_factor_on_a_spare_thread_agrees_with_the_dense_solver(monkeypatch):
    monkeypatch.setattr(threads, "_LEAST_COST_ALONE", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    split = split_model(leroux_counts)
    position = torch.tensor([0.4], dtype=torch.float64, requires_grad=True)
    sparse, dense = (Approximator(split, SolverChooser([kind])).at(position) for kind in ("sparse", "dense"))
    assert not sparse.jacobian.is_whitened
    np.testing.assert_allclose(sparse.log_density, dense.log_density, rtol=1e-6)
    for _ in range(2):
        torch.testing.assert_close(sparse.gradient(), dense.gradient(), rtol=1e-5, atol=1e-6)


def test_pseudo_data_are_extrapolated_only_where_they_change_little():
    def pseudo(precisions, shifts):
        return PseudoData(
            Curvature(torch.tensor(precisions)[:, None, None], Coupling.none(2)), torch.tensor(shifts)
        )

    reflected = pseudo([1.0, 1.0], [0.0, 0.0]).moved_towards([pseudo([1.25, 3.0], [0.5, 0.5])], [-1.0])
    assert reflected.curvature.diagonal.tolist() == [0.75, 1.0]
    assert reflected.shift.tolist() == [-0.5, 0.0]


def test_draws_in_batches_fill_every_row(monkeypatch):
    def model():
        effects = pyro.sample("effects", dist.Normal(0.0, 1.0).expand([SIZE]).to_event(1))
        pyro.sample("y", dist.Normal(effects, 1.0).to_event(1), obs=torch.full((SIZE,), 4.0))

    monkeypatch.setattr(draws, "_VALUES_AT_ONCE", 100 * SIZE)
    fit = pyrogp.fit(model, method="laplace", num_samples=501, seed=0, progress_bar=False)
    effects = fit.samples["effects"].reshape(501, SIZE)
    assert len(effects.unique(dim=0)) == 501
    assert abs(effects.mean() - 2) < 0.01
    assert abs(effects.var() - 0.5) < 0.05
