"""An inducing-point layer for any Pyro model and guide, on GPyTorch."""

import contextlib
import functools
from collections.abc import Sequence

import gpytorch
import pyro
import pyro.distributions as dist
import torch
from gpytorch.variational import (
    CholeskyVariationalDistribution,
    LMCVariationalStrategy,
    NaturalVariationalDistribution,
    VariationalStrategy,
)
from linear_operator import LinearOperator, to_dense
from linear_operator.operators import CholLinearOperator, TriangularLinearOperator
from linear_operator.utils.errors import NanError, NotPSDError
from pyro.poutine.runtime import get_plates
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_count, as_jitter, as_points, float_dtype
from pyrogp.kernels.base import KernelLike
from pyrogp.ops import dense
from pyrogp.ops.operator import broadcast_shapes
from pyrogp.sparse.conditional import Conditional, factor_with_jitter
from pyrogp.sparse.integrated import Integrated, Moments
from pyrogp.sparse.outputs import Mixed

_NO_KERNEL = "The layer has no kernel: give one to SparseLayer or to model()."


class _Strategy(VariationalStrategy):
    """GPyTorch's strategy, but with a relative jitter that never grows, and an error that samplers reject."""

    def _cholesky_factor(self, covariance: LinearOperator) -> TriangularLinearOperator:
        return TriangularLinearOperator(factor_with_jitter(to_dense(covariance).double(), self.model.jitter))


class _Prior(dist.Independent):
    """The standard normal over the whitened values of ``layer``, by which a guide knows the site."""

    layer: "SparseLayer"

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> dist.Independent:
        is_same = torch.Size(batch_shape) == self.batch_shape  # As in the plate over the layer's processes.
        return self if is_same else super().expand(batch_shape)


def _latents_shape(kernel: gpytorch.kernels.Kernel | None, count: int | None, is_mixed: bool) -> torch.Size:
    """The batch of a layer's independent processes: one axis, or none for a single output."""
    of_kernel = torch.Size() if kernel is None else kernel.batch_shape
    if count is None and of_kernel.numel() == 1 and not is_mixed:
        return torch.Size()
    size = of_kernel.numel() if count is None else as_count(count, "num_latents")
    if of_kernel not in ((), (1,), (size,)):
        raise ValueError(f"kernel has the batch shape {tuple(of_kernel)}; give it ({size},), or none.")
    return torch.Size([size])


class SparseLayer(gpytorch.models.ApproximateGP):
    """A Gaussian process through M inducing points, whose whitened values are the site ``name``.

    Call :meth:`model` in a Pyro model and :meth:`guide` in its guide, both outside the plate over rows.
    Without a guide the same model serves NUTS. ``AutoField`` guides a layer by itself.

    Args:
        inducing_points: Of shape (M, d). The layer takes their dtype and device.
        kernel: A GPyTorch kernel, whose parameters SVI learns; or None, to give one to :meth:`model`.
        name: Of the site, and the prefix of the parameters.
        learn_locations: Whether SVI moves the inducing points.
        jitter: The inducing values' variances are multiplied by ``1 + jitter``. It never grows by itself.
        num_latents: The number of independent processes, which share the points. By default, the size of the
            kernel's batch. Marginals then have the shape (num_latents, rows).
        num_outputs: If given, so many outputs mix those processes by learned weights, through GPyTorch's
            ``LMCVariationalStrategy``. Marginals then have the shape (num_outputs, rows).
        natural: Whether the variational distribution has natural parameters, for :class:`NaturalGradient`.

    Example:
        >>> x = torch.rand(200, 2)
        >>> layer = sparse.SparseLayer(sparse.select_inducing(x, 10))
        >>> layer.model(RBF(0.3))(x[:32]).mean.shape
        torch.Size([32])
    """

    def __init__(
        self,
        inducing_points: ArrayLike,
        kernel: gpytorch.kernels.Kernel | None = None,
        name: str = "gp",
        learn_locations: bool = True,
        jitter: float = 1e-6,
        *,
        num_latents: int | None = None,
        num_outputs: int | None = None,
        natural: bool = False,
    ) -> None:
        points = as_points(inducing_points, "inducing_points").detach()
        if len(points) == 0 or not (kernel is None or isinstance(kernel, gpytorch.kernels.Kernel)):
            raise ValueError(
                "A layer needs some inducing_points, and a GPyTorch kernel or None; give ours to model()."
            )
        points = points.to(float_dtype(inducing_points) or torch.get_default_dtype())
        latents = _latents_shape(kernel, num_latents, num_outputs is not None)
        family = NaturalVariationalDistribution if natural else CholeskyVariationalDistribution
        strategy = _Strategy(self, points, family(len(points), latents), learn_locations, jitter_val=0.0)
        strategy.variational_params_initialized.fill_(1)  # It starts at the prior, with no random nudge.
        if num_outputs is not None:
            count = as_count(num_outputs, "num_outputs")
            strategy = LMCVariationalStrategy(strategy, count, latents[0], jitter_val=0.0)
        super().__init__(strategy)
        self.kernel = kernel
        self.name = name
        self.jitter = as_jitter(jitter)
        # The guide's latest draw and its distribution, until the model has seen them.
        self._drawn: tuple[Tensor, Moments] | None = None
        self.to(points)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_drawn": None}

    @property
    def _strategy(self) -> _Strategy:
        """That of the independent processes."""
        strategy = self.variational_strategy
        return (
            strategy.base_variational_strategy if isinstance(strategy, LMCVariationalStrategy) else strategy
        )

    @property
    def inducing_points(self) -> Tensor:
        return self._strategy.inducing_points

    @property
    def natural(self) -> bool:
        """Whether the variational distribution has natural parameters."""
        return isinstance(self._strategy._variational_distribution, NaturalVariationalDistribution)

    @property
    def mixing(self) -> Tensor | None:
        """The weights (num_latents, num_outputs) of mixed outputs, or None."""
        return getattr(self.variational_strategy, "lmc_coefficients", None)

    @property
    def _shape(self) -> torch.Size:
        """That of the inducing values."""
        return self._strategy._variational_distribution.shape()

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        if self.kernel is None:
            raise ValueError(_NO_KERNEL)
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.kernel(x))

    def _moments(self) -> Moments:
        variational = self._strategy._variational_distribution
        if not self.natural:
            return Moments(variational.variational_mean, variational.chol_variational_covar.tril())
        try:
            normal = variational()
        except (NanError, NotPSDError):
            raise torch.linalg.LinAlgError(
                f"The variational precision of the layer {self.name!r} is no longer positive definite. With "
                "natural=True, train by sparse.NaturalGradient; if you do, lower its lr."
            ) from None
        return Moments(normal.mean, normal.lazy_covariance_matrix.root.to_dense())

    def _integrate(self, moments: Moments, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        """GPyTorch's marginals, from the moments that the guide has already computed."""
        self.train()  # In evaluation mode, GPyTorch would keep a stale factor.
        points = self.inducing_points
        over_latents = [inputs.to(points).expand(*self._shape[:-1], -1, -1) for inputs in (x, points)]
        covariance = CholLinearOperator(TriangularLinearOperator(moments.root))
        return self._strategy.forward(*over_latents, moments.mean, covariance)

    def _plate(self) -> contextlib.AbstractContextManager:
        """A plate over the independent processes, unless there is just one, or the caller has opened it."""
        if len(self._shape) == 1 or any(frame.dim == -1 for frame in get_plates()):
            return contextlib.nullcontext()
        return pyro.plate(f"{self.name}_latents", self._shape[0], dim=-1)

    def _prior(self) -> dist.Independent:
        prior = _Prior(dist.Normal(self.inducing_points.new_zeros(self._shape), 1.0), 1)
        prior.layer = self
        return prior

    def _posterior(self, batch_shape: Sequence[int] = ()) -> dist.Delta:
        """A draw whose density makes the site's term of the ELBO exactly minus the KL divergence."""
        pyro.module(self.name, self)
        moments = self._moments()
        shape = broadcast_shapes((*batch_shape, 1), self._shape)
        noise = torch.randn(shape, dtype=moments.mean.dtype, device=moments.mean.device)
        value = moments.mean + dense.multiply(moments.root, noise)
        self._drawn = (value.detach(), moments)
        return dist.Delta(value, self._prior().log_prob(value) + moments.divergence(), event_dim=1)

    def guide(self) -> None:
        """Register the layer's parameters, and sample its site from the variational distribution."""
        posterior = self._posterior()
        with self._plate():
            pyro.sample(self.name, posterior)

    def values(self) -> Tensor:
        """Sample the site, for a process that you build yourself, such as a ``TwoLevel``."""
        with self._plate():
            return pyro.sample(self.name, self._prior())

    def model(self, kernel: KernelLike | None = None, loc: ArrayLike = 0.0) -> Conditional:
        """Sample the site, and return the process. Call that on a batch of rows for their marginals.

        In training the marginals are integrated over the guide's inducing values, for quieter gradients.

        Args:
            kernel: In place of the layer's own, such as a pyrogp kernel of sampled hyperparameters.
            loc: The mean: a scalar, or one value for each output.
        """
        kernel = self.kernel if kernel is None else kernel
        if kernel is None:
            raise ValueError(_NO_KERNEL)
        if self.mixing is None:
            return self._latents(kernel, loc)
        return Mixed(self._latents(kernel, 0.0), self.mixing, loc)

    def _latents(self, kernel: KernelLike, loc: ArrayLike) -> Conditional:
        """Sample the site, and return the independent processes."""
        values = self.values()
        drawn = self._drawn
        self._drawn = None
        if drawn is None or not values.requires_grad or drawn[0].data_ptr() != values.data_ptr():
            return Conditional(self.inducing_points, kernel, values, loc, self.jitter)
        process = Integrated(self.inducing_points, kernel, values, loc, self.jitter)
        process.moments = drawn[1]
        is_own = kernel is self.kernel and process.kernel.batch_shape in ((), self._shape[:-1])
        process.by_gpytorch = functools.partial(self._integrate, process.moments) if is_own else None
        return process
