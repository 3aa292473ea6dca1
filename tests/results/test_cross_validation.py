"""Leaving out whole groups, against dense algebra, quadrature and refitting."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp import NeighborGraph, Predictive
from pyrogp._latent.solvers import choice
from pyrogp.distributions import NNGP, DenseGP
from pyrogp.kernels import Matern
from pyrogp.models import AdditiveGP, LatentGP, SparseGP, SpatialGP, TwoLevelGP
from tests import oracles

SIZE = 24
SUBJECT = torch.arange(SIZE) % 4
QUIET = {"seed": 0, "progress_bar": False}


def gaussian_model(form, x, y):
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    effects = 0.7 * pyro.sample("z", dist.Normal(0.0, 1.0).expand([4]).to_event(1))[SUBJECT]
    mean = pyro.sample("level", dist.Normal(0.0, 2.0)) + effects
    kernel = Matern(1.5, 0.4)
    field = (
        DenseGP(x, kernel, jitter=0.0)
        if "dense" in form
        else NNGP(NeighborGraph(x, SIZE), kernel, jitter=0.0)
    )
    if "marginal" in form:
        pyro.sample("y", field.marginal(noise, offset=mean), obs=y)
    else:
        pyro.sample("y", dist.Normal(mean + pyro.sample("f", field), noise).to_event(1), obs=y)


def dense_answer(covariances, y, groups):
    """The mixture over equally likely covariances, each weighted as the rows that stay would weigh it."""
    found = torch.full_like(y, torch.nan)
    for group in groups[groups >= 0].unique():
        out = groups == group
        terms, log_weights = [], []
        for covariance in covariances:
            mean, left = oracles.condition(0 * y, covariance, (~out).nonzero()[:, 0], y[~out])
            terms.append(dist.Normal(mean[out], left.diag()[out].sqrt()).log_prob(y[out]))
            log_weights.append(-dist.MultivariateNormal(mean[out], left[out][:, out]).log_prob(y[out]))
        found[out] = (torch.stack(terms) + torch.stack(log_weights).log_softmax(0)[:, None]).logsumexp(0)
    return found


@pytest.mark.parametrize("form", ["dense marginal", "nngp marginal", "dense latent", "nngp latent"])
@pytest.mark.parametrize("by", ["subject", "future"])
def test_gaussian_noise_gives_dense_algebra(form, by, monkeypatch):
    monkeypatch.setattr(choice, "KINDS", ("sparse",) if form == "nngp latent" else ("dense",))
    x, y = torch.rand(SIZE, 2), torch.randn(SIZE)
    noise = torch.tensor([0.5, 0.6])
    draws = {"noise": noise, "z": torch.randn(2, 4), "level": torch.randn(2), "f": torch.randn(2, SIZE)}
    groups = SUBJECT if by == "subject" else torch.where(torch.arange(SIZE) > 17, 0, -1)
    labels = [None if group < 0 else "abcd"[group] for group in groups]
    found = Predictive(gaussian_model, draws, form, x, y).cross_validate(labels)
    signal = oracles.matern(oracles.distances(x, x) / 0.4, 1.5) + 4 + 0.49 * (SUBJECT[:, None] == SUBJECT)
    expected = dense_answer([signal + each**2 * torch.eye(SIZE) for each in noise], y, groups)
    torch.testing.assert_close(found["y"], expected, atol=1e-5, rtol=0, equal_nan=True)
    assert set(found.effective_share) == set(labels) - {None}


@pytest.mark.parametrize("index_first", [True, False])
def test_counts_that_share_an_effect_across_groups_match_quadrature(index_first):
    site = torch.arange(3).repeat(4)
    y = torch.tensor([3.0, 40, 900, 5, 52, 870, 2, 47, 935, 6, 38, 910])

    def model():
        u = pyro.sample("u", dist.Normal(3.0, 2.0).expand([3]).to_event(1))
        pyro.sample("y", dist.Poisson(u[site].exp() if index_first else u.exp()[site]).to_event(1), obs=y)

    groups = torch.arange(12) // 3
    found = Predictive(model, {"u": torch.ones(1, 3)}).cross_validate(groups)["y"]
    grid = torch.linspace(-3, 8, 20001)[:, None]
    terms = dist.Poisson(grid.exp()).log_prob(y)
    joint = dist.Normal(3.0, 2.0).log_prob(grid) + terms.reshape(-1, 4, 3).sum(1)[:, site]
    torch.testing.assert_close(found, joint.logsumexp(0) - (joint - terms).logsumexp(0), atol=0.06, rtol=0)


def test_a_class_that_reads_several_predictors_is_integrated_over_them_all():
    y = torch.tensor([0, 2, 1, 1, 0, 2])
    prior = dist.Normal(torch.tensor([1.0, 0.0, -1.0]), 1.5)

    def model():
        with pyro.plate("rows", 6):
            pyro.sample("y", dist.Categorical(logits=pyro.sample("u", prior.to_event(1))), obs=y)

    found = Predictive(model, {"u": torch.zeros(1, 6, 3)}).cross_validate(torch.arange(6))["y"]
    torch.testing.assert_close(found, prior.sample((200_000,)).softmax(1).mean(0).log()[y], atol=0.03, rtol=0)


def test_a_group_that_decides_a_hyperparameter_is_named():
    y = torch.cat([0.1 * torch.randn(20), 5 * torch.randn(5)])

    def model():
        pyro.sample(
            "y",
            dist.Normal(0.0, pyro.sample("noise", dist.LogNormal(0.0, 2.0))).expand([25]).to_event(),
            obs=y,
        )

    predictive = Predictive(model, pyrogp.fit(model, method="laplace", **QUIET))
    with pytest.warns(pyrogp.ConvergenceWarning, match=r"groups \['wild'\]"):
        predictive.cross_validate([f"calm {k}" for k in range(20)] + ["wild"] * 5)
    for groups, message in [([1, 2], "has shape"), ([0] * 25, "same label"), ({"z": y}, "unknown names")]:
        with pytest.raises(ValueError, match=message):
            predictive.cross_validate(groups)


def censored(y, form):
    center = pyro.sample("center", dist.LogNormal(0.0, 1.0))
    below = torch.special.log_ndtr(y - center)
    pyro.factor("prior", -center)
    if form == "apart":
        pyro.sample("y", dist.Normal(center, 1.0).expand([3]).to_event(1), obs=y[y > 0])
        pyro.factor("below", below[y == 0])
        return
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(center, 1.0).mask(y > 0), obs=y)
        pyro.factor("below", torch.where(y > 0, 0.0, below))


@pytest.mark.parametrize("form", ["apart", "together"])
def test_a_factor_counts_with_its_rows(form):
    y = torch.tensor([0.3, 1.0, 2.0, 0.0, 0.0])
    predictive = Predictive(censored, {"center": torch.tensor([0.8])}, y, form)
    expected = torch.where(y > 0, dist.Normal(0.8, 1.0).log_prob(y), torch.special.log_ndtr(y - 0.8))
    groups = {"y": [0, 1, 2], "below": [0, 1]} if form == "apart" else [0, 1, 2, 0, 1]
    with pytest.warns(UserWarning, match=r"factors \['prior'\] belong to no row"):
        results = [predictive.log_likelihood(), predictive.cross_validate(groups)]
    for found in results:
        torch.testing.assert_close(torch.cat(list(found.values()), -1).flatten(), expected)
    with pytest.warns(UserWarning, match="factors"):
        residuals = torch.cat(list(predictive.residuals().values()))
    torch.testing.assert_close(residuals, torch.where(y > 0, y - 0.8, torch.nan), equal_nan=True)


@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
@pytest.mark.parametrize(
    "model",
    [
        SpatialGP(),
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in (
                SpatialGP(likelihood="poisson"),
                LatentGP("poisson"),
                TwoLevelGP(),
                AdditiveGP(),
                SparseGP("poisson", 8),
            )
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_ready_made_model_scores_a_block_as_a_refit_does(model):
    rng = np.random.default_rng(0)
    x = rng.random((120, 2))
    y = 1.0 * rng.poisson(np.exp(2 + np.sin(4 * x[:, 0])))
    y[5] = np.nan
    x = x if isinstance(model, SpatialGP | AdditiveGP) else x[:, :1]
    out = (x[:, 0] > 0.5) & (x[:, 0] < 0.6) & ~np.isnan(y)
    options = {"method": "map" if isinstance(model, TwoLevelGP | AdditiveGP) else "laplace", **QUIET}
    found = model.fit(x, y, **options).cross_validate(np.where(out, 1, np.nan))["y"]
    assert found.isfinite().tolist() == out.tolist()
    refit = model.fit(x[~out], y[~out], **options).predict(x[out], noise=True)
    assert found[out].mean().item() == pytest.approx(refit.score(y[out])["log_density"], abs=0.1)
