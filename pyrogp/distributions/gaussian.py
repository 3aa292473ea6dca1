"""The base class of fields, marginals, posteriors and predictions, and its simplest kinds."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import torch
from pyro.distributions import MaskedDistribution, TorchDistribution, constraints
from pyro.ops.integrator import register_exception_handler
from pyro.ops.provenance import track_provenance
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, ParameterError, as_tensor, float_dtype
from pyrogp._util.subclasses import join_names
from pyrogp.distributions.masks import check_mask, refuse_row_masks
from pyrogp.ops.operator import broadcast_shapes

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

#: The most values in one temporary tensor, where work can be done in blocks: 32 MB.
BLOCK_VALUES = 2**22

#: Subclasses that define a hook by its former name keep working.
_FORMER_NAMES = {
    "site_mean": "_mean",
    "site_variance": "_variance",
    "color_residual": "_color",
    "whiten_residual": "_whiten",
    "log_jacobian": "_log_jacobian",
    "residual_log_density": "_log_density",
    "cross_covariance": "_cross_covariance",
    "extend_residual": "_extend",
    "has_cheap_transport": "_has_transport",
    "make_transport": "_transport",
    "make_posterior": "_posterior",
}


def _is_out_of_range(error: Exception) -> bool:
    return isinstance(error, ParameterError)


# Stock NUTS then rejects a proposal whose length scale underflows, where it would otherwise stop.
register_exception_handler("pyrogp", _is_out_of_range, warn_on_overwrite=False)

# Pyro follows a model's values to draw it, and would hand back their shapes as plain tuples.
track_provenance.register(torch.Size, lambda shape, provenance: shape)


def sum_last(value: Tensor, dims: int) -> Tensor:
    """Sum over the last ``dims`` axes."""
    return value.sum(tuple(range(-dims, 0))) if dims else value


def safe_sqrt(variance: Tensor) -> Tensor:
    """A standard deviation that is zero, with a finite gradient, where the variance is not positive."""
    positive = variance > 0
    return torch.where(positive, variance, 1.0).sqrt() * positive


class Gaussian(TorchDistribution):
    """A Gaussian given as an affine map of standard normal noise.

    A subclass defines ``site_mean``, ``site_variance``, and ``color_residual`` for the linear part of the
    map. They work in float64 and need only broadcast: this class expands and casts the results.

    Example:
        >>> prediction = DenseGP([0.0], RBF(1.0)).predict([1.0], [0.5, 9.0])
        >>> prediction.stddev.round(decimals=2), prediction.sample((4,)).shape
        (tensor([0.4700, 1.0000]), torch.Size([4, 2]))
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    has_rsample = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        join_names(cls, _FORMER_NAMES)

    def __init__(
        self,
        batch_shape: Sequence[int],
        event_shape: Sequence[int],
        dtype: torch.dtype | None,
        device: torch.device,
    ) -> None:
        self._dtype = dtype
        self._device = device
        super().__init__(torch.Size(batch_shape), torch.Size(event_shape))

    @property
    def site_mean(self) -> Tensor:
        """The mean, in float64 and not yet expanded."""
        raise NotImplementedError

    @property
    def site_variance(self) -> Tensor:
        """The variance, in float64 and not yet expanded."""
        raise NotImplementedError(f"{type(self).__name__} has no fast variance; estimate it from rsample.")

    def color_residual(self, noise: Tensor) -> Tensor:
        """Map noise (..., *noise_shape) linearly to a draw less its mean."""
        raise NotImplementedError

    def _flat_root(self) -> Tensor:
        """The matrix (..., sites, noise) of ``color_residual``, with both flattened."""

        def color(flat: Tensor) -> Tensor:
            value = self.color_residual(flat.unflatten(-1, self.noise_shape))
            return value.expand(*value.shape[: -self.event_dim], *self.event_shape).flatten(-self.event_dim)

        return matrix_of(color, self.noise_shape.numel(), self)

    def _covariance_root(self) -> Tensor:
        """A matrix R (..., size, k) for which R Rᵀ is the covariance of a vector-valued distribution."""
        return self._flat_root()

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, self.event_dim)

    @property
    def noise_shape(self) -> torch.Size:
        """The shape of the standard normal noise behind one draw."""
        return self.event_shape

    @property
    def mean(self) -> Tensor:
        return self._finish(self.site_mean, self.event_shape)

    @property
    def variance(self) -> Tensor:
        return self._finish(self.site_variance, self.event_shape)

    def color(self, noise: ArrayLike) -> Tensor:
        """Map standard normal noise (..., *noise_shape) to a draw (..., *event_shape)."""
        value = self.site_mean + self.color_residual(self._accept(noise, "noise", self.noise_shape))
        return self._finish(value, self.event_shape, noise)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = torch.Size(sample_shape) + self.batch_shape + self.noise_shape
        noise = torch.randn(shape, dtype=torch.float64, device=self._device)
        return self._finish(self.site_mean + self.color_residual(noise), self.event_shape)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> Self:
        """The same distribution over a larger batch. Parameters and factors are shared, not copied."""
        if broadcast_shapes(self.batch_shape, batch_shape) != torch.Size(batch_shape):
            raise ValueError(
                f"Cannot expand the batch shape {tuple(self.batch_shape)} to {tuple(batch_shape)}."
            )
        expanded = copy.copy(self)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def mask(self, mask: bool | Tensor) -> MaskedDistribution:
        """Leave members of the batch out of the density. A mask over the rows of one member is refused."""
        check_mask(self, mask)
        return super().mask(mask)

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
        batch_shape = broadcast_shapes(self.batch_shape, result.shape[: result.dim() - len(event_shape)])
        result = result.to(float_dtype(self._dtype, *arguments) or torch.get_default_dtype())
        if not batch_shape and not event_shape:
            return result
        return result.expand(*batch_shape, *event_shape)

    def __repr__(self) -> str:
        shapes = f"batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)}"
        return f"{type(self).__name__}({shapes})"


refuse_row_masks(Gaussian)


def matrix_of(function: Callable[[Tensor], Tensor], size: int, owner: Gaussian) -> Tensor:
    """The matrix (..., outputs, size) of a linear map of vectors that is batched like ``owner``."""
    identity = torch.eye(size, dtype=torch.float64, device=owner._device)
    columns = identity.reshape(size, *[1] * len(owner.batch_shape), size)
    return function(columns).movedim(0, -1)


def unit_vectors(positions: Tensor, shape: torch.Size, owner: Gaussian) -> Iterator[Tensor]:
    """Tensors of ``shape`` with a single 1, at each flat position in turn, in blocks that fit in memory.

    A block's first axis runs over its positions, and is followed by room for the batch axes of ``owner``.
    """
    values_each = owner.batch_shape.numel() * max(shape.numel(), owner.event_shape.numel())
    for block in positions.split(max(1, BLOCK_VALUES // max(1, values_each))):
        units = block[:, None] == torch.arange(shape.numel(), device=block.device)
        yield units.double().reshape(len(block), *[1] * len(owner.batch_shape), *shape)


def variance_from_color(gaussian: Gaussian) -> Tensor:
    """The exact variance of any Gaussian, at the cost of a draw for each entry of its noise."""
    positions = torch.arange(gaussian.noise_shape.numel(), device=gaussian._device)
    blocks = unit_vectors(positions, gaussian.noise_shape, gaussian)
    return torch.as_tensor(sum(gaussian.color_residual(units).square().sum(0) for units in blocks))


class JointMoments(Gaussian):
    """A Gaussian whose mean and variance come from one pass, ``_moments``."""

    _moments: tuple[Tensor, Tensor]

    @property
    def site_mean(self) -> Tensor:
        return self._moments[0]

    @property
    def site_variance(self) -> Tensor:
        return self._moments[1]


class Known(Gaussian):
    """A value with no uncertainty, such as a grid field that is read between its points."""

    def __init__(
        self, value: Tensor, batch_shape: Sequence[int], dtype: torch.dtype | None, event_dim: int = 1
    ) -> None:
        self._value = value
        batch_shape = broadcast_shapes(batch_shape, value.shape[:-event_dim])
        super().__init__(batch_shape, value.shape[-event_dim:], dtype, value.device)

    @property
    def site_mean(self) -> Tensor:
        return self._value

    @property
    def site_variance(self) -> Tensor:
        return self._value.new_zeros(self.event_shape)

    def color_residual(self, noise: Tensor) -> Tensor:
        return torch.zeros_like(noise)


class Shifted(Gaussian):
    """Another Gaussian plus a known ``shift``, whose axes end in the event's."""

    def __init__(
        self, base: Gaussian, shift: Tensor, batch_shape: Sequence[int] = (), dtype: torch.dtype | None = None
    ) -> None:
        self._base = base
        self._shift = shift
        batch_shape = broadcast_shapes(batch_shape, base.batch_shape, shift.shape[: -base.event_dim])
        super().__init__(batch_shape, base.event_shape, dtype, base._device)

    @property
    def noise_shape(self) -> torch.Size:
        return self._base.noise_shape

    @property
    def site_mean(self) -> Tensor:
        return self._base.site_mean + self._shift

    @property
    def site_variance(self) -> Tensor:
        return self._base.site_variance

    def color_residual(self, noise: Tensor) -> Tensor:
        return self._base.color_residual(noise)

    def _covariance_root(self) -> Tensor:
        return self._base._covariance_root()


class Placed(Gaussian):
    """The entries ``index`` of another Gaussian, in which -1 stands for an exact zero."""

    def __init__(self, source: Gaussian, index: Tensor, dtype: torch.dtype | None = None) -> None:
        self._source = source
        self._index = index.to(source._device)
        super().__init__(source.batch_shape, index.shape, dtype, source._device)

    def _place(self, value: Tensor) -> Tensor:
        value = value.expand(*value.shape[:-1], *self._source.event_shape)
        return torch.where(self._index < 0, 0.0, value.index_select(-1, self._index.clamp(min=0)))

    @property
    def noise_shape(self) -> torch.Size:
        return self._source.noise_shape

    @property
    def site_mean(self) -> Tensor:
        return self._place(self._source.site_mean)

    @property
    def site_variance(self) -> Tensor:
        return self._place(self._source.site_variance)

    def color_residual(self, noise: Tensor) -> Tensor:
        return self._place(self._source.color_residual(noise))
