"""One model, written in several ways, has one answer by every method, within that method's own error."""

import contextlib
import dataclasses
import functools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp._latent.solvers import choice
from pyrogp.distributions import DenseGP, StateSpaceGP
from pyrogp.kernels import RBF, Matern
from pyrogp.results.diagnostics import diagnose

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning", "ignore:.*eager:RuntimeWarning")
QUIET = {"seed": 0, "progress_bar": False}

rng = np.random.default_rng(0)
PLACES = np.sort(rng.random(20))
SITE = np.arange(120) % 20
GROUP = rng.integers(0, 8, 120)
COVARIATE = rng.normal(size=120)
COUNTS = rng.poisson(np.exp(1 + np.sin(7 * PLACES)[SITE] + 0.4 * COVARIATE + 0.5 * rng.normal(size=8)[GROUP]))
QUANTITIES = ("length_scale", "scale", "group_scale", "slope", "first_predictor")


@dataclasses.dataclass(frozen=True)
class Counts:
    """Counts under a field, a covariate and group effects. Each setting is another way to write them."""

    rename: bool = False
    reverse: bool = False
    shuffle: bool = False
    unit: float = 1.0
    standardize: bool = False
    by_logarithm: bool = False
    plates: bool = False
    likelihood: str = "obs"
    dtype: torch.dtype = torch.float64
    untraceable: bool = False
    markov: bool = False
    easy: bool = False  # Another model: a rough field and few rows, on which any coordinates mix.

    def sample(self, name, prior):
        return pyro.sample(f"log_{name[::-1]}_whitened" if self.rename else f"the {name}", prior)

    def positive(self, name, median):
        if self.by_logarithm:
            return self.sample(name, dist.Normal(math.log(median), 0.7)).exp()
        return self.sample(name, dist.LogNormal(math.log(median), 0.7))

    def field(self):
        length_scale = self.positive("length_scale", 0.2 * self.unit)
        scale = self.positive("scale", 1.0)
        pyro.deterministic("length_scale", (length_scale / self.unit).log())
        pyro.deterministic("scale", scale.log())
        places = torch.tensor(self.unit * PLACES, dtype=self.dtype)
        kernel = Matern(0.5 if self.easy else 1.5, length_scale, scale)
        return self.sample("f", (StateSpaceGP if self.markov else DenseGP)(places, kernel))[SITE]

    def effects(self):
        scale = self.positive("group_scale", 0.5)
        pyro.deterministic("group_scale", scale.log())
        prior = dist.Normal(0.0, 1.0 if self.standardize else scale)
        with pyro.plate("groups", 8) if self.plates else contextlib.nullcontext():
            effects = self.sample("effects", prior if self.plates else prior.expand([8]).to_event(1))
        return (scale * effects if self.standardize else effects)[GROUP]

    def trend(self):
        slope = self.sample("slope", dist.Normal(0.0, 1 / self.unit))
        pyro.deterministic("slope", slope * self.unit)
        covariate = torch.tensor(self.unit * COVARIATE, dtype=self.dtype)
        return self.sample("level", dist.Normal(0.0, 2.0)) + slope * covariate

    def observe(self, rate, counts):
        if self.likelihood == "factor":
            pyro.factor("y", dist.Poisson(rate).log_prob(counts))
        elif self.likelihood == "mask":
            with pyro.plate("rows", 140), pyro.poutine.mask(mask=torch.arange(140) < 120):
                padded = torch.cat([counts, torch.full((20,), 999.0)])
                pyro.sample("y", dist.Poisson(torch.cat([rate, rate[:20]])), obs=padded)
        elif self.likelihood in ("obs_mask", "dist.mask"):
            seen = torch.arange(140) < 120
            padded = torch.cat([counts, torch.tensor([math.nan, -999.0]).repeat(10)])
            likelihood = dist.Poisson(torch.cat([rate, rate[:20]]))
            if self.likelihood == "dist.mask":
                pyro.sample("y", likelihood.mask(seen).to_event(1), obs=padded)
            else:
                with pyro.plate("rows", 140):
                    pyro.sample("y", likelihood, obs=padded, obs_mask=seen)
        elif self.plates:
            with pyro.plate("rows", 120):
                pyro.sample("y", dist.Poisson(rate), obs=counts)
        else:
            pyro.sample("y", dist.Poisson(rate).to_event(1), obs=counts)

    def __call__(self):
        parts = [self.field, self.effects, self.trend]
        predictor = sum(part() for part in (parts[::-1] if self.reverse else parts))
        pyro.deterministic("first_predictor", predictor[0])
        if self.untraceable:
            predictor = predictor + 0 * predictor[0].item()
        order = np.random.default_rng(1).permutation(120) if self.shuffle else np.arange(120)
        order = order[:30] if self.easy else order
        self.observe(predictor[order].exp(), torch.tensor(COUNTS[order], dtype=self.dtype))


FORMS = {
    "renamed": Counts(rename=True),
    "reversed": Counts(reverse=True),
    "shuffled": Counts(shuffle=True),
    "small units": Counts(unit=1e-4),
    "large units": Counts(unit=1e5),
    "standardised": Counts(standardize=True),
    "logarithms": Counts(by_logarithm=True),
    "plates": Counts(plates=True),
    "factor": Counts(likelihood="factor"),
    "mask": Counts(likelihood="mask"),
    "obs_mask": Counts(likelihood="obs_mask"),
    "dist.mask": Counts(likelihood="dist.mask"),
    "float32": Counts(dtype=torch.float32),
}
OPTIONS = {
    "map": {},
    "laplace": {"num_points": 100},
    "nuts": {"num_chains": 2, "warmup_steps": 300, "num_samples": 500, "parallel": False},
    "svi": {},
}


def fit_counts(model, method, **options):
    torch.set_default_dtype(model.dtype)
    return pyrogp.fit(model, method=method, **QUIET, **OPTIONS[method] | options)


@functools.cache
def reference(method, easy=False):
    return fit_counts(Counts(easy=easy), method)


def effective_draws(fit, name):
    """How many independent draws a fit's mean is worth."""
    if fit.method == "nuts":
        return diagnose(fit.samples[name])[1].item()
    if fit.method == "laplace":
        return fit.stats["effective_points"].item()
    return 200.0  # Adam's last steps leave a guide's mean about 0.07 standard deviations from its optimum.


def assert_same_posterior(fit, expected, with_spreads=True):
    for name in QUANTITIES:
        draws, others = (each.samples[name].double() for each in (fit, expected))
        error = math.sqrt(1 / effective_draws(fit, name) + 1 / effective_draws(expected, name))
        assert abs(draws.mean() - others.mean()) < 4 * error * others.std(), name
        assert not with_spreads or abs((draws.std() / others.std()).log()) < 4 * error, name


def assert_same_mode(fit, expected, tolerance):
    """The tolerance is in posterior standard deviations, which the priors' 0.7 bounds."""
    for name in QUANTITIES:
        assert fit.samples[name].item() == pytest.approx(
            expected.samples[name].item(), abs=0.7 * tolerance
        ), name


@pytest.mark.parametrize("form", FORMS)
def test_the_mode_does_not_depend_on_the_form(form):
    assert_same_mode(fit_counts(FORMS[form], "map"), reference("map"), tolerance=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["laplace", "nuts", "svi"])
def test_the_posterior_does_not_depend_on_the_form(method, form):
    """But a guide is normal in the sites as they are written, so standardised effects change its spreads."""
    is_same_family = (method, form) != ("svi", "standardised")
    assert_same_posterior(fit_counts(FORMS[form], method), reference(method), is_same_family)


def test_another_model_is_told_apart():
    """The comparisons can fail: here the likelihood counts twice."""
    twice = pyro.poutine.scale(Counts(), scale=2.0)
    with pytest.raises(AssertionError):
        assert_same_mode(
            pyrogp.fit(twice, method="map", max_steps=20, **QUIET), reference("map"), tolerance=0.02
        )


@pytest.mark.parametrize("method", ["map", pytest.param("laplace", marks=pytest.mark.slow)])
@pytest.mark.parametrize("solver", ["sparse", "iterative"])
def test_every_solver_gives_the_answer(method, solver, monkeypatch):
    fits = {}
    for kind in ("dense", solver):
        monkeypatch.setattr(choice, "KINDS", [kind])
        fits[kind] = fit_counts(Counts(markov=True), method, refine=solver == "sparse")
        assert fits[kind].route["solver"].startswith(kind)
    if method == "map":
        assert_same_mode(*fits.values(), tolerance=0.02 if solver == "sparse" else 0.2)  # The probes' error.
    else:
        assert_same_posterior(*fits.values())


SWITCHES = {
    "whitened": (Counts(), {"reparam": "whiten"}, "coordinates", "whitened"),
    "centred": (Counts(), {"reparam": None}, "coordinates", "the model's own"),
    "pilot": (Counts(), {"full_mass": [("the slope", "the level")]}, "coordinates", "pilot"),
    "diagonal": (Counts(), {"full_mass": False}, "mass", "without correlations"),
    "eager": (Counts(untraceable=True), {"num_chains": 1}, "execution", "eager, because"),
}


@pytest.mark.slow
@pytest.mark.parametrize("switch", SWITCHES)
def test_each_side_of_a_switch_gives_nuts_the_same_posterior(switch):
    model, options, key, words = SWITCHES[switch]
    fit = fit_counts(dataclasses.replace(model, easy=True), "nuts", **options)
    default = reference("nuts", easy=True)
    assert words in fit.route[key] and words not in default.route[key]
    assert_same_posterior(fit, default)


# A cycle of 9 steps, far shorter than the median length scale of 55 that each form's prior has.


def normal(name, loc, scale):
    return pyro.sample(name, dist.Normal(loc, scale))


LENGTH_SCALES = {
    "positive": lambda: pyro.sample("ell", dist.LogNormal(4.0, 1.5)),
    "logarithm": lambda: normal("ln_ell", 4.0, 1.5).exp(),
    "inverse": lambda: 1 / pyro.sample("kappa", dist.LogNormal(-4.0, 1.5)),
    "negative logarithm": lambda: (-normal("a", -4.0, 1.5)).exp(),
    "base 10": lambda: 10 ** normal("digits", 1.74, 0.65),
    "standardised": lambda: (4 + 1.5 * normal("z", 0.0, 1.0)).exp(),
    "in a vector": lambda: pyro.sample("v", dist.Normal(torch.tensor([0.0, 4.0]), 1.5).to_event(1))[1].exp(),
    "after others": lambda: [normal(f"log_{k}", 4.0, 1.5) for k in range(9)][-1].exp(),
}


def cycle(length_scale, as_factor=False):
    t = torch.arange(120.0)
    y = (2 * math.pi * t / 9).sin() + 0.2 * torch.tensor(np.random.default_rng(0).normal(size=120)).to(t)
    kernel = RBF(length_scale(), pyro.sample("s", dist.HalfNormal(1.0)))
    marginal = DenseGP(t, kernel).marginal(pyro.sample("noise", dist.HalfNormal(1.0)))
    if as_factor:
        pyro.factor("y", marginal.log_prob(y))
    else:
        pyro.sample("y", marginal, obs=y)


@pytest.mark.parametrize(
    ("method", "form"),
    [
        *(("map", form) for form in LENGTH_SCALES),
        *(pytest.param("laplace", form, marks=pytest.mark.slow) for form in LENGTH_SCALES),
        *(
            pytest.param(m, form, marks=pytest.mark.slow)
            for m in ("nuts", "svi")
            for form in ("inverse", "base 10")
        ),
    ],
)
def test_a_short_cycle_is_found_however_its_length_scale_is_written(method, form):
    options = {"num_chains": 2, "num_samples": 100, "parallel": False} if method == "nuts" else {}
    fit = pyrogp.fit(cycle, LENGTH_SCALES[form], form == "inverse", method=method, **QUIET, **options)
    is_found = (fit.samples["noise"].mean(1) - 0.2).abs() < 0.03
    assert is_found.any()
    # Chains start apart, so one may stay in the other basin.
    assert is_found.all() or "R-hat" in " ".join(fit.problems)


# Noise whose logarithm varies smoothly, through weights that no method can integrate out exactly.

BASIS = torch.tensor(np.cos(np.outer(np.linspace(0, np.pi, 150), np.arange(1, 13))))
SPREAD = torch.tensor(np.random.default_rng(2).normal(size=150)) * (BASIS[:, :3].sum(1) / 2).exp()


def standard(name):
    return pyro.sample(name, dist.Normal(0.0, 1.0).expand([12]).to_event(1))


def scale_site():
    return pyro.deterministic("scale", pyro.sample("s", dist.LogNormal(-1.0, 1.0)))


def centred_weights():
    scale = pyro.deterministic("scale", pyro.sample("s", dist.LogNormal(-1.0, 1.0)))
    return pyro.sample("w", dist.Normal(0.0, scale).expand([12]).to_event(1))


WEIGHTS = {
    "standardised": lambda: (
        pyro.deterministic("scale", pyro.sample("s", dist.LogNormal(-1.0, 1.0))) * standard("z")
    ),
    "centred": centred_weights,
    "wider noise": lambda: (
        scale_site() * pyro.sample("z", dist.Normal(0.0, 2.0).expand([12]).to_event(1)) / 2
    ),
    "two sites": lambda: scale_site() * torch.cat([standard("a")[:5], standard("b")[:7]]),
    "logarithm": lambda: standard("z") * pyro.deterministic("scale", normal("a", -1.0, 1.0).exp()),
    "precision": lambda: (
        pyro.deterministic("scale", pyro.sample("p", dist.LogNormal(2.0, 2.0)).rsqrt()) * standard("z")
    ),
}


@functools.cache
def exact_scale():
    """The mode of the log scale's posterior, by importance sampling about each conditional mode."""

    def log_evidence(scale):
        def energy(weights):
            rows = dist.Normal(0.0, (weights @ BASIS.T).exp()).log_prob(SPREAD)
            return -rows.sum(-1) - dist.Normal(0.0, scale).log_prob(weights).sum(-1)

        mode = torch.zeros(12)
        for _ in range(10):
            hessian = torch.func.hessian(energy)(mode)
            mode = mode - torch.linalg.solve(hessian, torch.func.grad(energy)(mode))
        proposal = dist.MultivariateNormal(mode, precision_matrix=hessian)
        draws = proposal.sample((4000,))
        return (-energy(draws) - proposal.log_prob(draws)).logsumexp(0)

    logs = torch.linspace(-1.7, -1.0, 5)
    posterior = [log_evidence(log.exp()) - (log + 1) ** 2 / 2 for log in logs]
    curvature, slope, _ = np.polyfit(logs, posterior, 2)
    return math.exp(-slope / (2 * curvature))


@pytest.mark.parametrize("form", WEIGHTS)
def test_the_scale_of_weights_is_at_its_marginal_mode_however_it_is_written(form):
    def model():
        pyro.sample("y", dist.Normal(0.0, (BASIS @ WEIGHTS[form]()).exp()).to_event(1), obs=SPREAD)

    fit = pyrogp.fit(model, method="map", **QUIET)
    assert fit.samples["scale"].item() == pytest.approx(exact_scale(), rel=0.06)
