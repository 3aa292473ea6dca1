"""An NNGP at other points, given exact or noisy values at known sites."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions.utils import lazy_property
from torch.nn.functional import pad

from pyrogp._util.inputs import ArrayLike
from pyrogp.distributions.gaussian import JointMoments
from pyrogp.distributions.nngp.conditionals import Conditionals
from pyrogp.geometry import NeighborGraph
from pyrogp.geometry.surroundings import Surroundings
from pyrogp.kernels.base import Kernel
from pyrogp.ops import triangular
from pyrogp.ops.operator import broadcast_shapes


class Evidence(NamedTuple):
    """Values less their mean (..., sites) on a graph, and the variance (..., sites or 1) of their noise."""

    graph: NeighborGraph
    kernel: Kernel
    jitter: float
    residual: Tensor
    noise_variance: Tensor


def _widening(evidence: Evidence) -> int:
    """Noisy sites screen each other poorly, so take twice or four times as many as the noise nears the
    signal.
    """
    with torch.no_grad():
        noise = evidence.noise_variance.median()
        if noise == 0:
            return 1
        signal = evidence.kernel._diagonal(torch.from_numpy(evidence.graph._coordinates).to(noise)).median()
    return 1 if noise < 0.1 * signal else 2 if noise < 0.4 * signal else 4


class Kriging(JointMoments):
    """Each point's mean and variance are kriged from known sites around it, whatever the other points.

    Joint draws add to that mean the deviations of a Vecchia process, in which a point depends on earlier
    new points too. A point that is itself observed is first kriged without that observation, its twin,
    which is then taken in by Bayes' rule.
    """

    def __init__(
        self,
        evidence: Evidence,
        points: np.ndarray,
        twins: np.ndarray,
        loc: Tensor,
        kernel: Kernel,
        batch_shape: Sequence[int],
        dtype: torch.dtype | None,
    ) -> None:
        graph, known, count = evidence.graph, evidence.graph.num_sites, len(points)
        self._evidence, self._loc, self._known = evidence, loc, known
        self._twins = torch.from_numpy(twins).to(loc.device) if (twins >= 0).any() else None
        widen = _widening(evidence)
        self._surroundings = graph._remember(
            f"surroundings {widen}",
            np.column_stack([points, twins]),
            lambda: Surroundings(graph, points, twins, widen),
        )
        noise = evidence.noise_variance.expand(*evidence.noise_variance.shape[:-1], known)
        pooled = evidence.kernel._join(kernel, (known, count))
        self._conditionals = Conditionals(pooled, evidence.jitter, pad(noise, (0, count)), points.shape[1])
        amplitude = self._conditionals.amplitude
        self._amplitudes = amplitude.expand(*amplitude.shape[:-1], known + count).split([known, count], -1)
        shapes = batch_shape, kernel.batch_shape, evidence.residual.shape[:-1], loc.shape[:-1]
        super().__init__(broadcast_shapes(*shapes), (count,), dtype, loc.device)

    @classmethod
    def at(
        cls, field: Any, evidence: Evidence, x_new: ArrayLike, loc: ArrayLike, kernel: Any, *form: Any
    ) -> "Kriging":
        """At a user's inputs; ``form`` is the batch shape and the dtype."""
        points = field.graph._embed(field.graph._read(x_new, "x_new"), "x_new")
        loc, kernel = field._loc_at(len(points), loc), field.kernel._continued(kernel, len(points), "x_new")
        return cls(evidence, points, np.full(len(points), -1), loc, kernel, *form)

    def _doubt(self, variance: Tensor) -> Tensor:
        """The share of a kriged variance that remains after a point's own observation."""
        if self._twins is None:
            return variance.new_ones(1)
        noise = self._conditionals.noise_variance[..., self._twins.clamp(min=0)]
        return torch.where(self._twins < 0, 1.0, noise / (noise + variance * self._amplitudes[1].square()))

    @lazy_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        values, means, variances = self._evidence.residual / self._amplitudes[0], [], []
        for blocks in self._surroundings.separate:
            weights, variance = self._conditionals.factor(blocks)
            means.append(triangular.multiply(weights, blocks.neighbors, values))
            variances.append(variance.clamp(min=0))
        mean, variance = torch.cat(means, -1) * self._amplitudes[1], torch.cat(variances, -1)
        doubt = self._doubt(variance)
        if self._twins is not None:
            mean = doubt * mean + (1 - doubt) * self._evidence.residual[..., self._twins.clamp(min=0)]
        return self._loc + mean, doubt * variance * self._amplitudes[1].square()

    @lazy_property
    def _chain(self) -> tuple[Tensor, Tensor]:
        """The weights on earlier new points, and the deviation that remains."""
        parts, earlier, _ = self._surroundings.joint
        weights, variances = [], []
        for factor in map(self._conditionals.factor, parts):
            weights.append(factor.weights[..., : earlier.shape[1]].clone())
            variances.append(factor.variance.clamp(min=1e-300))
        variance = torch.cat(variances, -1)
        doubt = self._doubt(variance)
        return torch.cat(weights, -2) * doubt[..., None], (doubt * variance).sqrt()

    def _color(self, noise: Tensor) -> Tensor:
        if self.event_shape[0] == 0:
            return noise
        (weights, deviation), (_, earlier, order) = self._chain, self._surroundings.joint
        return self._amplitudes[1] * triangular.solve(weights, earlier, order, deviation * noise)
