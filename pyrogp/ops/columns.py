"""A sparse triangular root of a covariance, applied to many columns at once. It bypasses autograd."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_FEW_COLUMNS = 2  # So few are quicker one by one than in a group that is mostly padding.


def _loops() -> ModuleType:
    from pyrogp.ops.loops import columns

    return columns


class SparseFactor(NamedTuple):
    """L = (I - B)⁻¹ diag(scale), with its rows stored in an ``order`` in which B is lower triangular.

    Row ``order[step]`` has ``scale[step]``, and ``weights[step]`` in the columns ``neighbors[step]``, where
    -1 is none. Tensors are on the CPU. Columns have shape (sites, count), in the sites' own numbering.
    """

    weights: Tensor
    scale: Tensor
    neighbors: Tensor
    order: Tensor

    def _run(self, loop: Callable[..., None], columns: Tensor) -> Tensor:
        from pyrogp.ops.loops.lanes import WIDTH

        size, count = columns.shape
        if count <= _FEW_COLUMNS:
            given = columns
        else:
            padding = -count % WIDTH
            given = torch.nn.functional.pad(columns, (0, padding)) if padding else columns
            given = given.reshape(size, -1, WIDTH)
        result = given.new_zeros(given.shape)
        loop(*(part.contiguous().numpy() for part in (*self, given, result)))
        return result.reshape(size, -1)[:, :count]

    def color(self, columns: Tensor) -> Tensor:
        """L columns."""
        return self._run(_loops().color, columns)

    def color_transposed(self, columns: Tensor) -> Tensor:
        """Lᵀ columns."""
        return self._run(_loops().color_transposed, columns)

    def whiten(self, columns: Tensor) -> Tensor:
        """L⁻¹ columns."""
        return self._run(_loops().whiten, columns)

    def whiten_transposed(self, columns: Tensor) -> Tensor:
        """L⁻ᵀ columns."""
        return self._run(_loops().whiten_transposed, columns)

    def color_gradients(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of the trace of leftᵀ L right, in the weights and in the scale."""
        pulled = self.color_transposed(left)
        in_weights = self.weights.new_empty(self.weights.shape)
        parts = (self.neighbors, self.order, pulled, self.color(right), in_weights)
        _loops().products_on_pattern(*(part.contiguous().numpy() for part in parts))
        return in_weights / self.scale[:, None], (pulled * right).sum(1)[self.order] / self.scale

    def given(self, precision: Tensor) -> "SparseFactor":
        """An incomplete Cholesky root, on the same pattern, of the inverse of (L Lᵀ)⁻¹ + diag(precision)."""
        from pyrogp.ops.loops.messages import backward_pass

        variance = self.scale.square()
        heard = precision[self.order].numpy()
        # The pass takes sites numbered by their steps. The last entry keeps a neighbour of -1 as it is.
        steps = np.arange(len(heard), dtype=np.int32)
        step_of_site = np.full(len(heard) + 1, -1, dtype=np.int32)
        step_of_site[self.order.numpy()] = steps
        cross = np.empty(self.weights.shape)
        weights = self.weights.contiguous().numpy()
        backward_pass(weights, variance.numpy(), step_of_site[self.neighbors.numpy()], steps, heard, cross)
        keep = 1 / (1 + variance * torch.from_numpy(heard))
        new_weights = keep[:, None] * (self.weights - variance[:, None] * torch.from_numpy(cross))
        return self._replace(weights=new_weights, scale=(keep * variance).sqrt())
