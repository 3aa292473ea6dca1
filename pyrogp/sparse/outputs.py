"""Outputs that mix independent processes: the linear model of coregionalisation."""

from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike
from pyrogp.sparse.conditional import Conditional, Marginals


class Mixed(Conditional):
    """Each output is its ``loc`` plus a batch of ``latents`` times ``weights`` (latents, outputs)."""

    def __init__(self, latents: Conditional, weights: Tensor, loc: ArrayLike) -> None:
        super().__init__(latents.points, latents.kernel, latents.values, loc, latents.jitter)
        self.latents = latents
        self.weights = weights.double()

    def __call__(self, x: ArrayLike) -> Marginals:
        return _MixedMarginals(self, self._read(x), self.kernel)


class _MixedMarginals(Marginals):
    """The normals (..., outputs, rows) of mixed outputs."""

    _process: Mixed

    @lazy_property
    def _latents(self) -> Marginals:
        return self._process.latents(self._x)

    def _process_mean(self) -> Tensor:
        return self._process.loc + self._process.weights.mT @ self._latents.mean.double()

    def _process_variance(self) -> Tensor:
        variance = self._latents.variance.double().expand_as(self._latents.mean)
        return self._process.weights.mT.square() @ variance
