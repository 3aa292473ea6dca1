"""A Gaussian on a line in which each point depends on the two before it."""

from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.gridded import Interpolated
from pyrogp.ops import banded


class Chain(Gaussian):
    """A Gaussian over a grid's points, given as a Markov chain (..., n, 4) in the form of ``ops.banded``."""

    def __init__(self, chain: Tensor) -> None:
        self._chain = chain
        super().__init__(chain.shape[:-2], chain.shape[-2:-1], None, chain.device)

    @lazy_property
    def site_mean(self) -> Tensor:
        return banded.color(self._chain, self._chain.new_zeros(self.event_shape))

    @lazy_property
    def _moments(self) -> tuple[Tensor, ...]:
        return banded.moments(self._chain)

    @property
    def site_variance(self) -> Tensor:
        return self._moments[0]

    def color_residual(self, noise: Tensor) -> Tensor:
        return banded.color(self._chain, noise) - self.site_mean

    def variance_at(self, position: Tensor) -> Tensor:
        """The variance of the interpolant at fractional indices (m, 1)."""
        point = position[:, 0].detach().long()
        share = position[:, 0] - point
        of_value, covariance, of_step = (moment[..., point] for moment in self._moments)
        return (of_value + share * (2 * covariance + share * of_step)).clamp(min=0)

    def at(self, position: Tensor) -> Gaussian:
        """The interpolant at fractional indices (m, 1)."""
        return Interpolated(self, position, self.variance_at)
