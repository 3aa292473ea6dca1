"""The approximation at fixed hyperparameters, against dense algebra."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyrogp import Grid, NeighborGraph
from pyrogp._latent import Approximator
from pyrogp._latent.solvers import choice, preconditioner, whitened
from pyrogp.distributions import NNGP, RFFTGP, DenseGP
from pyrogp.distributions.dense.root import DenseRoot
from pyrogp.distributions.roots import root_of
from pyrogp.kernels import Matern, Nonstationary
from pyrogp.likelihoods import OrderedProbit
from tests import oracles
from tests._latent.oracle import dense_laplace, split_model
from tests.distributions import cases

PRIOR = dist.LogNormal(torch.tensor(0.0).double(), 1.0)
ITERATIVE_TOLERANCE = 2e-3


def close(actual, expected, tolerance=1e-5):
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance)


def log_prior(position):
    return float(dist.Normal(0.0, 1.0).log_prob(position).sum())


def differences(approximator, position, step=1e-3):
    def objective(at):
        return approximator.at(at).log_density

    axes = step * torch.eye(len(position))
    return torch.tensor([objective(position + axis) - objective(position - axis) for axis in axes]) / (
        2 * step
    )


def check_gradient(approximator, position, tolerance=5e-3):
    gradient = approximator.at(position.clone().requires_grad_()).gradient()
    close(gradient, differences(approximator, position), tolerance)


def iterate_exactly(monkeypatch):
    """Use the iterative solver. With a probe for every axis, it has no random error."""
    monkeypatch.setattr(choice, "KINDS", ["iterative"])
    monkeypatch.setattr(whitened, "_random_signs", lambda size, count, seed: count**0.5 * torch.eye(size))
    monkeypatch.setattr(whitened, "_PROBE_TOLERANCE", 1e-12)
    monkeypatch.setattr(preconditioner, "_MOST_COEFFICIENTS", 2)
    monkeypatch.setattr(preconditioner, "_RESPONSE_ERROR", 0.0)
    monkeypatch.setattr("pyrogp._latent.newton._ITERATIVE_MODE_TOLERANCE", 1e-11)


@pytest.fixture(params=["dense", "sparse", pytest.param("iterative", marks=pytest.mark.slow)])
def tolerance(request, monkeypatch):
    """Runs a test with each solver. Where a field has no sparse precision, another serves."""
    if request.param != "iterative":
        monkeypatch.setattr(choice, "KINDS", [request.param])
        return 1e-4
    iterate_exactly(monkeypatch)
    return ITERATIVE_TOLERANCE


@pytest.mark.parametrize("kind", cases.CASES)
def test_every_field_with_an_intercept_in_its_loc(kind, tolerance):
    case = kind(5)
    shape = case.field(1.0, 1.0).event_shape
    counts = torch.poisson(torch.full(shape, 2.0))

    def model():
        field = case.field(
            pyro.sample("length_scale", PRIOR),
            pyro.sample("scale", PRIOR),
            pyro.sample("b", dist.Normal(1.0, 2.0)),
        )
        pyro.sample("y", dist.Poisson(pyro.sample("f", field).exp()).to_event(), obs=counts)

    position = torch.tensor([-0.2, 0.1])
    size = shape.numel()
    covariance = torch.block_diag(torch.tensor([[4.0]]), case.covariance(*position.exp())[:size, :size])
    expected = dense_laplace(
        lambda u: (
            dist.Poisson((1 + u[0] + u[1:]).exp(), validate_args=False).log_prob(counts.flatten()).sum()
        ),
        covariance,
    )
    approximator = Approximator(split_model(model))
    found = approximator.at(position)
    assert list(approximator.model.gaussians.sites) == ["b", "f"]
    close(found.log_density, expected.log_evidence + log_prior(position), tolerance)
    close(found.residuals, expected.mode, tolerance)
    close(found.mean, expected.mean, tolerance)
    check_gradient(approximator, position)


class Survey:
    """Thirty rows at eight sites, in three groups, with two covariates."""

    def __init__(self):
        self.x = torch.rand(8, 2)
        self.graph = NeighborGraph(self.x, 7)
        self.site = torch.arange(30) % 8
        self.group = torch.arange(30) % 3
        self.covariates = torch.randn(30, 2)

    def effects(self):
        """A predictor with every kind of effect, in which the loadings too depend on the hyperparameters."""
        length_scale, group_scale, row_scale, power = pyro.sample("theta", PRIOR.expand([4]).to_event(1))
        slopes = pyro.sample("slopes", dist.MultivariateNormal(torch.zeros(2), torch.eye(2) + 0.5))
        f = pyro.sample("f", NNGP(self.graph, Matern(1.5, length_scale), jitter=1e-4))
        with pyro.plate("groups", 3):
            by_group = pyro.sample("by_group", dist.Normal(slopes[0], group_scale))
        by_row = pyro.sample("by_row", dist.Normal(0.0, 1.0).expand([30]).to_event(1))
        trend = self.covariates.abs() ** power @ slopes
        return trend + f[self.site] + by_group[self.group] + row_scale * by_row

    def dense(self, theta, log_likelihood):
        length_scale, group_scale, row_scale, power = theta
        kernel = oracles.matern(oracles.distances(self.x, self.x) / length_scale, 1.5) + 1e-4 * torch.eye(8)
        covariance = torch.block_diag(
            torch.eye(2) + 0.5, kernel, group_scale**2 * torch.eye(3), torch.eye(30)
        )

        def of_residuals(u):
            slopes, f, by_group, by_row = u.split([2, 8, 3, 30])
            trend = self.covariates.abs() ** power @ slopes + slopes[0]
            return log_likelihood(trend + f[self.site] + by_group[self.group] + row_scale * by_row).sum()

        return dense_laplace(of_residuals, covariance)


LIKELIHOODS = {
    "binomial": lambda f: dist.Binomial(5, logits=f, validate_args=False),
    "negative binomial": lambda f: dist.NegativeBinomial(3.0, logits=f - 1, validate_args=False),
    "ordinal": lambda f: OrderedProbit(f, torch.tensor([-1.0, 1.0])),
    "normal": lambda f: dist.Normal(f, 0.3, validate_args=False),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_effects_of_every_kind_together(name, tolerance):
    survey = Survey()
    likelihood = LIKELIHOODS[name]
    y = likelihood(torch.randn(30)).sample()

    def model():
        pyro.sample("y", likelihood(survey.effects()).to_event(1), obs=y)

    position = torch.tensor([-0.5, -0.3, -0.7, 0.2])
    expected = survey.dense(position.exp(), lambda f: likelihood(f).log_prob(y))
    approximator = Approximator(split_model(model))
    found = approximator.at(position)
    close(found.log_density, expected.log_evidence + log_prior(position), tolerance)
    close(found.mean, expected.mean, 5 * tolerance)
    check_gradient(approximator, position)
    spread = expected.covariance.diagonal().sqrt()
    error = (found.deviations(4000).T.cov() - expected.covariance) / torch.outer(spread, spread)
    assert error.abs().max() < 5 * (2 / 4000) ** 0.5


@pytest.mark.parametrize("tolerance", ["iterative"], indirect=True)
def test_the_iterative_solver_in_brief(tolerance):
    test_every_field_with_an_intercept_in_its_loc(cases.Circulant, tolerance)
    test_effects_of_every_kind_together("binomial", tolerance)


def test_the_gradient_is_that_of_the_objective_where_curvature_is_clipped(tolerance):
    survey = Survey()
    y = torch.randn(30)
    y[:3] += 12

    def model():
        noise_scale = pyro.sample("noise_scale", PRIOR)
        pyro.sample("y", dist.StudentT(3.0, survey.effects(), noise_scale).to_event(1), obs=y)

    approximator = Approximator(split_model(model))
    position = torch.tensor([0.0, -0.5, -0.3, -1.5, 0.2])
    assert (approximator.at(position).solver.curvature.diagonal == 0).sum() >= 3
    check_gradient(approximator, position, 2e-2)


def test_classes_share_a_block_of_curvature(tolerance):
    x = torch.rand(30, 1)
    labels = torch.randint(3, (30,))

    def model():
        kernel = Matern(1.5, pyro.sample("length_scale", PRIOR))
        with pyro.plate("classes", 3):
            f = pyro.sample("f", DenseGP(x, kernel, jitter=1e-4))
        pyro.sample("y", dist.Categorical(logits=f.T).to_event(1), obs=labels)

    position = torch.tensor([-0.5])
    kernel = oracles.matern(oracles.distances(x, x) / position.exp(), 1.5) + 1e-4 * torch.eye(30)
    expected = dense_laplace(
        lambda u: u.reshape(3, 30).log_softmax(0)[labels, torch.arange(30)].sum(),
        torch.block_diag(*[kernel] * 3),
    )
    approximator = Approximator(split_model(model))
    found = approximator.at(position)
    assert approximator.rows.coupling.width == 3
    close(found.log_density, expected.log_evidence + log_prior(position), tolerance)
    close(found.mean, expected.mean, tolerance)
    check_gradient(approximator, position)


def test_a_grid_read_between_its_points(tolerance):
    grid = Grid(80, 1 / 79)
    x = torch.rand(40)
    y = torch.bernoulli(x)

    def model():
        f = pyro.sample("f", RFFTGP(grid, Matern(1.5, 0.1)))
        weight = (pyro.sample("trend", PRIOR) * x).exp()
        logits = pyro.sample("b", dist.Normal(0.0, 1.0)) + weight * grid.interpolate(f, x)
        pyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=y)

    position = torch.tensor([-0.5])
    root = RFFTGP(grid, Matern(1.5, 0.1)).color(torch.eye(80))
    reading = (position.exp() * x).exp() * grid.interpolate(torch.eye(80), x)
    expected = dense_laplace(
        lambda u: dist.Bernoulli(logits=u[80] + u[:80] @ reading, validate_args=False).log_prob(y).sum(),
        torch.block_diag(root.T @ root, torch.eye(1)),
    )
    approximator = Approximator(split_model(model))
    close(approximator.at(position).log_density, expected.log_evidence + log_prior(position), tolerance)
    check_gradient(approximator, position)


@pytest.mark.parametrize("with_counts", [False, True])
def test_effects_in_the_offset_of_an_observed_marginal(with_counts, tolerance):
    survey = Survey()
    y = torch.randn(30)
    y[4] = torch.nan
    counts = torch.tensor([0.0, 3.0, 1.0])

    def model():
        length_scale, noise_scale, group_scale = pyro.sample("theta", PRIOR.expand([3]).to_event(1))
        slopes = pyro.sample("slopes", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        by_group = group_scale * pyro.sample("by_group", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
        field = NNGP(NeighborGraph(survey.x[survey.site], 7), Matern(1.5, length_scale), jitter=1e-4)
        offset = survey.covariates @ slopes + by_group[survey.group]
        pyro.sample("y", field.marginal(noise_scale, offset=offset), obs=y)
        if with_counts:
            pyro.sample("counts", dist.Poisson(by_group.exp()).to_event(1), obs=counts)

    position = torch.tensor([-0.5, -0.3, 0.2])
    length_scale, noise_scale, group_scale = position.exp()
    seen = ~y.isnan()
    kernel = oracles.matern(oracles.distances(survey.x, survey.x) / length_scale, 1.5) + 1e-4 * torch.eye(8)
    noisy = kernel[survey.site[seen]][:, survey.site[seen]] + noise_scale**2 * torch.eye(29)

    def log_likelihood(u):
        mean = survey.covariates @ u[:2] + group_scale * u[2:][survey.group]
        of_counts = dist.Poisson((group_scale * u[2:]).exp(), validate_args=False).log_prob(counts).sum()
        of_y = dist.MultivariateNormal(mean[seen], noisy, validate_args=False).log_prob(y[seen])
        return of_y + of_counts if with_counts else of_y

    expected = dense_laplace(log_likelihood, torch.eye(5))
    approximator = Approximator(split_model(model))
    found = approximator.at(position)
    close(found.log_density, expected.log_evidence + log_prior(position), tolerance)
    close(found.mean, expected.mean, tolerance)
    check_gradient(approximator, position)
    close(found.deviations(4000).std(0), expected.covariance.diagonal().sqrt(), 0.04)


@pytest.mark.parametrize("largest_left_out", [0.0, torch.inf], ids=["exact", "low rank"])
def test_the_root_of_a_large_dense_field(largest_left_out, monkeypatch):
    monkeypatch.setattr("pyrogp.distributions.dense.root._STRIP_ENTRIES", 100)
    monkeypatch.setattr("pyrogp.distributions.dense.root._RANK", 5)
    monkeypatch.setattr("pyrogp.distributions.dense.root._LARGEST_LEFT_OUT", largest_left_out)
    iterate_exactly(monkeypatch)
    x = torch.rand(20, 2)
    amplitude = 0.5 + torch.rand(20)
    counts = torch.poisson(torch.full((20,), 2.0))

    def model():
        length_scale, scale = pyro.sample("theta", PRIOR.expand([2]).to_event(1))
        kernel = Nonstationary(Matern(1.5, length_scale), 0.0, scale * amplitude)
        f = pyro.sample("f", DenseGP(x, kernel, jitter=0.1))
        pyro.sample("y", dist.Poisson(f.exp()).to_event(1), obs=counts)

    position = torch.tensor([-0.7, 0.1])
    length_scale, scale = position.exp()
    correlation = oracles.matern(oracles.distances(x, x) / length_scale, 1.5) + 0.1 * torch.eye(20)
    expected = dense_laplace(
        lambda f: dist.Poisson(f.exp(), validate_args=False).log_prob(counts).sum(),
        scale**2 * amplitude.outer(amplitude) * correlation,
    )
    approximator = Approximator(split_model(model))
    found = approximator.at(position)
    assert isinstance(found.jacobian.roots["f"], DenseRoot)
    close(found.log_density, expected.log_evidence + log_prior(position), ITERATIVE_TOLERANCE)
    close(found.mean, expected.mean, ITERATIVE_TOLERANCE)
    check_gradient(approximator, position)


@pytest.mark.parametrize("count", [1, 3, 7, 16, 18, 40])
def test_the_root_of_an_nngp_takes_any_number_of_columns(count):
    field = NNGP(NeighborGraph(torch.rand(60, 2), 5), Matern(1.5, 0.2, 1.3))
    matrix = field.color(torch.eye(60)).T
    columns = torch.randn(60, count)
    close(root_of(field).times(columns), matrix @ columns, 1e-10)
    close(root_of(field).transposed_times(columns), matrix.T @ columns, 1e-10)


@pytest.mark.parametrize("num_neighbors", [4, 39])
def test_an_nngps_whitener_is_incomplete_only_by_its_missing_links(num_neighbors):
    field = NNGP(NeighborGraph(torch.rand(40, 2), num_neighbors), Matern(1.5, 0.2))
    precision = 3 * torch.rand(40)
    whitener = root_of(field).whitener(precision)
    matrix = field.color(torch.eye(40)).T
    columns = whitener.times(torch.eye(40))
    close(whitener.log_det, float(columns.slogdet().logabsdet))
    standard = columns.T @ (torch.eye(40) + matrix.T @ (precision[:, None] * matrix)) @ columns
    assert torch.linalg.cond(standard) < (1 + 1e-8 if num_neighbors == 39 else 3)
