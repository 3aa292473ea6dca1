"""The Gaussian core with some observations taken out again, at the same hyperparameters.

The predictors that those observations read get the pseudo-data of their other observations, if they have any,
expanded at the posterior mean m, with their share of any refinement.
 Every other pseudo-datum stays as it is. Let q be the pseudo-data's log
likelihood, set equal to the true one at m. Then the log evidence, with or without the observations, is

    max over x of [ q(J x) - ½ xᵀ P x ] - ½ log |H|,

and the difference between the two is the observations' log density given all the others.

Reference:
    Liu and Rue, "Leave-group-out cross-validation for latent Gaussian models".
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp._latent.approximation import Approximation, Gaussian
from pyrogp._latent.curvature import Curvature
from pyrogp._latent.newton import Conditional, PseudoData

_DRAWS = 256  # For a covariance that cannot be had exactly.


class Remainder(NamedTuple):
    """What is left of the plain likelihood, at the posterior mean.

    Attributes:
        touched: Which blocks of predictors lose an observation.
        loss: The log likelihood of those observations.
        slope: That of the others, in the predictors.
        blocks: Their curvature.
    """

    touched: Tensor
    loss: float
    slope: Tensor
    blocks: Tensor


class Cavity(Gaussian):
    """The latent Gaussians without some observations.

    Args:
        missing: For each marginal's site, which of its rows are taken out.

    Attributes:
        predictors: Their mean.
        log_density: That of the observations taken out, given the others.
        removed: The pseudo-data of the plain ones among them.
    """

    def __init__(self, whole: Approximation, remainder: Remainder, missing: Mapping[str, Tensor]) -> None:
        before = whole.conditional
        at = whole.mean_predictors[: before.num_plain]
        pseudo = _replaced(whole, remainder, at)
        self.conditional = before.under(before.linearization.without(missing))
        point, solver = self.conditional.mean_given(pseudo)
        super().__init__(whole.jacobian, solver)
        self.predictors = self.jacobian.times(point[:, None])[:, 0]
        blocks = whole.pseudo.curvature.blocks - pseudo.curvature.blocks
        self.removed = PseudoData(
            Curvature(blocks, pseudo.curvature.coupling), whole.mean_pseudo.shift - pseudo.shift
        )
        with_them = (
            _log_height(before, whole.mean_pseudo, whole.center + whole.shift, at) - whole.solver.log_det / 2
        )
        without = _log_height(self.conditional, pseudo, point, at) - solver.log_det / 2
        self.log_density = remainder.loss + with_them - without

    def plain_covariance(self) -> Tensor:
        """The blocks of the plain predictors' covariance. An iterative solver's few probes are too rough."""
        if self.solver.is_exact:
            return self.solver.predictor_covariance
        coupling = self.solver.curvature.plain.coupling
        root = coupling.gather(self.predictor_root()[: coupling.size])
        return root @ root.mT

    def predictor_root(self) -> Tensor:
        """Columns R such that R Rᵀ is the predictors' covariance: exactly, if there are few coordinates."""
        size = self.jacobian.size
        if size > _DRAWS:
            return self.jacobian.times(self.solver.draw(_DRAWS)) / _DRAWS**0.5
        values, vectors = torch.linalg.eigh(self.solver.solve(torch.eye(size, dtype=torch.float64)))
        return self.jacobian.times(vectors * values.clamp(min=0).sqrt())


def _replaced(whole: Approximation, remainder: Remainder, at: Tensor) -> PseudoData:
    pseudo = whole.mean_pseudo
    coupling = pseudo.curvature.coupling
    _, slope, curvature = whole.conditional.rows.expand(whole.position, at)
    others = Curvature(remainder.blocks, coupling).clipped().blocks
    of_all = curvature.clipped().blocks
    kept, total = (blocks.diagonal(0, 1, 2).sum(1)[:, None, None] for blocks in (others, of_all))
    share = (kept / total).nan_to_num().clamp(0, 1)
    refinement = coupling.gather(pseudo.slope_at(at[:, None]) - slope[:, None])
    slopes = coupling.gather(remainder.slope[:, None]) + share * refinement
    touched = remainder.touched[:, None, None]
    blocks = torch.where(
        touched, others + share * (pseudo.curvature.blocks - of_all), pseudo.curvature.blocks
    )
    slopes = torch.where(touched, slopes, coupling.gather(pseudo.slope_at(at[:, None])))
    return PseudoData.touching(at, coupling.scatter(slopes)[:, 0], Curvature(blocks, coupling))


def _log_height(conditional: Conditional, pseudo: PseudoData, point: Tensor, at: Tensor) -> float:
    """q(J x) - ½ xᵀ P x at a point, less the plain likelihood's value ``at`` the posterior mean."""
    jacobian = conditional.jacobian
    plain, others = jacobian.times(point[:, None]).tensor_split([len(at)])
    step = plain - at[:, None]
    rise = step.T @ (pseudo.slope_at(at[:, None]) - pseudo.curvature.times(step) / 2)
    of_marginals, _ = conditional.linearization.expand(others[:, 0])
    return float(rise + of_marginals - point @ jacobian.prior_times(point[:, None]) / 2)
