"""Varying parameters that are sums of local functions at several resolutions."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import pyro
import torch
from torch import Tensor

from pyrogp.distributions import LocalBasis
from pyrogp.models.base.variation import Variation


class Level(NamedTuple):
    """A ``basis`` at a parameter's places, its ``means`` over the fitted sites, and its ``scale``."""

    basis: LocalBasis
    means: Tensor
    scale: float


def function_means(basis: LocalBasis) -> Tensor:
    """Each function's mean over the basis's places."""
    sums = basis.values.new_zeros(basis.rank).index_add(0, basis.index.flatten(), basis.values.flatten())
    return sums.detach() / len(basis.index)


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelVariation(Variation):
    """Each parameter's spread is shared among its levels in fixed proportions.

    Attributes:
        levels: For each parameter, from coarse to fine.
        held: If the weights are not to be sampled, each parameter's, in standard units.
    """

    levels: Mapping[str, list[Level]]
    held: Mapping[str, Tensor] = field(default_factory=dict)

    def take(self, sites: Tensor | slice, rows: Tensor | slice) -> Self:
        levels = {
            name: [level._replace(basis=level.basis[rows if name == "noise" else sites]) for level in each]
            for name, each in self.levels.items()
        }
        return dataclasses.replace(self, levels=levels)

    def _rank(self, name: str) -> int:
        return sum(level.basis.rank for level in self.levels[name])

    def _sample_weights(self, spreads: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        return (dict(self.held), {}) if self.held else super()._sample_weights(spreads)

    def _smooth_parts(self, spreads: Mapping[str, Tensor], noises: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {
            name: _sum(
                self.levels[name], pyro.deterministic(f"{name}_weights", self._times(name, spreads, z))
            )
            for name, z in noises.items()
        }


def _sum(levels: list[Level], weights: Tensor) -> Tensor:
    """The levels' fields, each less its mean, so that an overall parameter is the fitted sites' average."""
    total_scale = math.hypot(*(level.scale for level in levels))
    parts = weights.split([level.basis.rank for level in levels], -1)
    fields = [
        level.scale / total_scale * (level.basis.combine(part) - (part @ level.means)[..., None])
        for level, part in zip(levels, parts, strict=True)
    ]
    return torch.stack(fields).sum(0)
