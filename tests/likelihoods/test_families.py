"""Every built-in likelihood against SciPy, and fitted to data that NumPy and SciPy simulate."""

from functools import partial

import numpy as np
import pytest
import scipy.special
import scipy.stats as st
import torch

import pyrogp
from pyrogp.likelihoods.names import SHORTHAND, UndefinedLikelihood, load_likelihood
from pyrogp.models import AdditiveGP, LatentGP, SparseGP, SpatialGP, TwoLevelGP

CUTPOINTS = np.array([-1.0, 0.0, 1.2])


class Inflated:
    def __init__(self, counts, gate):
        self.counts = counts
        self.gate = gate

    def rvs(self, random_state):
        counts = self.counts.rvs(random_state=random_state)
        return counts * (random_state.random(len(counts)) > self.gate)

    def cdf(self, y):
        return self.gate + (1 - self.gate) * self.counts.cdf(y)

    def logpmf(self, y):
        return np.log(self.gate * (y == 0) + (1 - self.gate) * self.counts.pmf(y))


class Ordinal:
    def __init__(self, f):
        self.f = f

    def rvs(self, random_state):
        return np.searchsorted(CUTPOINTS, self.f + random_state.standard_normal(len(self.f)))

    def cdf(self, y):
        return st.norm.cdf(np.r_[-np.inf, CUTPOINTS, np.inf][y + 1] - self.f)

    def logpmf(self, y):
        return np.log(self.cdf(y) - self.cdf(y - 1))


class CompoundGamma:
    """With the power 1.5, each amount is exponential."""

    def __init__(self, mean, dispersion):
        self.events = st.poisson(2 * np.sqrt(mean) / dispersion)
        self.scale = dispersion * np.sqrt(mean) / 2

    def rvs(self, random_state):
        return random_state.gamma(self.events.rvs(random_state=random_state), self.scale)

    def logpdf(self, y):
        count = np.arange(1, 200)[:, None]
        density = (self.events.pmf(count) * st.gamma.pdf(y, count, scale=self.scale)).sum(0)
        return np.log(np.where(y > 0, density, self.events.pmf(0)))


def negative_binomial(mean, concentration):
    return st.nbinom(concentration, concentration / (concentration + mean))


#: For each shorthand, the parameters and the distribution of y given f.
FAMILIES = {
    "gaussian": ({"noise_scale": 0.3}, lambda f: st.norm(f, 0.3)),
    "student_t": ({"noise_scale": 0.3, "df": 4.0}, lambda f: st.t(4, f, 0.3)),
    "volatility": ({}, lambda f: st.norm(0, np.exp(f))),
    "gamma": ({"shape": 3.0}, lambda f: st.gamma(3, scale=np.exp(f) / 3)),
    "lognormal": ({"sdlog": 0.6}, lambda f: st.lognorm(0.6, scale=np.exp(f - 0.18))),
    "tweedie": ({"dispersion": 1.5, "power": 1.5}, lambda f: CompoundGamma(np.exp(f), 1.5)),
    "poisson": ({}, lambda f: st.poisson(np.exp(f))),
    "negative_binomial": ({"concentration": 3.0}, lambda f: negative_binomial(np.exp(f), 3)),
    "zero_inflated_poisson": ({"gate": 0.3}, lambda f: Inflated(st.poisson(np.exp(f) / 0.7), 0.3)),
    "zero_inflated_negative_binomial": (
        {"gate": 0.3, "concentration": 6.0},
        lambda f: Inflated(negative_binomial(np.exp(f) / 0.7, 6), 0.3),
    ),
    "bernoulli": ({}, lambda f: st.bernoulli(scipy.special.expit(f))),
    "binomial": ({"trials": 7.0}, lambda f: st.binom(7, scipy.special.expit(f))),
    "beta": ({"precision": 12.0}, lambda f: st.beta(12 / (1 + np.exp(-f)), 12 / (1 + np.exp(f)))),
    "ordinal": ({"cutpoints": CUTPOINTS}, Ordinal),
}


def signal(x):
    return 1.5 * np.sin(5 * x) + 0.5


def log_density(exact, y):
    return exact.logpmf(y) if hasattr(exact, "logpmf") else exact.logpdf(y)


@pytest.mark.parametrize("name", SHORTHAND)
def test_the_density_and_the_distribution_function(name):
    given, family = FAMILIES[name]
    f = np.linspace(-2, 2, 50)
    y = family(f).rvs(random_state=np.random.default_rng(0))
    likelihood = SHORTHAND[name]()
    parameters = {key: torch.tensor(value) for key, value in given.items()}
    f_there, y_there = torch.tensor(f), torch.tensor(y).double()
    np.testing.assert_allclose(likelihood(f_there, **parameters).log_prob(y_there), log_density(family(f), y))
    if hasattr(family(f), "cdf"):
        np.testing.assert_allclose(likelihood.cdf(y_there, f_there, **parameters), family(f).cdf(y), 1e-6)


def assert_recovers(model, name, tmp_path, **options):
    """The truth lies in the posterior, which is no wider than it should be, and predicts nearly as well."""
    given, family = FAMILIES[name]
    rng = np.random.default_rng(0)
    x, x_new = rng.random((2, 500))
    y, y_new = (family(signal(points)).rvs(random_state=rng) for points in (x, x_new))
    columns = {"trials": 7} if name == "binomial" else {}
    model.fit(x, y, seed=0, progress_bar=False, **columns, **options).save(tmp_path / "fit.npz")
    fit = pyrogp.load(tmp_path / "fit.npz")

    for site in set(given) - {"trials", "df", "cutpoints"}:
        draws = fit.samples[site].log()
        assert abs(draws.mean() - np.log(given[site])) < 3.5 * draws.std() < 2
    prediction = fit.predict(x_new, noise=True, num_draws=200, **columns)
    lost = log_density(family(signal(x_new)), y_new).mean() - prediction.log_prob(y_new).mean()
    assert abs(lost) < 0.04
    if name != "ordinal":  # Its level is shared with the cutpoints.
        latent = getattr(prediction, "latent", None) or fit.predict(x_new, num_draws=200)
        errors = (latent.mean - torch.tensor(signal(x_new))) / latent.std
        assert 0.3 < errors.square().mean().sqrt() < 2


@pytest.mark.parametrize(
    "name",
    [
        name if name == "zero_inflated_poisson" else pytest.param(name, marks=pytest.mark.slow)
        for name in SHORTHAND
    ],
)
def test_each_likelihood_finds_the_signal(name, tmp_path):
    assert_recovers(
        TwoLevelGP(likelihood=name, stationary=True, grid_size=60), name, tmp_path, method="laplace"
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma", "lognormal", "beta", "tweedie", "zero_inflated_negative_binomial"])
@pytest.mark.parametrize(
    "model", [SpatialGP, partial(AdditiveGP, stationary=True), LatentGP, partial(SparseGP, num_inducing=10)]
)
def test_amounts_and_excess_zeros_in_every_model(model, name, tmp_path):
    assert_recovers(model(likelihood=name), name, tmp_path, method="laplace")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma", "lognormal", "beta", "tweedie", "zero_inflated_poisson"])
def test_amounts_and_excess_zeros_by_nuts(name, tmp_path):
    assert_recovers(TwoLevelGP(likelihood=name, stationary=True, grid_size=60), name, tmp_path, num_chains=2)


def test_a_users_class_is_never_taken_for_the_built_in_one_of_its_name():
    saved = {"module": "__main__", "class": "TweedieLikelihood", "attributes": {}}
    assert isinstance(load_likelihood(saved), UndefinedLikelihood)


@pytest.mark.parametrize(
    ("name", "y", "message"),
    [
        ("gamma", [1.0, 0.0, 2.0], 'positive amounts .*"tweedie".* row 1'),
        ("lognormal", [1.0, 0.0, 2.0], "positive amounts.* row 1"),
        ("beta", [0.5, 1.0, 0.2], "strictly between 0 and 1.* row 1"),
        ("tweedie", [1.0, -1.0, 2.0], "zero or positive.* row 1"),
        ("tweedie", [0.0, 0.0, 0.0], "0 in every row"),
        ("zero_inflated_poisson", [1.0, 0.5, 2.0], "counts.* row 1"),
    ],
)
def test_impossible_observations_are_named(name, y, message):
    with pytest.raises(ValueError, match=message):
        SpatialGP(likelihood=name).fit([0.0, 1.0, 2.0], y)
