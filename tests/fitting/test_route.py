"""A fit records what it chose, and every method refuses the same bad input."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from pyro.infer.autoguide import init_to_value

import pyrogp
from pyrogp.distributions import OrnsteinUhlenbeck
from pyrogp.fitting.checkpoint import Checkpoint
from pyrogp.infer import NUTS, AutoField, Gibbs, RandomWalk
from pyrogp.models import AdditiveGP, SparseGP, SpatialGP, TwoLevelGP

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
BRIEF = {
    "nuts": {"num_chains": 1, "warmup_steps": 3, "num_samples": 2, "max_tree_depth": 2},
    "svi": {"max_steps": 2, "num_samples": 2},
    "map": {},
    "laplace": {"num_points": 2, "num_samples": 4},
}
COUNTS = torch.tensor([0.0, 2.0, 7.0, 3.0, 1.0, 0.0], dtype=torch.float64)


def fit(model, *args, method, **options):
    return pyrogp.fit(model, *args, method=method, seed=0, progress_bar=False, **BRIEF[method] | options)


def counts(y=COUNTS, likelihood=lambda f: dist.Poisson(f.exp())):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
    f = pyro.sample("f", OrnsteinUhlenbeck(pyrogp.Grid(6), 2.0, scale))
    pyro.deterministic("rate", f.exp())
    pyro.sample("y", likelihood(f).to_event(1), obs=y)


@pytest.mark.parametrize(
    ("method", "choices"),
    [
        ("nuts", {"start", "coordinates", "mass", "execution"}),
        ("svi", {"start", "guide", "execution"}),
        ("map", {"start", "solver", "refinement", "execution"}),
        ("laplace", {"start", "solver", "refinement", "integration", "execution"}),
    ],
)
def test_the_route_is_recorded_and_saved(method, choices, tmp_path):
    found = fit(counts, method=method)
    assert choices <= found.route.keys() and "held" not in found.route
    assert all(isinstance(text, str) and text for text in found.route.values())
    found.save(tmp_path / "fit.npz")
    assert pyrogp.load(tmp_path / "fit.npz").route == found.route


@pytest.mark.parametrize(
    ("model", "num_inputs", "method", "choices"),
    [
        (SpatialGP(nu="auto", anisotropic=True), 2, "map", {"smoothness", "axes"}),
        (SpatialGP(), 2, "svi", set()),
        (TwoLevelGP(stationary=True), 1, "map", {"grid"}),
        (TwoLevelGP(stationary=True, grid_size=12), 1, "map", set()),
        (AdditiveGP([(0, 1)], stationary=True), 2, "svi", {"grid", "imputation"}),
        (SparseGP(num_inducing=4), 2, "svi", {"inducing", "minibatches"}),
        (SparseGP(num_inducing=4), 2, "map", {"inducing", "inducing values"}),
    ],
)
def test_a_ready_made_model_records_what_it_chose(model, num_inputs, method, choices):
    x = torch.cartesian_prod(torch.arange(5.0), torch.arange(4.0))[1:]
    y = x[:, 0].sqrt() + x[:, 1] / 2 + 0.1 * torch.randn(len(x))
    found = model.fit(x[:, :num_inputs], y, method=method, seed=0, progress_bar=False, **BRIEF[method])
    own = {"smoothness", "axes", "grid", "imputation", "inducing", "inducing values", "minibatches"}
    assert found.route.keys() & own == choices


@pytest.mark.parametrize("method", BRIEF)
def test_a_model_may_have_no_covariates(method):
    def model():
        weights = pyro.sample("weights", dist.Normal(0.0, 1.0).expand([0]).to_event(1))
        counts(likelihood=lambda f: dist.Poisson((f + torch.zeros(6, 0) @ weights).exp()))

    found = fit(model, method=method)
    assert found.samples["weights"].shape[2:] == (0,) and found.samples["f"].isfinite().all()


def test_only_an_interruption_excuses_a_fit_that_stopped_early(monkeypatch):
    def interrupt(store):
        raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "is_due", property(interrupt))  # It is asked after each step.
    (problem,) = fit(counts, method="svi", max_steps=100).problems
    assert "SVI was interrupted" in problem
    stats = {"converged": torch.tensor([[False]])}
    notes = ["The site 'uninterrupted' is at its bound."]
    stopped = pyrogp.Fit({"a": torch.ones(1, 1)}, stats, method="map", seed=0, seconds=0.0, notes=notes)
    assert "stopped before it converged" in stopped.problems[-1]


def test_nuts_says_why_it_has_no_joint_map_also_when_resumed(tmp_path):
    def model():
        counts(
            likelihood=lambda f: dist.Poisson(f.exp() + pyro.sample("extra", dist.Bernoulli(0.5))[..., None])
        )

    first = fit(model, method="nuts", checkpoint=tmp_path / "run")
    assert "'extra' is discrete" in first.route["coordinates"]
    again = fit(model, method="nuts", checkpoint=tmp_path / "run", num_samples=3)
    assert again.route["coordinates"] == first.route["coordinates"]


class _OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx, f):
        ctx.save_for_backward(f)
        return f.exp()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].exp()


@pytest.mark.parametrize("method", ["nuts", "svi", "map"])
def test_a_model_with_first_derivatives_only_is_fitted_without_laplaces_method(method):
    found = fit(counts, COUNTS, lambda f: dist.Poisson(_OnceDifferentiable.apply(f)), method=method)
    assert found.samples["f"].isfinite().all() and "latent_shift" not in found.stats


def test_a_noise_that_is_held_shows_in_print_and_after_saving(tmp_path):
    t = np.arange(300.0)
    y = np.sin(2 * np.pi * t / 9) + 0.1 * np.random.default_rng(0).normal(size=300)
    SpatialGP().fit(t, y, method="map", seed=0).save(tmp_path / "fit.npz")
    held = pyrogp.load(tmp_path / "fit.npz")
    assert f"Held fixed: noise_scale at {held.samples['noise_scale'].item():.3g}" in repr(held)
    assert "Held fixed" in held._repr_html_()
    assert "held" not in SpatialGP(priors={"noise_scale": 0.1}).fit(t, y, method="map", seed=0).route


def test_a_parameter_is_named_as_held():
    def model():
        counts(likelihood=lambda f: dist.Poisson(f.exp() * pyro.param("gain", torch.tensor(2.0))))

    assert "Held fixed: the pyro.param sites gain" in repr(fit(model, method="nuts"))


BAD = {
    "a label of 9": (
        lambda f: dist.Bernoulli(logits=f),
        9.0,
        "outside the support of Bernoulli.*row 4, such as 9",
    ),
    "a count of 1.5": (lambda f: dist.Poisson(f.exp()), 1.5, "outside the support of Poisson.*row 4"),
    "over the trials": (
        lambda f: dist.Binomial(torch.full((6,), 3), logits=f),
        4.0,
        "support of Binomial.*row 4",
    ),
    "a negative amount": (lambda f: dist.Gamma(2.0, f.exp()), -1.0, "support of Gamma.*row 4"),
    "NaN": (lambda f: dist.Normal(f, 1.0), math.nan, "missing in row 4"),
    "infinity": (lambda f: dist.StudentT(4.0, f, 1.0), math.inf, "infinite in row 4"),
}


@pytest.mark.parametrize("method", BRIEF)
@pytest.mark.parametrize("fault", BAD)
def test_every_method_names_the_site_and_row_of_a_bad_observation(method, fault):
    likelihood, value, message = BAD[fault]
    y = torch.tensor([1.0, 1.0, 1.0, 1.0, value, 1.0])
    with pytest.raises(ValueError, match=f"site 'y' are .*{message}"):
        fit(counts, y, likelihood, method=method)


def test_a_kernel_gets_the_same_check():
    with pytest.raises(ValueError, match="site 'y' are missing in rows 0, 5"):
        pyrogp.sample(Gibbs(counts, [("scale", RandomWalk()), ("f", RandomWalk())]), COUNTS.log() * 0)


@pytest.mark.parametrize("method", BRIEF)
def test_a_factor_or_a_covariate_that_is_nan_is_named(method):
    def model():
        pyro.factor("fit", -((torch.tensor([1.0, math.nan]) - pyro.sample("a", dist.Normal(0.0, 1.0))) ** 2))

    with pytest.raises(ValueError, match="site 'fit' is NaN in row 1"):
        fit(model, method=method)
    covariate = torch.tensor([0.0, 1.0, math.nan, 0.0, 0.0, 0.0])
    with pytest.raises(ValueError, match="site 'y' is NaN in row 2"):
        fit(counts, COUNTS, lambda f: dist.Poisson((f + covariate).exp()), method=method)


def test_every_minibatch_is_checked():
    y = torch.ones(500).index_fill(0, torch.tensor(437), 0.5)

    def model():
        rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", 500, subsample_size=30) as rows:
            pyro.sample("y", dist.Poisson(rate), obs=y[rows])

    with pytest.raises(ValueError, match="in row 437"):
        fit(model, method="svi")


def test_what_a_user_has_allowed_is_not_refused():
    def quasi_poisson(f):
        return dist.Poisson(f.exp(), validate_args=False)

    def bounded():
        high = 6.5 + pyro.sample("excess", dist.LogNormal(-1.0, 1.0))  # Its median rules the 7 out.
        pyro.sample("y", dist.Uniform(-1.0, high).expand([6]).to_event(1), obs=COUNTS)

    assert fit(counts, COUNTS + 0.5, quasi_poisson, method="map").samples["f"].isfinite().all()
    assert fit(bounded, method="map").samples["excess"].item() > 0.5


@pytest.mark.parametrize("method", BRIEF)
def test_a_misspelt_start_is_refused(method):
    with pytest.raises(ValueError, match=r"'scael'.*Did you mean 'scale'"):
        fit(counts, method=method, init_strategy=init_to_value(values={"scael": torch.tensor(1.0)}))


def test_stock_inference_and_the_ready_made_models_refuse_it_too():
    misspelt = init_to_value(values={"scael": torch.tensor(1.0)})
    x = torch.rand(30, 2)
    calls = [
        MCMC(NUTS(counts, init_strategy=misspelt), 1, disable_progbar=True).run,
        MCMC(
            Gibbs(counts, [(["scale", "f"], RandomWalk())], init_strategy=misspelt), 1, disable_progbar=True
        ).run,
        AutoField(counts, init_loc_fn=misspelt),
        lambda: SpatialGP().fit(x, x.sum(1), method="map", init_strategy=misspelt),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="Did you mean 'scale'"):
            call()


@pytest.mark.parametrize(
    ("value", "message"), [(torch.ones(2), r"shape \(2,\)"), (torch.tensor(-1.0), "outside its support")]
)
def test_an_impossible_start_is_refused(value, message):
    with pytest.raises(ValueError, match=f"site 'scale'.*{message}"):
        fit(counts, method="map", init_strategy=init_to_value(values={"scale": value}))


def test_a_start_that_has_no_effect_is_warned_of():
    with pytest.warns(UserWarning, match=r"\['rate'\], which the model computes"):
        fit(counts, method="map", init_strategy=init_to_value(values={"rate": torch.ones(6)}))


@pytest.mark.filterwarnings("ignore:.*eager:RuntimeWarning")
@pytest.mark.parametrize("method", BRIEF)
def test_a_model_may_refuse_values_that_only_a_search_would_try(method):
    def model():
        scale = pyro.sample("narrow", dist.LogNormal(-1.0, 0.1))
        counts(likelihood=lambda f: dist.Poisson(f.exp() * scale * torch.ones(9)[int(10 * scale.item())]))

    assert fit(model, method=method).samples["narrow"].max() < 0.9


@pytest.mark.parametrize("method", ["nuts", "svi", "map"])
def test_a_link_with_no_second_derivative_is_fitted_without_laplaces_method(method):
    found = fit(counts, COUNTS, lambda f: dist.Normal(torch.nn.functional.hardsigmoid(f), 1.0), method=method)
    assert found.samples["f"].isfinite().all()
