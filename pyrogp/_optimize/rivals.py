"""Telling of a second mode that holds a fair share of the posterior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit

from pyrogp._optimize.climb import Peak
from pyrogp._optimize.hessian import hessian_at
from pyrogp._optimize.leads import COMPARABLE
from pyrogp._optimize.objective import Objective, State
from pyrogp._program.coordinates import Coordinates

_DIFFERENCE_STEP = 0.1  # In posterior standard deviations.
_DISTINCT = 2.0  # An even mixture of two normals has two modes if they are more sds apart than this.
_MOST_NAMED = 3


class _Basin(NamedTuple):
    """The normal approximation at a mode: a root of its covariance, and the log of its mass."""

    position: np.ndarray
    root: np.ndarray
    log_mass: float

    def distance_to(self, other: "_Basin") -> float:
        return float(np.linalg.norm(np.linalg.solve(self.root, other.position - self.position)))


def _basin(objective: Objective[State], peak: Peak[State]) -> _Basin | None:
    """None if the climb ended on a saddle or a shoulder."""
    axes = peak.root()
    values, vectors = np.linalg.eigh(hessian_at(objective, peak.point, axes, _DIFFERENCE_STEP))
    if values.min() <= 0:
        return None
    root = axes @ vectors / np.sqrt(values)
    return _Basin(peak.point.position, root, np.linalg.slogdet(root)[1] - peak.point.energy)


def _differences(coordinates: Coordinates, main: _Basin, rival: _Basin) -> str:
    """The sites that differ most between two modes, with their values at each."""
    layout = coordinates.hyperparameters
    apart = np.abs(rival.position - main.position) / np.linalg.norm(main.root, axis=1)
    by_site = {name: apart[part].max(initial=0) for name, part in layout.slices.items()}
    ranked = sorted(by_site, key=lambda name: -by_site[name])[:_MOST_NAMED]
    names = [name for name in ranked if by_site[name] > 1] or ranked[:1]
    here = coordinates.priors_at(torch.from_numpy(main.position)).values(names)
    there = coordinates.priors_at(torch.from_numpy(rival.position)).values(names)
    phrases = []
    for name in names:
        entry = int((there[name] - here[name]).abs().argmax())
        label = repr(name) if here[name].numel() == 1 else f"entry {entry} of {name!r}"
        values = [float(each[name].flatten()[entry]) for each in (there, here)]
        phrases.append(f"{label} is {values[0]:.3g} rather than {values[1]:.3g}")
    return ", and ".join(phrases)


def rival_notes(
    objective: Objective[State], coordinates: Coordinates, peaks: Sequence[Peak[State]]
) -> list[str]:
    """A sentence on the best of the later peaks that is a distinct mode, of a mass comparable to the first's.

    No entry of the peaks may be held. Hessians are taken only if a peak is high enough for its width to make
    up the difference.
    """
    best, *others = peaks
    others = [
        peak for peak in others if peak.converged and peak.point.energy < best.point.energy + 2 * COMPARABLE
    ]
    if not others or len(best.point.position) > objective.effort.largest_hessian:
        return []
    main = _basin(objective, best)
    if main is None:
        return []
    for peak in others:
        rival = _basin(objective, peak)
        if rival is None or rival.log_mass < main.log_mass - COMPARABLE:
            continue
        if min(main.distance_to(rival), rival.distance_to(main)) > _DISTINCT:
            return [
                f"The posterior has a second mode, with about {expit(rival.log_mass - main.log_mass):.0%} of "
                f"the mass, where {_differences(coordinates, main, rival)}. This fit describes only the "
                "first. Use method='nuts' with several chains, or a prior that rules one of them out."
            ]
    return []
