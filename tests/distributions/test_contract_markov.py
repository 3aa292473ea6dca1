"""The contract of a sparse precision, against the dense oracle of each case."""

import pyro.distributions as dist
import pytest
import scipy.linalg
import torch

from pyrogp import Adjacency, NeighborGraph
from pyrogp.distributions import BYM2, ICAR, NNGP, StateSpaceGP
from pyrogp.distributions.markov import markov_entries, markov_form
from pyrogp.kernels import Matern
from tests import oracles
from tests.distributions import areal_cases, cases, mesh_cases, series_cases, walk_cases

LENGTH, SCALE = 0.8, 1.3
MARKOV = [
    cases.Ornstein,
    cases.GMRF,
    cases.Neighbors,
    cases.NeighborsInPyTorch,
    cases.Yearly,
    cases.Varying,
    cases.Elliptic,
    areal_cases.Intrinsic,
    areal_cases.Convolution,
    areal_cases.Leroux,
    mesh_cases.OnMesh,
    mesh_cases.Coastal,
    series_cases.Series,
    cases.Kronecker,
    walk_cases.Walk,
    walk_cases.SmoothWalk,
]


@pytest.fixture(params=MARKOV, ids=lambda kind: kind.__name__)
def kind(request):
    return request.param


def close(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-8, atol=1e-10)


def dense(form):
    """The covariance that a form stands for, and its log determinant, by dense algebra."""
    pattern = form.pattern
    entries = set(zip(pattern.rows.tolist(), pattern.columns.tolist(), strict=True))
    assert len(entries) == len(pattern.rows) == len(form.values)
    assert (pattern.rows >= pattern.columns).all()
    assert all((site, site) in entries for site in range(pattern.size))
    assert form.values.dtype == form.log_det().dtype == torch.float64

    indices = (torch.tensor(pattern.rows), torch.tensor(pattern.columns))
    lower = torch.zeros(pattern.size, pattern.size).index_put(indices, form.values)
    precision = lower + lower.tril(-1).T
    basis = torch.eye(pattern.size)
    if pattern.constraints is not None:
        constraints = torch.tensor(pattern.constraints)
        close(constraints @ constraints.T, torch.eye(len(constraints)))
        close(constraints @ precision, torch.zeros_like(constraints))
        basis = torch.tensor(scipy.linalg.null_space(pattern.constraints))
    restricted = basis.T @ precision @ basis
    reading = basis if pattern.readout is None else torch.tensor(pattern.readout.toarray()) @ basis
    return reading @ torch.linalg.solve(restricted, reading.T), restricted.logdet()


def at_sites(case, length_scale, scale):
    """The oracle's covariance, without the five new inputs."""
    return case.covariance(length_scale, scale)[:-5, :-5]


def agrees(prior, covariance):
    form = markov_form(prior)
    actual, log_det = dense(form)
    close(actual, covariance)
    close(form.log_det(), log_det)
    assert 0.3 <= markov_entries(prior) / len(form.values) <= 3


@pytest.mark.parametrize("n", [1, 2, 7, 8])
def test_the_covariance_and_the_log_determinant(kind, n):
    case = kind(n)
    agrees(case.field(LENGTH, SCALE, 0.4), at_sites(case, LENGTH, SCALE))


def test_a_batch_is_block_diagonal(kind):
    case = kind(6)
    lengths = [0.5, LENGTH, 1.1]
    field = case.field(torch.tensor(lengths), SCALE).expand((2, 3))
    agrees(field, torch.block_diag(*[at_sites(case, length, SCALE) for length in 2 * lengths]))


@pytest.mark.parametrize("batch_shape", [(), (2,)])
def test_the_pattern_is_one_object_whatever_the_parameters(kind, batch_shape):
    case = kind(6)
    first = markov_form(case.field(LENGTH, SCALE).expand(batch_shape))
    second = markov_form(case.field(torch.tensor(0.3).float(), torch.tensor(2.0).float()).expand(batch_shape))
    assert first.pattern is second.pattern
    assert second.values.dtype == torch.float64


def test_the_gradients(kind):
    case = kind(6)
    weights = torch.randn_like(at_sites(case, LENGTH, SCALE))
    parameters = torch.tensor([LENGTH, SCALE], requires_grad=True)
    form = markov_form(case.field(*parameters))
    covariance, log_det = dense(form)

    def gradient(scalar):
        return torch.autograd.grad(scalar, parameters, retain_graph=True)[0]

    def oracle(step):
        return (weights * at_sites(case, *(parameters.detach() + step).tolist())).sum()

    steps = 1e-3 * torch.eye(2)
    differences = [
        8 * (oracle(step) - oracle(-step)) - oracle(2 * step) + oracle(-2 * step) for step in steps
    ]
    close(gradient((weights * covariance).sum()), torch.stack(differences) / 12e-3)
    close(gradient(form.log_det()), gradient(log_det))


@pytest.mark.parametrize("other", [kind for kind in cases.CASES if kind not in MARKOV])
def test_other_fields_have_none(other):
    field = other(6).field(LENGTH, SCALE)
    assert markov_form(field) is None
    assert markov_entries(field) is None


def test_normals():
    scale = torch.rand(3) + 0.5
    agrees(dist.Normal(torch.zeros(2, 3), scale), scale.square().repeat(2).diag())
    root = torch.randn(2, 3, 3)
    covariance = root @ root.mT + torch.eye(3)
    agrees(dist.MultivariateNormal(torch.zeros(3), covariance), torch.block_diag(*covariance))
    large = dist.MultivariateNormal(torch.zeros(501), scale_tril=torch.eye(501))
    assert markov_form(large) is None
    assert markov_entries(large) is None


def test_an_nngp_with_few_neighbours():
    field = NNGP(NeighborGraph(torch.rand(60, 2), 5), Matern(1.5, 0.3, SCALE))
    agrees(field, oracles.covariance_of(field))


def test_sums_and_products_in_time_with_repeats():
    x = torch.tensor([2.0, 0.5, 2.0, 3.25, 1.0, 0.5])
    kernel = Matern(2.5, 1.0, 0.7) + Matern(0.5, 2.0, 1.5) * Matern(1.5, 3.0) + Matern(0.5, 0.3)
    gaps = (x[:, None] - x).abs()
    product = 1.5**2 * oracles.matern(gaps / 2, 0.5) * oracles.matern(gaps / 3, 1.5)
    covariance = 0.7**2 * oracles.matern(gaps, 2.5) + product + oracles.matern(gaps / 0.3, 0.5)
    agrees(StateSpaceGP(x, kernel), covariance)


def test_a_step_whose_noise_is_singular_has_none():
    assert markov_form(StateSpaceGP([0.0, 1e-7, 1.0], Matern(1.5, 1.0))) is None


def test_several_pieces_and_islands():
    edges = [(0, 4), (4, 7), (2, 3), (5, 8), (8, 9), (9, 5)]
    spatial = areal_cases.icar_covariance(edges, 10)
    agrees(ICAR(Adjacency(edges, 10), 2.0), 4 * spatial)
    agrees(BYM2(Adjacency(edges, 10), 2.0, 0.25), spatial + 3 * torch.eye(10))


def test_a_subclass_keeps_the_form_only_if_it_keeps_the_covariance(kind):
    field = kind(6).field(LENGTH, SCALE)
    family = type(field)

    class Renamed(family):
        pass

    class Doubled(family):
        def color_residual(self, noise):
            return 2 * super().color_residual(noise)

    class Tempered(family):
        def residual_log_density(self, residual):
            return 0.5 * super().residual_log_density(residual)

    field.__class__ = Renamed
    assert markov_form(field) is not None
    field.__class__ = Doubled
    assert markov_form(field) is None
    assert markov_entries(field) is None
    field.__class__ = Tempered
    with pytest.raises(ValueError, match="not that of its draws"):
        markov_form(field)
