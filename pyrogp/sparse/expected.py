"""Observations whose log density is the expected log likelihood under a process's marginals.

With the inducing values a standard normal site, that makes a model's posterior the optimal variational one of
Hensman et al., "MCMC for variationally sparse Gaussian processes". With a guide, it makes the usual ELBO.
"""

import copy
from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_count, as_parameter
from pyrogp.ops.operator import broadcast_shapes
from pyrogp.sparse.conditional import Mixtures, nodes


class Expected(dist.TorchDistribution):
    """Any factorising likelihood, by Gauss-Hermite quadrature. ``sample`` gives the predictive distribution.

    Args:
        f: Marginals, from calling a layer's process on some rows.
        likelihood: Maps a tensor of function values to a distribution of the same batch shape.
        order: The number of nodes.
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(self, f: Any, likelihood: Callable[[Tensor], Any], order: int = 20) -> None:
        self.f, self.likelihood, self.order = f, likelihood, as_count(order, "order")
        super().__init__((f.upper if isinstance(f, Mixtures) else f).mean.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.likelihood(self.f.mean).support

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Expected":
        expanded = copy.copy(self)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape, f = self._extended_shape(torch.Size(sample_shape)), self.f
        if isinstance(f, Mixtures):
            f = f.given(f.upper.mean + f.upper.stddev * torch.randn(shape).to(f.upper.mean))
        return self.likelihood(f.mean + f.variance.sqrt() * torch.randn(shape).to(f.mean)).sample()

    def _shape_with(self, mean: Tensor, y: Tensor) -> torch.Size:
        """Every batch axis in play, so that the nodes' axis goes before them all."""
        return broadcast_shapes(self.likelihood(mean).batch_shape, y.shape)

    def _under(self, f: Any, y: Tensor) -> Tensor:
        """The expectation under normals."""
        points, weights = nodes(self.order, f.mean.expand(self._shape_with(f.mean, y)), f.variance.sqrt())
        return (weights * self.likelihood(points).log_prob(y)).sum(0)

    def log_prob(self, value: Tensor) -> Tensor:
        if not isinstance(self.f, Mixtures):
            return self._under(self.f, value)
        normals, weights = self.f.components_over(self._shape_with(self.f.upper.mean, value))
        return (weights * self._under(normals, value)).sum(0)

    def _control(self, y: Tensor, cheap: bool) -> Tensor:
        """Each row's term with its random variable at its mean. ``cheap`` also drops a two-level variance."""
        if isinstance(f := self.f, Mixtures):
            f = f.given(f.upper.mean)
            if not cheap:
                return self._under(f, y)
        return self.likelihood(f.mean).log_prob(y)

    def _draw_terms(self, y: Tensor, rows: Tensor, noise: Tensor) -> Tensor:
        """Unbiased estimates of some rows' terms.

        A draw and its mirror image are averaged. That removes the linear term of the Taylor expansion, in the
        log length scale for two levels, without a derivative.
        """
        f, y, both = self.f.at(rows), y[rows], torch.stack([noise, -noise])
        if isinstance(f, Mixtures):
            terms = self._under(f.given(f.upper.mean + f.upper.stddev * both), y)
        else:
            terms = self.likelihood(f.mean + f.stddev * both).log_prob(y)
        return terms.mean(0)


class ExpectedNormal(Expected):
    """Gaussian noise, in closed form."""

    def __init__(self, f: Any, noise_scale: ArrayLike) -> None:
        self.noise_scale = as_parameter(noise_scale, "noise_scale", positive=True)
        super().__init__(f, self._normal)

    def _normal(self, f: Tensor) -> Any:
        return dist.Normal(f, self.noise_scale.to(f.device))

    def _under(self, f: Any, y: Tensor) -> Tensor:
        return self._normal(f.mean).log_prob(y) - 0.5 * f.variance / self.noise_scale.square()


def _poisson(f: Tensor) -> Any:
    return dist.Poisson(f.exp())


class ExpectedPoisson(Expected):
    """Counts with the rate exp(f), in closed form."""

    def __init__(self, f: Any) -> None:
        super().__init__(f, _poisson)

    def _under(self, f: Any, y: Tensor) -> Tensor:
        return y * f.mean - torch.exp(f.mean + f.variance / 2) - torch.lgamma(y + 1)
