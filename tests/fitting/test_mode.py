"""Modes and guides of a user's own model escape the degenerate optima of Gaussian processes."""

import functools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import init_to_value

import pyrogp
from pyrogp._program.survey import survey_model
from pyrogp.distributions import DenseGP, OrnsteinUhlenbeck
from pyrogp.fitting import approximate, maximize
from pyrogp.fitting.mode import direct_mode
from pyrogp.kernels import RBF

STANDARD = torch.randn(300, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def noisy(signal, noise_scale):
    return signal + noise_scale * STANDARD[: len(signal)]


def cycle_model(count=120):
    """The prior's median length scale is twenty times the cycle's."""
    x = torch.arange(float(count))
    length_scale = pyro.sample("length_scale", dist.LogNormal(math.log(50.0), 1.5))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    noise_scale = pyro.sample("noise_scale", dist.LogNormal(-1.0, 1.0))
    y = noisy(torch.sin(2 * math.pi * x / 8), 0.1)
    pyro.sample("y", DenseGP(x, RBF(length_scale, scale)).marginal(noise_scale), obs=y)


@pytest.mark.parametrize("seed", range(3))
def test_several_starts_find_a_short_cycle(seed):
    assert maximize(cycle_model, seed=seed).samples["noise_scale"].item() == pytest.approx(0.1, rel=0.25)


def test_a_given_start_is_the_only_one():
    strategy = init_to_value(values={"length_scale": torch.tensor(50.0), "noise_scale": torch.tensor(0.7)})
    fit = maximize(cycle_model, seed=0, init_strategy=strategy, sites="noise_scale")
    assert list(fit.samples) == ["noise_scale"]
    assert fit.samples["noise_scale"].item() == pytest.approx(math.sqrt(0.5), rel=0.1)


@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
def test_a_guide_starts_in_the_best_basin():
    fit = approximate(cycle_model, seed=0, max_steps=50, num_samples=50, progress_bar=False)
    assert fit.samples["noise_scale"].median().item() == pytest.approx(0.1, rel=0.3)


def test_a_latent_field_gives_the_mode_of_the_model_that_integrates_it_out():
    grid = pyrogp.Grid(300)
    y = noisy(OrnsteinUhlenbeck(grid, 20.0).sample(), 0.5)

    def model(collapse):
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        noise_scale = pyro.sample("noise_scale", dist.LogNormal(-1.0, 1.0))
        field = OrnsteinUhlenbeck(grid, 20.0, scale)
        if collapse:
            pyro.sample("y", field.marginal(noise_scale), obs=y)
        else:
            pyro.sample("y", dist.Normal(pyro.sample("f", field), noise_scale).to_event(1), obs=y)

    exact = maximize(functools.partial(model, True), seed=0)
    latent = maximize(functools.partial(model, False), seed=0)
    for name in ("scale", "noise_scale"):
        assert latent.samples[name].item() == pytest.approx(exact.samples[name].item(), rel=0.1)


def test_a_mode_against_a_bound_says_so():
    def model(high):
        noise_scale = pyro.sample("noise_scale", dist.Uniform(0.0, high))
        pyro.sample(
            "y", dist.Normal(torch.zeros(200), noise_scale).to_event(1), obs=noisy(torch.zeros(200), 1)
        )

    with pytest.warns(pyrogp.ConvergenceWarning, match="'noise_scale'.*upper boundary"):
        maximize(functools.partial(model, 0.5), seed=0)
    assert not maximize(functools.partial(model, 500.0), seed=0).problems


def test_the_posterior_of_a_scale_is_exact_for_a_linear_model():
    design = torch.randn(30, 4)
    y = design @ torch.tensor([1.0, 0.3, -0.5, 0.2]) + STANDARD[:30]

    def model():
        level = pyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), ()))
        weights = pyro.sample("z", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
        slopes = pyro.sample("scale", dist.LogNormal(0.0, 1.0)) * weights
        pyro.sample("y", dist.Normal(level * design[:, 0] + design[:, 1:] @ slopes, 1.0).to_event(1), obs=y)

    values, probabilities = direct_mode(survey_model(model), 100).mode.scales["scale"]
    scales = torch.tensor(values)
    roots = design * torch.stack([torch.full_like(scales, 1e3), scales, scales, scales], 1)[:, None]
    evidence = dist.MultivariateNormal(torch.zeros(30), roots @ roots.mT + torch.eye(30)).log_prob(y)
    torch.testing.assert_close(torch.tensor(probabilities), (evidence - scales.log() ** 2 / 2).softmax(0))
