"""How far Laplace's method leaves the hyperparameters off, from the next term of its expansion.

Let ρ be the log likelihood less the pseudo-data. The method leaves out log E exp(ρ), which to the next order
is

    E ρ + ½ ḡᵀ H⁻¹ ḡ + ⅙ E (g - ḡ)ᵀ H⁻¹ (g - ḡ),

where g is the even part of ρ's gradient, and its mean ḡ gives the shift from the mode to the mean. Opposite
draws estimate the rest. Only the change with the hyperparameters matters: a slope of b along one standard
deviation moves their posterior by b of them.
"""

import math
from collections.abc import Callable
from typing import cast

import numpy as np
import torch

from pyrogp._latent.approximation import Approximation, AtMode
from pyrogp._optimize.climb import Peak

_MOST_PAIRS = 16
_FEWEST_PAIRS = 4
_DRAWN_VALUES = 40_000  # A large problem's noise is no greater, but its draws cost more.
_SOLVE_TOLERANCE = 1e-4
_MOST_TRIED = 6  # Of the hyperparameters, those that the data determine best.


def _next_term(approximation: AtMode) -> float:
    """Its draws are of the same noise at every position, so that differences are precise."""
    conditional = approximation.conditional
    jacobian = approximation.jacobian
    pairs = min(max(_DRAWN_VALUES // jacobian.size, _FEWEST_PAIRS), _MOST_PAIRS)
    with torch.random.fork_rng([]):
        offsets = jacobian.times(approximation.solver.draw(pairs))[: conditional.num_plain]
    center = jacobian.times(approximation.center[:, None])[: conditional.num_plain]
    points = torch.cat([center, center + offsets, center - offsets], 1)
    expansions = [conditional.rows.expand(conditional.position, column) for column in points.T]
    values = torch.stack([value for value, _, _ in expansions])
    of_pseudo = -0.5 * (offsets * approximation.pseudo.curvature.times(offsets)).sum() / pairs
    mean_excess = values[1:].mean() - values[0] - of_pseudo

    slopes = torch.stack([slope for _, slope, _ in expansions[1:]], 1)
    even = torch.zeros(jacobian.loadings.matrix.shape[0], pairs, dtype=torch.float64)
    even[: conditional.num_plain] = (slopes[:, :pairs] + slopes[:, pairs:]) / 2
    pulls = jacobian.transposed_times(even - even.mean(1, keepdim=True))
    if not pulls.isfinite().all():
        return math.nan
    spread = (pulls * approximation.solver.solve(pulls, _SOLVE_TOLERANCE)).sum() / (pairs - 1)
    return float(mean_excess + approximation.squared_shift / 2 + spread / 6)


def likely_bias(
    peak: Peak[Approximation], approximate: Callable[[np.ndarray], Approximation | None]
) -> float:
    """The largest bias of a hyperparameter, in its standard deviations, at a peak of Laplace's objective."""
    here = cast(AtMode, peak.point.state)
    if here.conditional.num_plain == 0 or here.position.numel() == 0:
        return 0.0
    root = peak.root()
    spreads = np.linalg.norm(root, axis=1)
    free = np.flatnonzero(spreads)
    at_peak = _next_term(here)
    changes = [0.0]
    for entry in free[spreads[free].argsort()][:_MOST_TRIED]:
        there = approximate(peak.point.position + root @ root[entry] / spreads[entry])
        if isinstance(there, AtMode):
            step = math.sqrt(max(2 * (here.log_density - there.log_density), 1.0))  # The root is rough.
            changes.append(abs(_next_term(there) - at_peak) / step)
    return float(np.nan_to_num(changes, nan=math.inf).max())
