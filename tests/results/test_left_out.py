"""Leave-one-out with a row's own latent value integrated out, against dense algebra and against refitting."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.special
import scipy.stats
import torch

import pyrogp
from pyrogp import NeighborGraph, Predictive
from pyrogp.distributions import NNGP
from pyrogp.kernels import Matern
from tests import oracles
from tests.results import fields
from tests.results.fields import NOISE, latent_model
from tests.results.test_fit import arviz
from tests.results.test_predictive import LEVEL, OLD, counts_model, each_field, one_draw


@each_field
def test_importance_ratios_of_exact_draws_give_the_dense_leave_one_out(case):
    """Whatever is integrated out, the mean of 1 / density over the posterior is 1 / p(row | other rows)."""
    sites = case.field(case.old).event_shape
    count = sites.numel() + len(case.old)
    is_row = torch.arange(count) >= sites.numel()
    joint = case.covariance()[:count, :count] + torch.diag(NOISE**2 * is_row)
    y = 0.3 * torch.randn(len(case.old))
    mean, covariance = oracles.condition(torch.zeros(count), joint, is_row.nonzero()[:, 0], y)
    values, vectors = torch.linalg.eigh(covariance[~is_row][:, ~is_row])
    f = mean[~is_row] + torch.randn(300, len(values)) * values.clamp(min=0).sqrt() @ vectors.T

    draws = {"level": torch.zeros(300), "f": f.reshape(300, *sites)}
    ratios = (-Predictive(latent_model, draws, case, case.old, y).log_likelihood()["y"]).exp()
    expected = (-oracles.left_out(y, joint[is_row][:, is_row])).exp()
    if type(case) in (fields.LowRank, fields.Additive):  # With no density, rows are given the whole field.
        signal = case.read(draws["f"], case.old)
        torch.testing.assert_close(-ratios.log(), dist.Normal(signal, NOISE).log_prob(y))
    else:
        quadrature_error = 1e-8  # All that is left for an island, whose ratio is the same in every draw.
        assert ((ratios.mean(0) - expected).abs() < 4.5 * ratios.std(0) / 300**0.5 + quadrature_error).all()


@pytest.mark.parametrize(
    "case",
    [fields.Scattered(), fields.Neighbors(), fields.Forecast(), fields.Circulant(), fields.Kronecker()],
    ids=lambda case: type(case).__name__,
)
def test_a_row_is_conditioned_on_all_the_field_but_its_own_value(case):
    f = case.field(case.old).sample()
    y = torch.randn(len(case.old))
    found = Predictive(latent_model, one_draw(level=LEVEL, f=f), case, case.old, y).log_likelihood()["y"]
    precision = case.covariance()[: len(y), : len(y)].inverse()
    mean = f.flatten() - precision @ f.flatten() / precision.diag()
    expected = dist.Normal(LEVEL + mean, (1 / precision.diag() + NOISE**2).sqrt()).log_prob(y)
    torch.testing.assert_close(found[0], expected, atol=1e-5, rtol=0)


def poisson_integral(counts, mean, variance):
    """The log probability of some counts that share a normal log rate, on a fine grid."""
    f = np.linspace(-12, 12, 48_001)
    terms = scipy.stats.poisson.logpmf(np.array(counts)[:, None], np.exp(f)).sum(0)
    return scipy.special.logsumexp(terms + scipy.stats.norm.logpdf(f, mean, variance**0.5)) + np.log(
        f[1] - f[0]
    )


def prior_given_the_rest(f):
    precision = (oracles.matern(oracles.distances(OLD, OLD) / 0.6, 1.5) + 1e-6 * torch.eye(6)).inverse()
    return (f - precision @ f / precision.diag()).numpy(), 1 / precision.diag().numpy()


def test_counts_from_zero_to_thousands_with_a_site_effect():
    counts = torch.tensor([0.0, 1, 7, 0, 5000, 40])
    f = 0.5 * (counts + 0.5).log()
    draw = one_draw(scale=1.0, f=f, effect=f)
    found = Predictive(counts_model, draw, NeighborGraph(OLD), counts, True).log_likelihood()["y"][0]
    rows = zip(counts.tolist(), *prior_given_the_rest(f), strict=True)
    expected = [poisson_integral([count], mean, variance + 0.25) for count, mean, variance in rows]
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_repeated_site_keeps_its_other_rows():
    counts = torch.tensor([3.0, 0, 7, 0, 200, 40, 9, 1, 240])
    index = [0, 1, 2, 3, 4, 5, 0, 0, 4]
    f = (counts[:6] + 0.5).log()
    graph = NeighborGraph(OLD[index])
    found = Predictive(counts_model, one_draw(scale=1.0, f=f), graph, counts).log_likelihood()["y"][0]
    mean, variance = prior_given_the_rest(f)
    for row, site in enumerate(index):
        others = [counts[k].item() for k in range(9) if index[k] == site and k != row]
        together = poisson_integral([*others, counts[row].item()], mean[site], variance[site])
        assert found[row] == pytest.approx(
            together - poisson_integral(others, mean[site], variance[site]), abs=1e-4
        )


def test_a_field_and_the_site_that_it_feeds_move_together_and_masked_rows_are_nan():
    present = torch.arange(6) != 2

    def model(y):
        f = pyro.sample("f", NNGP(NeighborGraph(OLD), Matern(1.5, 0.6)))
        with pyro.plate("rows", 6):
            own = pyro.sample("own", dist.Normal(f, 0.5))
            pyro.sample("y", dist.Normal(own + f, NOISE).mask(present), obs=y)

    f, own, y = torch.randn(3, 6)
    found = Predictive(model, one_draw(f=f, own=own), y).log_likelihood()["y"][0]
    mean, variance = map(torch.from_numpy, prior_given_the_rest(f))
    expected = dist.Normal(2 * mean, (4 * variance + 0.25 + NOISE**2).sqrt()).log_prob(y)
    torch.testing.assert_close(
        found, torch.where(present, expected, torch.nan), equal_nan=True, atol=1e-5, rtol=0
    )


def test_a_mask_over_a_plate_covers_whole_events():
    def model(y):
        with pyro.plate("rows", 3), pyro.poutine.mask(mask=torch.tensor([True, False, True])):
            pyro.sample("y", dist.Normal(torch.zeros(3), 1.0).to_event(1), obs=y)

    found = Predictive(model, one_draw(unused=0.0), torch.zeros(3, 3)).log_likelihood()["y"][0]
    assert found.isnan().tolist() == [False] * 3 + [True] * 3 + [False] * 3


def test_of_two_values_that_do_not_add_up_only_one_is_integrated_out():
    def model(y):
        with pyro.plate("rows", 6):
            mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
            log_noise = pyro.sample("log_noise", dist.Normal(-1.0, 1.0))
            pyro.sample("y", dist.Normal(mean, log_noise.exp()), obs=y)

    mean, log_noise, y = torch.randn(3, 6)
    found = Predictive(model, one_draw(mean=mean, log_noise=log_noise), y).log_likelihood()["y"][0]
    without_mean = dist.Normal(0.0, (1 + (2 * log_noise).exp()).sqrt()).log_prob(y)
    grid = torch.linspace(-12, 10, 4401)[:, None]
    joint = dist.Normal(mean, grid.exp()).log_prob(y) + dist.Normal(-1.0, 1.0).log_prob(grid)
    without_noise = joint.logsumexp(0) + np.log(0.005)
    assert (torch.minimum((found - without_mean).abs(), (found - without_noise).abs()) < 1e-3).all()


def test_a_value_that_many_rows_share_is_left_to_importance_sampling():
    level = torch.arange(3).repeat(8)

    def model(y):
        a = pyro.sample("a", dist.Normal(0.0, 5.0).expand([3]).to_event(1))
        pyro.sample("y", dist.Poisson(a[level].exp()).to_event(1), obs=y)

    a, y = torch.randn(3), torch.poisson(torch.ones(24))
    found = Predictive(model, one_draw(a=a), y).log_likelihood()["y"][0]
    torch.testing.assert_close(found, dist.Poisson(a[level].exp()).log_prob(y))


def test_scaled_effects_are_integrated_out_under_each_draws_scale_and_discrete_site():
    def model(y):
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        shift = torch.tensor([-1.0, 2.0])[pyro.sample("kind", dist.Categorical(torch.ones(2)))]
        with pyro.plate("rows", 70):
            mean = (
                shift
                + pyro.sample("u", dist.Normal(0.0, 1.0))
                + scale * pyro.sample("z", dist.Normal(0.0, 1.0))
            )
            pyro.sample("y", dist.Normal(mean, NOISE), obs=y)

    y = torch.randn(70)
    scale = torch.tensor([0.3, 2.0])
    draws = {"scale": scale, "kind": torch.tensor([0, 1]), "u": torch.randn(2, 70), "z": torch.randn(2, 70)}
    found = Predictive(model, draws, y).log_likelihood()["y"]
    expected = dist.Normal(
        torch.tensor([[-1.0], [2.0]]), (1 + scale[:, None] ** 2 + NOISE**2).sqrt()
    ).log_prob(y)
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


def test_a_value_that_another_term_reads_stays_put():
    def model(y):
        u = pyro.sample("u", dist.Normal(0.0, 1.0).expand([4]).to_event(1))
        pyro.factor("pull", -u[:2].square().sum())
        pyro.sample("y", dist.Normal(u, NOISE).to_event(1), obs=y)

    u, y = torch.randn(2, 4)
    found = Predictive(model, one_draw(u=u), y).log_likelihood()["y"][0]
    torch.testing.assert_close(found[:2], dist.Normal(u, NOISE).log_prob(y)[:2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
def test_counts_match_refitting_and_few_pareto_k_are_high():
    def model(graph, counts=None):
        scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
        length_scale = pyro.sample("length_scale", dist.LogNormal(-2.0, 0.5))
        f = pyro.sample("f", NNGP(graph, Matern(0.5, length_scale, scale), loc=4.0))
        pyro.sample("y", dist.Poisson(f.exp()).to_event(1), obs=counts)

    x = torch.rand(150, 2)
    counts = torch.poisson(NNGP(NeighborGraph(x), Matern(0.5, 0.15), loc=4.0).sample().exp())
    options = {"seed": 0, "num_chains": 2, "progress_bar": False}
    fit = pyrogp.fit(model, NeighborGraph(x), counts, **options)
    log_likelihood = Predictive(model, fit, NeighborGraph(x), counts, num_draws=1000).log_likelihood()
    loo = arviz.loo(fit.to_arviz(log_likelihood), pointwise=True)
    assert (np.asarray(loo.pareto_k) > 0.7).mean() < 0.02

    elpd = np.asarray(loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i)
    for row in range(4):
        data = (NeighborGraph(x[torch.arange(150) != row]), counts[torch.arange(150) != row])
        refit = pyrogp.fit(model, *data, **options)
        f = Predictive(model, refit, *data, num_draws=4000)(NeighborGraph(x[row : row + 1]))["f"][:, 0]
        # Each posterior draw gave four of these, so their means are the independent ones.
        probabilities = dist.Poisson(f.exp()).log_prob(counts[row]).exp().reshape(-1, 4).mean(1)
        assert abs(np.exp(elpd[row]) - probabilities.mean()) < 4.5 * probabilities.std() / 1000**0.5
