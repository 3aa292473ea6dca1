"""ArviZ's leave-one-out, under whichever ArviZ is installed."""

import numpy as np
import pytest
import torch

from pyrogp import Fit
from pyrogp.models import LatentGP, SpatialGP
from tests.models.test_input_and_failure import MODELS, SVI, Subject
from tests.results.test_fit import arviz

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning", "ignore:Estimated shape")


def marginal_of(fit):
    predictor, values = fit._predictor, fit._thinned(1)
    marginal = predictor._marginal(values) if hasattr(predictor, "_marginal") else predictor.marginal(values)
    return marginal[0] if isinstance(marginal, tuple) else marginal


@pytest.mark.parametrize("name", [name for name in MODELS if name != "SparseGP"])
def test_an_integrated_field_gives_each_row_given_the_others(name):
    """The oracle is the ratio of the marginal densities with the row and without it."""
    subject = Subject(name)
    model = SpatialGP(vary="noise", num_basis=2, num_neighbors=20) if name == "SpatialGP" else subject.model()
    fit = model.fit(subject.x, np.r_[np.nan, subject.y[1:]], **SVI)
    data, marginal, (y, rows) = fit.to_arviz(), marginal_of(fit), (fit._predictor.y, fit._predictor.rows)
    without = [marginal.log_prob(y.index_fill(0, k, np.nan)) for k in torch.arange(len(y))]
    found = data.log_likelihood["y"].sel(row=rows.numpy())[0, 0]
    np.testing.assert_allclose(found, marginal.log_prob(y) - torch.cat(without), rtol=1e-6)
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


def test_a_latent_field_gives_the_likelihood_of_its_draws():
    x, y = np.array([3.0, 1, 2, 1]), np.array([1, 0, 1, 1])
    fit = LatentGP().fit(x, y, **SVI)
    expected = torch.distributions.Bernoulli(logits=fit.samples["f"][..., [2, 0, 1, 0]]).log_prob(
        torch.tensor(y * 1.0)
    )
    np.testing.assert_allclose(fit.to_arviz().log_likelihood["y"], expected)
    assert not hasattr(fit.to_arviz(log_likelihood=False), "log_likelihood")


def test_signs_weight_every_quantile_and_arviz_is_warned():
    """Negative draws that cancel those above 5 leave a uniform distribution below it."""
    draws = torch.cat([torch.linspace(0, 10, 1000), torch.linspace(5, 10, 500)])
    signs = torch.cat([torch.ones(1000), -torch.ones(500)])
    fit = Fit(
        {"a": draws[None, :, None].repeat(1, 1, 2)}, {"sign": signs[None]}, method="", seed=0, seconds=1.0
    )
    np.testing.assert_allclose(fit.summary().iloc[0, :5], [2.5, 5 / 12**0.5, 0.125, 2.5, 4.875], atol=0.05)
    np.testing.assert_allclose(fit.plot().axes[0].lines[0].get_ydata(), 2.5, atol=0.05)
    with pytest.warns(RuntimeWarning, match="sign"):
        fit.to_arviz()
    with pytest.raises(ValueError, match="log_likelihood needs"):
        fit.to_arviz(log_likelihood=True)
