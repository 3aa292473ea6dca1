"""An NNGP at other points, given exact or noisy values at known sites."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp.distributions.gaussian import JointMoments
from pyrogp.distributions.nngp.errors import ChainErrors, MatheronErrors, kriging_errors
from pyrogp.distributions.nngp.evidence import Evidence
from pyrogp.distributions.nngp.weights import KrigingWeights, Targets
from pyrogp.ops.operator import broadcast_shapes


class Kriging(JointMoments):
    """A prediction in which each point's mean and variance are kriged from the known sites around it.

    They do not depend on the other points. A point that is itself observed is first kriged without that
    observation, its twin, which is then taken in by Bayes' rule. Draws add joint errors to the mean.
    """

    def __init__(
        self,
        evidence: Evidence,
        targets: Targets,
        batch_shape: Sequence[int] = (),
        dtype: torch.dtype | None = None,
    ) -> None:
        self._residual = evidence.residual
        self._loc = targets.loc
        self._weights = KrigingWeights(evidence, targets)
        batch_shape = broadcast_shapes(
            batch_shape,
            self._weights.conditionals.batch_shape,
            targets.kernel.batch_shape,
            evidence.residual.shape[:-1],
            targets.loc.shape[:-1],
        )
        super().__init__(batch_shape, targets.coordinates.shape[:1], dtype, targets.loc.device)

    @lazy_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        mean = self._weights.mean(self._residual)
        variance = self._weights.variance
        return self._loc + mean, self._weights.share_left_by_twins(variance) * variance

    @lazy_property
    def _errors(self) -> ChainErrors | MatheronErrors:
        return kriging_errors(self._weights)

    @lazy_property
    def chain(self) -> ChainErrors:
        """The errors that take one value of noise for each point."""
        return ChainErrors(self._weights)

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([self._errors.noise_size])

    def color_residual(self, noise: Tensor) -> Tensor:
        return self._errors.color(noise)
