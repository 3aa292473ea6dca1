"""Choosing among a posterior's modes.

A process that is too smooth or too small passes its signal to the noise, and the gradient there says nothing
of it. The way out may be to lower a length, to raise its inverse or to move any transform of either, in a
distribution or inside a ``pyro.factor``. So every hyperparameter is tried to both sides, and the density
tells.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pyrogp._optimize.climb import climb
from pyrogp._optimize.objective import Objective, Point, State
from pyrogp._program.layout import Layout

_MOST_DIRECTIONS = 16  # Each costs an evaluation for every jump.
_TRIALS = 6
_TRIAL_STEPS = 8


def _directions(layout: Layout, names: Sequence[str]) -> Iterator[np.ndarray]:
    """The entries that jump together: each site, smallest first, and then each value of a site alone."""
    sites = sorted((layout.indices([name]) for name in names), key=len)
    yield from sites
    for entries in sites:
        if len(entries) > 1:
            yield from entries[:, None]


def best_jumps(
    objective: Objective[State], start: Point[State], layout: Layout, names: Sequence[str]
) -> list[tuple[float, np.ndarray]]:
    """The best jump to each side in each direction of some sites, with its energy. The best is first."""
    found = []
    for _, entries in zip(range(_MOST_DIRECTIONS), _directions(layout, names), strict=False):
        for side in (-1, 1):
            positions = np.tile(start.position, (len(objective.effort.jumps), 1))
            positions[:, entries] += side * np.array(objective.effort.jumps)[:, None]
            energies = [objective.energy(position, start) for position in positions]
            found.append((min(energies), positions[np.argmin(energies)]))
    return sorted(found, key=lambda jump: jump[0])


def best_start(
    objective: Objective[State], start: Point[State], layout: Layout, names: Sequence[str], axes: np.ndarray
) -> Point[State]:
    """The best of a start and its jumps. If the objective is cheap, each first climbs a little."""
    jumps = best_jumps(objective, start, layout, names)
    if objective.effort.is_cheap:
        tried = [position for _, position in jumps[:_TRIALS]]
    else:
        tried = [position for energy, position in jumps[:1] if energy < start.energy]
    points = [start, *filter(None, (objective.at(position, start) for position in tried))]
    if objective.effort.is_cheap:
        points = [climb(objective, point, axes, _TRIAL_STEPS).point for point in points]
    return min(points, key=lambda point: point.energy)
