import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp.models import AdditiveGP, LatentGP, SpatialGP, TwoLevelGP
from tests.models import test_additive, test_spatial, test_two_level
from tests.models.test_spatial import QUICK

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
LIKELIHOODS = ("bernoulli", "poisson", "volatility", "ordinal", "gaussian", "student_t")
BRIEF = {
    "num_chains": 1,
    "warmup_steps": 4,
    "num_samples": 4,
    "thinning": 1,
    "progress_bar": False,
    "seed": 0,
}


def simulate(likelihood, size=80):
    """Only the first input matters."""
    x = torch.rand(size, 2)
    f = 2 * torch.sin(5 * x[:, 0])
    observations = {
        "bernoulli": lambda: dist.Bernoulli(logits=f).sample(),
        "poisson": lambda: torch.poisson(f.exp()),
        "volatility": lambda: f.exp() * torch.randn(size),
        "ordinal": lambda: torch.bucketize(f + torch.randn(size), torch.tensor([-1.0, 0.0, 1.0])).double(),
        "gaussian": lambda: f + 0.3 * torch.randn(size),
        "student_t": lambda: dist.StudentT(4.0, f, 0.3).sample(),
    }
    return x, observations[likelihood](), f


@pytest.mark.parametrize(
    "likelihood",
    [pytest.param(name, marks=[pytest.mark.slow] * (k % 2)) for k, name in enumerate(LIKELIHOODS)],
)
def test_each_likelihood_finds_the_signal(likelihood, tmp_path):
    x, y, f = simulate(likelihood, 140)
    fit = LatentGP(likelihood).fit(
        x[:70],
        y[:70],
        seed=0,
        num_chains=1,
        warmup_steps=60,
        num_samples=40,
        max_tree_depth=4,
        progress_bar=False,
    )
    fit.save(tmp_path / "fit.npz")
    prediction = pyrogp.load(tmp_path / "fit.npz").predict(x[70:], noise=True, num_draws=40)
    assert np.corrcoef(getattr(prediction, "latent", prediction).mean, f[70:])[0, 1] > 0.8
    assert prediction.score(y[70:]).coverage > 0.85 and math.isfinite(fit.dic())
    assert fit.plot().axes[0].get_xlabel() == "x0"
    if likelihood in ("bernoulli", "ordinal"):
        chosen = prediction.probabilities[torch.arange(70), y[70:].long()]
        torch.testing.assert_close(chosen.log(), prediction.log_prob(y[70:]), atol=1e-3, rtol=0)


CASES = [
    *(
        (LatentGP("ordinal"), lambda: simulate("ordinal", 25)[:2], k)
        for k in ("centered", "whitened", "asis", "surrogate", "khr")
    ),
    *(
        (TwoLevelGP(prior, grid_size=30), lambda: (test_two_level.X[:40], test_two_level.Y[:40]), k)
        for k in ("mwg", "whitened-slice", "marginal-slice")
        for prior in ("ar1", "se")
    ),
    (AdditiveGP([(0, 1)], grid_size=10, stationary=True), lambda: test_additive.table("gaps"), "block-slice"),
    (SpatialGP(vary=("range", "noise"), num_basis=3), lambda: test_spatial.simulate(40)[:2], "interweave"),
]


@pytest.mark.parametrize(("model", "data", "method"), CASES, ids=[case[2] for case in CASES])
def test_every_sampler_runs_and_predicts(model, data, method):
    x, y = data()
    fit = model.fit(x, y, method=method, **BRIEF)
    assert fit.method == method and fit.predict(x, noise=True).log_prob(y).isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "data", "method"),
    CASES[2:6] + CASES[7:12:2] + CASES[12:],
    ids=lambda v: v if isinstance(v, str) else "",
)
def test_the_samplers_agree_with_nuts(model, data, method):
    x, y = data()
    exact = model.fit(x, y, **QUICK).predict(x, num_draws=200)
    found = model.fit(x, y, method=method, **QUICK | {"warmup_steps": 400, "num_samples": 500}).predict(
        x, num_draws=200
    )
    assert ((found.mean - exact.mean) / exact.std).square().mean().sqrt() < 0.3
    assert 0.8 < (found.std / exact.std).mean() < 1.2


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda x, y: LatentGP("probit"), "'bernoulli'"),
        (lambda x, y: LatentGP().fit(x, 2 * y - 1), "labels 0 and 1"),
        (lambda x, y: LatentGP("ordinal").fit(x, y / 2), "class numbers"),
        (lambda x, y: LatentGP().fit(x, y, method="gibbs"), "'khr'"),
        (lambda x, y: LatentGP(priors={"df": 3.0}).fit(x, y), "unknown name 'df'"),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises(ValueError, match=message):
        act(*simulate("bernoulli")[:2])
