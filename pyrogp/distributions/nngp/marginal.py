"""Noisy observations of an NNGP, as the Vecchia approximation of the noisy process.

Rows at one site reduce exactly to their precision-weighted mean and a term for their scatter. Sites with no
observation leave the graph, and the others choose their neighbours afresh.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, as_tensor, describe_rows
from pyrogp._util.transforms import anywhere, everywhere, to_numpy
from pyrogp.distributions.gaussian import HALF_LOG_TWO_PI, Gaussian, Known, Placed
from pyrogp.distributions.marginal import Marginal, Posterior
from pyrogp.distributions.nngp.conditionals import Conditionals
from pyrogp.distributions.nngp.evidence import Evidence
from pyrogp.distributions.nngp.kriging import Kriging
from pyrogp.distributions.nngp.members import log_density_by_member
from pyrogp.distributions.nngp.rows import SiteRows, merge, sum_by_site, take
from pyrogp.distributions.nngp.variance import needs_own_variance, own_variance
from pyrogp.distributions.nngp.vecchia import VecchiaField
from pyrogp.distributions.nngp.weights import KrigingWeights, Targets
from pyrogp.geometry.graph import moving_coordinates, site_coordinates
from pyrogp.geometry.minibatch import Minibatch
from pyrogp.geometry.space import carries_gradient
from pyrogp.kernels import covariance
from pyrogp.kernels.base import Kernel, KernelLike
from pyrogp.ops import triangular

_UNINFORMATIVE = 1e100  # An observation whose noise has this variance says nothing.


def minibatch_log_prob(
    batch: Minibatch,
    kernel: Kernel,
    jitter: float,
    residual: Tensor,
    noise_scale: Tensor,
    moving_points: Tensor | None = None,
) -> Tensor:
    """A minibatch's terms of the log density, from the kernel at its sites and the residuals of its rows."""
    blocks = batch.blocks
    own = blocks.own.long()
    merged = merge(batch.index, len(batch.sites), residual, noise_scale.square())
    conditionals = Conditionals(kernel, jitter, merged.noise_variance, blocks.points.shape[1], moving_points)
    weights, variance = conditionals.factor(blocks, positive=True)
    value = merged.mean / conditionals.amplitude
    error = take(value, own) - triangular.multiply(weights, blocks.neighbors, value)
    rows_at_site = batch.index.bincount()[own].double()
    constants = take(conditionals.amplitude, own).log() + HALF_LOG_TWO_PI * rows_at_site
    return take(merged.log_scatter, own) - 0.5 * (variance.log() + error.square() / variance) - constants


class _Observed(NamedTuple):
    """The rows that are present, with their residuals and noise."""

    rows: SiteRows
    residual: Tensor
    noise_scale: Tensor


def _shared_mask(present: Tensor) -> Tensor | None:
    """The pattern (rows,) of present rows, if every member of a batch has the same."""
    first = present.reshape(present.shape[:-1].numel(), present.shape[-1])[0]
    return first if everywhere(present == first) else None


class NNGPMarginal(Marginal):
    """The distribution that ``NNGP.marginal`` returns."""

    field: VecchiaField

    def __init__(self, field: VecchiaField, noise_scale: ArrayLike, at: ArrayLike, offset: ArrayLike) -> None:
        if at is None:
            self._rows = SiteRows.own(field.graph)
        else:
            self._rows = SiteRows.at(field.graph, at)
            if field.kernel.num_sites is not None or field.loc.shape[-1] != 1:
                self._check_rows_are_at_sites()
        super().__init__(field, noise_scale, (len(self._rows.index),), at)
        self._offset = self._read_offset(offset)

    def _check_rows_are_at_sites(self) -> None:
        elsewhere = self._rows.field_sites[self._rows.index] < 0
        if elsewhere.any():
            raise ValueError(
                f"at is not a site of the graph in {describe_rows(elsewhere)}, so the kernel or loc, which "
                "has one value a site, is unknown there. Build the graph over all inputs."
            )

    def _kernel_at(self, rows: SiteRows) -> Kernel:
        if rows.graph is self.field.graph:
            return self.field.kernel
        return covariance.at_sites(self.field.kernel, rows.field_sites_on(self._device))

    @property
    def site_mean(self) -> Tensor:
        if self.field.loc.shape[-1] == 1:
            return self.field.loc + self._offset
        sites = take(self._rows.field_sites_on(self._device), self._rows.index)
        return take(self.field.loc, sites) + self._offset

    @property
    def site_variance(self) -> Tensor:
        graph = self._rows.graph
        if needs_own_variance(graph):
            zeros = self.noise_scale.new_zeros(self.event_shape)
            evidence, _ = self._reduce(_Observed(self._rows, zeros, self.noise_scale))
            conditionals = evidence.conditionals()
            noisy = own_variance(graph, conditionals, conditionals.factor(graph.structure.blocks))
            signal = noisy - evidence.noise_variance
        else:
            x = site_coordinates(graph).to(self._device)
            signal = (1 + self.field.jitter) * covariance.diagonal(self._kernel_at(self._rows), x)
        return take(signal, self._rows.index) + self.noise_scale.square()

    def _observed(self, residual: Tensor, present: Tensor) -> _Observed:
        if everywhere(present):
            return _Observed(self._rows, residual, self.noise_scale)
        rows, chosen = self._rows.only(present)
        return _Observed(rows, take(residual, chosen), take(self.noise_scale, chosen))

    def _reduce(self, observed: _Observed) -> tuple[Evidence, Tensor]:
        """The evidence at the sites, and the log density of the rows' scatter about it."""
        rows, residual, noise_scale = observed
        variance = noise_scale.square()
        log_scatter = residual.new_zeros(())
        if not rows.are_sites:
            residual, variance, terms = merge(rows.index, rows.graph.num_sites, residual, variance)
            log_scatter = terms.sum(-1)
        return Evidence(rows.graph, self._kernel_at(rows), self.field.jitter, residual, variance), log_scatter

    def residual_log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        if not anywhere(present):
            return residual.new_zeros(residual.shape[:-1])
        mask = _shared_mask(present)
        if mask is None:
            rows = self._rows
            noise_variance = self.noise_scale.square()
            by_row = Evidence(rows.graph, self._kernel_at(rows), self.field.jitter, residual, noise_variance)
            return log_density_by_member(by_row, rows.index, present)
        evidence, log_scatter = self._reduce(self._observed(residual, mask))
        return (
            evidence.conditionals().log_density(evidence.graph.structure.blocks, evidence.residual)
            + log_scatter
        )

    def conditional_log_prob(self, y: ArrayLike, sites: ArrayLike) -> Tensor:
        """The terms of ``log_prob(y)`` that belong to some sites, in time proportional to their number.

        Over all sites they sum to it, so as a ``pyro.factor`` in a subsampled plate they are unbiased for it.

        Args:
            y: All the observations, with none missing. A float64 tensor is not copied.
            sites: Site numbers, of shape (b,).
        """
        batch = Minibatch.of(self._rows.graph, sites)
        values = take(self._accept(y, "y", self.event_shape), batch.rows)
        if not values.isfinite().all():
            raise ValueError(
                "y must be finite for conditional_log_prob. Build the graph on the observed rows."
            )
        field_sites = self._rows.field_sites[batch.sites].clamp(min=0)
        loc = take(take(self.field.loc, field_sites), batch.index)
        residual = values - loc - take(self._offset, batch.rows)
        kernel = covariance.at_sites(self.field.kernel, field_sites)
        noise_scale = take(self.noise_scale, batch.rows)
        moving = moving_coordinates(self._rows.graph)
        moving = None if moving is None else moving[batch.sites]
        terms = minibatch_log_prob(batch, kernel, self.field.jitter, residual, noise_scale, moving)
        return self._finish(terms, terms.shape[-1:], y)

    @property
    def noise_shape(self) -> torch.Size:
        """Noise for the sites' means, and if rows repeat, for the rows' scatter."""
        num_rows = len(self._rows.index)
        num_sites = self._rows.graph.num_sites
        return torch.Size([num_sites + num_rows if num_rows > num_sites else num_sites])

    def color_residual(self, noise: Tensor) -> Tensor:
        graph = self._rows.graph
        if noise.shape[-1] > graph.num_sites:
            errors = self.noise_scale * noise[..., graph.num_sites :]
        else:
            errors = noise.new_zeros(self.event_shape)
        evidence, _ = self._reduce(_Observed(self._rows, errors, self.noise_scale))
        conditionals = evidence.conditionals()
        blocks = graph.structure.blocks
        weights, variance = conditionals.factor(blocks)
        innovations = variance.sqrt() * noise[..., : graph.num_sites]
        scaled_means = triangular.solve(weights, blocks.neighbors, graph.structure.order, innovations)
        # A site's mean holds the mean of its rows' errors already, so they add only their scatter.
        return take(conditionals.amplitude * scaled_means - evidence.residual, self._rows.index) + errors

    def make_posterior(self, residual: Tensor, present: Tensor, dtype: torch.dtype | None) -> "NNGPPosterior":
        mask = _shared_mask(present)
        if mask is None:
            raise ValueError(
                "y is missing in different rows across its batch; take each member's posterior apart."
            )
        return NNGPPosterior(self, residual, mask, dtype)

    def extend_residual(self, residual: Tensor, present: Tensor, onto: "NNGPMarginal") -> Gaussian:
        self.field.graph.structure.space.check_same(onto.field.graph.structure.space)
        covariance.continued(self.field.kernel, onto.field.kernel, onto.field.graph.num_sites, "onto")
        if onto.event_shape[0] == 0:
            return Known(residual[..., :0], (), None)
        targets, index = onto._signal_targets()
        signal = Kriging(self.make_posterior(residual, present, None).evidence, targets)
        return signal if index is None else Placed(signal, index)

    def _signal_targets(self) -> tuple[Targets, Tensor | None]:
        """The targets at which to krige the rows' signal, and each row's target unless they are in order."""
        graph = self._rows.graph
        coordinates = site_coordinates(graph)
        targets = Targets(coordinates, self.noise_scale.new_zeros(1), self._kernel_at(self._rows))
        inputs = graph.structure.source
        if inputs is None or not carries_gradient(inputs):
            return targets, None if self._rows.are_sites else self._rows.index
        # Each row is then a target, so that repeated rows have gradients of their own.
        moving = graph.structure.space.attach(coordinates.detach()[self._rows.index], inputs)
        kernel = covariance.at_sites(targets.kernel, self._rows.index)
        return Targets(moving, targets.loc, kernel), None

    def _left_out(self, residual: Tensor, present: Tensor) -> Tensor:
        result = torch.zeros_like(residual)
        masks = to_numpy(present).reshape(present.shape[:-1].numel(), -1)
        for pattern in {mask.tobytes(): mask for mask in masks if mask.any()}.values():
            mask = torch.from_numpy(pattern).to(present.device)
            terms = self._left_out_of(self._observed(residual, mask))
            position = (mask.cumsum(0) - 1).clamp(min=0)
            result = torch.where((present == mask).all(-1, keepdim=True), take(terms, position), result)
        return result

    def _left_out_of(self, observed: _Observed) -> Tensor:
        """Krige each row's site from the other sites, and then take in the other rows at its own."""
        rows, residual, noise_scale = observed
        evidence, _ = self._reduce(observed)
        num_sites = rows.graph.num_sites
        coordinates = site_coordinates(rows.graph)
        targets = Targets(coordinates, residual.new_zeros(1), evidence.kernel, twins=np.arange(num_sites))
        kriging = KrigingWeights(evidence, targets)
        mean = take(kriging.krige(evidence.residual), rows.index)
        variance = take(kriging.variance, rows.index)

        def over_other_rows(value: Tensor) -> Tensor:
            return take(sum_by_site(value, rows.index, num_sites), rows.index) - value

        precision = noise_scale**-2
        shrinkage = 1 / (1 + variance * over_other_rows(precision))
        mean = shrinkage * (mean + variance * over_other_rows(precision * residual))
        variance = shrinkage * variance + noise_scale.square()
        return -0.5 * (variance.log() + (residual - mean).square() / variance) - HALF_LOG_TWO_PI


class NNGPPosterior(Posterior):
    """An NNGP given noisy observations, which ``evidence`` holds as one value a site."""

    field: VecchiaField

    def __init__(
        self, marginal: NNGPMarginal, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> None:
        super().__init__(marginal, residual, dtype)
        field = self.field
        if anywhere(present):
            observed = marginal._observed(residual, present)
            self.evidence, _ = marginal._reduce(observed)
            self._observed_sites = to_numpy(observed.rows.field_sites)
        else:
            zeros = field.loc.new_zeros(field.event_shape)
            noise_variance = field.loc.new_full((1,), _UNINFORMATIVE)
            self.evidence = Evidence(field.graph, field.kernel, field.jitter, zeros, noise_variance)
            self._observed_sites = np.zeros(0, np.int64)

    @lazy_property
    def _at_sites(self) -> Kriging:
        field = self.field
        in_field = self._observed_sites >= 0
        twins = np.full(field.graph.num_sites, -1)
        twins[self._observed_sites[in_field]] = np.flatnonzero(in_field)
        targets = Targets(site_coordinates(field.graph), field.loc, field.kernel, twins)
        return Kriging(self.evidence, targets, self.batch_shape, self._dtype)

    @property
    def noise_shape(self) -> torch.Size:
        return self._at_sites.noise_shape

    def color(self, noise: ArrayLike) -> Tensor:
        """Map standard normal noise to a draw. Noise of the ``event_shape`` is always taken, by the chain."""
        if as_tensor(noise, "noise").shape[-1:] != self.event_shape:
            return super().color(noise)
        errors = self._at_sites.chain.color(self._accept(noise, "noise", self.event_shape))
        return self._finish(self.site_mean + errors, self.event_shape, noise)

    def predict(
        self, x_new: ArrayLike, *, loc: ArrayLike = None, kernel: KernelLike | None = None
    ) -> Gaussian:
        return Kriging(self.evidence, self.field._targets(x_new, loc, kernel), self.batch_shape, self._dtype)
