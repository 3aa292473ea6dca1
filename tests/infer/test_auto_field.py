import functools
import math
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import init_to_value
from pyro.ops.indexing import Vindex

import pyrogp
from examples import svi
from pyrogp import NeighborGraph
from pyrogp._program.strategies import init_near_center
from pyrogp.distributions import NNGP, DenseGP
from pyrogp.fitting.laplace import laplace
from pyrogp.fitting.svi import approximate
from pyrogp.infer import AutoField
from pyrogp.infer.svi import training as variational
from pyrogp.infer.svi.auto_field import draw_sites
from pyrogp.kernels import Matern, Nonstationary
from pyrogp.models import AdditiveGP, SpatialGP, TwoLevelGP
from pyrogp.models.spatial.model import spatial_model
from pyrogp.models.spatial.schemes import minibatch_model
from tests import oracles
from tests.distributions import cases
from tests.distributions.test_contract import close, hierarchical_model
from tests.models import test_additive, test_spatial, test_two_level
from tests.reparam.test_surrogate import exact, observed, plated


def train(model, guide, steps, particles=1):
    elbo = Trace_ELBO(particles, max_plate_nesting=1, vectorize_particles=True)
    trainer = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.01 ** (1 / steps)}), elbo)
    return -torch.tensor([trainer.step() for _ in range(steps)])


@pytest.mark.parametrize("kind", [cases.Dense, cases.GMRF])
@pytest.mark.parametrize("guessed", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_gaussian_likelihood_gives_the_exact_posterior(kind, guessed, monkeypatch):
    case, y = kind(6), torch.randn(6)
    if not guessed:
        monkeypatch.setattr("pyrogp.infer.svi.auto_field.guess", lambda *args: {})
    guide = AutoField(model := functools.partial(observed, case, y))
    guide() if guessed else train(model, guide, 1500, 128)
    with pyro.plate("draws", 40_000):
        draws = guide()["f"].detach()
    mean, covariance, evidence = exact(case, y)
    torch.testing.assert_close(guide.median()["f"], mean, atol=1e-5 if guessed else 0.02, rtol=0)
    torch.testing.assert_close(draws.T.cov(), covariance, atol=0.01, rtol=0)
    assert -Trace_ELBO(2000, vectorize_particles=True, max_plate_nesting=0).loss(
        model, guide
    ) == pytest.approx(evidence.item(), abs=0.01)


@pytest.mark.parametrize("place", ["beside", "inside", "in minibatches"])
def test_a_field_moves_against_its_trend(place):
    """Under Gaussian noise the guide starts at the posterior, but for the sampling error of a covariance."""
    x = torch.linspace(0, 1, 40)
    design = torch.stack([torch.ones(40), 1000 * x], 1)
    y = 3 + (7 * x).sin() + 0.1 * torch.randn(40)

    def model():
        slopes = pyro.sample("slopes", dist.Normal(0.0, 3.0).expand([2]).to_event(1))
        trend = slopes @ design.T
        inside = trend if place == "inside" else torch.zeros(())
        f = pyro.sample("f", DenseGP(x, Matern(1.5, 0.2), loc=inside))
        signal = pyro.deterministic("signal", f + trend - inside, event_dim=1)
        if place == "in minibatches":
            with pyro.plate("rows", 40, 5, dim=-1) as rows:
                pyro.sample("y", dist.Normal(Vindex(signal)[..., rows], 0.1), obs=y[rows])
        else:
            pyro.sample("y", dist.Normal(signal, 0.1).to_event(1), obs=y)

    noisy = oracles.matern(oracles.distances(x[:, None], x[:, None]) / 0.2, 1.5) + 0.01 * torch.eye(40)
    weighted = torch.linalg.solve(noisy, design)
    covariance = torch.linalg.inv(design.T @ weighted + torch.eye(2) / 9)
    spread = covariance.diagonal().sqrt()
    guide = AutoField(model, init_scale=10.0)
    guide()
    with pyro.plate("draws", 2000, dim=-2):
        draws = guide()
    slopes = draws["slopes"].detach().reshape(-1, 2)
    assert ((guide.median()["slopes"] - covariance @ weighted.T @ y) / spread).abs().max() < 0.01
    assert (slopes.std(0) / spread).log().abs().max() < 0.4
    assert draws["signal"].std(0).max() < 0.1  # The intercept alone has a standard deviation of 0.8.


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counts", "labels", "groups", "heavy-tailed prior", "chosen start"])
def test_an_intercept_beside_a_field_has_an_honest_spread(kind):
    graph = NeighborGraph(torch.rand(600, 2), 8)
    covariate = 100 * graph.points[:, 0] - 50
    group = torch.arange(600) % 300

    def likelihood(f):
        return dist.Bernoulli(logits=f + 1) if kind == "labels" else dist.Poisson(f.exp())

    y = likelihood(NNGP(graph, Matern(1.5, 0.1), loc=-0.5).sample()).sample()

    def model():
        length_scale = pyro.sample("length_scale", dist.LogNormal(-2.0, 0.5))
        f = pyro.sample(
            "f", NNGP(graph, Matern(1.5, length_scale, pyro.sample("scale", dist.LogNormal(0.0, 0.5))))
        )
        prior = dist.StudentT(3.0, 0.0, 3.0) if kind == "heavy-tailed prior" else dist.Normal(0.0, 3.0)
        f = f + pyro.sample("level", prior) + covariate * pyro.sample("slope", dist.Normal(0.0, 1.0))
        if kind == "groups":
            f = f + pyro.sample("effects", dist.Normal(0.0, 0.3).expand([300]).to_event(1))[group]
        pyro.sample("y", likelihood(f).to_event(1), obs=y)

    start = init_to_value(
        values={"level": torch.tensor(-2.0), "scale": torch.tensor(0.5)}, fallback=init_near_center
    )
    options = {"init_strategy": start} if kind == "chosen start" else {}
    fit = approximate(model, seed=0, progress_bar=False, **options)
    expected = laplace(model, seed=0, progress_bar=False)
    for name in ("level", "slope"):
        ours, theirs = fit.samples[name], expected.samples[name]
        assert (ours.mean() - theirs.mean()).abs() < 0.5 * theirs.std()
        assert 0.7 < ours.std() / theirs.std() < 1.3


def test_a_support_may_depend_on_another_site():
    """``low`` is a uniform share of ``high``, and the data say nothing of either."""

    def model():
        pyro.sample("low", dist.Uniform(0.0, pyro.sample("high", dist.LogNormal(2.0, 0.5))))
        f = pyro.sample("f", DenseGP(torch.arange(3.0), Matern(1.5)))
        pyro.sample("y", dist.Normal(f, 1.0).to_event(1), obs=torch.zeros(3))

    guide = AutoField(model)
    train(model, guide, 150, 64)
    with pyro.plate("draws", 4000):
        draws = guide()
    share = (draws["low"] / draws["high"]).detach()
    assert share.max() < 1
    assert share.mean() == pytest.approx(0.5, abs=0.03)
    assert share.std() == pytest.approx(12**-0.5, abs=0.03)
    assert draws["high"].log().std().item() == pytest.approx(0.5, abs=0.05)


def test_other_sites_share_a_full_rank_normal():
    def model():
        a = pyro.sample("a", dist.LogNormal(0.0, 1.0))
        with pyro.plate("pair", 2):
            pyro.sample("b", dist.Normal(a.log(), 0.5))

    elbo = train(model, guide := AutoField(model), 600, 64)
    draws = Predictive(model, guide=guide, num_samples=4000, parallel=True, return_sites=["a", "b"])()
    joint = torch.cat([draws["a"].log().reshape(-1, 1), draws["b"].reshape(-1, 2)], 1)
    torch.testing.assert_close(
        joint.T.cov(), 1 + torch.diag(torch.tensor([0, 0.25, 0.25])), atol=0.12, rtol=0
    )
    assert elbo[-50:].mean() == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("kind", [kind for kind in cases.CASES if "density" not in kind(6).lacks])
def test_every_field_trains(kind):
    case = kind(6)
    model = functools.partial(hierarchical_model, case, case.field(0.8, 1.3, 3.0).sample(), False)
    elbo = train(model, AutoField(model), 40, 8)
    assert elbo[-5:].mean() > elbo[:2].mean()


def test_plates_and_pickling():
    train(plated, guide := AutoField(plated), 5, 3)
    close(pickle.loads(pickle.dumps(guide)).median()["f"], guide.median()["f"])


def test_minibatch_terms_sum_to_the_marginal():
    x, y, noise, offset = torch.rand(30, 2)[torch.arange(45) % 30], *torch.rand(3, 45)
    graph = NeighborGraph(x, 4)
    kernel = Nonstationary(Matern(1.5), torch.randn(2, 30) - 1, 1 + torch.rand(30))
    marginal = NNGP(graph, kernel, loc=torch.randn(30)).marginal(noise + 0.1, offset=offset)
    close(
        sum(marginal.conditional_log_prob(y, part).sum(-1) for part in torch.randperm(30).split(7)),
        marginal.log_prob(y),
    )
    with pytest.raises(ValueError, match="finite"):
        marginal.conditional_log_prob(y * math.nan, [0])


def test_the_spatial_minibatch_model_is_unbiased(monkeypatch):
    x = test_spatial.simulate(40)[0]
    model = SpatialGP(vary=test_spatial.ALL, anisotropic=True, sphere=True, num_basis=3)
    columns = {name: torch.randn(80) for name in ("covariates", "noise_covariates", "range_covariates")}
    args = model.prepare(x.repeat(2, 1), torch.randn(80), **columns).arguments
    whole = pyro.poutine.trace(spatial_model).get_trace(*args)
    parts = []
    for sites in torch.arange(40).split(10):
        monkeypatch.setattr(torch, "randint", lambda *args, sites=sites: sites)
        parts.append(
            pyro.poutine.trace(pyro.poutine.replay(minibatch_model, whole))
            .get_trace(*args, 10)
            .log_prob_sum()
        )
    close(torch.stack(parts).mean(), whole.log_prob_sum())


def main_effects():
    x, y = test_additive.table("complete")
    return x, y - 2 * x[:, 0] * x[:, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "data", "options"),
    [
        (TwoLevelGP(), lambda: (test_two_level.X, test_two_level.Y), {}),
        (SpatialGP(), lambda: test_spatial.simulate(300)[:2], {"batch_size": 100}),
        (AdditiveGP(stationary=True), main_effects, {}),
    ],
    ids=["two-level", "spatial", "additive"],
)
def test_ready_made_models_agree_with_nuts(model, data, options, tmp_path):
    x, y = data()
    fit = model.fit(x, y, method="svi", seed=0, num_samples=200, progress_bar=False, **options)
    quick = fit.predict(x, num_draws=100)
    full = model.fit(x, y, **test_spatial.QUICK).predict(x, num_draws=100)
    assert not fit.problems and ((quick.mean - full.mean) / full.std).square().mean().sqrt() < 0.25
    assert 0.85 < (quick.std / full.std).mean() < 1.15 and not pyro.get_param_store().keys()
    fit.save(tmp_path / "fit.npz")
    assert pyrogp.load(tmp_path / "fit.npz").plot_elbo().axes[0].get_ylabel() == "ELBO"
    assert fit.summary().r_hat.isna().all() and "noise_scale" in fit.to_arviz().posterior


def test_an_unfinished_run_says_so():
    with pytest.warns(pyrogp.ConvergenceWarning, match="max_steps"):
        TwoLevelGP().fit(
            test_two_level.X, test_two_level.Y, "svi", 0, max_steps=3, num_samples=2, progress_bar=False
        )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [cases.Dense, cases.GMRF, cases.Neighbors])
def test_poisson_spreads_are_near_those_of_nuts(kind):
    case = kind(60)
    y = torch.poisson(case.field(0.8, 1.0, 1.0).sample().exp())

    def model():
        f = pyro.sample("f", case.field(pyro.sample("length_scale", dist.LogNormal(0.0, 0.5)), 1.0, 1.0))
        pyro.sample("y", dist.Poisson(f.exp()).to_event(1), obs=y)

    variational.Training(model, guide := AutoField(model), 0.05).run(4000)
    exact = pyrogp.sample(model, num_chains=2, num_samples=1000, seed=0, progress_bar=False).samples["f"]
    ratio = draw_sites(guide, 2000)["f"].std(0) / exact.std((0, 1))
    assert ((ratio - 1).abs() < 0.15).double().mean() >= 0.9


@pytest.mark.slow
def test_the_training_script(default_float32):
    assert 0.88 < svi.main() < 0.99
