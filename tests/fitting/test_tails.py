"""A posterior with a wall on one side and a long tail on the other is flagged."""

import re

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
LIKELIHOODS = {
    "counts": lambda eta: dist.Poisson(eta.exp()),
    "labels": lambda eta: dist.Bernoulli(logits=eta),
}


def fit_with_an_empty_level(likelihood, prior_scale, rows):
    group = torch.arange(4).repeat_interleave(rows)
    y = (torch.arange(4 * rows) % 2 * (group > 0)).double()

    def model():
        other = pyro.sample("other", dist.Normal(0.0, 1.0))
        levels = pyro.sample("levels", dist.Normal(torch.zeros(4), prior_scale).to_event(1))
        pyro.sample("y", likelihood(levels[group] + other * (group == 1)).to_event(1), obs=y)

    return pyrogp.fit(model, method="laplace", num_samples=20_000, seed=0, progress_bar=False)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_warning_gives_the_shortfall_that_quadrature_finds(name):
    fit = fit_with_an_empty_level(LIKELIHOODS[name], 5.0, 20)
    grid = torch.linspace(-40, 10, 5001)
    density = (20 * LIKELIHOODS[name](grid).log_prob(torch.zeros(())) - 0.5 * (grid / 5).square()).softmax(0)
    exact = (density @ (grid - density @ grid).square()).sqrt()
    (problem,) = fit.problems
    said = re.search(r"'levels'.* about (\d+)% too small.*method='nuts'", problem)
    assert int(said[1]) / 100 == pytest.approx(
        float(1 - fit.samples["levels"][..., 0].std() / exact), abs=0.04
    )


@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.parametrize(("prior_scale", "is_flagged"), [(1.0, False), (32.0, True)])
def test_an_empty_level_of_many_rows_is_flagged_under_a_vague_prior_only(name, prior_scale, is_flagged):
    fit = fit_with_an_empty_level(LIKELIHOODS[name], prior_scale, 300)
    assert bool(fit.problems) == is_flagged


@pytest.mark.parametrize("num_seen", [2, 3])
def test_a_class_that_is_never_seen_is_flagged(num_seen):
    def model(y):
        logits = pyro.sample("logits", dist.Normal(torch.zeros(2), 6.0).to_event(1))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Categorical(logits=torch.cat([torch.zeros(1), logits])), obs=y)

    fit = pyrogp.fit(model, torch.arange(60) % num_seen, method="laplace", seed=0, progress_bar=False)
    assert any("'logits' is far from normal" in problem for problem in fit.problems) == (num_seen == 2)
