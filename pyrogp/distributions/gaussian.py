"""What fields, marginals, posteriors and predictions share."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import torch
from pyro.distributions import TorchDistribution, constraints
from pyro.ops.integrator import register_exception_handler
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, ParameterError, as_tensor, float_dtype
from pyrogp.ops.operator import broadcast_shapes


def _is_out_of_range(error: Exception) -> bool:
    return isinstance(error, ParameterError)


# Stock NUTS then rejects a proposal whose length scale underflows, where it would otherwise stop.
register_exception_handler("pyrogp", _is_out_of_range, warn_on_overwrite=False)


class Gaussian(TorchDistribution):
    """A Gaussian given as an affine map of standard normal noise.

    Subclasses work in float64 and need only broadcast to their shape: ``_mean``, ``_variance``, and
    ``_color`` for the linear part of the map. This class expands and casts the results.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    has_rsample = True

    def __init__(
        self,
        batch_shape: Sequence[int],
        event_shape: Sequence[int],
        dtype: torch.dtype | None,
        device: torch.device,
    ) -> None:
        self._dtype, self._device = dtype, device
        super().__init__(torch.Size(batch_shape), torch.Size(event_shape))

    @property
    def _mean(self) -> Tensor:
        raise NotImplementedError

    @property
    def _variance(self) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} has no fast variance; estimate it from rsample.")

    def _color(self, noise: Tensor) -> Tensor:
        raise NotImplementedError

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, self.event_dim)

    @property
    def noise_shape(self) -> torch.Size:
        """The shape of the standard normal noise behind one draw."""
        return self.event_shape

    @property
    def mean(self) -> Tensor:
        return self._finish(self._mean, self.event_shape)

    @property
    def variance(self) -> Tensor:
        return self._finish(self._variance, self.event_shape)

    def color(self, noise: ArrayLike) -> Tensor:
        """Map standard normal noise (..., *noise_shape) to a draw (..., *event_shape)."""
        value = self._mean + self._color(self._accept(noise, "noise", self.noise_shape))
        return self._finish(value, self.event_shape, noise)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size(sample_shape) + self.batch_shape + self.noise_shape
        noise = torch.randn(shape, dtype=torch.float64, device=self._device)
        return self._finish(self._mean + self._color(noise), self.event_shape)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        """The same distribution over a larger batch. Parameters and factors are shared, not copied."""
        if broadcast_shapes(self.batch_shape, batch_shape) != torch.Size(batch_shape):
            raise ValueError(
                f"Cannot expand the batch shape {tuple(self.batch_shape)} to {tuple(batch_shape)}."
            )
        expanded = copy.copy(self)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def _accept(self, value: ArrayLike, name: str, shape: torch.Size) -> Tensor:
        """An argument as float64, checked to end in ``shape``. A column stands for a vector."""
        tensor = as_tensor(value, name).to(self._device)
        if len(shape) == 1 and shape[0] > 1 and tensor.shape == (shape[0], 1):
            tensor = tensor[:, 0]
        if tensor.shape[-len(shape) :] != shape:
            raise ValueError(
                f"{name} must end in the shape {tuple(shape)}, but has shape {tuple(tensor.shape)}."
            )
        return tensor

    def _finish(self, result: Tensor, event_shape: Sequence[int], *arguments: ArrayLike) -> Tensor:
        """Expand a result over the batch, in the dtype of the parameters and arguments."""
        batch = broadcast_shapes(self.batch_shape, result.shape[: result.dim() - len(event_shape)])
        dtype = float_dtype(self._dtype, *arguments) or torch.get_default_dtype()
        return result.to(dtype).expand(*batch, *event_shape) if batch or event_shape else result.to(dtype)

    def __repr__(self) -> str:
        shapes = f"batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)}"
        return f"{type(self).__name__}({shapes})"


class JointMoments(Gaussian):
    """One whose mean and variance come from the same pass."""

    _moments: Any

    @property
    def _mean(self) -> Tensor:
        return self._moments[0]

    @property
    def _variance(self) -> Tensor:
        return self._moments[1]


class Known(Gaussian):
    """A vector with no uncertainty: a grid field, read between its points."""

    def __init__(self, value: Tensor, batch_shape: Sequence[int], dtype: torch.dtype | None) -> None:
        self._value = value
        super().__init__(
            broadcast_shapes(batch_shape, value.shape[:-1]), value.shape[-1:], dtype, value.device
        )

    @property
    def _mean(self) -> Tensor:
        return self._value

    @property
    def _variance(self) -> Tensor:
        return torch.zeros_like(self._value)

    def _color(self, noise: Tensor) -> Tensor:
        return torch.zeros_like(noise)


class Interpolated(Gaussian):
    """The posterior of a grid field, read between its points. It supplies ``_variance_at(position)``."""

    def __init__(self, posterior: Any, x_new: ArrayLike) -> None:
        self._posterior, self._grid = posterior, posterior.field.grid
        self._position = self._grid._locate(x_new, "x_new").to(posterior._device)
        super().__init__(posterior.batch_shape, self._position.shape[:1], posterior._dtype, posterior._device)

    @property
    def noise_shape(self) -> torch.Size:
        return self._posterior.noise_shape

    @property
    def _mean(self) -> Tensor:
        return self._grid._read(self._posterior._mean, self._position)

    @property
    def _variance(self) -> Tensor:
        return self._posterior._variance_at(self._position)

    def _color(self, noise: Tensor) -> Tensor:
        return self._grid._read(self._posterior._color(noise), self._position)
