"""Parameters and modules are learned, returned, saved and used, and the caller's own are left alone."""

from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.optimize
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.nn import PyroModule, PyroParam
from torch.distributions import constraints

import pyrogp
from pyrogp import Predictive
from pyrogp._latent.solvers import choice
from pyrogp.distributions import DenseGP
from pyrogp.infer import AutoField
from pyrogp.kernels import Matern

QUIET = {"seed": 0, "progress_bar": False}
SVI_CASE = pytest.param("svi", marks=pytest.mark.slow)


def regression(net):
    def model(x, y=None):
        mean = pyro.deterministic("mean", pyro.module("net", net)(x)[:, 0])
        pyro.sample("y", dist.Normal(mean, pyro.sample("noise", dist.HalfNormal(1.0))).to_event(1), obs=y)

    return model


@pytest.mark.parametrize("method", ["map", "laplace", SVI_CASE])
def test_a_module_gets_least_squares_and_a_saved_fit_gives_them_to_another(method, tmp_path):
    x = torch.randn(80, 2)
    y = 3 + x @ torch.tensor([2.0, -1.0]) + 0.2 * torch.randn(80)
    net = torch.nn.Linear(2, 1)
    before = net.weight.detach().clone()
    fit = pyrogp.fit(regression(net), x, y, method=method, **QUIET)
    best = torch.linalg.lstsq(torch.cat([x, torch.ones(80, 1)], 1), y[:, None]).solution[:, 0]
    found = torch.cat([fit.params["net$$$weight"][0], fit.params["net$$$bias"]])
    torch.testing.assert_close(found, best, atol=5e-3, rtol=0)
    assert torch.equal(net.weight, before) and net.weight.grad is None and not pyro.get_param_store().keys()
    assert not fit.problems

    fit.save(tmp_path / "fit.npz")
    other = torch.nn.Linear(2, 1)
    before = other.weight.detach().clone()
    predictive = Predictive(regression(other), pyrogp.load(tmp_path / "fit.npz"), x, y, num_draws=2)
    torch.testing.assert_close(predictive(torch.eye(2))["mean"][0], found[:2] + found[2])
    assert torch.equal(other.weight, before)
    with pytest.raises(ValueError, match="was fitted with shape"):
        Predictive(regression(torch.nn.Linear(2, 3)), fit, x, y)


class Process(PyroModule):
    def __init__(self):
        super().__init__()
        self.length_scale = PyroParam(torch.tensor(1.0), constraints.positive)

    def forward(self, x, y=None):
        noise = pyro.param("noise", torch.tensor(1.0), constraints.positive)
        pyro.sample("y", DenseGP(x, Matern(0.5, self.length_scale)).marginal(noise), obs=y)


@pytest.mark.parametrize("method", ["map", "laplace", SVI_CASE])
def test_a_model_with_only_parameters_gets_its_maximum_likelihood(method):
    x = torch.linspace(0, 3, 40)
    y = DenseGP(x, Matern(0.5, 0.5)).marginal(0.5).sample()

    def loss(logs):
        covariance = (-(x[:, None] - x).abs() / np.exp(logs[0])).exp() + np.exp(2 * logs[1]) * torch.eye(40)
        return -dist.MultivariateNormal(0 * x, covariance).log_prob(y).item()

    fit = pyrogp.fit(Process(), x, y, method=method, **QUIET)
    found = [fit.params[name].log().item() for name in ("length_scale", "noise")]
    assert loss(found) == pytest.approx(scipy.optimize.minimize(loss, [0.0, 0.0]).fun, abs=1e-3)
    assert "length_scale = " in repr(fit)
    fresh = Process()
    signal = Predictive(fresh, fit, x, y, num_draws=50)(x)["y_signal"]
    assert signal.std(0).mean() < np.exp(found[1]) and fresh.length_scale == 1


@pytest.mark.parametrize(("method", "solver"), [("map", "dense"), ("laplace", "sparse")])
def test_parameters_of_the_prior_and_the_likelihood_maximise_the_evidence(method, solver, monkeypatch):
    monkeypatch.setattr(choice, "KINDS", (solver,))
    group = torch.arange(30).repeat(4)
    y = torch.poisson((1.5 + 0.7 * torch.randn(30)[group]).exp())

    def model():
        scale = pyro.param("scale", torch.tensor(2.0), constraints.positive)
        u = pyro.sample("u", dist.Normal(0.0, scale).expand([30]).to_event(1))
        rate = pyro.param("rate", torch.tensor(1.0), constraints.positive)
        pyro.sample("y", dist.Poisson(rate * u[group].exp()).to_event(1), obs=y)

    def loss(logs):
        z = torch.linspace(-6, 6, 601)[:, None]
        terms = dist.Poisson((logs[1] + np.exp(logs[0]) * z).exp()).log_prob(y).reshape(-1, 4, 30).sum(1)
        return -(terms - z.square() / 2).logsumexp(0).sum().item()

    fit = pyrogp.fit(model, method=method, **QUIET)
    found = [fit.params[name].log().item() for name in ("scale", "rate")]
    np.testing.assert_allclose(found, scipy.optimize.minimize(loss, [0.0, 0.0]).x, atol=0.01)


def test_a_network_that_can_follow_the_noise_is_warned_of():
    with pytest.warns(pyrogp.ConvergenceWarning, match="11 weights, with no priors, for 20 observations"):
        pyrogp.fit(
            regression(torch.nn.Linear(10, 1)), torch.randn(20, 10), torch.randn(20), method="map", **QUIET
        )


def test_a_fit_of_format_5_predicts_with_its_weights():
    """Never regenerate the file. Its module was fitted to the line 1 + 2x."""
    fit = pyrogp.load(Path(__file__).parents[1] / "results" / "saved" / "v5_module.npz")
    x = torch.linspace(0, 1, 20)[:, None]
    predictive = Predictive(
        regression(torch.nn.Linear(1, 1)), fit, x, 1 + 2 * x[:, 0] + 0.01 * (50 * x[:, 0]).sin()
    )
    torch.testing.assert_close(predictive(x)["mean"][0], 1 + 2 * x[:, 0], atol=0.01, rtol=0)


def test_dropout_is_refused_by_a_search():
    net = torch.nn.Sequential(torch.nn.Linear(2, 9), torch.nn.Dropout(), torch.nn.Linear(9, 1))
    with pytest.raises(ValueError, match="dropout"):
        pyrogp.fit(regression(net), torch.randn(20, 2), torch.randn(20), method="map", **QUIET)


@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
def test_nuts_holds_a_module_and_keeps_its_weights():
    x = torch.randn(10, 2)
    net = torch.nn.Linear(2, 1)
    with pytest.warns(UserWarning, match="does not learn"):
        fit = pyrogp.fit(regression(net), x, x[:, 0], num_chains=1, warmup_steps=5, num_samples=5, **QUIET)
    found = Predictive(regression(torch.nn.Linear(2, 1)), fit, x, x[:, 0], num_draws=1)(x)["mean"]
    torch.testing.assert_close(found, net(x).detach().T)


@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
def test_a_resumed_run_goes_on_with_its_weights(tmp_path):
    x = torch.randn(10, 2)
    model = regression(torch.nn.Linear(2, 1))
    options = {"method": "svi", "num_samples": 1, **QUIET}
    pyrogp.fit(model, x, x[:, 0], max_steps=5, checkpoint=tmp_path / "run", **options)
    resumed = pyrogp.fit(model, x, x[:, 0], max_steps=10, checkpoint=tmp_path / "run", **options)
    torch.testing.assert_close(resumed.params, pyrogp.fit(model, x, x[:, 0], max_steps=10, **options).params)


def minibatched(x, y=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 3.0))
    with pyro.plate("rows", len(x), subsample_size=4) as rows:
        pyro.sample("y", dist.Normal(slope * x[rows], 0.01), obs=None if y is None else y[rows])


def by_hand(x, y=None):
    pyro.sample("slope", dist.Normal(pyro.param("center", torch.tensor(1.0)), 0.1))


@pytest.mark.parametrize("make", [AutoField, AutoNormal, lambda model: by_hand])
def test_a_trained_guide_predicts_every_row_of_a_subsampled_plate(make):
    x = torch.arange(1.0, 11)
    guide = make(minibatched)
    SVI(minibatched, guide, pyro.optim.Adam({}), Trace_ELBO()).step(x, 2 * x)
    predictive = Predictive(minibatched, guide, x, 2 * x, num_draws=30, seed=0)
    for new in (x.flip(0), x[:2]):
        draws = predictive(new)
        torch.testing.assert_close(draws["y"], draws["slope"][:, None] * new, atol=0.06, rtol=0)
    center = pyro.param("center") if guide is by_hand else guide.median(x, 2 * x)["slope"]
    assert abs(draws["slope"].mean() - center) < 4 * draws["slope"].std() / 30**0.5
    assert predictive.log_likelihood()["y"].shape == (30, 10)
    assert len(pyro.plate("rows", 10, 4).indices) == 4


def test_an_untrained_guide_is_refused():
    with pytest.raises(ValueError, match="has not been trained"):
        Predictive(minibatched, by_hand, torch.ones(5), torch.ones(5))
