"""An inducing-point layer for any Pyro model and guide, on GPyTorch."""

from typing import Any, NamedTuple

import gpytorch
import pyro
import pyro.distributions as dist
import torch
from gpytorch.variational import CholeskyVariationalDistribution, VariationalStrategy
from linear_operator import to_dense
from linear_operator.operators import TriangularLinearOperator
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_jitter, as_points, float_dtype
from pyrogp.ops import dense
from pyrogp.sparse.conditional import Conditional, Marginals


class _Strategy(VariationalStrategy):
    """GPyTorch's, but with a relative jitter that never grows, and an error that samplers reject."""

    def _cholesky_factor(self, covariance: Any) -> Any:
        matrix = to_dense(covariance).double()
        return TriangularLinearOperator(
            dense.cholesky(matrix + torch.diag_embed(self.model.jitter * matrix.diagonal(0, -2, -1)))
        )


class _Normals(NamedTuple):
    mean: Tensor
    variance: Tensor


class _Integrated(Conditional):
    """The process with its inducing values integrated over the layer's variational distribution."""

    layer: "SparseLayer"

    def __call__(self, x: ArrayLike) -> Any:
        if self.kernel.batch_shape or getattr(self.kernel, "module", self.kernel) is not self.layer.kernel:
            return _IntegratedMarginals(self, self._read(x), self.kernel)
        self.layer.train()  # In evaluation mode, GPyTorch would keep a stale factor.
        marginals = self.layer(self._read(x).to(self.layer.inducing_points))
        return _Normals(self.loc + marginals.mean, marginals.variance)


class _IntegratedMarginals(Marginals):
    """For a kernel of sampled tensors, which a GPyTorch module cannot hold."""

    def __init__(self, process: _Integrated, x: Tensor, kernel: Any) -> None:
        super().__init__(process, x, kernel)
        variational = process.layer.variational_strategy._variational_distribution
        loadings = torch.linalg.solve_triangular(process._factor, self._cross, upper=False)
        spread = (variational.chol_variational_covar.tril().double().T @ loadings).square().sum(-2)
        self.mean = process.loc + variational.variational_mean.double() @ loadings
        self.variance = (kernel._diagonal(x) - loadings.square().sum(-2)).clamp(min=0) + spread


class SparseLayer(gpytorch.models.ApproximateGP):
    """A Gaussian process through M inducing points, whose whitened values are the site ``name``.

    Call :meth:`model` in a Pyro model and :meth:`guide` in its guide, both outside the plate over rows.
    Without a guide the same model serves NUTS. ``AutoField`` guides a layer by itself.

    Args:
        inducing_points: Of shape (M, d). The layer takes their dtype and device.
        kernel: A GPyTorch kernel, whose parameters SVI learns; or None, to give :meth:`model` one at each
            call.
        name: Of the site, and the prefix of the parameters.
        learn_locations: Whether SVI moves the inducing points.
        jitter: The inducing values' variances are multiplied by ``1 + jitter``. It never grows by itself.
    """

    def __init__(
        self,
        inducing_points: ArrayLike,
        kernel: Any = None,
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
        self.kernel: Any = kernel
        self.name, self.jitter = name, as_jitter(jitter)
        self._drawn: Tensor | None = None
        # It starts at the prior, with no random nudge.
        self.variational_strategy.variational_params_initialized.fill_(1)
        self.to(points)

    @property
    def inducing_points(self) -> Tensor:
        return self.variational_strategy.inducing_points

    def forward(self, x: Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.kernel(x))

    def _prior(self) -> Any:
        prior = dist.Normal(torch.zeros_like(self.inducing_points[:, 0]), 1.0).to_event(1)
        prior.layer = self
        return prior

    def _posterior(self, batch_shape: Any = ()) -> Any:
        """A draw whose density makes the site's term of the ELBO exactly minus the KL divergence."""
        pyro.module(self.name, self)
        variational = self.variational_strategy._variational_distribution
        mean, root = variational.variational_mean, variational.chol_variational_covar.tril()
        value = mean + torch.randn(*batch_shape, len(mean), dtype=mean.dtype, device=mean.device) @ root.T
        divergence = (
            0.5 * (mean.square().sum() + root.square().sum() - len(mean)) - root.diag().abs().log().sum()
        )
        self._drawn = value.detach()
        return dist.Delta(value, self._prior().log_prob(value) + divergence, event_dim=1)

    def guide(self) -> None:
        """Register the layer's parameters, and sample its site from the variational distribution."""
        pyro.sample(self.name, self._posterior())

    def values(self) -> Tensor:
        """Sample the site, for a process that you build yourself, such as a ``TwoLevel``."""
        return pyro.sample(self.name, self._prior())

    def model(self, kernel: Any = None, loc: ArrayLike = 0.0) -> Conditional:
        """Sample the site, and return the process. Call that on a batch of rows for their marginals.

        While training, the marginals are integrated over the guide's inducing values, which lowers the
        variance.

        Args:
            kernel: In place of the layer's own, such as a pyrogp kernel of sampled hyperparameters.
            loc: The mean.
        """
        if kernel is None and self.kernel is None:
            raise ValueError("The layer has no kernel: give one to SparseLayer or to model().")
        values = self.values()
        drawn, self._drawn = self._drawn, None
        arguments = self.inducing_points, self.kernel if kernel is None else kernel, values, loc, self.jitter
        if drawn is None or not values.requires_grad or drawn.data_ptr() != values.data_ptr():
            return Conditional(*arguments)
        process = _Integrated(*arguments)
        process.layer = self
        return process
