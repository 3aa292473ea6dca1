"""The rows of a table as a ready-made model's Pyro program sees them."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

import pyro
import torch
from torch import Tensor

from pyrogp.models.base.priors import Priors, sample_standard

_BY_ROW = ("x", "y", "site", "covariates", "offset", "trials", "groups", "errors")


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to fit or to predict, as float64 tensors. A column that was not given is None.

    Attributes:
        x: The inputs, of shape (n, d).
        y: The observations, of shape (n,), or None for rows to predict.
        site: Which value of the field each row reads, if the field lives on the distinct inputs.
        covariates: Of shape (n, p), for a linear trend.
        covariate_means: Of the fitted rows, at which the trend is zero.
        offset: A known part of the trend.
        trials: The number of trials behind a count of successes.
        groups: Each row's group, from 0 to ``num_groups - 1``. None leaves the groups' effects out.
        num_groups: How many groups were fitted.
        errors: Each row's known standard deviation, which adds to the noise in quadrature.

    Example:
        >>> rows = Rows(x=torch.rand(2, 1), offset=torch.tensor([1.0, 2.0]))
        >>> rows.trend({}, start=torch.tensor(0.5))
        tensor([1.5000, 2.5000])
    """

    x: Tensor
    y: Tensor | None = None
    site: Tensor | None = None
    covariates: Tensor | None = None
    covariate_means: Tensor | float = field(default=0.0, compare=False)
    offset: Tensor | None = None
    trials: Tensor | None = None
    groups: Tensor | None = None
    num_groups: int = 0
    errors: Tensor | None = None

    def sample_effects(self, priors: Priors) -> dict[str, Tensor]:
        """Sample the ``coefficients`` of any covariates, and the normal ``group_effects`` of any groups."""
        effects = priors.sample_each(["coefficients"])
        if self.num_groups:
            scale = priors.sample("group_scale")
            standard = sample_standard("group_effects_whitened", (self.num_groups,), self.x)
            effects["group_effects"] = pyro.deterministic("group_effects", scale[..., None] * standard)
        return effects

    @functools.cached_property
    def _centered_covariates(self) -> Tensor | None:
        return None if self.covariates is None else self.covariates - self.covariate_means

    def trend(self, effects: Mapping[str, Tensor], start: Tensor | float = 0.0) -> Tensor | float:
        """``start`` plus each row's covariate effects, offset and group effect."""
        trend = start
        if self._centered_covariates is not None:
            trend = trend + effects["coefficients"] @ self._centered_covariates.T
        if self.offset is not None:
            trend = trend + self.offset
        if self.groups is not None:
            trend = trend + effects["group_effects"].index_select(-1, self.groups)
        return trend

    def likelihood_arguments(
        self, parameters: Mapping[str, Tensor], log_noise_factor: Tensor | None = None
    ) -> dict[str, Tensor]:
        """A likelihood's parameters, with these rows' trials, known errors and varying noise taken in."""
        arguments = dict(parameters)
        if log_noise_factor is not None:
            arguments["noise_scale"] = arguments["noise_scale"] * log_noise_factor.exp()
        if self.errors is not None:
            arguments["noise_scale"] = torch.sqrt(arguments["noise_scale"].square() + self.errors.square())
        if self.trials is not None:
            arguments["trials"] = self.trials
        return arguments

    def take(self, index: Tensor | slice) -> "Rows":
        """Some of the rows, such as a minibatch."""
        columns = {name: getattr(self, name) for name in _BY_ROW}
        taken = {name: column[index] for name, column in columns.items() if column is not None}
        return dataclasses.replace(self, **taken)
