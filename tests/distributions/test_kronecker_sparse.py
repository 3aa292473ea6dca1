"""Products of sparse fields, intrinsic ones among them, against dense oracles."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import biject_to

import pyrogp
from pyrogp.distributions import (
    BYM2,
    ICAR,
    KroneckerGP,
    OrnsteinUhlenbeck,
    RandomWalkGP,
    StateSpaceGP,
    Surrogate,
)
from pyrogp.distributions.markov import markov_form
from pyrogp.kernels import Matern
from tests import oracles
from tests.distributions import areal_cases, cases, series_cases, walk_cases
from tests.distributions.test_contract import agrees, close
from tests.distributions.test_contract_markov import LENGTH, SCALE, at_sites, dense

PRODUCTS = {
    "ICAR, OU": [(areal_cases.Intrinsic, 7), (cases.Ornstein, 3)],
    "series, BYM2": [(series_cases.Series, 3), (areal_cases.Convolution, 6)],
    "ICAR, walk": [(areal_cases.Intrinsic, 6), (walk_cases.SmoothWalk, 4)],
    "three": [(walk_cases.Walk, 2), (areal_cases.Leroux, 2), (areal_cases.Intrinsic, 4)],
}


def kron(matrices):
    first, *others = (matrix.contiguous() for matrix in matrices)
    return torch.kron(first, kron(others)) if others else first


@pytest.fixture(params=PRODUCTS)
def lines(request):
    return [kind(n) for kind, n in PRODUCTS[request.param]]


def build(lines, loc=0.0):
    field = KroneckerGP([line.field(LENGTH, SCALE) for line in lines], loc)
    return field, kron(at_sites(line, LENGTH, SCALE) for line in lines)


def test_the_precision(lines):
    field, covariance = build(lines)
    form = markov_form(field)
    actual, log_det = dense(form)
    close(actual, covariance)
    close(form.log_det(), log_det)
    assert form.pattern is markov_form(build(lines)[0]).pattern


def test_the_density_is_normalised_on_the_support(lines):
    field, covariance = build(lines, 0.4)
    mean = torch.full((len(covariance),), 0.4)
    agrees(field, mean, covariance)
    value = field.sample((3,))
    close(field.log_prob(value), oracles.singular_log_density(value.flatten(1), mean, covariance))
    transform = biject_to(field.support)
    coordinates = transform.inv(value)
    assert coordinates.shape == transform.inverse_shape(value.shape)
    assert coordinates[0].numel() == torch.linalg.matrix_rank(covariance, rtol=1e-10)
    close(transform(coordinates), value)


def test_a_value_off_the_support_is_refused():
    field, _ = build([areal_cases.Intrinsic(7), cases.Ornstein(3)])
    with pytest.raises(ValueError, match="sums to zero"):
        field.log_prob(field.sample() + 0.1)


@pytest.mark.parametrize("kind", [cases.Ornstein, series_cases.Series, walk_cases.SmoothWalk])
def test_areas_are_forecast(kind):
    time = kind(3)
    areas = areal_cases.Intrinsic(5)
    field, _ = build([time, areas])
    onto = KroneckerGP([line.field(LENGTH, SCALE) for line in (time.moved(), areas)])
    joint = kron([time.with_moved(LENGTH, SCALE), at_sites(areas, LENGTH, SCALE)])
    value = field.sample()
    n = value.numel()
    mean, covariance = oracles.condition(torch.zeros(len(joint)), joint, torch.arange(n), value.flatten())
    agrees(field.extend(value, onto), mean[n:], covariance[n:, n:])


def long_factor(name, scale):
    size = 260
    chain = pyrogp.Adjacency([(i, i + 1) for i in range(size - 1)], size)
    return {
        "ICAR": lambda: ICAR(chain, scale, 3.0),
        "BYM2": lambda: BYM2(chain, scale, 0.5),
        "OU": lambda: OrnsteinUhlenbeck(pyrogp.Grid(size), 5.0, scale, 3.0),
        "series": lambda: StateSpaceGP(torch.arange(size), Matern(1.5, 5.0, scale)),
    }[name]()


@pytest.mark.parametrize(("name", "axis"), [("ICAR", 0), ("BYM2", 1), ("OU", 1), ("series", 0)])
def test_a_long_factors_transport_is_the_conditional(name, axis):
    """Under the exact conditional, the joint density is a standard normal's in the noise."""
    factors = [RandomWalkGP([0.0, 1.0, 3.0, 4.0], 1.0)]
    factors.insert(axis, long_factor(name, torch.tensor([0.7, 1.3])))
    field = KroneckerGP(factors, 0.4)
    precision = (0.5 + torch.rand(260)).unsqueeze(1 - axis).expand(field.event_shape)
    shift = torch.randn(field.event_shape)
    transport = field.make_transport(Surrogate(precision, shift))
    noise = torch.randn(3, 2, *field.noise_shape)
    residual, log_prior = transport.pull_back(noise)
    value = 0.4 + residual
    of_data = (shift * value - 0.5 * precision * value.square()).sum((-2, -1))
    evidence = log_prior + of_data + 0.5 * noise.square().sum((-2, -1))
    close(transport.color(transport.whiten(residual)), residual)

    root = field._flat_root()
    weights = precision.flatten()
    lower = torch.linalg.cholesky(torch.eye(root.shape[-1]) + root.mT @ (weights[:, None] * root))
    pull = root.mT @ (shift.flatten() - 0.4 * weights)[:, None]
    explained = 0.5 * torch.linalg.solve_triangular(lower, pull, upper=False).square().sum((-2, -1))
    expected = explained - lower.diagonal(0, -2, -1).log().sum(-1) + (0.4 * shift - 0.08 * precision).sum()
    torch.testing.assert_close(evidence, expected.expand(3, 2), rtol=0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_a_fit_is_sparse_and_exact(order):
    side = 7
    edges = [(i, i + 1) for i in range(side**2) if (i + 1) % side]
    edges += [(i, i + side) for i in range(side**2 - side)]
    adjacency = pyrogp.Adjacency(edges, side**2)
    years = torch.tensor([0.0, 1, 2, 4, 5, 7, 8, 9, 12, 13, 14, 15])

    def prior(years, scale):
        return KroneckerGP([RandomWalkGP(years, scale, order), ICAR(adjacency)])

    def model(years, y=None):
        f = pyro.sample("f", prior(years, pyro.sample("scale", dist.LogNormal(0.0, 1.0))))
        pyro.sample("y", dist.Normal(f, 0.5).to_event(2), obs=y)

    y = prior(years, 1.0).sample() + 0.5 * torch.randn(len(years), side**2)
    fit = pyrogp.fit(model, years, y, method="laplace", seed=0)
    assert "sparse" in fit.route["solver"]

    in_time = walk_cases.walk_covariance(years, years[:0], order)
    values, vectors = torch.linalg.eigh(kron([in_time, areal_cases.icar_covariance(edges, side**2)]))
    scales = torch.linspace(math.log(0.3), math.log(3), 400).exp()
    rotated = dist.Normal(0.0, (scales[:, None] ** 2 * values + 0.25).sqrt())
    weights = (rotated.log_prob(y.flatten() @ vectors).sum(1) - 0.5 * scales.log() ** 2).softmax(0)
    mean = weights @ scales
    sd = (weights @ (scales - mean) ** 2).sqrt()
    assert abs(fit.samples["scale"].mean() - mean) < 0.15 * sd
    assert 0.85 < fit.samples["scale"].std() / sd < 1.15
