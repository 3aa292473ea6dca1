"""Rows that a mask leaves out tell nothing, whatever they hold, and missing rows are drawn."""

import inspect
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import init_to_value

import pyrogp
from pyrogp import Grid, Predictive
from pyrogp._program.missing import find_missing_rows
from pyrogp._program.observations import BoundModel
from pyrogp.distributions import OrnsteinUhlenbeck
from pyrogp.likelihoods import Tweedie
from pyrogp.results.diagnostics import diagnose

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning", "ignore:.*eager:RuntimeWarning")
QUIET = {"seed": 0, "progress_bar": False}
SEEN = torch.arange(12) % 3 > 0
OPTIONS = {
    "laplace": {"num_points": 200},
    "nuts": {"num_chains": 1, "warmup_steps": 300, "num_samples": 1000},
    "svi": {},
}
METHODS = [pytest.param(method, marks=pytest.mark.slow) for method in OPTIONS]

LIKELIHOODS = {
    "normal": lambda a: dist.Normal(a, a.exp()),
    "Gumbel": lambda a: dist.Gumbel(a, 1.0),
    "gamma": lambda a: dist.Gamma(a.exp(), 1.0),
    "beta": lambda a: dist.Beta(a.exp(), 2.0),
    "Pareto": lambda a: dist.Pareto(3.0, a.exp()),
    "Tweedie": lambda a: Tweedie(a.exp(), 1.0, 1.5),
    "Poisson": lambda a: dist.Poisson(a.exp()),
    "Bernoulli": lambda a: dist.Bernoulli(logits=a),
    "binomial": lambda a: dist.Binomial(5, logits=a),
    "categorical": lambda a: dist.Categorical(logits=a * torch.arange(3)),
    "one hot": lambda a: dist.OneHotCategorical(logits=a * torch.arange(3)),
    "Dirichlet": lambda a: dist.Dirichlet((a * torch.arange(3)).exp()),
}


def observe(how, likelihood, y, seen=SEEN):
    if how == "to_event":
        return pyro.sample("y", likelihood.mask(seen).to_event(1), obs=y)
    with pyro.plate("rows", len(y)):
        if how == "obs_mask":
            return pyro.sample("y", likelihood, obs=y, obs_mask=seen)
        if how == "dist.mask":
            return pyro.sample("y", likelihood.mask(seen), obs=y)
        with poutine.mask(mask=seen):
            return pyro.sample("y", likelihood, obs=y)


@pytest.mark.parametrize("junk", [math.nan, math.inf, -999.0])
@pytest.mark.parametrize("how", ["poutine.mask", "dist.mask", "to_event"])
@pytest.mark.parametrize("family", LIKELIHOODS)
def test_a_masked_row_reaches_neither_the_density_nor_its_gradient(family, how, junk):
    a = torch.tensor(0.3, requires_grad=True)
    likelihood = LIKELIHOODS[family](a)
    y = likelihood.sample((12,)).double()
    y[~SEEN] = junk
    trace = poutine.trace(BoundModel(observe, how, likelihood, y)).get_trace()
    actual, expected = trace.log_prob_sum(), likelihood.log_prob(y[SEEN]).sum()
    torch.testing.assert_close(actual, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(each, a, retain_graph=True) for each in (actual, expected))
    )
    assert trace.nodes["_RETURN"]["value"] is y


def one_parameter(how, family, y, seen=SEEN):
    return observe(how, LIKELIHOODS[family](pyro.sample("a", dist.Normal(0.0, 1.0))), y, seen)


def data(family, junk=math.nan):
    y = LIKELIHOODS[family](torch.tensor(0.3)).sample((12,))
    y[~SEEN] = junk if y.is_floating_point() else -999
    return y


@pytest.mark.parametrize("family", LIKELIHOODS)
def test_the_mode_is_that_of_the_other_rows(family):
    y = data(family)
    fit = pyrogp.fit(one_parameter, "obs_mask", family, y, method="map", **QUIET)
    alone = pyrogp.fit(one_parameter, "poutine.mask", family, y[SEEN], True, method="map", **QUIET)
    assert fit.samples["a"].item() == pytest.approx(alone.samples["a"].item(), abs=1e-6)
    filled = fit.samples["y"][0, 0]
    assert torch.equal(filled[SEEN], y[SEEN])
    assert torch.equal(filled[~SEEN], fit.samples["y_unobserved"][0, 0, ~SEEN])
    assert LIKELIHOODS[family](torch.tensor(0.0)).support.check(filled).all()


def assert_moments(fit, draws, grid, log_weights):
    """Draws against a posterior on a grid, to four standard errors."""
    weights = log_weights.flatten().softmax(0)
    mean = weights @ grid.flatten()
    deviation = (weights @ (grid.flatten() - mean).square()).sqrt()
    count = diagnose(draws)[1].item() if fit.method == "nuts" else 200
    assert abs(draws.mean() - mean) < 4 * deviation / count**0.5
    assert abs((draws.std() / deviation).log()) < 4 / count**0.5


@pytest.mark.parametrize("family", ["normal", "gamma", "Poisson", "Bernoulli"])
@pytest.mark.parametrize("method", METHODS)
def test_the_posterior_and_the_missing_rows(method, family):
    y = data(family)
    fit = pyrogp.fit(one_parameter, "obs_mask", family, y, method=method, **OPTIONS[method], **QUIET)
    grid = torch.linspace(-3, 3, 601)
    log_weights = LIKELIHOODS[family](grid[:, None]).log_prob(y[SEEN]).sum(1) - grid**2 / 2
    assert_moments(fit, fit.samples["a"], grid, log_weights)
    given = LIKELIHOODS[family](fit.samples["a"][..., None])
    standard = (fit.samples["y"][..., ~SEEN] - given.mean) / given.stddev
    assert abs(standard.mean()) < 4 / 4000**0.5
    assert standard.std().item() == pytest.approx(1, abs=0.1)


def counts(y, seen):
    f = pyro.sample("f", OrnsteinUhlenbeck(Grid(12), 3.0, pyro.sample("scale", dist.LogNormal(0.0, 0.3))))
    filled = observe("obs_mask", dist.Poisson(f.exp()), y, seen)
    pyro.deterministic("total", filled.sum())


def test_what_is_computed_from_the_missing_rows_is_stored_and_predictions_work():
    y = data("Poisson", -999.0)
    options = {"method": "laplace", "num_samples": 50, "num_points": 8, **QUIET}
    fit = pyrogp.fit(counts, y, SEEN, **options)
    assert torch.equal(fit.samples["total"], fit.samples["y"].sum(-1))
    assert fit.samples["total"].std() > 0
    assert "drawn after the fit" in fit.route["missing rows"]
    chosen = pyrogp.fit(counts, y, SEEN, sites="total", **options)
    assert list(chosen.samples) == ["total"]
    assert torch.equal(chosen.samples["total"], fit.samples["total"])

    predictive = Predictive(counts, fit, y, SEEN, num_draws=3, progress_bar=False)
    assert torch.equal(predictive.log_likelihood()["y_observed"][0].isnan(), ~SEEN)
    assert torch.equal(predictive.residuals()["y_observed"].isnan(), ~SEEN)
    assert (predictive(y, SEEN)["y"] >= 0).all()


def test_a_mode_predicts_from_drawn_rows():
    y = data("Poisson")
    start = init_to_value(values={"scale": torch.tensor(1.0), "y_unobserved": torch.ones(12)})
    with pytest.warns(UserWarning, match="not used"):
        fit = pyrogp.fit(counts, y, SEEN, method="map", init_strategy=start, **QUIET)
    assert torch.equal(fit.samples["total"], fit.samples["y"].sum(-1))
    assert Predictive(counts, fit, y, SEEN, num_draws=20)(y, SEEN)["total"].std() > 0


def written_into(y):
    table = torch.zeros(2, 12)
    table[0].add_(y)
    return table.sum(0)


def assigned(y):
    table = torch.zeros(12)
    table[:] = y
    return table


READINGS = {
    "arithmetic": lambda y: 0 * y,
    "a rare event": lambda y: (y > 1e6).double(),
    "an index": lambda y: torch.arange(1000.0)[y.long()],
    "a number": lambda y: torch.tensor(y.sum().item()),
    "NumPy": lambda y: torch.tensor(np.sqrt(y.numpy())),
    "in place": written_into,
    "assignment": assigned,
}


@pytest.mark.parametrize("reading", READINGS)
def test_unbounded_counts_that_a_later_site_reads_are_refused(reading):
    def model(y):
        filled = one_parameter("obs_mask", "Poisson", y)
        pyro.sample("z", dist.Normal(READINGS[reading](filled).sum(), 1.0), obs=torch.tensor(0.0))

    with pytest.raises(ValueError, match=r"rows of 'y' that obs_mask leaves out are read later"):
        pyrogp.fit(model, data("Poisson"), **QUIET)


def test_a_shape_is_no_reading():
    def model(y):
        filled = one_parameter("obs_mask", "Poisson", y)
        pyro.sample("z", dist.Normal(float(len(filled)), 1.0), obs=torch.tensor(0.0))

    assert list(find_missing_rows(BoundModel(model, data("Poisson")), None).unread) == ["y_unobserved"]


COVARIATES = {
    "normal": (lambda a: dist.Normal(a, 1.0), (-8, 8, 801)),
    "log-normal": (lambda a: dist.LogNormal(a, 0.5), (0.01, 12, 1200)),
    "Bernoulli": (lambda a: dist.Bernoulli(logits=a), (0, 1, 2)),
}


@pytest.mark.parametrize("family", COVARIATES)
@pytest.mark.parametrize("method", METHODS)
def test_a_missing_covariate_is_inferred_from_the_site_that_reads_it(method, family):
    prior, span = COVARIATES[family]
    values = torch.linspace(*span)
    x = prior(torch.tensor(0.3)).sample((12,))
    z = x + 0.5 * torch.randn(12)
    x[~SEEN] = math.nan

    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 12):
            pyro.sample("z", dist.Normal(pyro.sample("x", prior(a), obs=x, obs_mask=SEEN), 0.5), obs=z)

    if family == "Bernoulli" and method != "nuts":
        with pytest.raises(
            ValueError, match=r"'x_unobserved' is discrete|discrete sample site 'x_unobserved'"
        ):
            pyrogp.fit(model, method=method, **QUIET)
        return
    fit = pyrogp.fit(model, method=method, **OPTIONS[method], **QUIET)
    a = torch.linspace(-3, 3, 301)[:, None]
    each = prior(a).log_prob(values) + dist.Normal(values, 0.5).log_prob(z[~SEEN, None, None])
    log_weights = prior(a).log_prob(x[SEEN]).sum(1) - a[:, 0] ** 2 / 2 + each.logsumexp(2).sum(0)
    assert_moments(fit, fit.samples["a"], a, log_weights)
    of_first = (log_weights[:, None] + each[0].log_softmax(1)).logsumexp(0)
    assert_moments(fit, fit.samples["x"][..., 0], values, of_first)


def test_minibatches_leave_the_missing_rows_out():
    def model(y):
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 12, subsample_size=6) as rows:
            pyro.sample("y", dist.Poisson(a.exp()), obs=y[rows], obs_mask=SEEN[rows])

    fit = pyrogp.fit(model, data("Poisson"), method="svi", max_steps=20, num_samples=10, **QUIET)
    assert list(fit.samples) == ["a"]
    assert fit.samples["a"].isfinite().all()


@pytest.mark.parametrize("how", ["obs_mask", "poutine.mask", "dist.mask"])
def test_a_mask_over_the_rows_of_one_event_is_refused(how):
    def model(y):
        marginal = OrnsteinUhlenbeck(Grid(12), 3.0).marginal(pyro.sample("noise", dist.HalfNormal(1.0)))
        with poutine.mask(mask=SEEN if how == "poutine.mask" else True):
            options = {"obs_mask": SEEN} if how == "obs_mask" else {}
            pyro.sample("y", marginal.mask(SEEN) if how == "dist.mask" else marginal, obs=y, **options)

    with pytest.raises(ValueError, match="those rows are one event"):
        pyrogp.fit(model, torch.randn(12), method="laplace", **QUIET)


@pytest.mark.parametrize("how", ["obs_mask", "poutine.mask", "dist.mask"])
def test_a_masked_series_of_a_marginal_tells_nothing(how):
    x = torch.arange(5.0)
    y = torch.stack([x + torch.randn(5), torch.full((5,), -999.0)])

    def model():
        field = OrnsteinUhlenbeck(Grid(5), 2.0, loc=pyro.sample("slope", dist.Normal(0.0, 1.0)) * x)
        observe(how, field.marginal(0.5), y, torch.tensor([True, False]))

    pull = torch.linalg.solve((-(x[:, None] - x).abs() / 2).exp() + 0.25 * torch.eye(5), x)
    grid = torch.linspace(-3, 3, 601)
    fit = pyrogp.fit(model, method="laplace", num_samples=200, num_points=200, **QUIET)
    assert_moments(fit, fit.samples["slope"], grid, grid * (pull @ y[0]) - grid**2 * (1 + pull @ x) / 2)


def test_laplace_refuses_a_masked_latent_field():
    def model():
        with pyro.plate("series", 2), poutine.mask(mask=torch.tensor([True, False])):
            f = pyro.sample("f", OrnsteinUhlenbeck(Grid(5), 2.0))
            pyro.sample("y", dist.Normal(f, 1.0).to_event(1), obs=torch.ones(2, 5))

    with pytest.raises(ValueError, match="'f' is masked"):
        pyrogp.fit(model, method="laplace", **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize("as_written", [False, True])
def test_a_checkpoint_resumes_even_if_it_holds_the_latent_site(tmp_path, as_written):
    sample = inspect.unwrap(pyrogp.sample) if as_written else pyrogp.sample
    arguments = (one_parameter, "obs_mask", "normal", data("normal", 0.0))
    options = {"num_chains": 2, "warmup_steps": 10, "max_tree_depth": 3, "parallel": False, **QUIET}
    sample(*arguments, num_samples=5, checkpoint=tmp_path / "run", **options)
    resumed = pyrogp.sample(*arguments, num_samples=10, checkpoint=tmp_path / "run", **options)
    torch.testing.assert_close(resumed.samples, sample(*arguments, num_samples=10, **options).samples)


@pytest.mark.slow
def test_chains_on_other_processes_give_the_same_rows():
    arguments = (counts, data("Poisson"), SEEN)
    options = {"num_chains": 2, "warmup_steps": 10, "num_samples": 5, **QUIET}
    here, there = (pyrogp.sample(*arguments, parallel=parallel, **options) for parallel in (False, True))
    torch.testing.assert_close(here.samples, there.samples)


@pytest.mark.parametrize("how", ["obs_mask", "dist.mask", "poutine.mask", "to_event"])
@pytest.mark.parametrize("likelihood", ["normal", "Poisson", "Bernoulli"])
@pytest.mark.parametrize("validate", [True, False])
def test_a_missing_covariate_in_a_masked_row_is_refused_with_the_remedy(how, likelihood, validate):
    def model(x):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        observe(how, LIKELIHOODS[likelihood](slope * x), torch.ones(12))

    x = torch.where(SEEN, 1.0, math.nan)
    with pyro.validation_enabled(validate), pytest.raises(ValueError, match=r"mask leaves out.*nan_to_num"):
        pyrogp.fit(model, x, method="laplace", **QUIET)


@pytest.mark.parametrize("how", ["dist.mask", "poutine.mask", "to_event"])
def test_the_unread_entries_of_a_partly_masked_latent_site_follow_their_prior(how):
    def model(y):
        prior = dist.Normal(torch.ones(12), 2.0)
        if how == "to_event":
            z = pyro.sample("z", prior.mask(SEEN).to_event(1))
        else:
            with pyro.plate("units", 12), poutine.mask(mask=SEEN if how == "poutine.mask" else True):
                z = pyro.sample("z", prior.mask(SEEN) if how == "dist.mask" else prior)
        observe("to_event", dist.Normal(z, 2.0), y)

    fit = pyrogp.fit(model, torch.full((12,), 3.0), method="laplace", num_samples=4000, **QUIET)
    z = fit.samples["z"][0]
    assert z.mean(0).tolist() == pytest.approx(torch.where(SEEN, 2.0, 1.0).tolist(), abs=0.01)
    assert z.std(0).tolist() == pytest.approx(torch.where(SEEN, math.sqrt(2), 2.0).tolist(), rel=0.07)
    assert not fit.problems


def test_masked_entries_that_a_density_reads_keep_their_flat_prior():
    def model(y):
        z = pyro.sample("z", dist.Normal(torch.zeros(12), 1.0).mask(SEEN).to_event(1))
        pyro.sample("y", dist.Normal(z, 1.0).to_event(1), obs=y)

    fit = pyrogp.fit(model, torch.full((12,), 2.0), method="map", **QUIET)
    assert fit.samples["z"].flatten().tolist() == pytest.approx(
        torch.where(SEEN, 1.0, 2.0).tolist(), abs=0.01
    )
