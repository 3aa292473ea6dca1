"""A dense field's residual at new inputs, given its values or noisy rows of it."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import check_memory
from pyrogp._util.transforms import varies
from pyrogp.distributions.dense import dissection
from pyrogp.distributions.gaussian import BLOCK_VALUES, Gaussian, JointMoments
from pyrogp.kernels import covariance
from pyrogp.kernels.base import Kernel
from pyrogp.ops import dense
from pyrogp.ops.operator import broadcast_shapes

#: The least jitter in a dissected draw, which must be able to factorise the covariance of close points.
_LEAST_JITTER = 1e-10


class _Prior(Protocol):
    """What kriging needs of a dense field."""

    x: Tensor
    kernel: Kernel
    jitter: float
    _covariance: Tensor

    def _covariance_at(self, x: Tensor, kernel: Kernel) -> Tensor: ...

    def _variance_at(self, x: Tensor, kernel: Kernel) -> Tensor: ...


class DenseEvidence(NamedTuple):
    """What is known of a dense field.

    Attributes:
        x: The inputs (..., n, d) at which it was seen.
        present: Which of them count, or None for all.
        factor: The Cholesky factor of the covariance of what was seen.
        whitened: What was seen, less its mean and divided by that factor.
    """

    x: Tensor
    present: Tensor | None
    factor: Tensor
    whitened: Tensor


class DenseKriging(JointMoments):
    """The residual at ``x``, where the field has ``kernel``, given the evidence."""

    def __init__(self, field: _Prior, evidence: DenseEvidence, x: Tensor, kernel: Kernel) -> None:
        self._field = field
        self._evidence = evidence
        self._x = x
        self._kernel = kernel
        self._at_sites = False
        self._covariance_batch = broadcast_shapes(
            evidence.factor.shape[:-2], kernel.batch_shape, x.shape[:-2]
        )
        values_each = self._covariance_batch.numel() * evidence.x.shape[-2]
        self._block_size = max(1, BLOCK_VALUES // max(1, values_each))
        batch_shape = broadcast_shapes(self._covariance_batch, evidence.whitened.shape[:-1])
        super().__init__(batch_shape, x.shape[-2:-1], None, x.device)

    @classmethod
    def at_sites(cls, field: _Prior, evidence: DenseEvidence) -> "DenseKriging":
        """The residual at the field's own sites, with their own jitter and exact draws at any size."""
        kriging = cls(field, evidence, field.x, field.kernel)
        kriging._at_sites = True
        return kriging

    @property
    def _points(self) -> Tensor:
        return torch.arange(self.event_shape[0], device=self._device)

    def _compute_loadings(self, points: Tensor) -> Tensor:
        evidence = self._evidence
        if self._at_sites and evidence.x is self._field.x:
            cross = self._field._covariance[..., points]
        else:
            cross = covariance.member_matrix(
                self._field.kernel,
                evidence.x,
                self._x[..., points, :],
                covariance.at_sites(self._kernel, points),
            )
        if evidence.present is not None:
            cross = cross * evidence.present[..., None]
        return torch.linalg.solve_triangular(evidence.factor, cross, upper=False).mT

    @lazy_property
    def _all_loadings(self) -> Tensor:
        return self._compute_loadings(self._points)

    def _loadings(self, points: Tensor) -> Tensor:
        """The covariance (..., points, n) of some points with the whitened evidence."""
        if self.event_shape[0] <= self._block_size:
            return self._all_loadings.index_select(-2, points)
        return self._compute_loadings(points)

    @lazy_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        means = []
        explained = []
        for points in self._points.split(self._block_size):
            loadings = self._loadings(points)
            means.append(dense.multiply(loadings, self._evidence.whitened))
            explained.append(loadings.square().sum(-1))
        variance = self._field._variance_at(self._x, self._kernel) - torch.cat(explained, -1)
        return torch.cat(means, -1), variance.clamp(min=0)

    @lazy_property
    def _exact_root(self) -> Tensor:
        size = self.event_shape[0]
        remedy = "Use mean and variance, or fewer points."
        check_memory(6 * self._covariance_batch.numel() * size**2, f"A draw at {size:,} points", remedy)
        explained = self._all_loadings @ self._all_loadings.mT
        return dense.semidefinite_root(self._field._covariance_at(self._x, self._kernel) - explained)

    def _covariance_root(self) -> Tensor:
        return self._exact_root

    def color_residual(self, noise: Tensor) -> Tensor:
        has_own_points = self._x.dim() > 2  # A dissection's cuts suit one set of points.
        if self._at_sites or has_own_points or self.event_shape[0] <= dissection.MOST_EXACT:
            return dense.multiply(self._exact_root, noise)
        return dissection.draw(self._x.detach() / self._axis_ranges(), self._covariance_with, noise)

    def _covariance_with(self, earlier: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """The covariance of some ``points`` with ``earlier`` ones, and among themselves."""
        both = torch.cat([earlier, points])
        prior = covariance.matrix(
            covariance.at_sites(self._kernel, both),
            self._x[both],
            self._x[points],
            covariance.at_sites(self._kernel, points),
        )
        loadings = self._loadings(both)
        conditional = prior - loadings @ loadings[..., len(earlier) :, :].mT
        cross, own = conditional.split([len(earlier), len(points)], -2)
        jitter = max(self._field.jitter, _LEAST_JITTER) * prior.diagonal(-len(earlier), -2, -1)
        return cross, own + torch.diag_embed(jitter)

    @torch.no_grad()
    def _axis_ranges(self) -> Tensor:
        """About how far along each axis the prior's correlation halves, so that units do not matter."""
        dim = self._x.shape[1]
        extent = self._x.amax(0) - self._x.amin(0)
        # From far inside the points' spacing to far beyond their extent, by doubling.
        steps = torch.where(extent > 0, extent, 1.0) * 2 ** torch.arange(-14, 7).to(extent)[:, None]
        moved = self._x[0] + torch.diag_embed(steps).reshape(-1, dim)
        first = self._points[:1]
        kernel = covariance.at_sites(self._kernel, first)
        cross = covariance.matrix(
            kernel, self._x[:1], moved, covariance.at_sites(self._kernel, first.expand(len(moved)))
        )
        correlated = cross > 0.5 * covariance.diagonal(kernel, self._x[:1])[..., None]
        mostly = correlated.reshape(-1, len(steps), dim).double().mean(0) > 0.5
        return steps[0] * 2.0 ** mostly.cumprod(0).sum(0)


def _find_sites(sites: Tensor, x: Tensor) -> Tensor:
    """For each row of ``x``, the index of an equal site, or -1. Repeats of a site are matched in order."""
    sites = sites.detach().cpu()
    x = x.detach().cpu()
    found = torch.full(x.shape[:1], -1, device="cpu")
    candidates = torch.isin(x[:, 0], sites[:, 0]).nonzero()[:, 0]
    if len(candidates) == 0:
        return found
    indices: dict[tuple[float, ...], list[int]] = {}
    for index, site in enumerate(sites.tolist()):
        indices.setdefault(tuple(site), []).append(index)
    matches = []
    for point in x[candidates].tolist():
        equal = indices.get(tuple(point), [-1])
        matches.append(equal.pop(0) if len(equal) > 1 else equal[0])
    return found.index_copy(0, candidates, found.new_tensor(matches))


def _find_own_sites(sites: Tensor, x: Tensor) -> Tensor:
    """As ``_find_sites``, for sites (..., n, d) and inputs (..., m, d), within each member of the batch."""
    batch = broadcast_shapes(sites.shape[:-2], x.shape[:-2])
    members = torch.arange(batch.numel()).to(x).view(*batch, 1, 1)
    labelled = [
        torch.cat([points.expand(*batch, -1, -1), members.expand(*batch, points.shape[-2], 1)], -1)
        for points in (sites, x)
    ]
    found = _find_sites(*(points.flatten(0, -2) for points in labelled)).view(*batch, x.shape[-2])
    return torch.where(found < 0, found, found % sites.shape[-2])


class ReplayingKriging(Gaussian):
    """The residual at ``x`` given the field's. A point that is a site repeats it, jitter and all."""

    def __init__(
        self, field: _Prior, evidence: DenseEvidence, residual: Tensor, x: Tensor, kernel: Kernel
    ) -> None:
        self._kriging = DenseKriging(field, evidence, x, kernel)
        site = _find_own_sites(field.x, x).to(x.device)
        self._is_new = site < 0
        self._replayed = dense.take(residual, site.clamp(min=0))
        self._needs_slope = varies(x)
        super().__init__(self._kriging.batch_shape, x.shape[-2:-1], None, x.device)

    @property
    def site_mean(self) -> Tensor:
        kriged = self._kriging.site_mean
        replayed = self._replayed
        if self._needs_slope:  # The site's own value, with the gradient of the smooth mean through it.
            replayed = replayed.detach() + (kriged - kriged.detach())
        return torch.where(self._is_new, kriged, replayed)

    @property
    def site_variance(self) -> Tensor:
        return self._kriging.site_variance * self._is_new

    def color_residual(self, noise: Tensor) -> Tensor:
        return self._kriging.color_residual(noise) * self._is_new

    def _covariance_root(self) -> Tensor:
        return self._kriging._covariance_root() * self._is_new[..., None]
