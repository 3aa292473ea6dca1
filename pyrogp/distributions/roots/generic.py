"""The root of any field, through its ``_color`` and ``_transport``. Transposes come from autograd."""

from collections.abc import Callable

import torch
from torch import Tensor

from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.marginal import Marginal
from pyrogp.distributions.roots.base import DiagonalRoot, Root, Whitener
from pyrogp.distributions.transport import WhitenedTransport
from pyrogp.ops import dense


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


class _FunctionWhitener(_FunctionRoot):
    def __init__(
        self, function: Callable[[Tensor], Tensor], shape: torch.Size, device: torch.device, log_det: float
    ) -> None:
        super().__init__(function, shape, shape, device)
        self.log_det = log_det


class FieldRoot(_FunctionRoot):
    """The root of a field, with its batch."""

    def __init__(self, field: GaussianField) -> None:
        self._field = field
        super().__init__(field._color, field.batch_shape + field.noise_shape, field.shape(), field._device)

    def whitener(self, precision: Tensor) -> Whitener:
        field = self._field
        if not field._has_transport:
            return DiagonalRoot(precision.new_ones(self.noise_size))
        curvature = precision.reshape(self._shape).to(self._device)
        center = field.loc.detach().expand(self._shape)
        with torch.no_grad():
            transport = field._transport(field._tune(center, torch.zeros_like(curvature), curvature))
            if isinstance(transport, WhitenedTransport):
                function = transport._inner
                log_det = transport._inner_log_det
            else:

                def function(noise: Tensor) -> Tensor:
                    return field._whiten(transport.color(noise))

                log_det = transport.log_det + field._log_jacobian
            total = float(log_det.expand(field.batch_shape).sum())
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


def centered_log_density(
    gaussian: Gaussian | torch.distributions.MultivariateNormal, residual: Tensor, present: Tensor
) -> Tensor:
    """The log density, up to a fixed constant, of values that lie ``residual`` from a Gaussian's mean.

    It does not depend on the mean. ``present`` marks the rows of a marginal that were observed.
    """
    if isinstance(gaussian, Marginal):
        return gaussian._log_density(residual * present, present)
    if isinstance(gaussian, GaussianField):
        return gaussian._log_density(residual)
    if not isinstance(gaussian, torch.distributions.MultivariateNormal):
        raise NotImplementedError(f"{type(gaussian).__name__} has no density.")
    factor = gaussian.scale_tril.double()
    return -0.5 * dense.solve(factor, residual).square().sum(-1) - dense.log_diagonal(factor)
