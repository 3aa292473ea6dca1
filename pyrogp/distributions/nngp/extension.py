"""An NNGP on the graph that a model built at new inputs, given what is known on the fitted one."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.transforms import to_numpy
from pyrogp.distributions.gaussian import Gaussian, Placed, Shifted
from pyrogp.distributions.nngp.evidence import Evidence
from pyrogp.distributions.nngp.kriging import Kriging
from pyrogp.distributions.nngp.weights import Targets
from pyrogp.geometry.graph import detached
from pyrogp.geometry.labels import find_rows
from pyrogp.geometry.space import carries_gradient
from pyrogp.kernels import covariance


class _Overlap(NamedTuple):
    """How new sites split into those that coincide with fitted ones and the fresh rest.

    Attributes:
        fitted: For each new site, the fitted one at its place, or -1.
        fresh: The new sites that have none.
        among_fresh: For each new site, its position in ``fresh``, or -1.
    """

    fitted: Tensor
    fresh: Tensor
    among_fresh: Tensor

    @classmethod
    def of(cls, fitted_sites: np.ndarray, new_sites: np.ndarray) -> "_Overlap":
        if np.array_equal(fitted_sites, new_sites):  # The nodes of a network may share a place.
            fitted = np.arange(len(new_sites))
        else:
            fitted = find_rows(fitted_sites, new_sites)
        is_fresh = fitted < 0
        among_fresh = np.where(is_fresh, is_fresh.cumsum() - 1, -1)
        return cls(*map(torch.from_numpy, (fitted, np.flatnonzero(is_fresh), among_fresh)))


def _slope_term(evidence: Evidence, targets: Targets) -> Tensor:
    """Exact zeros, whose gradient in the coordinates is the kriged mean's, and in all else is zero."""
    pinned = targets.coordinates.detach().requires_grad_()  # So that both means take the same path.
    moving = Kriging(evidence, targets)
    still = Kriging(evidence._replace(graph=detached(evidence.graph)), targets._replace(coordinates=pinned))
    return moving.site_mean - still.site_mean


def extend_values(evidence: Evidence, targets: Targets) -> Gaussian | Tensor:
    """The residual at ``targets`` given exact values. A target that is a known site repeats its residual."""
    structure = evidence.graph.structure
    new_sites = to_numpy(targets.coordinates)
    overlap = structure.memo.recall(
        ["overlap", new_sites], lambda: _Overlap.of(structure.coordinates, new_sites)
    )
    if len(overlap.fresh) == len(new_sites):
        return Kriging(evidence, targets)

    fitted = overlap.fitted.to(evidence.residual.device)
    repeated = evidence.residual.index_select(-1, fitted.clamp(min=0))
    if carries_gradient(targets.coordinates) or carries_gradient(structure.source):
        repeated = repeated + _slope_term(evidence, targets)
    if len(overlap.fresh) == 0:
        return repeated

    fresh_kernel = covariance.at_sites(targets.kernel, overlap.fresh)
    fresh = Kriging(evidence, Targets(targets.coordinates[overlap.fresh], targets.loc, fresh_kernel))
    return Shifted(Placed(fresh, overlap.among_fresh), torch.where(fitted < 0, 0.0, repeated))
