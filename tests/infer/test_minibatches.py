"""``AutoField`` on models that take minibatches, and its quantiles and enumeration."""

import functools

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO, TraceEnum_ELBO

import pyrogp
from pyrogp import NeighborGraph
from pyrogp.distributions import NNGP, DenseGP
from pyrogp.infer import AutoField
from pyrogp.infer.svi.auto_field import draw_sites, guide_route
from pyrogp.kernels import Matern
from pyrogp.models import SpatialGP
from pyrogp.results.guides import draw_from_guide

NOISE = 0.5
QUIET = {"seed": 0, "progress_bar": False}


@pytest.fixture(autouse=True)
def _fresh():
    pyro.clear_param_store()
    torch.manual_seed(0)


def train(model, guide, steps, *args, elbo=None, rate=0.05):
    optimizer = pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.1 ** (1 / steps), "clip_norm": 1e9})
    svi = SVI(model, guide, optimizer, elbo or Trace_ELBO())
    for _ in range(steps):
        svi.step(*args)


def exact_posterior(covariance, y):
    """The mean and standard deviation of a Gaussian vector that is observed with noise."""
    gain = torch.linalg.solve(covariance + NOISE**2 * torch.eye(len(covariance)), covariance)
    return y @ gain, (covariance - covariance @ gain).diagonal().sqrt()


def noisy_map(size=40):
    x = torch.rand(size, 2, dtype=torch.float64)
    kernel = Matern(1.5, 0.3)
    y = DenseGP(x, kernel).marginal(NOISE).sample()
    return NeighborGraph(x, size), kernel, y, kernel(x, x)


READS = {
    "indexed": lambda f, graph, rows: f[rows],
    "by site": lambda f, graph, rows: f[graph.index][rows],
    "after arithmetic": lambda f, graph, rows: (1 - 2 * f).index_select(0, rows) / -2 + 0.5,
}


@pytest.mark.parametrize("chooses_rows", [False, True])
@pytest.mark.parametrize("read", READS)
def test_minibatches_give_the_exact_posterior_under_gaussian_noise(read, chooses_rows):
    graph, kernel, y, covariance = noisy_map()

    def model():
        f = pyro.sample("f", NNGP(graph, kernel))
        pyro.deterministic("rate", f.exp())
        choice = {"subsample": torch.randint(40, (16,))} if chooses_rows else {"subsample_size": 16}
        with pyro.plate("rows", 40, **choice) as rows:
            pyro.sample("y", dist.Normal(READS[read](f, graph, rows), NOISE), obs=y[rows])

    guide = AutoField(model)
    train(model, guide, 31)
    assert guide_route(guide)["minibatches"].startswith("a step reads")
    mean, _ = exact_posterior(covariance, y)
    torch.testing.assert_close(guide.median()["f"], mean, atol=1e-3, rtol=0)
    assert not torch.equal(guide()["f"], guide()["f"])


def test_the_mean_rate_of_counts_meets_the_variational_condition():
    """At the best normal guide, y - E[exp f] = K⁻¹ E[f]. Summed, that shows a bias in the level."""
    size = 400
    graph = NeighborGraph(torch.arange(size, dtype=torch.float64), 1)
    field = NNGP(graph, Matern(0.5, 0.01))  # The sites are independent, with K = I.
    y = torch.poisson(field.sample().exp())

    def model():
        f = pyro.sample("f", field)
        with pyro.plate("rows", size, subsample_size=200) as rows:
            pyro.sample("y", dist.Poisson(f[rows].exp()), obs=y[rows])

    guide = AutoField(model)
    train(model, guide, 41)
    f = draw_sites(guide, 50)["f"]
    assert abs((y - f.exp().mean(0) - f.mean(0)).mean()) < 0.2


def test_batches_from_a_loader_may_differ_in_size():
    graph, kernel, y, covariance = noisy_map()

    def model(sites):
        f = pyro.sample("f", NNGP(graph, kernel))
        with pyro.plate("rows", 40, subsample_size=len(sites)):
            pyro.sample("y", dist.Normal(f[sites], NOISE), obs=y[sites])

    guide = AutoField(model)
    for sites in 11 * torch.randperm(40).split(28):
        train(model, guide, 1, sites)
    mean, _ = exact_posterior(covariance, y)
    torch.testing.assert_close(guide.median(sites)["f"], mean, atol=1e-3, rtol=0)


def test_whole_fields_without_a_start_are_warned_of():
    t = torch.linspace(0, 1, 8)

    def model():
        f = pyro.sample("f", DenseGP(t, Matern(1.5, 0.3)))
        with pyro.plate("rows", 8, subsample=torch.randint(8, (2,))) as rows:
            pyro.sample("y", dist.Normal(f[rows], NOISE), obs=t[rows])

    with pytest.warns(UserWarning, match="cannot start from all the rows"):
        AutoField(model)()


def test_a_step_shows_the_kernel_few_rows_and_the_optimiser_few_numbers():
    size = 20_000
    graph = NeighborGraph(torch.rand(size, 2), 3)
    y = torch.poisson(torch.ones(size))
    network = torch.nn.Linear(2, 2).double()
    seen = []

    def kernel(first, second):
        seen.append(first[..., 0].numel())
        return torch.exp(-(network(first)[..., None, :] - network(second)[..., None, :, :]).abs().sum(-1))

    def model():
        pyro.module("network", network)
        f = pyro.sample("f", NNGP(graph, kernel))
        with pyro.plate("rows", size, subsample_size=1000) as rows:
            pyro.sample("y", dist.Poisson(f[rows].exp()), obs=y[rows])

    guide = AutoField(model)
    train(model, guide, 1)
    before = network.weight.detach().clone()
    seen.clear()
    train(model, guide, 1)
    assert 0 < sum(seen) <= 4 * 1000 + 10
    assert not torch.equal(network.weight, before)
    assert sum(value.numel() for value in pyro.get_param_store().values()) < 10


def test_a_model_that_needs_the_whole_field_says_so():
    graph, kernel, y, _ = noisy_map()

    def model(centers):
        f = pyro.sample("f", NNGP(graph, kernel))
        with pyro.plate("rows", 40, subsample_size=10) as rows:
            pyro.sample("y", dist.Normal(f[rows] - (f.mean() if centers else 0), NOISE), obs=y[rows])

    guide = AutoField(model)
    train(model, guide, 1, False)
    with pytest.raises(ValueError, match="set up for minibatches"):
        train(model, guide, 1, True)
    pyro.clear_param_store()
    guide = AutoField(model)
    train(model, guide, 1, True)
    assert "whole fields" in guide_route(guide)["minibatches"]


def test_vectorised_particles_take_the_whole_field():
    graph, kernel, y, _ = noisy_map()

    def model():
        f = pyro.sample("f", NNGP(graph, kernel))
        with pyro.plate("rows", 40, subsample_size=10) as rows:
            values = f[..., rows]
            pyro.sample("y", dist.Normal(values if f.dim() == 1 else values[..., 0, :], NOISE), obs=y[rows])

    guide = AutoField(model)
    train(model, guide, 2, elbo=Trace_ELBO(num_particles=3, vectorize_particles=True))
    assert "vectorised" in guide_route(guide)["minibatches"]


def test_a_subsampled_plate_of_fields_gives_each_member_its_own_posterior():
    t = torch.linspace(0, 1, 6, dtype=torch.float64)
    kernel = Matern(1.5, 0.4)
    y = DenseGP(t, kernel).marginal(NOISE).sample((5,))

    def model():
        with pyro.plate("subjects", 5, subsample_size=2) as subjects:
            f = pyro.sample("f", DenseGP(t, kernel))
            pyro.sample("y", dist.Normal(f, NOISE).to_event(1), obs=y[subjects])

    guide = AutoField(model)
    train(model, guide, 20, rate=0.01)
    count = 100
    draws = draw_sites(guide, count)["f"]
    mean, deviation = exact_posterior(kernel(t, t), y)
    assert ((draws.mean(0) - mean) / deviation).abs().max() < 4 / count**0.5
    assert abs((draws.std(0) / deviation).mean() - 1) < 0.1
    assert draw_from_guide(guide, 2)["f"].shape == (2, 5, 6)


def test_quantiles_are_those_of_the_exact_posterior():
    graph, kernel, y, covariance = noisy_map(8)

    def model(y):
        f = pyro.sample("f", NNGP(graph, kernel))
        with pyro.plate("rows", 8, subsample_size=4) as rows:
            pyro.sample("y", dist.Normal(f[rows], NOISE), obs=y[rows])

    guide = AutoField(model)
    count = 400
    low, high = guide.quantiles([0.1587, 0.8413], y, num_samples=count)["f"]
    mean, deviation = exact_posterior(covariance, y)
    errors = torch.cat([(low - mean) / deviation + 1, (high - mean) / deviation - 1])
    assert errors.abs().max() < 4 * 1.51 / count**0.5  # Four standard errors of those quantiles.
    with pytest.raises(ValueError, match="probabilities"):
        guide.quantiles([5, 95], y)


def test_an_enumerated_site_is_summed_out():
    t = torch.linspace(0, 1, 10)
    y = torch.randn(10)
    scales = torch.tensor([0.3, 3.0])

    def model(is_enumerated):
        f = pyro.sample("f", DenseGP(t, Matern(1.5, pyro.sample("length_scale", dist.LogNormal(-1.0, 0.5)))))
        with pyro.plate("rows", 10):
            if is_enumerated:
                kind = pyro.sample("kind", dist.Categorical(torch.ones(2)), infer={"enumerate": "parallel"})
                pyro.sample("y", dist.Normal(f, scales[kind]), obs=y)
            else:
                mixture = dist.MixtureSameFamily(
                    dist.Categorical(torch.ones(10, 2)), dist.Normal(f[:, None], scales)
                )
                pyro.sample("y", mixture, obs=y)

    guide = AutoField(model)
    elbo = TraceEnum_ELBO(max_plate_nesting=1)
    train(model, guide, 3, True, elbo=elbo)
    losses = []
    for loss, is_enumerated in ((elbo, True), (Trace_ELBO(), False)):
        torch.manual_seed(1)
        losses.append(loss.loss(model, guide, is_enumerated))
    assert losses[0] == pytest.approx(losses[1], rel=1e-5)


def counts_with_a_trend(size):
    x = torch.rand(size, 2, dtype=torch.float64)
    covariate = torch.randn(size, dtype=torch.float64)
    truth = NNGP(NeighborGraph(x), Matern(1.5, 0.1)).sample() + 0.5 + 0.3 * covariate
    return x, covariate, truth, torch.poisson(truth.exp())


@pytest.mark.slow
def test_counts_by_minibatch_agree_with_laplaces_method():
    x, covariate, truth, y = counts_with_a_trend(4000)
    graph = NeighborGraph(x)

    def model(batch_size):
        length_scale = pyro.sample("length_scale", dist.LogNormal(-1.0, 1.0))
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        intercept = pyro.sample("intercept", dist.Normal(0.0, 3.0))
        slope = pyro.sample("slope", dist.Normal(0.0, 3.0))
        f = pyro.sample("f", NNGP(graph, Matern(1.5, length_scale, scale)))
        log_rate = pyro.deterministic("log_rate", intercept + slope * covariate + f)
        with pyro.plate("rows", len(y), subsample_size=batch_size) as rows:
            pyro.sample("y", dist.Poisson(log_rate[rows].exp()), obs=y[rows])

    fit = functools.partial(pyrogp.fit, model, num_samples=300, **QUIET)
    ours = fit(256, method="svi").samples
    laplace = fit(None, method="laplace").samples
    for name in ("length_scale", "scale", "intercept", "slope"):
        assert abs(ours[name].mean() - laplace[name].mean()) < laplace[name].std()
    assert ours["intercept"].std() > 0.7 * laplace["intercept"].std()
    errors = [each["log_rate"][0].mean(0) - truth for each in (ours, laplace)]
    assert errors[0].norm() < 1.05 * errors[1].norm()
    assert (errors[0].abs() < 1.96 * ours["log_rate"][0].std(0)).double().mean() > 0.9


@pytest.mark.slow
def test_spatial_gp_takes_minibatches_of_counts():
    x, covariate, truth, y = counts_with_a_trend(2000)
    fit = functools.partial(SpatialGP(likelihood="poisson").fit, x, y, covariate, num_samples=100, **QUIET)
    fits = [fit(method="svi", batch_size=256), fit(method="laplace")]
    assert fits[0].route["minibatches"].startswith("a step reads")
    ours, laplace = (each.predict(x, covariates=covariate).mean.log() - truth for each in fits)
    assert ours.norm() < 1.05 * laplace.norm()
