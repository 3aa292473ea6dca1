"""The hurdle distribution against SciPy, and a model with a field in each of its parts."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats as st
import torch
from scipy.special import expit

import pyrogp
from pyrogp.distributions import DenseGP
from pyrogp.kernels import Matern
from pyrogp.likelihoods import Hurdle, Tweedie

#: Each positive part as a function of a predictor, and its SciPy twin.
PARTS = {
    "gamma": (lambda f: dist.Gamma(0.7, (-f).exp()), lambda f: st.gamma(0.7, scale=np.exp(f))),
    "lognormal": (lambda f: dist.LogNormal(f, 0.5), lambda f: st.lognorm(0.5, scale=np.exp(f))),
    "beta": (lambda f: dist.Beta(f.exp(), 2.0), lambda f: st.beta(np.exp(f), 2.0)),
    "poisson": (lambda f: dist.Poisson(f.exp()), lambda f: st.poisson(np.exp(f))),
    "rare": (lambda f: dist.Poisson((f - 12).exp()), lambda f: st.poisson(np.exp(f - 12))),
    "negative_binomial": (
        lambda f: dist.NegativeBinomial(0.5, logits=f),
        lambda f: st.nbinom(0.5, expit(-f)),
    ),
    "binomial": (lambda f: dist.Binomial(3, logits=f), lambda f: st.binom(3, expit(f))),
}


@pytest.mark.parametrize("name", PARTS)
def test_the_density_moments_and_draws_are_scipys(name):
    ours, theirs = PARTS[name]
    f = torch.linspace(-1, 2, 6, requires_grad=True)
    logits = torch.linspace(1, -1, 6, requires_grad=True)
    hurdle = Hurdle(ours(f), logits=logits)
    twin = theirs(f.detach().numpy())
    chance = expit(logits.detach().numpy())
    weight = chance / twin.sf(0)

    count = 4000
    y = hurdle.sample((count,))
    density = twin.pmf(y) if hasattr(twin, "pmf") else twin.pdf(y)
    log_prob = hurdle.log_prob(y)
    np.testing.assert_allclose(log_prob.detach(), np.log(np.where(y > 0, weight * density, 1 - chance)), 1e-6)
    slopes = torch.autograd.grad(log_prob.sum(), [f, logits], create_graph=True)
    assert torch.cat([*slopes, *torch.autograd.grad(sum(slopes).sum(), [f, logits])]).isfinite().all()

    mean = weight * twin.mean()
    variance = weight * (twin.var() + twin.mean() ** 2) - mean**2
    np.testing.assert_allclose(hurdle.mean.detach(), mean, 1e-6)
    np.testing.assert_allclose(hurdle.variance.detach(), variance, 1e-6)
    for level in (0, 0.5, 1, 2, 5):
        above = (y > level).double().mean(0)
        np.testing.assert_allclose(above, weight * twin.sf(level), atol=4 * 0.5 / count**0.5)


@pytest.mark.parametrize(
    ("positive", "message"),
    [
        (dist.Normal(0.0, 1.0), "amounts or counts"),
        (dist.Uniform(-1.0, 1.0), "amounts or counts"),
        (Tweedie(1.0, 1.0, 1.5), "zeros of its own"),
        (dist.Gamma(torch.ones(2), 1.0).to_event(1), "to_event on the Hurdle"),
        (torch.ones(2), "must be a distribution"),
    ],
)
def test_a_part_that_is_not_positive_is_refused(positive, message):
    with pytest.raises(ValueError, match=message):
        Hurdle(positive, logits=0.0)


def two_fields(x, part, y=None, apart=False):
    presence = pyro.sample("presence", DenseGP(x, Matern(1.5, 0.3, 1.5)))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
    amount = pyro.sample("amount", DenseGP(x, Matern(1.5, 0.3, scale)))
    if apart:
        pyro.sample("is_positive", dist.Bernoulli(logits=presence).to_event(1), obs=(y > 0).to(y))
        pyro.sample("y", part(amount[y > 0]).to_event(1), obs=y[y > 0])
        return
    with pyro.plate("rows", len(x)):
        pyro.sample("y", Hurdle(part(amount), logits=presence), obs=y)


def simulate(part):
    x = torch.linspace(0, 1, 80)
    return x, Hurdle(part(1 + torch.cos(5 * x)), logits=2 * torch.sin(6 * x)).sample()


def test_laplaces_method_fits_a_hurdle_as_it_does_the_two_parts():
    part = PARTS["gamma"][0]
    x, y = simulate(part)
    whole, apart = (
        pyrogp.fit(two_fields, x, part, y, each, method="map", seed=0, progress_bar=False)
        for each in (False, True)
    )
    assert whole.samples["scale"].item() == pytest.approx(apart.samples["scale"].item(), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [("gamma", "nuts"), ("gamma", "svi"), ("gamma", "laplace"), ("lognormal", "map"), ("poisson", "laplace")],
)
def test_a_field_in_each_part_is_fitted_predicted_and_checked(name, method):
    part = PARTS[name][0]
    x, y = simulate(part)
    options = {"num_chains": 1} if method == "nuts" else {}
    fit = pyrogp.fit(two_fields, x, part, y, method=method, seed=0, progress_bar=False, **options)
    assert fit.problems == []
    predictive = pyrogp.Predictive(two_fields, fit, x, part, y, num_draws=100)
    at_rows = predictive(x, part)
    for site, truth in [("presence", 2 * torch.sin(6 * x)), ("amount", 1 + torch.cos(5 * x))]:
        draws = at_rows[site]
        assert ((draws.mean(0) - truth) / draws.std(0)).square().mean() < 3

    new = predictive(x[1:] - 0.005, part)["y"]
    assert (new == 0).double().mean().item() == pytest.approx((y == 0).double().mean().item(), abs=0.1)
    assert st.kstest(predictive.residuals()["y"], "norm").pvalue > 0.001
    alone = -((-predictive.log_likelihood()["y"]).logsumexp(0) - np.log(100))
    assert (predictive.cross_validate(np.arange(len(x)))["y"] - alone).abs().mean() < 0.1
