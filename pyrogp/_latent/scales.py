"""The peak of a model in which a hyperparameter is the scale of a field that is itself a hyperparameter.

The joint mode of whitened weights and their scale is degenerate: the scale grows until the weights can follow
the noise at no cost. So the search alternates between climbing with each such scale held, and setting it to
its mode with the weights integrated out (``infer.shrinkage``).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp._latent.approximation import Approximator
from pyrogp._latent.runs import LatentSite
from pyrogp._latent.search import Peak, evaluate, find_peak, screened_start
from pyrogp._optimize.shrinkage import Shrinkage, shrink

_FEWEST_WEIGHTS = 4
_TRIAL_SIZE = 0.3  # Of the weights with which a scale is recognised.
_SAME_EVIDENCE = 0.02  # A change in the evidence is nothing if it is this share of a real one.
_FIRST_SCALE = (
    0.3  # Such fields are logarithms, and the weights' curvature is lost at a scale far below this.
)
_MOST_HYPERPARAMETERS = 150  # Each costs a gradient in each round. With more, the scales stay at their start.
_MOST_ROUNDS = 8
_STEPS_IN_A_ROUND = 30
_SETTLED = 1.33  # The rounds end once no scale changes by more than this factor.
_DIFFERENCE_STEP = 0.03  # In units of the prior's spread: long enough to average over rounding and probes.


class Mode(NamedTuple):
    """The ``peak``, and by its site's name the posterior of each scale that was set apart from it."""

    peak: Peak
    scales: dict[str, Shrinkage]


def _is_whitened(site: LatentSite) -> bool:
    is_standard = site.is_field or bool((site.spread == 1).all())
    return site.is_gaussian and is_standard and site.start.numel() >= _FEWEST_WEIGHTS


def _evidence(approximator: Approximator, position: Tensor) -> float:
    """The objective without the hyperparameters' prior."""
    found = approximator.at(position)
    return math.nan if found is None else found.log_density - float(found.run.log_prior.detach())


def _scaled_weights(approximator: Approximator) -> dict[str, slice]:
    """For each site that only multiplies a site of whitened weights, where those lie in a position."""
    model = approximator.model
    slices = model.hyperparameters.slices
    scalars = [name for name in slices if model.sites[name].start.numel() == 1]
    positive = [name for name in scalars if model.sites[name].value.equal(model.sites[name].start.exp())]
    found = {}
    for weights in (slices[name] for name in slices if _is_whitened(model.sites[name])):
        base = model.start
        base[weights] = _TRIAL_SIZE * torch.randn_like(base[weights])
        doubled = base.clone()
        doubled[weights] *= 2
        target = _evidence(approximator, doubled)
        change = abs(target - _evidence(approximator, base))
        for name in reversed(positive):  # A field's own scale is usually sampled just before it.
            trial = base.clone()
            trial[slices[name]] += math.log(2)
            if name not in found and abs(_evidence(approximator, trial) - target) < _SAME_EVIDENCE * change:
                found[name] = weights
                break
    return found


def _hessian(
    approximator: Approximator, peak: Peak, held: Sequence[int], after_step: Callable[[], object]
) -> np.ndarray:
    """Minus the objective's Hessian. The entries ``held`` are given a row and column of the identity."""
    center = peak.approximation
    steps = _DIFFERENCE_STEP * approximator.model.spread
    hessian = torch.eye(len(steps), dtype=torch.float64)
    free = [axis for axis in range(len(steps)) if axis not in held]
    for axis in free:
        position = center.position.detach().clone()
        position[axis] += steps[axis]
        there = evaluate(approximator, position, center.residuals)
        after_step()
        if there is not None:
            hessian[axis, free] = (peak.gradient - there.gradient)[free] / steps[axis]
    return ((hessian + hessian.T) / 2).numpy()


def find_mode(approximator: Approximator, max_steps: int, after_step: Callable[[], object]) -> Mode:
    """The peak of the Laplace objective, with any scale of whitened weights at its own posterior's mode."""
    model = approximator.model
    groups = _scaled_weights(approximator)
    if not groups:
        return Mode(find_peak(approximator, max_steps, after_step), {})
    entries = {name: model.hyperparameters.slices[name].start for name in groups}
    held = list(entries.values())
    position = screened_start(approximator)
    position[held] = model.start[held].clamp(min=math.log(_FIRST_SCALE))
    posteriors: dict[str, Shrinkage] = {}
    for _ in range(_MOST_ROUNDS if len(position) <= _MOST_HYPERPARAMETERS else 0):
        peak = find_peak(approximator, min(_STEPS_IN_A_ROUND, max_steps), after_step, position, held)
        position = peak.approximation.position.detach().clone()
        scales = {name: math.exp(position[entry]) for name, entry in entries.items()}
        priors = {name: peak.approximation.run.constrained[name]["fn"] for name in groups}
        hessian = _hessian(approximator, peak, held, after_step)
        with torch.no_grad():
            posteriors = shrink(position.numpy(), hessian, groups, scales, priors)
        ratios = {name: scales[name] / posterior.mode for name, posterior in posteriors.items()}
        for name, ratio in ratios.items():
            position[entries[name]] -= math.log(ratio)
            position[groups[name]] *= ratio
        if all(1 / _SETTLED < ratio < _SETTLED for ratio in ratios.values()):
            break
    return Mode(find_peak(approximator, max_steps, after_step, position, held), posteriors)
