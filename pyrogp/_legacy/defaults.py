"""The first release's defaults, which set no strays or plots aside. Its checkpoints need them."""

import dataclasses
from functools import cached_property
from typing import TypeVar

import numpy as np

from pyrogp._defaults.priors import Level, guess_targets
from pyrogp._defaults.scales import Sites, Spreads
from pyrogp._legacy.inducing import place_points, plain_spread
from pyrogp._util.priors import Prior
from pyrogp.geometry import Grid
from pyrogp.models import Program, SparseGP
from pyrogp.models.additive.program import AdditiveProgram
from pyrogp.models.base.ready_made import ReadyMade
from pyrogp.models.latent.program import LatentProgram
from pyrogp.models.sparse.program import SparseProgram
from pyrogp.models.spatial.program import SpatialProgram
from pyrogp.models.two_level.program import TwoLevelProgram

_Kind = TypeVar("_Kind", bound=Program)


class _Untrimmed(Program):
    @cached_property
    def _level(self) -> Level:
        targets = guess_targets(self.table, self.likelihood, self.given_priors)
        scale = targets.std().item() if self.likelihood.in_units_of_y else 1.0
        return Level(targets, targets.mean().item(), scale)

    @cached_property
    def _spreads(self) -> Spreads:
        spread = plain_spread(self.table.x)
        return Spreads(spread, spread)

    @cached_property
    def _widths(self) -> list[float]:
        return (self.table.x.amax(0) - self.table.x.amin(0)).tolist()

    def _line_priors(self, axis: int, grid: Grid, hyperprior: str | None) -> dict[str, Prior]:
        return super()._line_priors(axis, grid, hyperprior and "ar1")  # "se" had no priors of its own.


class _TwoLevel(_Untrimmed, TwoLevelProgram):
    pass


class _Additive(_Untrimmed, AdditiveProgram):
    pass


class _Latent(_Untrimmed, LatentProgram):
    pass


class _Sparse(_Untrimmed, SparseProgram):
    pass


class _Spatial(_Untrimmed, SpatialProgram):
    @cached_property
    def _sites(self) -> Sites:
        points = self.graph.structure.coordinates
        return Sites(points, np.zeros(len(points), dtype=np.int64))


def recast(program: Program, kind: type[_Kind], **changes: object) -> _Kind:
    """A program's fields, with some changes, under another class."""
    fields = {field.name: getattr(program, field.name) for field in dataclasses.fields(program)}
    fields.update(changes)
    return kind(**fields)


def untrimmed(model: ReadyMade, program: Program) -> Program:
    """The program that the first release made of the same settings and table."""
    if isinstance(model, SparseGP):
        return _with_points(model, recast(program, _Sparse, spread=plain_spread(program.table.x)))
    if isinstance(program, SpatialProgram):
        return recast(program, _Spatial, units=None, axis_scale=None)
    if isinstance(program, TwoLevelProgram):
        return recast(program, _TwoLevel)
    return recast(program, _Additive if isinstance(program, AdditiveProgram) else _Latent)


def _with_points(model: SparseGP, program: SparseProgram) -> SparseProgram:
    targets = program._level.targets
    if not isinstance(model._inducing, str) or not targets.std() > 0:
        return program
    found = place_points(program.table.x, targets, model._num_inducing, model._inducing, program.nu)
    start = model._first_values(found.points, found)
    return model._with_second_level(dataclasses.replace(program, points=found.points, start=start))
