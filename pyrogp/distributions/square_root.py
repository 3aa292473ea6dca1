"""Square roots of covariances, as linear maps of *columns*: a float64 tensor (size, count) on the CPU."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp.distributions.core import FieldCore
from pyrogp.ops import dense


class LinearMap:
    """A matrix that is known by its products. They carry no gradient."""

    def times(self, columns: Tensor) -> Tensor:
        """The matrix times columns."""
        raise NotImplementedError

    def transposed_times(self, columns: Tensor) -> Tensor:
        """Its transpose times columns."""
        raise NotImplementedError


class Carried(NamedTuple):
    """Columns in the space of a Gaussian's ``noise``, and as many in that of its ``residuals``."""

    noise: Tensor
    residuals: Tensor


class Whitener(LinearMap):
    """A square matrix T with T Tᵀ near the inverse of the precision of a root's noise, and log |T|."""

    log_det: float

    def carry(self, root: LinearMap, columns: Tensor) -> Carried:
        """T and L T times columns, for the root L that made it. The first may have its rows reordered."""
        noise = self.times(columns)
        return Carried(noise, root.times(noise))

    def carry_back(self, root: LinearMap, carried: Carried) -> Tensor:
        """The transpose of ``carry``."""
        return self.transposed_times(carried.noise + root.transposed_times(carried.residuals))


class Root(LinearMap):
    """The matrix L (size, noise_size) that maps standard normal noise to a Gaussian less its mean."""

    size: int
    noise_size: int
    #: L's diagonal, if it has no other entries.
    diagonal: Tensor | None = None
    #: Whether a product or a gradient costs far more than the size suggests.
    is_costly = False

    def paired(self, left: Tensor, right: Tensor) -> Tensor:
        """A scalar with the gradient, in the distribution's parameters, of the trace of leftᵀ L right.

        The derivative of L may be that of any root that is L here, as they describe one distribution.
        """
        raise NotImplementedError

    def whitener(self, precision: Tensor) -> Whitener:
        """A T for I + Lᵀ diag(precision) L, which is the noise's precision given pseudo-observations."""
        raise NotImplementedError


class DiagonalRoot(Root, Whitener):
    """The root of independent normals, which is their ``scale`` (size,)."""

    def __init__(self, scale: Tensor) -> None:
        self.diagonal: Tensor = scale.detach()
        self.size = len(scale)
        self.noise_size = len(scale)
        self._differentiable_scale = scale
        self.log_det = float(self.diagonal.log().sum())

    def times(self, columns: Tensor) -> Tensor:
        return self.diagonal[:, None] * columns

    def transposed_times(self, columns: Tensor) -> Tensor:
        return self.times(columns)

    def paired(self, left: Tensor, right: Tensor) -> Tensor:
        return self._differentiable_scale @ (left * right).sum(1)

    def whitener(self, precision: Tensor) -> Whitener:
        return DiagonalRoot(torch.rsqrt(1 + self.diagonal.square() * precision))


class _FunctionRoot(Root):
    """A linear function from tensors (count, *noise_shape) to tensors that broadcast to (count, *shape)."""

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        noise_shape: torch.Size,
        shape: torch.Size,
        device: torch.device,
    ) -> None:
        self.size = shape.numel()
        self.noise_size = noise_shape.numel()
        self._function = function
        self._noise_shape = noise_shape
        self._shape = shape
        self._device = device
        self._graphs: dict[int, tuple[Tensor, Tensor]] = {}

    def _apply(self, columns: Tensor) -> Tensor:
        count = columns.shape[1]
        noise = columns.T.reshape(count, *self._noise_shape).to(self._device)
        return self._function(noise).expand(count, *self._shape).reshape(count, -1).T.cpu()

    def times(self, columns: Tensor) -> Tensor:
        with torch.no_grad():
            return self._apply(columns)

    def transposed_times(self, columns: Tensor) -> Tensor:
        count = columns.shape[1]
        if count not in self._graphs:  # The function is linear, so one forward pass serves every product.
            with torch.enable_grad():
                noise = columns.new_zeros(self.noise_size, count).requires_grad_()
                self._graphs[count] = (self._apply(noise), noise)
        value, noise = self._graphs[count]
        return torch.autograd.grad(value, noise, columns, retain_graph=True)[0]

    def paired(self, left: Tensor, right: Tensor) -> Tensor:
        return (left * self._apply(right)).sum()


class _FunctionWhitener(_FunctionRoot, Whitener):
    def __init__(
        self, function: Callable[[Tensor], Tensor], shape: torch.Size, device: torch.device, log_det: float
    ) -> None:
        super().__init__(function, shape, shape, device)
        self.log_det = log_det


class FieldRoot(_FunctionRoot):
    """A field's ``color_residual`` as a matrix L, for Laplace's method. Its transpose comes from autograd.

    A subclass may replace :meth:`times` and :meth:`transposed_times` by quicker products. They take float64
    columns (rows, count) on the CPU, whose rows run over the field's batch and then its noise or sites.

    Example:
        >>> root = FieldRoot(LowRankGP([[1.0], [2.0]]))
        >>> root.transposed_times(torch.ones(2, 1).double()).item()
        3.0
    """

    def __init__(self, field: FieldCore) -> None:
        self.field = field
        noise_shape = field.batch_shape + field.noise_shape
        super().__init__(field.color_residual, noise_shape, field.shape(), field._device)

    @torch.no_grad()
    def whitener(self, precision: Tensor) -> Whitener:
        given = self.field._noise_given(precision.reshape(self._shape).to(self._device))
        if given is None:
            return DiagonalRoot(precision.new_ones(self.noise_size))
        function, log_det = given
        total = float(log_det.expand(self.field.batch_shape).sum())
        return _FunctionWhitener(function, self._noise_shape, self._device, total)


class TriangularRoot(_FunctionRoot):
    """The root of a multivariate normal, with its batch."""

    def __init__(self, normal: torch.distributions.MultivariateNormal) -> None:
        self._factor = normal.scale_tril.double()
        shape = normal.batch_shape + normal.event_shape
        super().__init__(lambda noise: dense.multiply(self._factor, noise), shape, shape, normal.loc.device)

    def whitener(self, precision: Tensor) -> Whitener:
        factor = self._factor.detach()
        weighted = precision.reshape(self._shape).to(factor)[..., None] * factor
        lower = dense.cholesky(factor.mT @ weighted + torch.eye(factor.shape[-1]).to(factor))
        log_det = -float(dense.log_diagonal(lower).sum())
        return _FunctionWhitener(
            lambda noise: dense.solve(lower.mT, noise, upper=True), self._shape, self._device, log_det
        )
