"""ArviZ's leave-one-out, under whichever ArviZ is installed."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp import Fit, Prediction
from pyrogp.models import LatentGP, SpatialGP
from tests.models.test_input_and_failure import MODELS, SVI, Subject
from tests.results.test_fit import arviz

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning", "ignore:Estimated shape")


def marginal_of(fit):
    """The distribution of the observations under the fit's first draw."""
    draw = {name: values[0, 0] for name, values in fit.samples.items()}
    trace = pyro.poutine.trace(pyro.condition(fit.program.model, draw)).get_trace(*fit.program.arguments)
    return trace.nodes["y"]["fn"]


@pytest.mark.parametrize("name", [name for name in MODELS if name != "SparseGP"])
def test_an_integrated_field_gives_each_row_given_the_others(name):
    """The oracle is the ratio of the marginal densities with the row and without it."""
    subject = Subject(name)
    model = SpatialGP(vary="noise", num_basis=2, num_neighbors=20) if name == "SpatialGP" else subject.model()
    fit = model.fit(subject.x, np.r_[np.nan, subject.y[1:]], **SVI)
    data = fit.to_arviz()
    marginal = marginal_of(fit)
    rows, y = fit.program.observations
    without = [marginal.log_prob(y.index_fill(0, k, np.nan)) for k in torch.arange(len(y))]
    found = data.log_likelihood["y"].sel(row=rows.numpy())[0, 0]
    np.testing.assert_allclose(found, marginal.log_prob(y) - torch.stack(without), rtol=1e-6)
    np.testing.assert_array_equal(data.observed_data["y"], subject.y[1:])


@pytest.mark.parametrize("name", [*MODELS, "counts"])
def test_loo_runs_on_every_model(name):
    subject = Subject("SpatialGP" if name == "counts" else name)
    model = SpatialGP(likelihood="poisson") if name == "counts" else subject.model()
    data = model.fit(subject.x, abs(subject.y), **SVI | {"num_samples": 40}).to_arviz()
    result = arviz.loo(data, pointwise=True)
    in_sample = np.log(np.exp(data.log_likelihood["y"][0].values).mean(0))
    elpd = np.asarray(result.loo_i if hasattr(result, "loo_i") else result.elpd_i)
    assert elpd.shape == (14,) and np.isfinite(elpd).all() and elpd.sum() < in_sample.sum()


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
@pytest.mark.parametrize("name", ["TwoLevelGP", "SpatialGP", "AdditiveGP", "LatentGP", "SparseGP"])
def test_loo_agrees_with_refitting(name, likelihood):
    """The rows that are left out in earnest are the three that the model finds most surprising."""
    rng = np.random.default_rng(0)
    x = rng.random(40)
    mean = 5 * np.exp(np.sin(5 * x))
    y = mean + rng.standard_normal(40) if likelihood == "gaussian" else rng.poisson(mean)
    settings = {
        "TwoLevelGP": {"stationary": True},
        "AdditiveGP": {"stationary": True},
        "SparseGP": {"num_inducing": 10},
    }
    model = getattr(pyrogp.models, name)(likelihood=likelihood, **settings.get(name, {}))
    options = {"method": "laplace", "num_samples": 400, "seed": 0, "progress_bar": False}
    result = arviz.loo(model.fit(x, y, **options).to_arviz(), pointwise=True)
    elpd = np.asarray(result.loo_i if hasattr(result, "loo_i") else result.elpd_i)
    for row in elpd.argsort()[:3]:
        refit = model.fit(np.delete(x, row), np.delete(y, row), **options)
        assert elpd[row] == pytest.approx(
            refit.predict(x[[row]], noise=True).log_prob(y[[row]]).item(), abs=0.4
        )


def test_a_latent_field_gives_each_row_with_its_own_value_integrated_out():
    x = np.array([3.0, 1, 2, 1])
    y = np.array([1, 0, 1, 1])
    fit = LatentGP(priors={"loc": 0.0, "scale": 1.5, "length_scale": 0.7}).fit(x, y, **SVI)
    precision = np.linalg.inv(
        2.25 * (np.exp(-0.5 * (np.subtract.outer(*[[1, 2, 3]] * 2) / 0.7) ** 2) + 1e-6 * np.eye(3))
    )
    f = fit.samples["f"][0, 0].numpy()
    own = np.linspace(-15, 15, 3001)[:, None]
    prior = np.exp(-0.5 * precision.diagonal() * (own - f + precision @ f / precision.diagonal()) ** 2)
    success = 1 / (1 + np.exp(-own[:, 0]))
    both = prior[:, 0] @ (success * (1 - success))
    expected = [
        prior[:, 2] @ success / prior[:, 2].sum(),
        both / (prior[:, 0] @ success),
        prior[:, 1] @ success / prior[:, 1].sum(),
        both / (prior[:, 0] @ (1 - success)),
    ]
    np.testing.assert_allclose(fit.to_arviz().log_likelihood["y"][0, 0], np.log(expected), atol=1e-6)
    assert not hasattr(fit.to_arviz(log_likelihood=False), "log_likelihood")


def test_signs_weight_every_quantile_and_every_set_of_draws():
    """Negative draws that cancel those above 5 leave a uniform distribution below it."""
    draws = torch.cat([torch.linspace(0, 10, 1000), torch.linspace(5, 10, 500)])
    signs = torch.cat([torch.ones(1000), -torch.ones(500)])
    fit = Fit(
        {"a": draws[None, :, None].repeat(1, 1, 2)}, {"sign": signs[None]}, method="", seed=0, seconds=1.0
    )
    np.testing.assert_allclose(fit.summary().iloc[0, :5], [2.5, 5 / 12**0.5, 0.125, 2.5, 4.875], atol=0.05)
    np.testing.assert_allclose(fit.plot().axes[0].lines[0].get_ydata(), 2.5, atol=0.05)
    assert "samples['a'] is off by 1.20 standard deviations" in fit.problems[-1]

    def model():
        pyro.sample("a", dist.Normal(torch.zeros(2), 1.0).to_event(1))

    exported = np.array(fit.to_arviz().posterior["a"])
    assert exported.shape == (1, 1500, 2)
    column = draws[:, None]
    sampled = Prediction(torch.zeros(1, 1), column, 0 * column, column)._signed(signs).samples
    for plain in (exported, pyrogp.Predictive(model, fit)()["a"], sampled):
        np.testing.assert_allclose(np.quantile(plain, [0.1, 0.5, 0.9]), [0.5, 2.5, 4.5], atol=0.05)
    with pytest.raises(ValueError, match="log_likelihood needs"):
        fit.to_arviz(log_likelihood=True)
