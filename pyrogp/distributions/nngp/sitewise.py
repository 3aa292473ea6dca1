"""An NNGP as minibatches use it: a few of its conditionals at a step, and all of them now and then."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from pyrogp._util.subclasses import inherits
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.nngp.conditionals import Conditionals
from pyrogp.distributions.nngp.field import NNGP
from pyrogp.distributions.transport import Surrogate, Transport
from pyrogp.geometry.blocks import Blocks
from pyrogp.geometry.graph import moving_coordinates
from pyrogp.geometry.minibatch import Minibatch
from pyrogp.kernels import covariance
from pyrogp.kernels.base import Kernel
from pyrogp.ops.columns import SparseFactor
from pyrogp.ops.dense import TINY
from pyrogp.ops.krylov import conjugate_gradients

# A solve starts from the last one's answer, so a rough one is enough.
_MOST_ITERATIONS = 30
_TOLERANCE = 1e-5  # For the squared error, as a share of what it was at the start.


class Regressions(NamedTuple):
    """Some sites' ``weights`` (b, m) on their ``neighbors`` (b, m), and the ``variance`` (b,) that is left.

    A neighbour of -1 is none, and has a weight of zero.
    """

    neighbors: Tensor
    weights: Tensor
    variance: Tensor


class Sitewise:
    """The conditionals of an NNGP that has no batch. Values are residuals, in float64."""

    def __init__(self, field: GaussianField) -> None:
        self.field = cast(NNGP, field)
        self.structure = self.field.graph.structure
        self.size, self.width = self.structure.blocks.neighbors.shape

    @classmethod
    def of(cls, field: GaussianField) -> "Sitewise | None":
        """The conditionals of a field, or None if its law is not that of one NNGP."""
        members = ("color_residual", "whiten_residual", "residual_log_density", "log_prob")
        if isinstance(field, NNGP) and inherits(type(field), NNGP, *members) and not field.batch_shape:
            return cls(field)
        return None

    def _regressions(
        self, kernel: Kernel, blocks: Blocks, moving: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        zero = self.field.loc.new_zeros(1)
        conditionals = Conditionals(kernel, self.field.jitter, zero, blocks.points.shape[1], moving)
        weights, variance = conditionals.factor(blocks, positive=True)
        neighbors = blocks.neighbors.to(zero.device)
        amplitude = conditionals.amplitude
        if len(amplitude) > 1:
            own = amplitude[blocks.own.to(zero.device)]
            weights = weights * own[:, None] / amplitude[neighbors]
            amplitude = own
        return weights * (neighbors >= 0), variance * amplitude.square()

    def at(self, sites: Tensor) -> Regressions:
        """The conditionals of some sites. The kernel sees only those and their neighbours."""
        batch = Minibatch.of(self.field.graph, sites)
        kernel = covariance.at_sites(self.field.kernel, batch.sites)
        neighbors = self.structure.blocks.neighbors[sites.cpu()].to(sites.device)
        moving = moving_coordinates(self.field.graph)
        moving = None if moving is None else moving[batch.sites]
        return Regressions(neighbors, *self._regressions(kernel, batch.blocks, moving))

    @torch.no_grad()
    def given(self, precision: Tensor) -> "Conditioned":
        """The field given observations that have this precision at each site."""
        weights, variance = self._regressions(self.field.kernel, self.structure.blocks)
        every = Regressions(self.structure.blocks.neighbors, weights.cpu(), variance.cpu())
        return Conditioned(self, every, precision.cpu())

    def transport(self, messages: Surrogate) -> Transport:
        """The field given messages about its residual."""
        precision, shift, links = messages
        level = self.field._measure(links, self.field.loc.expand(*self.field.loc.shape[:-1], self.size))
        return self.field.make_transport(Surrogate(precision, shift + precision * level, links))


class Conditioned:
    """An NNGP of precision Q, given observations of precision W. Columns (sites, count) are on the CPU.

    An incomplete Cholesky factor of Q + W sums up all that is heard from a site and its descendants as one
    *message*: a pseudo-observation of the site less ``links`` times its neighbours.

    The weights that it is given are overwritten.

    Attributes:
        variance: The prior's conditional variances.
        precision: That of each message.
        links: Their weights (sites, m).
    """

    def __init__(self, sitewise: Sitewise, every: Regressions, observed: Tensor) -> None:
        neighbors, weights, self.variance = every
        pattern = sitewise.structure.pattern
        self._neighbors = neighbors
        self._pattern = pattern
        self._observed = pattern.by_step(observed)[:, None]
        self.precision, cross = pattern.messages(weights, self.variance.sqrt(), observed)
        self.links = cross.div_(-self.precision.clamp(min=TINY)[:, None]).mul_(neighbors >= 0)
        share = 1 / (1 + self.variance * self.precision)
        self._prior = self._root(weights, self.variance)
        self._posterior = self._root(weights.lerp_(self.links, 1 - share[:, None]), share * self.variance)

    def _root(self, weights: Tensor, variance: Tensor) -> SparseFactor:
        pattern = self._pattern
        return SparseFactor(pattern.arrange(weights), pattern.by_step(variance.sqrt()), pattern)

    def _precision_times(self, columns: Tensor) -> Tensor:
        return self._prior.whiten_transposed(self._prior.whiten(columns)) + self._observed * columns

    def solve(self, right_hand_sides: Tensor, start: Tensor) -> Tensor:
        """(Q + W)⁻¹ times columns, by conjugate gradients from a guess."""
        root = self._posterior
        guess = self._pattern.by_step(start)
        left = self._pattern.by_step(right_hand_sides) - self._precision_times(guess)
        solution = conjugate_gradients(
            lambda columns: root.color_transposed(self._precision_times(root.color(columns))),
            root.color_transposed(left),
            relative=_TOLERANCE,
            max_iterations=_MOST_ITERATIONS,
        )
        return self._pattern.by_site(guess + root.color(solution.columns))

    def deviations(self, count: int) -> Tensor:
        """Draws of the field less its mean, given the messages."""
        noise = torch.randn(len(self.variance), count, dtype=torch.float64, device="cpu")
        return self._pattern.by_site(self._posterior.color(noise))

    def whiten(self, columns: Tensor) -> Tensor:
        """The prior's noise behind some columns."""
        return self._pattern.by_site(self._prior.whiten(self._pattern.by_step(columns)))

    def shift(self, mean: Tensor) -> Tensor:
        """The messages' shift with which the field has this mean."""
        measured = mean - (self.links * mean[self._neighbors]).sum(1)
        return self.precision * measured + self.whiten(mean[:, None])[:, 0] / self.variance.sqrt()
