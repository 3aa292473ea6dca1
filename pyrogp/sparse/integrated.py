"""A layer's process in training, when its inducing values are integrated over the guide."""

from collections.abc import Callable
from typing import NamedTuple

import gpytorch
import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike
from pyrogp.sparse.conditional import Conditional, Marginals


class Moments(NamedTuple):
    """The ``mean`` (..., M) of whitened inducing values, and their covariance's lower factor ``root``."""

    mean: Tensor
    root: Tensor

    def divergence(self) -> Tensor:
        """The KL divergence from the standard normal."""
        squares = self.mean.square().sum(-1) + self.root.square().sum((-2, -1))
        return 0.5 * (squares - self.mean.shape[-1]) - self.root.diagonal(0, -2, -1).abs().log().sum(-1)


class Integrated(Conditional):
    """The process with its inducing values integrated out.

    Attributes:
        moments: Those of the inducing values.
        by_gpytorch: Maps inputs to their distribution, if the kernel is the layer's own.
    """

    moments: Moments
    by_gpytorch: Callable[[Tensor], gpytorch.distributions.MultivariateNormal] | None

    def __call__(self, x: ArrayLike) -> Marginals:
        kind = _IntegratedMarginals if self.by_gpytorch is None else _GPyTorchMarginals
        return kind(self, self._read(x), self.kernel)


class _GPyTorchMarginals(Marginals):
    """The integrated marginals under the layer's own kernel, as GPyTorch computes them."""

    _process: Integrated

    @lazy_property
    def _normals(self) -> gpytorch.distributions.MultivariateNormal:
        assert self._process.by_gpytorch is not None
        return self._process.by_gpytorch(self._x)

    def _process_mean(self) -> Tensor:
        return self._process.loc + self._normals.mean

    def _process_variance(self) -> Tensor:
        return self._normals.variance


class _IntegratedMarginals(Marginals):
    """The integrated marginals under a kernel of sampled tensors, which a GPyTorch module cannot hold."""

    _process: Integrated

    @lazy_property
    def _loadings(self) -> Tensor:
        return torch.linalg.solve_triangular(self._process._factor, self._cross, upper=False)

    def _process_mean(self) -> Tensor:
        mean = self._process.moments.mean.double()
        return self._process.loc + (mean[..., None, :] @ self._loadings)[..., 0, :]

    def _process_variance(self) -> Tensor:
        inherited = (self._process.moments.root.double().mT @ self._loadings).square().sum(-2)
        return super()._process_variance().clamp(min=0) + inherited
