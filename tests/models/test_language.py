"""Every ready-made model takes the same likelihoods, varying parameters, columns and methods."""

import functools

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import scipy.stats
import torch

import pyrogp
from pyrogp.likelihoods import Likelihood, PoissonLikelihood
from pyrogp.models import AdditiveGP, LatentGP, SparseGP, SpatialGP, TwoLevelGP

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
MODELS = {
    "TwoLevelGP": functools.partial(TwoLevelGP, grid_size=30),
    "SpatialGP": functools.partial(SpatialGP, num_neighbors=8),
    "AdditiveGP": functools.partial(AdditiveGP, grid_size=30),
    "LatentGP": LatentGP,
    "SparseGP": functools.partial(SparseGP, num_inducing=8),
}
OPTIONS = {
    "nuts": {"num_chains": 1, "warmup_steps": 100, "num_samples": 200, "max_tree_depth": 5},
    "svi": {"num_samples": 50},
    "laplace": {"num_samples": 50},
    "map": {},
}
each_model = pytest.mark.parametrize("name", MODELS)
#: The mode is quick, and the others are left to the long checks.
each_method = pytest.mark.parametrize(
    "method",
    [method if method == "map" else pytest.param(method, marks=pytest.mark.slow) for method in OPTIONS],
)
X = np.linspace(0, 1, 120)
F = np.sin(5 * X)
X_NEW = np.array([0.2, 0.5, 0.8])
F_NEW = np.sin(5 * X_NEW)


def fitted(name, y, method="map", settings=None, **columns):
    model = MODELS[name](**{"likelihood": "gaussian", **(settings or {})})
    return model.fit(X, y, method=method, seed=0, progress_bar=False, **OPTIONS[method], **columns)


def assert_finds(prediction, truth, sharper_than):
    assert ((prediction.mean - torch.tensor(truth)).abs() < 4 * prediction.std).all()
    assert prediction.std.max() < sharper_than


@each_method
@each_model
def test_covariates_offsets_groups_and_known_errors(name, method):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"depth": rng.standard_normal(120), "soil": rng.choice(["clay", "sand"], 120)})
    offset = rng.standard_normal(120)
    group = rng.choice(list("abcdef"), 120)
    effects = dict(zip("abcdef", [0.6, -0.6, 0.3, -0.3, 0.1, -0.1], strict=True))
    errors = np.where(np.arange(120) % 4 == 0, 2.0, 0.0)
    y = F + 0.5 * table.depth + (table.soil == "sand") + offset + [effects[g] for g in group]
    y += np.hypot(errors, 0.1) * rng.standard_normal(120)
    fit = fitted(name, y, method, covariates=table, offset=offset, groups=group, errors=errors)

    assert fit.samples["coefficients"].mean((0, 1)).tolist() == pytest.approx([0.5, 1.0], abs=0.1)
    assert fit.samples["noise_scale"].mean() == pytest.approx(0.1, rel=0.3)
    new = {"covariates": pd.DataFrame({"soil": ["sand"], "depth": [1.0]}), "offset": 0.5, "num_draws": 200}
    signal = fit.predict(X_NEW, groups="a", **new)
    assert ((signal.mean - torch.tensor(F_NEW + 2.6)).abs() < 0.2).all()
    noisy = fit.predict(X_NEW, noise=True, groups="a", errors=1.0, **new)
    torch.testing.assert_close(noisy.std**2, signal.std**2 + 1 + fit.samples["noise_scale"].square().mean())
    in_a_new_group = fit.predict(X_NEW, noise=True, errors=0.0, **new)
    in_a_typical_group = fit.predict(X_NEW, **new)
    added = fit.samples["group_scale"].square().mean() + fit.samples["noise_scale"].square().mean()
    torch.testing.assert_close(in_a_new_group.std**2, in_a_typical_group.std**2 + added, rtol=0.25, atol=0)


@each_method
@each_model
def test_successes_among_trials(name, method):
    rng = np.random.default_rng(0)
    trials = rng.integers(1, 40, 120)
    fit = fitted(
        name, rng.binomial(trials, 1 / (1 + np.exp(-F))), method, {"likelihood": "binomial"}, trials=trials
    )
    probability = fit.predict(X_NEW, num_draws=50)
    assert_finds(probability, 1 / (1 + np.exp(-F_NEW)), 0.06)
    successes = fit.predict(X_NEW, noise=True, trials=[1, 10, 100], num_draws=50)
    torch.testing.assert_close(successes.mean, probability.mean * torch.tensor([1, 10, 100]))
    assert successes.quantile(0.999)[0] == 1 and successes.quantile(0.5)[2] == pytest.approx(
        successes.mean[2], abs=1.5
    )


class GammaLikelihood(Likelihood):
    """Positive amounts with the mean unit · exp(f)."""

    def __init__(self, unit=1.0):
        self.unit = unit

    def forward(self, f, shape):
        return dist.Gamma(shape, shape / self.signal(f))

    def signal(self, f):
        return self.unit * f.exp()

    def priors(self, y, scale):
        return {"shape": dist.LogNormal(2.0, 1.0)}


@each_method
@each_model
def test_a_users_likelihood(name, method, tmp_path):
    y = np.random.default_rng(0).gamma(20, 3e4 * np.exp(F) / 20)
    fitted(name, y, method, {"likelihood": GammaLikelihood(unit=3.0)}).save(tmp_path / "fit.npz")
    fit = pyrogp.load(tmp_path / "fit.npz")
    assert fit.samples["shape"].mean() == pytest.approx(20, rel=0.3)
    assert_finds(fit.predict(X_NEW, num_draws=50).latent, F_NEW + np.log(1e4), 0.12)
    low, high = fit.predict(X_NEW, noise=True, num_draws=50).interval(0.8)
    exact = scipy.stats.gamma(20, scale=3e4 * np.exp(F_NEW) / 20)
    np.testing.assert_allclose([low, high], exact.interval(0.8), rtol=0.25)


def test_a_fit_opens_without_its_likelihoods_class_and_says_what_is_missing(tmp_path, monkeypatch):
    fit = fitted("SpatialGP", np.exp(F), settings={"likelihood": GammaLikelihood()})
    fit.save(tmp_path / "fit.npz")
    monkeypatch.setattr("pyrogp.likelihoods.names._descendants", lambda kind: [])  # As in a new process.
    loaded = pyrogp.load(tmp_path / "fit.npz")
    assert loaded.summary().equals(fit.summary())
    with pytest.raises(ValueError, match=r"GammaLikelihood from .* define that class"):
        loaded.predict(X_NEW)


@each_method
@each_model
def test_varying_noise(name, method):
    noise_scale = 0.03 * 10**X
    y = F + noise_scale * np.random.default_rng(0).standard_normal(120)
    fit = fitted(name, y, method, {"vary": "noise"})
    np.testing.assert_allclose(fit.predict(X_NEW, noise=True, num_draws=50).std, 0.03 * 10**X_NEW, rtol=0.45)
    assert fit.summary().supported["noise_variation"]


@each_model
def test_everything_varying_samples_saves_and_plots(name, tmp_path):
    y = F + 0.1 * np.random.default_rng(0).standard_normal(120)
    model = MODELS[name](likelihood="student_t", vary=("range", "scale", "noise"))
    brief = {"num_chains": 1, "warmup_steps": 5, "num_samples": 4, "max_tree_depth": 2, "reparam": "whiten"}
    fit = model.fit(X[::4], y[::4], method="nuts", seed=0, progress_bar=False, **brief)
    fit.save(tmp_path / "fit.npz")
    fresh, loaded = (each.predict(X_NEW, noise=True) for each in (fit, pyrogp.load(tmp_path / "fit.npz")))
    torch.testing.assert_close(fresh.interval(), loaded.interval())
    assert any(site.endswith("scale_variation") for site in fit.samples) and fit.plot().axes


@pytest.mark.parametrize("likelihood", ["gaussian", PoissonLikelihood()], ids=str)
@each_model
def test_moments_are_differentiable_and_tiles_have_their_own_random_numbers(name, likelihood):
    y = np.random.default_rng(0).poisson(np.exp(2 + F))
    brief = {"max_steps": 3, "num_samples": 2, "progress_bar": False}
    fit = MODELS[name](likelihood=likelihood).fit(X[::6], y[::6], method="svi", seed=0, **brief)

    def moments(x):
        prediction = fit.predict(x, noise=True, num_draws=2)
        return torch.stack([prediction.mean, prediction.std])

    assert torch.autograd.gradcheck(
        moments, torch.tensor([0.213, 0.577], requires_grad=True), atol=1e-4, rtol=1e-3
    )
    tiles = [fit.predict([x], noise=True) for x in (0.1, 0.1, 0.9)]
    first, again, other = (tile.samples.reshape(200, 2)[:, 0] for tile in tiles)  # Those of one draw.
    assert torch.equal(first, again) and abs(np.corrcoef(first, other)[0, 1]) < 4.5 / 200**0.5


def test_a_count_is_forecast_beyond_the_grid():
    fit = fitted(
        "TwoLevelGP", np.random.default_rng(0).poisson(np.exp(3 + F)), settings={"likelihood": "poisson"}
    )
    latent = fit.predict([0.5, 1.0, 1.0 + 1e-6, 100.0]).latent
    torch.testing.assert_close(latent.mean[:2], fit.predict([0.5, 1.0]).latent.mean, atol=1e-4, rtol=0)
    torch.testing.assert_close(latent.mean[2], latent.mean[1], atol=1e-3, rtol=0)
    assert latent.mean[3] == pytest.approx(fit.samples["loc"].item(), abs=0.1)
    assert latent.std[3] >= fit.samples["scale"].item()


class Unfinished(Likelihood):
    def forward(self, f, width):
        return dist.Normal(f, width)

    def signal(self, f):
        return f


@pytest.mark.parametrize(
    ("settings", "columns", "message"),
    [
        ({"likelihood": "binomial"}, {}, "needs trials="),
        ({"likelihood": "binomial"}, {"trials": 1}, "from 0 to trials, but is 2.0 in rows 2, 5"),
        ({"likelihood": "poisson"}, {"trials": 5}, "takes none"),
        ({"likelihood": "poisson"}, {"errors": 1.0}, "no noise scale"),
        ({"likelihood": PoissonLikelihood}, {}, r"write PoissonLikelihood\(\)"),
        ({"likelihood": Unfinished()}, {}, "'width', which has no prior"),
        ({"likelihood": GammaLikelihood()}, {"y": X - 0.01}, "outside the support .* in rows 0, 1"),
    ],
)
@each_model
def test_bad_input_is_named(name, settings, columns, message):
    columns = dict(columns)
    with pytest.raises(ValueError, match=message):
        fitted(name, columns.pop("y", np.arange(120) % 3), settings=settings, **columns)


@pytest.mark.parametrize("varies", [False, True])
def test_a_mode_of_counts_says_whether_the_scale_varies(varies):
    x = np.linspace(0, 1, 400)
    amplitude = 0.05 * 30**x if varies else 0.7
    counts = np.random.default_rng(0).poisson(np.exp(3 + amplitude * np.sin(60 * x)))
    fit = SpatialGP(likelihood="poisson", vary="scale").fit(x, counts, method="map", seed=0)
    assert fit.summary().supported["scale_variation"] == varies


@each_model
def test_classes_are_not_taken_for_measurements(name):
    with pytest.raises(ValueError, match=r"classes \['no', 'yes'\].* likelihood='bernoulli'"):
        fitted(name, np.where(F > 0, "yes", "no"))
