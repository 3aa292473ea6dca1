"""What the Gaussian approximation at one value of the hyperparameters says of the coefficients and blocks."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from pyrogp._latent import Approximation, SplitModel
from pyrogp._latent.solvers.preconditioner import site_precision
from pyrogp.distributions import GaussianField
from pyrogp.distributions.internal import mode_variances, tune_surrogate
from pyrogp.distributions.roots import root_of
from pyrogp.distributions.transport import Surrogate
from pyrogp.infer.nuts.joint.local import LocalFilter, choose_filter
from pyrogp.infer.nuts.joint.maps import Overlap
from pyrogp.infer.nuts.joint.model import priors_at_zero
from pyrogp.ops.dense import TINY

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_COVARIANCE_TOLERANCE = 1e-10  # A squared relative error. The coefficients' covariance is then inverted.
_MOST_ABSORBED = 1 - 1e-12


class SiteApproximation:
    """One approximation, site by site. Its tensors are in float64 on the CPU, but for those of the priors.

    Args:
        coefficients: The names of the small latent Gaussians.
        blocks: Those of the others, in the order in which they are placed.

    Attributes:
        priors: The latent Gaussians', as the maps will see them.
        residuals: Each one's, at the mode.
        slopes: The log likelihood's gradient in each there, which is K⁻¹ times the residual.
    """

    def __init__(
        self,
        model: SplitModel,
        approximation: Approximation,
        coefficients: Sequence[str],
        blocks: Sequence[str],
    ) -> None:
        self._model = model
        self._approximation = approximation
        self._coefficients = coefficients
        self._blocks = blocks
        self._loadings = approximation.jacobian.loadings.parts
        self._weights = approximation.solver.curvature.diagonal.detach().numpy()
        free = model.hyperparameters.unflatten(approximation.position.detach())
        like = {name: value.to(model.sites[name].start.dtype) for name, value in free.items()}
        self.priors = priors_at_zero(model, like)
        self.residuals = self._by_site(approximation.residuals)
        self.slopes = self._by_site(approximation.slope)

    def _by_site(self, flat: Tensor) -> dict[str, Tensor]:
        layout = self._model.gaussians
        return {
            name: flat[..., layout.slices[name]].reshape(flat.shape[:-1] + site.shape)
            for name, site in layout.sites.items()
        }

    def column_norms(self, name: str) -> Tensor:
        """How far each of a site's values moves the predictors."""
        return torch.from_numpy(np.sqrt(self._loadings[name].power(2).sum(0))).clamp(min=TINY**0.25)

    # The coefficients, in terms of their priors' noise.

    @functools.cached_property
    def _whitening(self) -> Tensor:
        """The matrix from all the residuals to the coefficients' noise."""
        layout = self._model.gaussians
        rows = []
        for name in self._coefficients:
            root = root_of(self.priors[name])
            block = torch.zeros(root.size, layout.size, dtype=torch.float64)
            matrix = root.times(torch.eye(root.size, dtype=torch.float64))
            block[:, layout.slices[name]] = torch.linalg.inv(matrix)
            rows.append(block)
        return torch.cat(rows)

    @property
    def coefficient_mode(self) -> Tensor:
        return self._whitening @ self._approximation.residuals

    @functools.cached_property
    def _covariance_columns(self) -> Tensor:
        """The covariance of all the residuals with the coefficients' noise."""
        jacobian = self._approximation.jacobian
        units = jacobian.color_transposed(self._whitening.T.contiguous())
        return jacobian.color(self._approximation.solver.solve(units, _COVARIANCE_TOLERANCE))

    @functools.cached_property
    def coefficient_precision(self) -> Tensor:
        """Their posterior precision, with the blocks integrated out."""
        covariance = self._whitening @ self._covariance_columns
        return torch.linalg.inv((covariance + covariance.T) / 2)

    @functools.cached_property
    def ridges(self) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """How each site's ``residuals`` and ``slopes`` move with each coefficient, along a leading axis."""
        loadings = self._approximation.jacobian.loadings
        moves = self._covariance_columns @ self.coefficient_precision
        pushed = self._approximation.solver.curvature.times(loadings.times(moves))
        return self._by_site(moves.T), self._by_site(-loadings.transposed_times(pushed).T)

    # The blocks.

    def _cross(self, later: str, earlier: str) -> "csr_array":
        return (self._loadings[later].T @ self._loadings[earlier].multiply(self._weights[:, None])).tocsr()

    def _own_precision(self, name: str) -> np.ndarray:
        return site_precision(self._loadings[name], self._weights)

    def nugget_ratios(self, name: str) -> dict[str, Tensor]:
        """The noise that each later block adds to a block's data, as a multiple of the likelihood's own."""
        diagonal = self._loadings[name].power(2).T @ self._weights
        found = {}
        for later in self._blocks[self._blocks.index(name) + 1 :]:
            prior_variance = self.priors[later].variance.detach().flatten().double().cpu().numpy()
            variance = prior_variance / (1 + prior_variance * self._own_precision(later))
            absorbed = self._cross(later, name).power(2).T @ variance
            share = (absorbed / diagonal.clip(min=TINY)).clip(max=_MOST_ABSORBED)
            found[later] = torch.from_numpy(share / (1 - share)).reshape(self.residuals[name].shape)
        return found

    def marginal_precision(self, name: str) -> Tensor:
        """The curvature in a block's values, less what later blocks would absorb as independent effects."""
        own = torch.from_numpy(self._own_precision(name)).reshape(self.residuals[name].shape)
        return own / (1 + sum(self.nugget_ratios(name).values()))

    def surrogate(self, name: str) -> Surrogate:
        """Pseudo-observations of a block whose precision and links suit this point. Ignore their shift."""
        prior = self.priors[name]
        device = prior.loc.device
        precision = self.marginal_precision(name).to(device)
        if not isinstance(prior, GaussianField):
            return Surrogate(precision, torch.zeros_like(precision))
        center = prior.loc + self.residuals[name].to(device)
        return tune_surrogate(prior, center, self.slopes[name].to(device), precision)

    def local_filter(self, name: str) -> LocalFilter | None:
        """The filter of a block that is an FFT field, if one helps."""
        variances = mode_variances(self.priors[name])
        if variances is None:
            return None
        return choose_filter(variances.detach().cpu(), self.marginal_precision(name))

    def overlaps(self, name: str) -> dict[str, Overlap]:
        """Those of a block with the earlier ones that share a predictor with it."""
        own = self._own_precision(name).clip(min=TINY)
        found = {}
        for earlier in self._blocks[: self._blocks.index(name)]:
            cross = self._cross(name, earlier).tocoo()
            if cross.nnz:
                rows, columns = cross.coords
                shares = torch.from_numpy(cross.data / own[rows])
                found[earlier] = Overlap(
                    torch.from_numpy(rows).long(), torch.from_numpy(columns).long(), shares
                )
        return found
