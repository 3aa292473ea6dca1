"""Observations whose log density is the expected log likelihood under a process's marginals.

With the inducing values a standard normal site, that makes a model's posterior the optimal variational one of
Hensman et al., "MCMC for variationally sparse Gaussian processes". With a guide, it makes the usual ELBO.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Self

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from pyrogp._util.inputs import ArrayLike, as_count, as_parameter, as_tensor
from pyrogp.ops.operator import broadcast_shapes
from pyrogp.ops.quadrature import log_expected_exp, normal_nodes
from pyrogp.sparse.conditional import Marginals
from pyrogp.sparse.rows import check_rows, take_rows
from pyrogp.sparse.two_level import Mixtures


class Expected(dist.TorchDistribution):
    """Any factorising likelihood, by Gauss-Hermite quadrature. ``sample`` gives the predictive distribution.

    Args:
        f: Marginals, from calling a layer's process on some rows.
        likelihood: Maps a tensor of function values to a distribution of the same batch shape.
        order: The number of nodes.
        **row_parameters: Further arguments of ``likelihood`` that have one value a row, such as a binomial's
            trials. Given here, they follow the rows when a sampler takes a subset.

    Example:
        >>> process = sparse.Conditional(torch.rand(5, 1), RBF(0.3), values=torch.randn(5))
        >>> labels = sparse.Expected(process(torch.rand(20, 1)), lambda f: dist.Bernoulli(logits=f))
        >>> labels.log_prob(torch.ones(20)).shape
        torch.Size([20])
    """

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(
        self,
        f: Marginals | Mixtures,
        likelihood: Callable[..., Distribution],
        order: int = 20,
        **row_parameters: ArrayLike,
    ) -> None:
        self.f = f
        self.likelihood = likelihood
        self.order = as_count(order, "order")
        shape = f._shape if isinstance(f, Mixtures) else f.mean.shape
        device = (f.upper if isinstance(f, Mixtures) else f).mean.device
        self._row_parameters = {}
        for name, value in row_parameters.items():
            tensor = value if isinstance(value, Tensor) else as_tensor(value, name)
            self._row_parameters[name] = check_rows(tensor.to(device), name, shape[-1])
        super().__init__(shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint | None:
        return self._given(self.f.mean).support

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> Self:
        expanded = copy.copy(self)
        super(Expected, expanded).__init__(torch.Size(batch_shape), validate_args=False)
        return expanded

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        f = self.f
        if isinstance(f, Mixtures):
            f = f.given(f.upper.mean + f.upper.stddev * torch.randn(shape).to(f.upper.mean))
        return self._given(f.mean + f.variance.sqrt() * torch.randn(shape).to(f.mean)).sample()

    def log_prob(self, value: Tensor) -> Tensor:
        if isinstance(self.f, Mixtures):
            normals, weights = self._components(self.f, value)
            log_prob = (weights * self._under(normals, value)).sum(0)
        else:
            log_prob = self._under(self.f, value)
        return log_prob.expand(broadcast_shapes(log_prob.shape, self.batch_shape))

    def left_out(self, y: Tensor) -> Tensor:
        """The log density of each row given the inducing values, with its own function value integrated out.

        It is the log of the expected likelihood, where ``log_prob`` is the expected log. NaN stays NaN.
        """
        missing = y.isnan()
        if missing.any():
            y = torch.where(missing, self.sample(), y)  # Any value that the likelihood accepts will do.
        if isinstance(self.f, Mixtures):
            normals, weights = self._components(self.f, y)
            log_density = (weights.log() + self._predictive(normals, y)).logsumexp(0)
        else:
            log_density = self._predictive(self.f, y)
        return torch.where(missing, math.nan, log_density)

    def _given(self, f: Tensor) -> Distribution:
        """The distribution of the rows, given their function values."""
        return self.likelihood(f, **self._row_parameters)

    def _shape_with(self, mean: Tensor, y: Tensor) -> torch.Size:
        """Every batch axis in play, so that the nodes' axis goes before them all."""
        return broadcast_shapes(self._given(mean).batch_shape, y.shape)

    def _components(self, f: Mixtures, y: Tensor) -> tuple[Marginals, Tensor]:
        return f.components_over(self._shape_with(f.upper.mean.expand(f._shape), y))

    def _under(self, f: Marginals, y: Tensor) -> Tensor:
        """The expected log likelihood under normals."""
        mean = f.mean.expand(self._shape_with(f.mean, y))
        points, weights = normal_nodes(self.order, mean, f.variance.sqrt())
        return (weights * self._given(points).log_prob(y)).sum(0)

    def _predictive(self, f: Marginals, y: Tensor) -> Tensor:
        """The log of the expected likelihood under normals."""
        mean = f.mean.expand(self._shape_with(f.mean, y))
        return log_expected_exp(lambda value: self._given(value).log_prob(y), mean, f.variance.sqrt())

    def _at(self, rows: Tensor) -> Self:
        """The same observations of some of the rows."""
        some = self.expand((*self.batch_shape[:-1], len(rows)))
        some.f = self.f.at(rows)
        some._row_parameters = {name: take_rows(value, rows) for name, value in self._row_parameters.items()}
        return some


def _normal(f: Tensor, noise_scale: Tensor) -> dist.Normal:
    return dist.Normal(f, noise_scale.to(f.device))


class ExpectedNormal(Expected):
    """Gaussian noise, in closed form. ``noise_scale`` is a scalar, or one value a row.

    Example:
        >>> process = sparse.Conditional(torch.rand(5, 1), RBF(0.3), values=torch.randn(5))
        >>> sparse.ExpectedNormal(process(torch.rand(20, 1)), noise_scale=0.1).sample().shape
        torch.Size([20])
    """

    def __init__(self, f: Marginals | Mixtures, noise_scale: ArrayLike) -> None:
        self.noise_scale = as_parameter(noise_scale, "noise_scale", positive=True)
        likelihood = functools.partial(_normal, noise_scale=self.noise_scale)
        super().__init__(f, likelihood, noise_scale=self.noise_scale)

    def _under(self, f: Marginals, y: Tensor) -> Tensor:
        noise_variance = self._row_parameters["noise_scale"].square()
        return self._given(f.mean).log_prob(y) - 0.5 * f.variance / noise_variance

    def _predictive(self, f: Marginals, y: Tensor) -> Tensor:
        noise_variance = self._row_parameters["noise_scale"].square()
        return dist.Normal(f.mean, (f.variance + noise_variance).sqrt()).log_prob(y)


def _poisson(f: Tensor) -> dist.Poisson:
    return dist.Poisson(f.exp())


class ExpectedPoisson(Expected):
    """Counts with the rate exp(f), in closed form.

    Example:
        >>> process = sparse.Conditional(torch.rand(5, 1), RBF(0.3), values=torch.randn(5))
        >>> sparse.ExpectedPoisson(process(torch.rand(20, 1))).log_prob(torch.ones(20)).shape
        torch.Size([20])
    """

    def __init__(self, f: Marginals | Mixtures) -> None:
        super().__init__(f, _poisson)

    def _under(self, f: Marginals, y: Tensor) -> Tensor:
        return y * f.mean - torch.exp(f.mean + f.variance / 2) - torch.lgamma(y + 1)
