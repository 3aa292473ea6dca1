"""A state-space process at any times, given noisy or exact rows: smoothing, interpolation and forecasts."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property
from torch.nn.functional import pad

from pyrogp._util.transforms import varies
from pyrogp.distributions.gaussian import Gaussian, safe_sqrt
from pyrogp.distributions.series.form import Timeline, form_of
from pyrogp.kernels import covariance
from pyrogp.kernels.base import Kernel
from pyrogp.ops import dense
from pyrogp.ops.operator import broadcast_shapes
from pyrogp.ops.series import Factor, Form, covariance_times


class _Prior(Protocol):
    """What smoothing needs of a state-space field."""

    x: Tensor
    kernel: Kernel
    tolerance: float
    _form: Form

    @property
    def batch_shape(self) -> torch.Size: ...


class Rows(NamedTuple):
    """The ``residual`` (..., m) seen at some ``times``, with a ``noise`` variance that is infinite if not."""

    times: Tensor
    residual: Tensor
    noise: Tensor


def _over_one_batch(first: Tensor, second: Tensor) -> list[Tensor]:
    """Times (..., n) and (..., m), with their batch axes broadcast."""
    batch = broadcast_shapes(first.shape[:-1], second.shape[:-1])
    return [times.expand(*batch, -1).contiguous() for times in (first, second)]


class Smoother(Gaussian):
    """A field's residual at the times ``targets``, given ``rows``. None stands for the rows' own times.

    The targets join the rows as ones that were not observed. A draw is one from the prior, less what a
    smoother makes of that draw's own noisy rows (Matheron's rule).
    """

    def __init__(self, field: _Prior, rows: Rows, targets: Tensor | None) -> None:
        self._num_added = 0 if targets is None else targets.shape[-1]
        self._num_rows = rows.times.shape[-1]
        times = rows.times if targets is None else torch.cat(_over_one_batch(rows.times, targets), -1)
        self._timeline = Timeline(times)
        self._first_target = 0 if targets is None else self._num_rows
        self._form = field._form
        self._rows = rows
        self._factor = Factor(field._form, self._timeline.steps, self._merged(rows.noise, math.inf))
        batch_shape = broadcast_shapes(field.batch_shape, *(each.shape[:-1] for each in (times, *rows)))
        num_targets = self._timeline.steps.shape[-1] - self._first_target
        super().__init__(batch_shape, (num_targets,), None, field.x.device)

    @property
    def _sources(self) -> list[Form]:
        """The independent processes whose sum the rows observe."""
        return [self._form]

    @property
    def _wanted(self) -> int:
        """The one among ``_sources`` that this is the distribution of."""
        return 0

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([self._num_rows + len(self._sources) * self._timeline.steps.shape[-1]])

    def _merged(self, values: Tensor, at_targets: float = 0.0) -> Tensor:
        """The rows' values (..., m or 1) in time order among the targets."""
        values = values.expand(*values.shape[:-1], self._num_rows)
        return self._timeline.sort(pad(values, (0, self._num_added), value=at_targets))

    def _at_targets(self, merged: Tensor) -> Tensor:
        return self._timeline.unsort(merged)[..., self._first_target :]

    def _smoothed(self, merged: Tensor) -> Tensor:
        """The mean at all times, given these values of the rows."""
        return covariance_times(self._sources[self._wanted], self._timeline.steps, self._factor.solve(merged))

    @lazy_property
    def site_mean(self) -> Tensor:
        return self._at_targets(self._smoothed(self._merged(self._rows.residual)))

    @lazy_property
    def site_variance(self) -> Tensor:
        sizes = [source.num_products for source in self._sources]
        first = sum(sizes[: self._wanted])
        remaining = self._factor.smooth(range(first, first + sizes[self._wanted])).variances
        return self._at_targets(remaining).clamp(min=0)

    def color_residual(self, noise: Tensor) -> Tensor:
        steps = self._timeline.steps
        error, *parts = noise.split([self._num_rows] + [steps.shape[-1]] * len(self._sources), -1)
        exact = steps.new_zeros(1)
        draws = [
            Factor(form, steps, exact).color(part) for form, part in zip(self._sources, parts, strict=True)
        ]
        noise_scale = safe_sqrt(self._rows.noise.nan_to_num(nan=math.nan, posinf=0.0))
        observed = sum(draws, self._merged(noise_scale * error))
        return self._at_targets(draws[self._wanted] - self._smoothed(observed))


class TermSmoother(Smoother):
    """One ``term`` of the kernel's sum. All the terms' ``color`` of the same noise are a joint draw."""

    def __init__(self, field: _Prior, rows: Rows, targets: Tensor | None, term: int) -> None:
        super().__init__(field, rows, targets)
        summands = covariance.summands(field.kernel)
        if isinstance(term, bool) or term not in range(len(summands)):
            raise ValueError(
                f"component must be the place of a term in the kernel's sum, from 0 to {len(summands) - 1}, "
                f"but is {term!r}."
            )
        self._term = int(term)
        self._terms = [form_of(summand, field.tolerance, field.x.device) for summand in summands]

    @property
    def _sources(self) -> list[Form]:
        return self._terms

    @property
    def _wanted(self) -> int:
        return self._term


class ReplayingSmoother(Smoother):
    """A field's residual at ``targets``, given that at its sites. A target that is a site keeps its value."""

    def __init__(self, field: _Prior, residual: Tensor, targets: Tensor) -> None:
        super().__init__(field, Rows(field.x, residual, residual.new_zeros(1)), targets)
        sites, wanted = _over_one_batch(field.x.detach(), targets.detach())
        times, order = sites.sort(stable=True)
        nearest = torch.searchsorted(times, wanted).clamp(max=times.shape[-1] - 1)
        self._is_site = dense.take(times, nearest) == wanted
        self._replayed = dense.take(residual, dense.take(order, nearest))
        self._needs_slope = varies(targets)

    def _at_targets(self, merged: Tensor) -> Tensor:
        return super()._at_targets(merged) * ~self._is_site

    @lazy_property
    def site_mean(self) -> Tensor:
        between = super()._at_targets(self._smoothed(self._merged(self._rows.residual)))
        replayed = self._replayed
        if self._needs_slope:  # The site's own value, with the gradient of the smooth mean through it.
            replayed = replayed.detach() + (between - between.detach())
        return torch.where(self._is_site, replayed, between)
