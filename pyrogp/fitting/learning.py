"""Learning a model's parameters for "map" and "laplace", which then hold them and go on as for any model.

The parameters and the hyperparameters climb together, on the method's own objective. The model runs eagerly,
since a trace would take a module's weights for constants.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pyro
import torch

from pyrogp._latent import Approximator, SplitModel
from pyrogp._latent.objective import LaplaceObjective
from pyrogp._latent.taps import flat_gradient
from pyrogp._optimize.climb import Peak, climb
from pyrogp._optimize.objective import OUT_OF_RANGE, Effort, Objective, Point, State
from pyrogp._optimize.search import find_joint_mode
from pyrogp._program.coordinates import Coordinates
from pyrogp._program.density import PotentialEnergy, is_rejection
from pyrogp._program.parameters import Parameters
from pyrogp._program.sites import Params, plate_nesting
from pyrogp._program.start import NoStartError
from pyrogp._program.survey import Survey
from pyrogp.fitting.reporting import Stages, overfitting_notes

_Coordinates = TypeVar("_Coordinates", bound=Coordinates)
_EAGER = Effort(tolerance=1e-6, slack=1e-3, jumps=(2.0, 4.0), is_cheap=False, largest_hessian=0)
# A network has no one mode. It has settled once so many steps have gained less than this, in nats.
_SETTLING_STEPS = 25
_SETTLED_GAIN = 0.5
_LARGEST_JITTER = 1e-4  # A relative difference between two runs at one point that is put down to rounding.


def potential_energy(survey: Survey, coordinates: Coordinates) -> PotentialEnergy:
    """A model's energy with nothing integrated out but its discrete sites."""
    nesting = plate_nesting(survey.sites.values()) if survey.discrete else None
    return PotentialEnergy(survey.model, coordinates.substitution, nesting)


class _EagerObjective:
    """A model's potential energy, whose gradient in the position goes on with that in the parameters."""

    effort = _EAGER

    def __init__(
        self, survey: Survey, coordinates: Coordinates, parameters: Parameters, advance: Callable[[], object]
    ) -> None:
        self._energy = potential_energy(survey, coordinates)
        self._layout = coordinates.hyperparameters
        self._leaves = list(parameters.leaves.values())
        self._advance = advance

    def at(self, position: np.ndarray, near: Point[None] | None = None) -> Point[None] | None:
        self._advance()
        leaf = torch.tensor(position, requires_grad=True)
        try:
            with pyro.validation_enabled(False):
                energy = self._energy(self._layout.unflatten(leaf))
                gradient = flat_gradient(energy, [leaf, *self._leaves])
        except (*OUT_OF_RANGE, ValueError, torch.linalg.LinAlgError) as error:
            if isinstance(error, OUT_OF_RANGE) or is_rejection(error):
                return None
            raise
        is_finite = energy.isfinite() and gradient.isfinite().all()
        return Point(position, energy.item(), gradient.numpy(), None) if is_finite else None

    def energy(self, position: np.ndarray, near: Point[None] | None = None) -> float:
        point = self.at(position)
        return np.inf if point is None else point.energy


class _Over(Generic[State]):
    """An objective over the hyperparameters and, unless they are ``held``, the ``parameters`` after them."""

    def __init__(self, inner: Objective[State], parameters: Parameters, size: int, held: bool) -> None:
        self._inner = inner
        self._parameters = parameters
        self._size = size
        self._held = held

    @property
    def effort(self) -> Effort:
        return self._inner.effort

    def at(self, position: np.ndarray, near: Point[State] | None = None) -> Point[State] | None:
        if not self._held:
            self._parameters.move_to(torch.from_numpy(position[self._size :]))
        point = self._inner.at(position[: self._size], near)
        return point and Point(position, point.energy, point.gradient[: len(position)], point.state)

    def energy(self, position: np.ndarray, near: Point[State] | None = None) -> float:
        point = self.at(position, near)
        return np.inf if point is None else point.energy


class _Climber(Generic[State]):
    """Climbs from the parameters' present values, and leaves them where it ends."""

    def __init__(self, coordinates: Coordinates, parameters: Parameters, max_steps: int) -> None:
        self._coordinates = coordinates
        self._parameters = parameters
        self._max_steps = max_steps
        self._size = coordinates.hyperparameters.size

    def _axes(self) -> np.ndarray:
        """A parameter's unit is its own size or 1. A module's weights share that, as they act together."""
        leaves = self._parameters.leaves
        lengths = {name: leaf.detach().abs().clamp(min=1) for name, leaf in leaves.items()}
        for name in self._parameters.weights:
            lengths[name] = lengths[name] / leaves[name].numel() ** 0.5
        return np.append(self._coordinates.spread, self._parameters.layout.flatten(lengths))

    def climb(self, inner: Objective[State], start: np.ndarray) -> Peak[State]:
        objective = _Over(inner, self._parameters, self._size, held=False)
        position = np.append(start[: self._size], self._parameters.layout.flatten(self._parameters.leaves))
        first = objective.at(position)
        if first is None:
            raise NoStartError
        if abs(objective.energy(position, first) - first.energy) > _LARGEST_JITTER * (1 + abs(first.energy)):
            raise ValueError(
                "The model's density changes from run to run, as under dropout, so it has no mode. Call the "
                "module's eval(), or use method='svi'."
            )
        energies = []

        def has_settled(point: Point[State]) -> bool:
            energies.append(point.energy)
            return (
                len(energies) > _SETTLING_STEPS and energies[-_SETTLING_STEPS] - point.energy < _SETTLED_GAIN
            )

        is_network = self._parameters.layout.size > _SETTLING_STEPS
        peak = climb(
            objective, first, self._axes(), self._max_steps, has_settled if is_network else lambda _: False
        )
        self._parameters.move_to(torch.from_numpy(peak.point.position[self._size :]))
        return dataclasses.replace(peak, converged=peak.converged or (is_network and has_settled(peak.point)))

    def search(self, inner: Objective[State]) -> Peak[State]:
        """Climb, and climb again if a search of the hyperparameters then finds a better valley."""
        peak = self.climb(inner, self._coordinates.start.numpy())
        if self._size == 0 or self._coordinates.has_given_start:
            return peak
        held = _Over(inner, self._parameters, self._size, held=True)
        rival = find_joint_mode(held, self._coordinates, self._max_steps).point
        return self.climb(inner, rival.position) if rival.energy < peak.point.energy - _SETTLED_GAIN else peak


def _learn(
    survey: Survey,
    coordinates: Coordinates,
    parameters: Parameters,
    max_steps: int,
    refine: bool,
    advance: Callable[[], object],
) -> Peak:
    climber: _Climber = _Climber(coordinates, parameters, max_steps)
    if not isinstance(coordinates, SplitModel):
        return climber.search(_EagerObjective(survey, coordinates, parameters, advance))
    approximator = Approximator(dataclasses.replace(coordinates, learned=list(parameters.leaves.values())))
    peak = climber.search(LaplaceObjective(approximator, advance))
    if refine and approximator.why_unrefined is None and peak.point.state.solver.is_exact:
        with contextlib.suppress(NoStartError):
            return climber.climb(LaplaceObjective(approximator, advance, refine=True), peak.point.position)
    return peak


class Learned(NamedTuple):
    """The ``params`` that were learned, the hyperparameters' ``position`` with them, and what to report."""

    params: Params
    position: np.ndarray | None
    notes: list[str]
    route: dict[str, str]

    def starting(self, coordinates: _Coordinates) -> _Coordinates:
        """Some coordinates, whose search begins where the learning ended."""
        if self.position is None:
            return coordinates
        starts = coordinates.hyperparameters.unflatten(torch.from_numpy(self.position))
        moved = {name: coordinates.sites[name]._replace(start=start) for name, start in starts.items()}
        return dataclasses.replace(coordinates, sites={**coordinates.sites, **moved}, has_given_start=True)


@contextlib.contextmanager
def learning(
    survey: Survey, coordinates: Coordinates, max_steps: int, refine: bool, progress: Stages
) -> Iterator[Learned]:
    """Within it, a model's parameters are at their mode."""
    if not survey.parameters:
        yield Learned({}, None, [], {})
        return
    start = coordinates.hyperparameters.unflatten(coordinates.start)
    parameters = Parameters(lambda: coordinates.substitution(start).run(survey.model))
    with parameters.borrowed():
        peak = _learn(survey, coordinates, parameters, max_steps, refine, progress.stage(0.4))
        unsettled = "The parameters were still moving when the optimiser stopped. Raise max_steps."
        route = {
            "parameters": f"{parameters.layout.size:,} values at their mode, with no uncertainty of their "
            "own",
            "start": "where the hyperparameters ended as the parameters were learned",
        }
        position = peak.point.position[: coordinates.hyperparameters.size]
        notes = overfitting_notes(survey, parameters) + ([] if peak.converged else [unsettled])
        yield Learned(parameters.values(), position, notes, route)
