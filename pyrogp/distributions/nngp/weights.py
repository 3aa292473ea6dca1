"""The weights of a prediction, which depend on the kernel and the noise but not on the known values."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions.utils import lazy_property
from torch.nn.functional import pad

from pyrogp._util.devices import working
from pyrogp._util.memo import Memo
from pyrogp._util.resident import resident
from pyrogp._util.transforms import to_numpy
from pyrogp.distributions.nngp.conditionals import Conditionals, Factor
from pyrogp.distributions.nngp.evidence import Evidence
from pyrogp.geometry.graph import site_coordinates
from pyrogp.geometry.space import carries_gradient
from pyrogp.geometry.surroundings import Surroundings
from pyrogp.kernels import covariance
from pyrogp.kernels.base import Kernel
from pyrogp.ops import triangular

Result = TypeVar("Result")

_KINDS_OF_WEIGHTS = 4  # Those of kriging, of the chain, and of the prior on two graphs.
_MOST_BATCHED_WEIGHTS = 2**24  # A batch with more, 128 MB, computes them part by part at each use.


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


class KrigingWeights:
    """The linear map from values at known sites to the kriged means at the targets, ignoring their twins.

    Attributes:
        surroundings: The sites that each target is conditioned on. The graph remembers them.
        conditionals: Those of the noisy known sites and then the targets, as one process.
        target_amplitude: The amplitude of ``conditionals`` at the targets.
        twins: Those of the targets, or None if none has one.
        moves: Whether results must be differentiable in the coordinates of the targets or the known sites.
    """

    def __init__(self, evidence: Evidence, targets: Targets) -> None:
        graph = evidence.graph
        points = to_numpy(targets.coordinates)
        sizes = (graph.num_sites, len(points))
        twins = np.full(len(points), -1) if targets.twins is None else targets.twins
        widening = evidence.widening()
        self.surroundings = graph.structure.memo.recall(
            ["surroundings", widening, points, twins], lambda: Surroundings(graph, points, twins, *widening)
        )
        self.twins = torch.from_numpy(twins).to(evidence.residual.device) if (twins >= 0).any() else None
        self.moves = carries_gradient(targets.coordinates) or carries_gradient(graph.structure.source)

        moving_points = None
        if self.moves:
            sites = site_coordinates(graph)
            moving_points = torch.cat([sites, targets.coordinates.to(sites.device)])
        kernel = covariance.joined(evidence.kernel, targets.kernel, sizes)
        noise = evidence.noise_variance.expand(*evidence.noise_variance.shape[:-1], graph.num_sites)
        noise = pad(noise, (0, len(points)))
        self.conditionals = Conditionals(kernel, evidence.jitter, noise, points.shape[1], moving_points)
        amplitude = self.conditionals.amplitude
        amplitude = amplitude.expand(*amplitude.shape[:-1], sum(sizes))
        self._known_amplitude, self.target_amplitude = amplitude.split(sizes, -1)
        self._key = self._memo_key(evidence)
        self._factors: list[Factor] | None = None
        self._variances: list[Tensor] = []  # Kept by ``krige``, for when the factors cannot be.

    def _memo_key(self, evidence: Evidence) -> list[object] | None:
        """All that the weights depend on, or None if they may not be shared with another prediction."""
        fingerprint = covariance.fingerprint(self.conditionals.kernel)
        if fingerprint is None or self.moves or not self._fits_in_memory:
            return None
        arithmetic = self.conditionals.fused is None, working(evidence.noise_variance).dtype
        key = [*arithmetic, evidence.jitter, evidence.noise_variance, *fingerprint]
        needs_gradient = any(isinstance(part, Tensor) and carries_gradient(part) for part in key)
        return None if needs_gradient else key

    @property
    def _fits_in_memory(self) -> bool:
        members = self.conditionals.batch_shape.numel()
        return members == 1 or members * self.surroundings.num_weights <= _MOST_BATCHED_WEIGHTS

    def reuse(self, name: str, compute: Callable[[], Result]) -> Result:
        """Compute something, unless a recent prediction had the same points, kernel and noise."""
        if self._key is None:
            return compute()
        return self._kept.recall([name], compute)

    @lazy_property
    def _kept(self) -> Memo:
        """What this kernel and noise have given, which is kept or dropped as a whole."""
        return self.surroundings.memo.recall(self._key or [], lambda: Memo(_KINDS_OF_WEIGHTS))

    def _each_factor(self) -> Iterable[Factor]:
        parts = map(self.surroundings.for_one_use, self.surroundings.parts)
        factors = map(self.conditionals.factor, parts)
        if not self._fits_in_memory:
            return factors
        if self._factors is None:
            self._factors = self.reuse("kriging", lambda: list(factors))
        return self._factors

    def in_target_order(self, parts: list[Tensor], dim: int = -1) -> Tensor:
        """Join one result for each part of the surroundings."""
        joined = torch.cat(parts, dim)
        return joined.index_select(dim, resident(self.surroundings.position, joined.device))

    def krige(self, values: Tensor) -> Tensor:
        """The means at the targets, given ``values`` (..., known sites)."""
        scaled = values / self._known_amplitude
        means = []
        variances = []
        for blocks, factor in zip(self.surroundings.parts, self._each_factor(), strict=True):
            means.append(triangular.multiply(factor.weights, blocks.neighbors, scaled))
            variances.append(factor.variance)
        self._variances = variances
        return self.in_target_order(means) * self.target_amplitude

    def mean(self, values: Tensor) -> Tensor:
        """As ``krige``, with each target's twin taken in."""
        mean = self.krige(values)
        if self.twins is None:
            return mean
        share = self.share_left_by_twins(self.variance)
        return share * mean + (1 - share) * values[..., self.twins.clamp(min=0)]

    @lazy_property
    def variance(self) -> Tensor:
        """The variance of each target about its kriged mean."""
        variances = self._variances or [factor.variance for factor in self._each_factor()]
        return self.in_target_order(variances).clamp(min=0) * self.target_amplitude.square()

    def share_left_by_twins(self, variance: Tensor) -> Tensor:
        """The share of a target's ``variance`` that remains after its own observation, by Bayes' rule."""
        if self.twins is None:
            return variance.new_ones(1)
        noise = self.conditionals.noise_variance[..., self.twins.clamp(min=0)]
        return torch.where(self.twins < 0, 1.0, noise / (noise + variance))
