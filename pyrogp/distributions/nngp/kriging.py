"""An NNGP at other points, given exact or noisy values at known sites."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions.utils import lazy_property
from torch.nn.functional import pad

from pyrogp.distributions.gaussian import JointMoments
from pyrogp.distributions.nngp.conditionals import Conditionals
from pyrogp.distributions.nngp.evidence import Evidence
from pyrogp.geometry.space import carries_gradient
from pyrogp.geometry.surroundings import Surroundings
from pyrogp.kernels import covariance
from pyrogp.kernels.base import Kernel
from pyrogp.ops import triangular
from pyrogp.ops.operator import broadcast_shapes


class Targets(NamedTuple):
    """The points of a prediction.

    Attributes:
        coordinates: The points as kernels see them, which may carry a gradient.
        loc: The prior mean there, of shape (..., points or 1).
        kernel: The kernel there.
        twins: For each point, the known site that is its own noisy observation, or -1. None is all -1.
    """

    coordinates: Tensor
    loc: Tensor
    kernel: Kernel
    twins: np.ndarray | None = None


class Kriging(JointMoments):
    """A prediction whose mean and variance are kriged from the known sites around each point alone."""

    def __init__(
        self,
        evidence: Evidence,
        targets: Targets,
        batch_shape: Sequence[int] = (),
        dtype: torch.dtype | None = None,
    ) -> None:
        graph, known, count = evidence.graph, evidence.graph.num_sites, len(targets.coordinates)
        loc, kernel = targets.loc, targets.kernel
        points = targets.coordinates.detach().cpu().numpy()
        twins = np.full(count, -1) if targets.twins is None else targets.twins
        self._evidence, self._loc, self._known = evidence, loc, known
        self._twins = torch.from_numpy(twins).to(loc.device) if (twins >= 0).any() else None
        widen = evidence.widening()
        self._surroundings = graph.structure.memo.recall(
            ["surroundings", widen, points, twins], lambda: Surroundings(graph, points.copy(), twins, widen)
        )
        noise = evidence.noise_variance.expand(*evidence.noise_variance.shape[:-1], known)
        pooled = covariance.joined(evidence.kernel, kernel, (known, count))
        moving = None
        if carries_gradient(targets.coordinates):
            moving = torch.cat(
                [torch.from_numpy(graph.structure.coordinates).to(targets.coordinates), targets.coordinates]
            )
        self._conditionals = Conditionals(
            pooled, evidence.jitter, pad(noise, (0, count)), points.shape[1], moving
        )
        amplitude = self._conditionals.amplitude
        self._amplitudes = amplitude.expand(*amplitude.shape[:-1], known + count).split([known, count], -1)
        shapes = (
            batch_shape,
            self._conditionals.batch_shape,
            kernel.batch_shape,
            evidence.residual.shape[:-1],
            loc.shape[:-1],
        )
        super().__init__(broadcast_shapes(*shapes), (count,), dtype, loc.device)

    def _doubt(self, variance: Tensor) -> Tensor:
        """The share of a kriged variance that remains after a point's own observation."""
        if self._twins is None:
            return variance.new_ones(1)
        noise = self._conditionals.noise_variance[..., self._twins.clamp(min=0)]
        return torch.where(self._twins < 0, 1.0, noise / (noise + variance))

    @lazy_property
    def without_twins(self) -> tuple[Tensor, Tensor]:
        values, means, variances = self._evidence.residual / self._amplitudes[0], [], []
        for blocks in self._surroundings.separate:
            weights, variance = self._conditionals.factor(blocks)
            means.append(triangular.multiply(weights, blocks.neighbors, values))
            variances.append(variance.clamp(min=0))
        return torch.cat(means, -1) * self._amplitudes[1], torch.cat(variances, -1) * self._amplitudes[
            1
        ].square()

    @lazy_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        mean, variance = self.without_twins
        doubt = self._doubt(variance)
        if self._twins is not None:
            mean = doubt * mean + (1 - doubt) * self._evidence.residual[..., self._twins.clamp(min=0)]
        return self._loc + mean, doubt * variance

    @lazy_property
    def _chain(self) -> tuple[Tensor, Tensor]:
        """The weights on earlier new points, and the deviation that remains."""
        parts, earlier, _ = self._surroundings.joint
        weights, variances = [], []
        for factor in map(self._conditionals.factor, parts):
            weights.append(factor.weights[..., : earlier.shape[1]].clone())
            variances.append(factor.variance.clamp(min=1e-300))
        variance = torch.cat(variances, -1)
        doubt = self._doubt(variance * self._amplitudes[1].square())
        return torch.cat(weights, -2) * doubt[..., None], (doubt * variance).sqrt()

    def _color(self, noise: Tensor) -> Tensor:
        if self.event_shape[0] == 0:
            return noise
        (weights, deviation), (_, earlier, order) = self._chain, self._surroundings.joint
        return self._amplitudes[1] * triangular.solve(weights, earlier, order, deviation * noise)
