"""How the logarithms of a model's range, scale and noise vary from place to place."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import pyro
import pyro.distributions as dist
from torch import Tensor

from pyrogp.models.base.priors import Priors, Shape

#: A parameter counts as varying if its logarithm has at least this standard deviation.
LEAST_VARIATION = 0.1


@dataclass(frozen=True, eq=False)
class Variation:
    """The log parameters that vary, each as a smooth field of low rank plus a linear effect of covariates.

    One standard deviation, the site ``<name>_variation``, serves both parts, so that it can shrink them to 0.

    Attributes:
        shapes: For each parameter that varies, its shape at one place: () for a number.
        bases: For each, the smooth functions (places, rank). The places of "noise" are the rows.
        covariates: For some, standardised covariates (places, p).
        centered: Whether the weights are sampled in their own units rather than standard ones.

    Example:
        >>> variation = Variation({"noise": ()}, {"noise": torch.randn(10, 3).double()})
        >>> variation.sample(Priors({"noise_variation": 0.5}))["noise"].shape
        torch.Size([10])
    """

    shapes: Mapping[str, Shape] = field(default_factory=dict)
    bases: Mapping[str, Tensor] = field(default_factory=dict, compare=False)
    covariates: Mapping[str, Tensor] = field(default_factory=dict, compare=False)
    centered: bool = False

    def sample(self, priors: Priors) -> dict[str, Tensor]:
        """For each parameter that varies, how far its logarithm lies from the overall value at each place."""
        spreads = {name: priors.sample(f"{name}_variation") for name in self.shapes}
        noises, coefficients = self._sample_weights(spreads)
        deviations = self._smooth_parts(spreads, noises)
        for name, weights in coefficients.items():
            deviations[name] = deviations[name] + weights @ self.covariates[name].T
        return deviations

    def take(self, sites: Tensor | slice, rows: Tensor | slice) -> Self:
        """The variation at some of the places, such as those of a minibatch."""

        def taken(matrices: Mapping[str, Tensor]) -> dict[str, Tensor]:
            return {name: matrix[rows if name == "noise" else sites] for name, matrix in matrices.items()}

        return dataclasses.replace(self, bases=taken(self.bases), covariates=taken(self.covariates))

    def _rank(self, name: str) -> int:
        return self.bases[name].shape[1]

    def _times(self, name: str, spreads: Mapping[str, Tensor], noise: Tensor) -> Tensor:
        """A parameter's standard weights times its spread, which may have an axis of draws."""
        spread = spreads[name]
        return spread.reshape(*spread.shape, *(1 for _ in self.shapes[name]), 1) * noise

    def _sample_weights(self, spreads: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Standard normal weights for each smooth part, and the coefficients of any covariates."""
        noises = {}
        coefficients = {}
        for name, spread in spreads.items():
            rank = self._rank(name)
            width = self.covariates[name].shape[1] if name in self.covariates else 0
            zeros = spread.new_zeros(*self.shapes[name], rank + width)
            if self.centered:
                noise = pyro.sample(f"{name}_field_centered", dist.Normal(zeros, spread).to_event()) / spread
            else:
                noise = pyro.sample(f"{name}_field_whitened", dist.Normal(zeros, 1.0).to_event())
            noises[name] = noise[..., :rank]
            if width:
                value = spread[..., None] * noise[..., rank:] / math.sqrt(width)
                coefficients[name] = pyro.deterministic(f"{name}_coefficients", value)
        return noises, coefficients

    def _smooth_parts(self, spreads: Mapping[str, Tensor], noises: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The weights are the site that is stored, since they are far fewer than the places."""
        return {
            name: pyro.deterministic(f"{name}_weights", self._times(name, spreads, noise))
            @ self.bases[name].T
            for name, noise in noises.items()
        }
