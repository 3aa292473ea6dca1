import functools
import math

import numpy as np
import pandas as pd
import pytest
import torch

import pyrogp
from examples import topography, tube
from pyrogp import NeighborGraph
from pyrogp.distributions import NNGP, DenseGP
from pyrogp.kernels import Matern, Nonstationary
from pyrogp.models import SpatialGP
from pyrogp.results.fit import draws_of
from tests.data import data_file

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
BRIEF = {"num_chains": 1, "warmup_steps": 10, "num_samples": 10, "max_tree_depth": 3, "progress_bar": False}
QUICK = {"num_chains": 2, "warmup_steps": 200, "num_samples": 300, "progress_bar": False, "seed": 0}
ALL = ("range", "scale", "noise")


@functools.cache
def simulate(size, truth=None):
    x = torch.rand(size, 2, generator=(generator := torch.Generator().manual_seed(size)))
    logs = {name: torch.sin(5 * x[:, 0]) * (name == truth) for name in ALL}
    field = DenseGP(x, Nonstationary(Matern(1.5), math.log(0.1) + logs["range"], logs["scale"].exp()))
    f, noise = field.color(torch.randn(size, generator=generator)), torch.randn(size, generator=generator)
    return x, f + 0.2 * logs["noise"].exp() * noise, f


def mode(x, y, settings=None, **given):
    return SpatialGP(**settings or {}).fit(x, y, method="map", seed=0, **given)


def test_the_mode_predicts_as_the_dense_gp_does():
    x, y, _ = simulate(300)
    fit = mode(x[:250], y[:250] + 3 * x[:250, 0], covariates=x[:250, 0])
    at = {name: value.item() for name, value in fit.samples.items()}
    trend = at["loc"] + at["coefficients"] * (x[:, 0] - x[:250, 0].mean())
    marginal = DenseGP(x[:250], Matern(1.5, at["length_scale"], at["scale"])).marginal(at["noise_scale"])
    exact = marginal.posterior((y + 3 * x[:, 0] - trend)[:250]).predict(x[250:])
    prediction = fit.predict(x[250:], covariates=x[250:, 0])
    assert ((prediction.mean - exact.mean - trend[250:]) / exact.stddev).abs().max() < 0.2
    torch.testing.assert_close(prediction.std, exact.stddev, rtol=0.01, atol=0)
    torch.testing.assert_close(prediction.samples.std(0), exact.stddev, rtol=0.2, atol=0)


@pytest.mark.parametrize("truth", [None, "range", "noise"])
def test_the_summary_supports_what_varies_and_nothing_else(truth):
    x, y, _ = simulate(1500, truth)
    summary = mode(x, y, {"vary": ALL, "num_neighbors": 10}).summary()
    assert {name for name in ALL if summary.supported[f"{name}_variation"]} == {truth} - {None}
    if truth is None:
        assert summary["mean"].filter(like="variation").max() < 0.25


def test_noise_covariates_may_differ_within_a_site():
    x, _, f = simulate(300)
    rough = pd.DataFrame({"rough": np.arange(600) // 300, "idle": np.sin(np.arange(600))})
    y = f.repeat(2) + torch.randn(600) * torch.tensor(0.1 + 0.9 * rough.rough)
    fit = mode(x.repeat(2, 1), y, {"vary": "noise"}, noise_covariates=rough)
    assert fit.samples["noise_coefficients"].flatten().tolist() == pytest.approx(
        [math.log(10) / 2, 0], abs=0.15
    )
    new = rough[["idle", "rough"]].iloc[[0, 300]]
    assert fit.predict(x[[0, 0]], noise=True, noise_covariates=new).std.diff() > 0.6


def test_anisotropy_is_found():
    x, _, _ = simulate(600)
    y = DenseGP(x, Matern(1.5, [0.3, 0.075], ard=True)).marginal(0.1).sample()
    stretch, shear = mode(x, y, {"anisotropic": True}).samples["anisotropy"].flatten()
    assert stretch * 2**0.5 == pytest.approx(math.log(4), abs=0.2) and abs(shear) < 0.15


def test_row_order_units_and_offsets_do_not_matter():
    x, y, _ = simulate(300, "range")
    shuffle, settings = torch.randperm(300), {"vary": "range", "num_basis": 6}
    plain = mode(x, y, settings).predict(x[:9] + 0.01, noise=True)
    moved = mode((1e3 * x + 5e6)[shuffle], (1e-4 * y - 7)[shuffle], settings).predict(
        1e3 * x[:9] + 10 + 5e6, True
    )
    torch.testing.assert_close((moved.mean + 7) * 1e4, plain.mean, atol=1e-4, rtol=0)
    torch.testing.assert_close(moved.std * 1e4, plain.std, atol=1e-4, rtol=0)


def test_the_sphere_turns_freely():
    x, y, _ = simulate(300)
    x, settings = 30 * x + torch.tensor([0.0, 40.0]), {"sphere": True, "anisotropic": True}
    turned = torch.stack([(x[:, 0] + 345) % 360 - 180, x[:, 1]], 1)
    fits = [mode(places[9:], y[9:], settings).predict(places[:9]) for places in (x, turned)]
    torch.testing.assert_close(fits[0].mean, fits[1].mean, atol=1e-4, rtol=0)


each_kind = pytest.mark.parametrize(
    "settings",
    [
        {"vary": ALL, "anisotropic": True, "sphere": True, "num_basis": 4},
        {"vary": ALL, "anisotropic": True, "field_prior": "nngp"},
        {"vary": "scale", "likelihood": "negative_binomial", "nu": 1.0},
        {"likelihood": "bernoulli", "nu": math.inf},
    ],
    ids=str,
)


@each_kind
def test_every_kind_samples_plots_and_saves(settings, tmp_path):
    x, y, _ = simulate(40)
    given = {"scale_covariates": x[:, 0].square()} if "vary" in settings else {}
    y = (y > 0).double() if "likelihood" in settings else y
    fit = SpatialGP(**settings).fit(x, y, seed=0, **given, **BRIEF)
    fit.save(tmp_path / "fit.npz")
    first, second = (
        f.predict(x + 0.01, noise=True, **given) for f in (fit, pyrogp.load(tmp_path / "fit.npz"))
    )
    torch.testing.assert_close(first.samples, second.samples)
    assert first.score(y).notna().all() and math.isfinite(fit.dic()) and "SpatialGP" in repr(fit)
    assert {"mean", "sd"} <= {ax.get_title() for ax in fit.plot().axes}


@pytest.mark.slow
@each_kind
def test_every_kind_predicts_nearly_as_well_as_the_true_model(settings):
    x, y, f = simulate(360)
    true = DenseGP(x[:300], Matern(1.5, 0.1))
    if settings.get("likelihood") == "bernoulli":
        y = torch.bernoulli((2 * f).sigmoid())
        f = 2 * f
    elif "likelihood" in settings:
        y = torch.poisson((2 + f).exp())
        f = 2 + f
    given = {"scale_covariates": x[:, 0].square()} if "vary" in settings else {}
    options = QUICK | {"num_chains": 1, "warmup_steps": 100, "num_samples": 60, "max_tree_depth": 5}
    fit = SpatialGP(**settings).fit(x[:300], y[:300], **{k: v[:300] for k, v in given.items()}, **options)
    prediction = fit.predict(x[300:], **{k: v[300:] for k, v in given.items()})
    latent = getattr(prediction, "latent", prediction)
    assert 0.6 < ((latent.mean - f[300:]) / latent.std).square().mean().sqrt() < 1.4
    if "likelihood" not in settings:
        best = true.marginal(0.2).posterior(y[:300]).predict(x[300:])
        assert (latent.mean - best.mean).square().mean().sqrt() < 0.4 * best.stddev.mean()
    assert np.corrcoef(latent.mean, f[300:])[0, 1] > 0.6


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda x, y: SpatialGP(vary="mean"), "'range', 'scale', 'noise'"),
        (lambda x, y: SpatialGP(vary="noise", likelihood="poisson"), "no noise scale"),
        (lambda x, y: mode(x, y, {"likelihood": "poisson"}), "must hold counts"),
        (lambda x, y: mode(x, y, range_covariates=x), "add 'range' to vary"),
        (lambda x, y: mode(x, y, covariates=torch.ones(40)), "Column 0 of covariates is constant"),
        (lambda x, y: mode(x, y, covariates=x[1:]), r"shape \(40, p\)"),
        (lambda x, y: mode(x, y, covariates=x / (torch.arange(40) != 3)[:, None]), "row 3"),
        (lambda x, y: mode(x, y, covariates=x).predict(x), "needs covariates="),
        (lambda x, y: mode(x, y).predict(x, covariates=x), "no covariates"),
        (lambda x, y: mode(x, y, {"vary": "range", "field_prior": "nngp"}), "method='nuts'"),
        (lambda x, y: mode(x, y, {"priors": {"concentration": 1.0}}), "unknown name"),
        (lambda x, y: mode(x, y).dic(), "posterior draws"),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises(ValueError, match=message):
        act(*simulate(40)[:2])


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["poisson", "bernoulli"])
def test_the_mode_for_counts_and_labels_is_near_the_posterior(likelihood):
    """The covariance is fixed, since a mode leaves out its uncertainty."""
    x, _, f = simulate(300)
    y = torch.poisson(f.exp()) if likelihood == "poisson" else torch.bernoulli((2 * f).sigmoid())
    model = SpatialGP(likelihood=likelihood, priors={"scale": 1.5, "length_scale": 0.1})
    quick, full = (
        fit.predict(x).latent for fit in (model.fit(x, y, method="map", seed=0), model.fit(x, y, **QUICK))
    )
    assert ((quick.mean - full.mean) / full.std).square().mean().sqrt() < 0.35
    assert 0.8 < (quick.std / full.std).mean() < 1.1


@pytest.mark.slow
def test_dic_and_the_summary_prefer_the_true_model():
    x, y, _ = simulate(600, "noise")
    right, wrong = (
        SpatialGP(vary=v, num_neighbors=8, num_basis=10).fit(x, y, **QUICK) for v in ("noise", ())
    )
    assert right.dic() < wrong.dic() - 20 and right.summary().supported["noise_variation"]
    deviance = -2 * wrong.program.log_likelihood(draws_of(wrong)).mean()
    assert wrong.dic() - deviance == pytest.approx(4, abs=1)  # The number of parameters.


@pytest.mark.slow
def test_examples(tmp_path):
    scores = topography.main(tmp_path)
    assert scores["varying"]["log_density"] > scores["stationary"]["log_density"]
    assert tube.main(data_file("tube_stations.csv"), data_file("tube_edges.csv"), tmp_path) < 0.8


def test_frames_are_matched_by_name_and_may_not_mix_in_datetimes():
    x, y, _ = simulate(40)
    fit = mode(frame := pd.DataFrame(x.numpy(), columns=["a", "b"]), y)
    torch.testing.assert_close(fit.predict(frame[["b", "a"]]).mean, fit.predict(x).mean)
    with pytest.raises(ValueError, match="Convert that column"):
        mode(frame.assign(a=pd.to_datetime(frame.a, unit="D")), y)


def test_a_full_rank_parameter_field_is_drawn_at_new_sites():
    """Far from the data, log noise has the variance s² of its prior, so the noise's variance is e^(2 s²)."""
    x, y, _ = simulate(40)
    fixed = {"noise_variation": 0.5, "noise_scale": 1.0, "scale": 1e-3, "length_scale": 0.1, "loc": 0.0}
    fit = SpatialGP(vary="noise", field_prior="nngp", priors=fixed).fit(x, y, seed=0, **BRIEF)
    far = 10 + 5 * torch.cartesian_prod(torch.arange(20.0), torch.arange(20.0))
    with pytest.warns(UserWarning):
        variance = fit.predict(far, noise=True).std.square().mean()
    assert variance.item() == pytest.approx(math.exp(2 * 0.5**2), rel=0.1)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_smoothness_is_found(nu):
    x = torch.rand(1000, 2)
    y = NNGP(NeighborGraph(x, 30), Matern(nu, 0.1)).sample() + 0.01 * torch.randn(1000)
    assert SpatialGP("auto").prepare(x, y).nu == nu
    assert SpatialGP("auto").prepare(x[:5], y[:5]).nu == 1.5
