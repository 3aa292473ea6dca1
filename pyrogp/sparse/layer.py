"""An inducing-point layer for any Pyro model and guide, on GPyTorch."""

from collections.abc import Sequence

import gpytorch
import pyro
import pyro.distributions as dist
import torch
from gpytorch.variational import CholeskyVariationalDistribution, VariationalStrategy
from linear_operator import LinearOperator, to_dense
from linear_operator.operators import TriangularLinearOperator
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, as_jitter, as_points, float_dtype
from pyrogp.kernels.base import KernelLike
from pyrogp.sparse.conditional import Conditional, Marginals, factor_with_jitter

_NO_KERNEL = "The layer has no kernel: give one to SparseLayer or to model()."


class _Strategy(VariationalStrategy):
    """GPyTorch's strategy, but with a relative jitter that never grows, and an error that samplers reject."""

    def _cholesky_factor(self, covariance: LinearOperator) -> TriangularLinearOperator:
        return TriangularLinearOperator(factor_with_jitter(to_dense(covariance).double(), self.model.jitter))


class _Integrated(Conditional):
    """The process with its inducing values integrated over the layer's variational distribution."""

    layer: "SparseLayer"

    def __call__(self, x: ArrayLike) -> Marginals:
        is_the_layers = getattr(self.kernel, "module", self.kernel) is self.layer.kernel
        kind = _GPyTorchMarginals if is_the_layers and not self.kernel.batch_shape else _IntegratedMarginals
        return kind(self, self._read(x), self.kernel)


class _GPyTorchMarginals(Marginals):
    """The integrated marginals under the layer's own kernel, as GPyTorch computes them."""

    _process: _Integrated

    @lazy_property
    def _normals(self) -> gpytorch.distributions.MultivariateNormal:
        layer = self._process.layer
        layer.train()  # In evaluation mode, GPyTorch would keep a stale factor.
        return layer(self._x.to(layer.inducing_points))

    def _process_mean(self) -> Tensor:
        return self._process.loc + self._normals.mean

    def _process_variance(self) -> Tensor:
        return self._normals.variance


class _IntegratedMarginals(Marginals):
    """The integrated marginals under a kernel of sampled tensors, which a GPyTorch module cannot hold."""

    _process: _Integrated

    @lazy_property
    def _loadings(self) -> Tensor:
        return torch.linalg.solve_triangular(self._process._factor, self._cross, upper=False)

    def _process_mean(self) -> Tensor:
        mean, _ = variational_moments(self._process.layer)
        return self._process.loc + mean.double() @ self._loadings

    def _process_variance(self) -> Tensor:
        _, root = variational_moments(self._process.layer)
        inherited = (root.double().T @ self._loadings).square().sum(-2)
        return super()._process_variance().clamp(min=0) + inherited


def variational_moments(layer: "SparseLayer") -> tuple[Tensor, Tensor]:
    """The mean of a layer's whitened inducing values under its guide, and their covariance's lower factor."""
    variational = layer.variational_strategy._variational_distribution
    return variational.variational_mean, variational.chol_variational_covar.tril()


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
    ) -> None:
        points = as_points(inducing_points, "inducing_points").detach()
        if len(points) == 0 or not (kernel is None or isinstance(kernel, gpytorch.kernels.Kernel)):
            raise ValueError(
                "A layer needs some inducing_points, and a GPyTorch kernel or None; give ours to model()."
            )
        points = points.to(float_dtype(inducing_points) or torch.get_default_dtype())
        distribution = CholeskyVariationalDistribution(len(points))
        super().__init__(_Strategy(self, points, distribution, learn_locations, jitter_val=0.0))
        self.kernel = kernel
        self.name = name
        self.jitter = as_jitter(jitter)
        self._drawn: Tensor | None = None  # The guide's latest draw, until the model has seen it.
        # It starts at the prior, with no random nudge.
        self.variational_strategy.variational_params_initialized.fill_(1)
        self.to(points)

    @property
    def inducing_points(self) -> Tensor:
        return self.variational_strategy.inducing_points

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        if self.kernel is None:
            raise ValueError(_NO_KERNEL)
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.kernel(x))

    def _prior(self) -> dist.Independent:
        prior = dist.Normal(torch.zeros_like(self.inducing_points[:, 0]), 1.0).to_event(1)
        prior.layer = self
        return prior

    def _posterior(self, batch_shape: Sequence[int] = ()) -> dist.Delta:
        """A draw whose density makes the site's term of the ELBO exactly minus the KL divergence."""
        pyro.module(self.name, self)
        mean, root = variational_moments(self)
        value = mean + torch.randn(*batch_shape, len(mean), dtype=mean.dtype, device=mean.device) @ root.T
        squares = mean.square().sum() + root.square().sum()
        divergence = 0.5 * (squares - len(mean)) - root.diag().abs().log().sum()
        self._drawn = value.detach()
        return dist.Delta(value, self._prior().log_prob(value) + divergence, event_dim=1)

    def guide(self) -> None:
        """Register the layer's parameters, and sample its site from the variational distribution."""
        pyro.sample(self.name, self._posterior())

    def values(self) -> Tensor:
        """Sample the site, for a process that you build yourself, such as a ``TwoLevel``."""
        return pyro.sample(self.name, self._prior())

    def model(self, kernel: KernelLike | None = None, loc: ArrayLike = 0.0) -> Conditional:
        """Sample the site, and return the process. Call that on a batch of rows for their marginals.

        In training the marginals are integrated over the guide's inducing values, for quieter gradients.

        Args:
            kernel: In place of the layer's own, such as a pyrogp kernel of sampled hyperparameters.
            loc: The mean.
        """
        kernel = self.kernel if kernel is None else kernel
        if kernel is None:
            raise ValueError(_NO_KERNEL)
        values = self.values()
        training = (
            self._drawn is not None and values.requires_grad and self._drawn.data_ptr() == values.data_ptr()
        )
        self._drawn = None
        if not training:
            return Conditional(self.inducing_points, kernel, values, loc, self.jitter)
        process = _Integrated(self.inducing_points, kernel, values, loc, self.jitter)
        process.layer = self
        return process
