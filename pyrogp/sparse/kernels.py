"""Our kernels as GPyTorch's."""

import math
from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from torch import Tensor

from pyrogp.kernels import RBF, Matern, covariance
from pyrogp.kernels.nonstationary import with_site_ranges


class NonstationaryKernel(gpytorch.kernels.Kernel):
    """Paciorek's correlation, for any GPyTorch model. Wrap it in a ``ScaleKernel`` for a variance.

    Args:
        log_length_scale: Maps inputs (..., n, d) to log length scales (..., n) or (..., n, 1). If it is a
            module, its parameters are trained with the model's.
        nu: The Matérn smoothness; ``math.inf`` is RBF.
        **kwargs: For ``gpytorch.kernels.Kernel``, such as ``active_dims``.

    Example:
        >>> kernel = sparse.NonstationaryKernel(lambda x: x[..., 0] - 2, nu=1.5)
        >>> kernel(torch.rand(6, 1)).shape
        torch.Size([6, 6])
    """

    def __init__(self, log_length_scale: Callable[[Tensor], Tensor], nu: float = 1.5, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.log_length_scale = log_length_scale
        self._base = RBF() if nu == math.inf else Matern(nu)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        logs = [self.log_length_scale(x).reshape(x.shape[:-1]).double() for x in (x1, x2)]
        points = [x1.double(), x2.double()]
        if diag:  # Each pair of rows is then a block of its own.
            points = [x.unsqueeze(-2) for x in torch.broadcast_tensors(*points)]
            logs = [log.unsqueeze(-1) for log in logs]
        first, second = (with_site_ranges(self._base, log) for log in logs)
        matrix = covariance.matrix(first, points[0], points[1], second).to(x1.dtype)
        return matrix[..., 0, 0] if diag else matrix
