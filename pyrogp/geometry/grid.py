"""Regular grids, and reading values between their points."""

import copy
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.frozen import Frozen
from pyrogp._util.inputs import (
    ArrayLike,
    ParameterError,
    as_count,
    as_points,
    as_tensor,
    check_memory,
    describe_rows,
)
from pyrogp._util.maps import check_same_crs, crs_of
from pyrogp._util.transforms import anywhere
from pyrogp.geometry.degrees import warn_of_degrees

#: The padding of a periodic field, in length scales. Correlations across it are a few hundredths at most.
_PADDING = 3

#: An input this many steps from a grid point counts as on it, even with no rounding error to allow for.
_LEAST_SLACK = 1e-6

_VALUES_PER_POINT = 8  # A field, its noise and its spectrum, with their gradients.

_COVER_ALL = "Build it over all inputs, with Grid.covering."


def _per_axis(value: ArrayLike, name: str, dim: int) -> tuple[float, ...]:
    values = as_tensor(value, name).reshape(-1).tolist()
    if len(values) not in (1, dim) or not all(map(math.isfinite, values)):
        raise ValueError(f"{name} must be one finite number, or one for each of {dim} axes, but is {value}.")
    return tuple(values * (dim // len(values)))


def _counts(shape: int | Sequence[int], name: str, minimum: int) -> tuple[int, ...]:
    return tuple(as_count(size, name, minimum) for size in np.atleast_1d(shape).tolist())


class PaddingWarning(UserWarning):
    """A length scale is too long for its grid's padding or its mesh's margin, or too short for its mesh.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("ignore", pyrogp.PaddingWarning)  # If the field is meant to wrap.
    """


class Grid(Frozen):
    """A regular grid with one to three axes.

    Args:
        shape: The number of points on each axis; an integer gives one axis.
        spacing: The step between points, for all axes or for each.
        origin: The coordinates of the first point.

    Example:
        >>> grid = Grid(3, spacing=0.5)
        >>> grid.interpolate(torch.tensor([0.0, 2.0, 6.0]), [0.25, 0.75])
        tensor([1., 4.])
    """

    crs: str | None = None  # That of the points which it was built to cover.

    # Of a padded grid: the original shape, and the length scales allowed for.
    _inner: torch.Size | None = None
    _reach: tuple[float, ...] | None = None

    def __init__(self, shape: int | Sequence[int], spacing: ArrayLike = 1.0, origin: ArrayLike = 0.0) -> None:
        self.shape = torch.Size(_counts(shape, "shape", 1))
        if not 1 <= len(self.shape) <= 3:
            raise ValueError(f"shape must have one to three axes, but is {tuple(self.shape)}.")
        remedy = "Use a coarser grid, or NNGP at the inputs themselves."
        check_memory(
            _VALUES_PER_POINT * math.prod(self.shape), f"A grid of shape {tuple(self.shape)}", remedy
        )
        self.spacing = _per_axis(spacing, "spacing", len(self.shape))
        self.origin = _per_axis(origin, "origin", len(self.shape))
        if min(self.spacing) <= 0:
            raise ValueError(f"spacing must be positive, but is {spacing}.")
        self.device = torch.device("cpu")

    @classmethod
    def covering(cls, x: ArrayLike, size: int | Sequence[int], pad: ArrayLike = 0.0) -> "Grid":
        """The grid that spans the inputs and a margin.

        Args:
            x: Inputs of shape (n,) or (n, d).
            size: The number of points on each axis, margin included.
            pad: The width of the margin on each side, in the units of ``x``.
        """
        points = as_points(x, "x")
        if len(points) == 0:
            raise ValueError("x is empty; a grid needs at least one input to cover.")
        warn_of_degrees(x, "x", points)
        dim = points.shape[1]
        shape = _counts(size, "size", 2)
        if len(shape) not in (1, dim):
            raise ValueError(f"size must be one integer, or one for each of {dim} axes, but is {size}.")
        shape *= dim // len(shape)
        margin = points.new_tensor(_per_axis(pad, "pad", dim))
        if (margin < 0).any():
            raise ValueError(f"pad must not be negative, but is {pad}.")
        low = points.amin(0) - margin
        width = points.amax(0) - low + margin
        if (width == 0).any():
            raise ValueError("x takes a single value on some axis; give a positive pad.")
        return cls(shape, width / (points.new_tensor(shape) - 1), low).to(points.device)._in(crs_of(x))

    def _in(self, crs: str | None) -> "Grid":
        if crs is not None:  # Otherwise it stays equal to a grid that was built by hand.
            self.crs = crs
        return self

    @property
    def points(self) -> Tensor:
        """The coordinates in float64: shape (n,) for one axis, otherwise (n, d) in row-major order."""
        axes = [
            start + step * torch.arange(size, dtype=torch.float64, device=self.device)
            for size, step, start in zip(self.shape, self.spacing, self.origin, strict=True)
        ]
        return torch.cartesian_prod(*axes)

    def to(self, device: torch.device | str) -> "Grid":
        """The same grid, whose fields live on ``device``."""
        moved = copy.copy(self)
        vars(moved)["device"] = torch.device(device)
        return moved

    def padded(self, length_scale: ArrayLike) -> "Grid":
        """A longer grid for a periodic field, on which this one's opposite edges are nearly independent.

        Each axis gains three length scales at its end, and is rounded up to a size that the FFT is quick at.
        ``crop`` undoes it, and a fit warns if its length scale turns out longer.

        Args:
            length_scale: The longest plausible, for all axes or for each. 0 leaves an axis periodic.
        """
        from scipy.fft import next_fast_len

        lengths = _per_axis(length_scale, "length_scale", len(self.shape))
        if min(lengths) < 0:
            raise ValueError(f"length_scale must not be negative, but is {length_scale}.")
        inner = unpadded_shape(self)
        sizes = [
            size + math.ceil(_PADDING * length / step - 1e-9)  # Rounding error must not add a point.
            for size, length, step in zip(inner, lengths, self.spacing, strict=True)
        ]
        remedy = "Use a shorter length scale, or NNGP."
        check_memory(_VALUES_PER_POINT * math.prod(sizes), f"A grid padded to {sizes}", remedy)
        shape = [
            next_fast_len(size, real=True) if size > unpadded else unpadded
            for size, unpadded in zip(sizes, inner, strict=True)
        ]
        longer = Grid(shape, self.spacing, self.origin).to(self.device)._in(self.crs)
        longer._inner = inner
        longer._reach = tuple(
            (size - unpadded) * step / _PADDING
            for size, unpadded, step in zip(shape, inner, self.spacing, strict=True)
        )
        return longer

    def crop(self, value: Tensor) -> Tensor:
        """The part of ``value`` (..., *shape) that lies on the grid from which this one was padded."""
        self._check_value(value)
        for axis, size in enumerate(unpadded_shape(self), start=-len(self.shape)):
            value = value.narrow(axis, 0, size)
        return value

    def interpolate(self, value: Tensor, x: ArrayLike) -> Tensor:
        """Read ``value`` (..., *shape) at inputs (m,) or (m, d) by multilinear interpolation: (..., m)."""
        self._check_value(value)
        return read_at(value, locate(self, x, "x").to(value.device))

    def _check_value(self, value: Tensor) -> None:
        if value.shape[-len(self.shape) :] != self.shape:
            raise ValueError(
                f"value must end in the grid's shape {tuple(self.shape)}, not {tuple(value.shape)}."
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.shape, self.spacing, self.origin))

    def __repr__(self) -> str:
        return f"Grid(shape={tuple(self.shape)}, spacing={self.spacing}, origin={self.origin})"


def check_grid(grid: Grid) -> None:
    """Check that a field was given a grid."""
    if not isinstance(grid, Grid):
        raise ValueError(
            f"grid must be a pyrogp.Grid, such as Grid.covering(x, 200), not {type(grid).__name__}."
        )


def same_points(first: Grid, second: Grid) -> bool:
    """Whether two grids have the same points, whatever their padding and devices."""
    return (first.shape, first.spacing, first.origin) == (second.shape, second.spacing, second.origin)


def unpadded_shape(grid: Grid) -> torch.Size:
    """The shape that ``grid.crop`` gives."""
    return grid._inner or grid.shape


def padding_reach(grid: Grid) -> tuple[float, ...] | None:
    """The longest length scale that each axis is padded for, or None if the grid is not padded."""
    return grid._reach


def position_of(grid: Grid, x: ArrayLike, name: str) -> Tensor:
    """Inputs as fractional indices (m, d), which may lie outside the grid."""
    check_same_crs(grid.crs, crs_of(x), name)
    points = as_points(x, name, len(grid.shape))
    return (points - points.new_tensor(grid.origin)) / points.new_tensor(grid.spacing)


def rounding_slack(grid: Grid, x: ArrayLike = None) -> list[float]:
    """How many steps rounding may have moved inputs on each axis: more in float32 and at large offsets."""
    single = getattr(x, "dtype", None) in (torch.float32, np.float32)
    relative_error = 2e-7 if single else 1e-15
    axes = zip(grid.shape, grid.spacing, grid.origin, strict=True)
    return [_LEAST_SLACK + relative_error * (abs(start) / step + size - 1) for size, step, start in axes]


def _is_beyond(grid: Grid, position: Tensor, x: ArrayLike) -> Tensor:
    slack = position.new_tensor(rounding_slack(grid, x))
    return ((position < -slack) | (position > position.new_tensor(grid.shape) - 1 + slack)).any(-1)


def is_outside(grid: Grid, x: ArrayLike, name: str) -> Tensor:
    """Which inputs lie beyond the grid by more than rounding."""
    return _is_beyond(grid, position_of(grid, x, name), x)


def locate(grid: Grid, x: ArrayLike, name: str, remedy: str = _COVER_ALL) -> Tensor:
    """Inputs as fractional indices (m, d), checked to lie on the grid. ``remedy`` ends the message."""
    position = position_of(grid, x, name)
    outside = _is_beyond(grid, position, x)
    if anywhere(outside):
        axes = zip(grid.shape, grid.spacing, grid.origin, strict=True)
        span = " × ".join(f"[{start:.12g}, {start + step * (size - 1):.12g}]" for size, step, start in axes)
        # Inputs with a gradient are being sampled, and a sampler rejects a ParameterError.
        error = ParameterError if position.requires_grad else ValueError
        raise error(f"{name} lies outside the grid {span} in {describe_rows(outside)}. {remedy}")
    last = position.new_tensor(grid.shape) - 1
    return position.clamp(torch.zeros_like(last), last)


def read_at(value: Tensor, position: Tensor) -> Tensor:
    """Interpolate values (..., *shape) multilinearly at fractional indices (m, d): (..., m).

    On an axis of n points, indices between n - 1 and n lie between the last point and the first.
    """
    shape = value.shape[-position.shape[-1] :]
    corners = [(position.new_zeros((), dtype=torch.long), value.new_ones(()))]  # Flat indices and weights.
    for size, coordinate in zip(shape, position.unbind(-1), strict=True):
        low = coordinate.detach().long()
        if size > 1:  # The last point takes its slope from the cell before it.
            low = low - (coordinate == size - 1).long()
        share = (coordinate - low).to(value.dtype)
        ends = [(low, 1 - share), ((low + 1) % size, share)]
        corners = [(index * size + end, weight * part) for index, weight in corners for end, part in ends]
    flat = value.flatten(-len(shape))
    return torch.stack([flat.index_select(-1, index) * weight for index, weight in corners]).sum(0)
