"""The directions in which to jump from one basin of a posterior to another.

A process that is too smooth or too small passes its signal to the noise, and the gradient there says nothing
of it. The way out may be to lower a length, to raise its inverse or to move any transform of either, in a
distribution or inside a ``pyro.factor``. So every hyperparameter is tried to both sides, and the density
tells.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from pyrogp._optimize.objective import Objective, Point, State
from pyrogp._program.layout import Layout

_MOST_DIRECTIONS = 16  # Each costs an evaluation for every jump.


def jump_directions(layout: Layout, names: Sequence[str]) -> list[np.ndarray]:
    """The entries that jump together: each site, smallest first, and then each value of a site alone."""
    sites = sorted((layout.indices([name]) for name in names), key=len)
    alone = (entry for entries in sites if len(entries) > 1 for entry in entries[:, None])
    return list(itertools.islice(itertools.chain(sites, alone), _MOST_DIRECTIONS))


def best_jumps(
    objective: Objective[State], start: Point[State], layout: Layout, names: Sequence[str]
) -> list[tuple[float, np.ndarray]]:
    """The best jump to each side in each direction of some sites, with its energy. The best is first."""
    found = []
    for entries in jump_directions(layout, names):
        for side in (-1, 1):
            positions = np.tile(start.position, (len(objective.effort.jumps), 1))
            positions[:, entries] += side * np.array(objective.effort.jumps)[:, None]
            energies = [objective.energy(position, start) for position in positions]
            found.append((min(energies), positions[np.argmin(energies)]))
    return sorted(found, key=lambda jump: jump[0])
