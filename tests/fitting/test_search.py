"""The search finds the main mode wherever the priors lie, as dense algebra does, and tells of a second."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize

from pyrogp._latent import Approximator, split_model
from pyrogp._latent.objective import LaplaceObjective
from pyrogp._optimize.search import find_mode
from pyrogp._program.survey import survey_model
from pyrogp.distributions import DenseGP
from pyrogp.fitting.mode import direct_mode
from pyrogp.kernels import Matern

SIZE = 60
X = np.linspace(0, 1, SIZE)
GROUP = np.arange(SIZE) // 4
TIME = np.arange(SIZE) % 4.0
NOISES = np.random.default_rng(0).standard_normal((3, SIZE))
MAX_STEPS = 1000
JITTER = 1e-6


@dataclasses.dataclass
class Problem:
    """Gaussian data with three log-normal hyperparameters, "a", "b" and "c", of which the last is the noise.

    ``covariance`` and ``signal`` are the same signal, in NumPy and as Pyro sites, given the first two.
    """

    y: np.ndarray
    medians: list[float]
    spread: float
    covariance: Callable[[float, float], np.ndarray]
    signal: Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
    collapsed: Callable[[torch.Tensor, torch.Tensor, torch.Tensor], dist.Distribution]
    plausible: list[float]

    def loss(self, logs):
        a, b, noise = np.exp(logs)
        covariance = self.covariance(a, b) + noise**2 * np.eye(len(self.y))
        values, vectors = np.linalg.eigh(covariance)
        if values.min() <= 1e-13 * values.max():
            return np.inf
        prior = np.square((logs - np.log(self.medians)) / self.spread).sum()
        return (np.log(values).sum() + (np.square(self.y @ vectors) / values).sum() + prior) / 2

    def least_loss(self):
        """From every corner between the priors' medians and the data's own scales."""
        corners = itertools.product(*zip(self.medians[:2], self.plausible, strict=False), self.plausible[2:])
        options = {"xatol": 1e-2, "fatol": 1e-2}
        return min(
            optimize.minimize(self.loss, np.log(corner), method="Nelder-Mead", options=options).fun
            for corner in corners
        )

    def hyperparameters(self):
        return [
            pyro.sample(name, dist.LogNormal(np.log(median), self.spread))
            for name, median in zip("abc", self.medians, strict=True)
        ]

    def by_laplace(self, advance=lambda: None):
        def model():
            a, b, noise = self.hyperparameters()
            pyro.sample("y", dist.Normal(self.signal(a, b), noise).to_event(1), obs=torch.tensor(self.y))

        split = split_model(survey_model(model)).whitened()
        return find_mode(LaplaceObjective(Approximator(split), advance), split, MAX_STEPS)

    def directly(self):
        def model():
            pyro.sample("y", self.collapsed(*self.hyperparameters()), obs=torch.tensor(self.y))

        return direct_mode(survey_model(model), MAX_STEPS).mode


def curve(y, length_scale, spread, unit=1.0):
    def covariance(length_scale, scale):
        distance = 3**0.5 * np.abs(X[:, None] - X) / length_scale
        return scale**2 * ((1 + distance) * np.exp(-distance) + JITTER * np.eye(SIZE))

    def field(length_scale, scale):
        return DenseGP(torch.tensor(X), Matern(1.5, length_scale, scale), jitter=JITTER)

    return Problem(
        unit * y,
        [length_scale, 1.0, 0.3],
        spread,
        covariance,
        lambda a, b: pyro.sample("f", field(a, b)),
        lambda a, b, noise: field(a, b).marginal(noise),
        [0.1, unit, 0.2 * unit],
    )


def wave(unit=1.0, length_scale=0.1, spread=2.0):
    return curve(np.sin(25 * X) + 0.2 * NOISES[0], length_scale, spread, unit)


def slopes(unit=1.0, spread=2.0):
    same = GROUP[:, None] == GROUP

    def signal(a, b):
        intercepts = pyro.sample("u", dist.Normal(0.0, a).expand([SIZE // 4]).to_event(1))
        gradients = pyro.sample("v", dist.Normal(0.0, b).expand([SIZE // 4]).to_event(1))
        return intercepts[GROUP] + gradients[GROUP] * torch.tensor(TIME)

    def collapsed(a, b, noise):
        covariance = torch.tensor(same) * (a**2 + b**2 * torch.tensor(np.outer(TIME, TIME)))
        return dist.MultivariateNormal(torch.zeros(SIZE), covariance + noise**2 * torch.eye(SIZE))

    return Problem(
        unit * (3.5 * NOISES[0, GROUP] + 1.5 * NOISES[1, GROUP] * TIME + NOISES[2]),
        [1.0, 1.0, 1.0],
        spread,
        lambda a, b: same * (a**2 + b**2 * np.outer(TIME, TIME)),
        signal,
        collapsed,
        [3.5 * unit, 1.5 * unit, unit],
    )


def assert_main_mode(problem, search):
    peak = getattr(problem, search)().peak
    assert peak.converged
    assert problem.loss(peak.point.position) < problem.least_loss() + 0.05


@pytest.mark.parametrize(
    ("problem", "search"),
    [
        (slopes(100.0), "by_laplace"),
        (wave(length_scale=1e-4), "by_laplace"),
        (wave(1e4, length_scale=10.0), "directly"),
        (wave(1e-4), "directly"),
    ],
)
def test_the_main_mode_is_found_far_from_the_priors(problem, search):
    assert_main_mode(problem, search)


@pytest.mark.slow
@pytest.mark.parametrize("search", ["by_laplace", "directly"])
@pytest.mark.parametrize("spread", [1.5, 3.0])
@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_in_any_units_and_from_any_length_scale(unit, spread, search):
    assert_main_mode(slopes(unit, spread), search)
    for length_scale in (1e-4, 0.1, 10.0):
        assert_main_mode(wave(unit, length_scale, spread), search)


@pytest.mark.parametrize("problem", [slopes(), wave()])
def test_an_ordinary_model_takes_few_evaluations_and_gets_no_note(problem):
    counter = itertools.count()
    mode = problem.by_laplace(counter.__next__)
    assert next(counter) <= 25
    assert not mode.notes


def two_waves(amplitude):
    return curve(np.sin(5 * X) + amplitude * np.sin(70 * X) + 0.1 * NOISES[0], 0.15, 1.5)


@pytest.mark.parametrize("search", ["by_laplace", "directly"])
def test_a_second_mode_is_told_of(search):
    """The fast wave is about as probably noise as signal."""
    problem = two_waves(0.18)
    smooth, rough = (optimize.minimize(problem.loss, np.log(x)) for x in ([0.5, 1, 0.2], [0.1, 1, 0.05]))
    assert abs(smooth.fun - rough.fun) < 1.5
    assert smooth.x[0] - rough.x[0] > 1
    (note,) = getattr(problem, search)().notes
    assert "second mode" in note
    assert "'c' is" in note
    assert "method='nuts'" in note
