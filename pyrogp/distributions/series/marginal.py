"""Noisy observations of a state-space field, and the field and its terms given them."""

import math
from typing import TYPE_CHECKING, Self, cast

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike
from pyrogp.distributions.gaussian import Gaussian, Shifted
from pyrogp.distributions.marginal import Marginal, Posterior, left_out_density
from pyrogp.distributions.series.form import Timeline
from pyrogp.distributions.series.smoothing import Rows, Smoother, TermSmoother
from pyrogp.kernels import covariance
from pyrogp.ops.series import Factor

if TYPE_CHECKING:
    from pyrogp.distributions.series.field import StateSpaceGP


class SeriesMarginal(Marginal):
    """The distribution that ``StateSpaceGP.marginal`` returns."""

    field: "StateSpaceGP"

    def __init__(
        self, field: "StateSpaceGP", noise_scale: ArrayLike, at: ArrayLike, offset: ArrayLike
    ) -> None:
        self._times = field.x if at is None else field._read_times(at, "at")
        self._timeline = field._timeline if at is None else Timeline(self._times)
        super().__init__(field, noise_scale, self._times.shape, at)
        loc = field.loc if at is None else field._loc_at(len(self._times))
        self._loc = loc + self._read_offset(offset)

    def posterior(self, y: ArrayLike) -> "SeriesPosterior":
        return cast(SeriesPosterior, super().posterior(y))

    @property
    def _mean(self) -> Tensor:
        return self._loc

    @property
    def _variance(self) -> Tensor:
        return self.field._variance + self.noise_scale.square()

    def _noise(self, present: Tensor) -> Tensor:
        """Each row's noise variance, which is infinite where it is missing."""
        return torch.where(present, self.noise_scale.square(), math.inf)

    def _factor(self, noise: Tensor) -> Factor:
        return Factor(self.field._form, self._timeline.steps, self._timeline.sort(noise))

    def _color(self, noise: Tensor) -> Tensor:
        return self._timeline.unsort(
            self._factor(self.noise_scale.square()).color(self._timeline.sort(noise))
        )

    def _log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        return self._factor(self._noise(present)).evidence(self._timeline.sort(residual))

    def _rows(self, residual: Tensor, present: Tensor) -> Rows:
        return Rows(self._times, residual, self._noise(present))

    def _posterior(self, residual: Tensor, present: Tensor, dtype: torch.dtype | None) -> "SeriesPosterior":
        return SeriesPosterior(self, residual, present, dtype)

    def _extend(self, residual: Tensor, present: Tensor, onto: Self) -> Gaussian:
        self.field._check_continued(onto.field)
        return Smoother(self.field, self._rows(residual, present), onto._times)

    def _left_out(self, residual: Tensor, present: Tensor) -> Tensor:
        factor = self._factor(self._noise(present))
        pull = self._timeline.unsort(factor.solve(self._timeline.sort(residual)))
        precision = self._timeline.unsort(factor.smooth().precisions)
        return left_out_density(pull, torch.where(present, precision, 1.0))


class SeriesPosterior(Posterior):
    """A ``StateSpaceGP`` given noisy observations, as a whole and term by term."""

    field: "StateSpaceGP"

    def __init__(
        self, marginal: SeriesMarginal, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> None:
        super().__init__(marginal, residual, dtype)
        self._rows = marginal._rows(residual, present)
        self._sites = None if marginal._row_inputs is None else self.field.x
        self._at_sites = Shifted(Smoother(self.field, self._rows, self._sites), self.field.loc)

    @property
    def noise_shape(self) -> torch.Size:
        return self._at_sites.noise_shape

    @property
    def components(self) -> list[Gaussian]:
        """Each term of the kernel's sum at the field's sites, in the order written, and without ``loc``."""
        return [self._term(self._sites, term) for term in range(len(covariance.summands(self.field.kernel)))]

    def predict(self, x_new: ArrayLike, *, loc: ArrayLike = None, component: int | None = None) -> Gaussian:
        """The field at new inputs, or the one term of it that is ``components[component]``.

        If the field's ``loc`` varies by site, give that of ``x_new``.
        """
        times = self.field._read_times(x_new, "x_new")
        if component is not None:
            return self._term(times, component)
        whole = Smoother(self.field, self._rows, times)
        return Shifted(whole, self.field._loc_at(len(times), loc), self.batch_shape, self._dtype)

    def _term(self, times: Tensor | None, term: int) -> Gaussian:
        smoother = TermSmoother(self.field, self._rows, times, term)
        return Shifted(smoother, self.field.loc.new_zeros(1), self.batch_shape, self._dtype)
