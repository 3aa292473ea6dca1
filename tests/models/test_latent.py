import math

import pyro.distributions as dist
import pytest
import torch

from pyrogp.models import LatentGP

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")

LIKELIHOODS = ("bernoulli", "poisson", "volatility", "ordinal", "gaussian", "student_t")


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


@pytest.mark.parametrize("likelihood", ["bernoulli", pytest.param("ordinal", marks=pytest.mark.slow)])
def test_classes_have_their_probabilities_and_the_idle_input_is_found(likelihood):
    x, y, f = simulate(likelihood, 300)
    fit = LatentGP(likelihood).fit(x[:200], y[:200], method="laplace", seed=0, progress_bar=False)
    prediction = fit.predict(x[200:], noise=True, num_draws=40)
    exact = f[200:].sigmoid() if likelihood == "bernoulli" else torch.special.ndtr(f[200:] - 1)
    assert (prediction.probabilities[:, -1] - exact).abs().mean() < 0.1
    chosen = prediction.probabilities[torch.arange(100), y[200:].long()]
    torch.testing.assert_close(chosen.log(), prediction.log_prob(y[200:]), atol=1e-3, rtol=0)
    assert math.isfinite(fit.dic())
    assert fit.plot().axes[0].get_xlabel() == "x0"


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
