"""Regular grids."""

import copy
import math
from collections.abc import Sequence
from typing import Any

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


def _per_axis(value: ArrayLike, name: str, dim: int) -> tuple[float, ...]:
    values = as_tensor(value, name).reshape(-1).tolist()
    if len(values) not in (1, dim) or not all(map(math.isfinite, values)):
        raise ValueError(f"{name} must be one finite number, or one for each of {dim} axes, but is {value}.")
    return tuple(values * (dim // len(values)))


def _counts(shape: int | Sequence[int], name: str, minimum: int) -> tuple[int, ...]:
    return tuple(as_count(size, name, minimum) for size in np.atleast_1d(shape).tolist())


class PaddingWarning(UserWarning):
    """A periodic field's length scale is too long for its grid's padding."""


class Grid(Frozen):
    """A regular grid with one to three axes.

    Args:
        shape: The number of points on each axis; an integer gives one axis.
        spacing: The step between points, for all axes or for each.
        origin: The coordinates of the first point.
    """

    # Of a padded grid: the original shape, and the length scales allowed for.
    _inner: torch.Size | None = None
    _reach: tuple[float, ...] | None = None

    def __init__(self, shape: int | Sequence[int], spacing: ArrayLike = 1.0, origin: ArrayLike = 0.0) -> None:
        self.shape = torch.Size(_counts(shape, "shape", 1))
        if not 1 <= len(self.shape) <= 3:
            raise ValueError(f"shape must have one to three axes, but is {tuple(self.shape)}.")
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
        return cls(shape, width / (points.new_tensor(shape) - 1), low).to(points.device)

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

        reach, inner = _per_axis(length_scale, "length_scale", len(self.shape)), self._inner or self.shape
        if min(reach) < 0:
            raise ValueError(f"length_scale must not be negative, but is {length_scale}.")
        sizes = [
            n + math.ceil(3 * length / h - 1e-9)
            for n, length, h in zip(inner, reach, self.spacing, strict=True)
        ]
        check_memory(
            8 * math.prod(sizes), f"A grid padded to {sizes}", "Use a shorter length scale, or NNGP."
        )
        shape = [
            next_fast_len(size, real=True) if size > n else n for size, n in zip(sizes, inner, strict=True)
        ]
        longer = Grid(shape, self.spacing, self.origin).to(self.device)
        longer._inner = inner
        longer._reach = tuple(
            (size - n) * h / 3 for size, n, h in zip(shape, inner, self.spacing, strict=True)
        )
        return longer

    def crop(self, value: Tensor) -> Tensor:
        """The part of ``value`` (..., *shape) that lies on the grid from which this one was padded."""
        self._check_value(value)
        index: list[Any] = [..., *map(slice, self._inner or self.shape)]
        return value[tuple(index)]

    def _check_value(self, value: Tensor) -> None:
        if value.shape[-len(self.shape) :] != self.shape:
            raise ValueError(
                f"value must end in the grid's shape {tuple(self.shape)}, not {tuple(value.shape)}."
            )

    def interpolate(self, value: Tensor, x: ArrayLike) -> Tensor:
        """Read ``value`` (..., *shape) at inputs (m,) or (m, d) by multilinear interpolation: (..., m)."""
        self._check_value(value)
        return self._read(value, self._locate(x, "x").to(value.device))

    def _locate(
        self, x: ArrayLike, name: str, remedy: str = "Build it over all inputs, with Grid.covering."
    ) -> Tensor:
        """Inputs as fractional indices, of shape (m, d)."""
        points = as_points(x, name, len(self.shape))
        origin, spacing = points.new_tensor(self.origin), points.new_tensor(self.spacing)
        last = points.new_tensor(self.shape) - 1
        position = (points - origin) / spacing
        # Allow for the rounding of the inputs, which is coarse in float32 and at large offsets.
        coarse = getattr(x, "dtype", None) in (torch.float32, np.float32)
        slack = 1e-6 + (2e-7 if coarse else 1e-15) * (origin.abs() / spacing + last)
        outside = ((position < -slack) | (position > last + slack)).any(-1)
        if outside.any():
            ends = zip(self.origin, (origin + spacing * last).tolist(), strict=True)
            span = " × ".join(f"[{low:.12g}, {high:.12g}]" for low, high in ends)
            raise (ParameterError if points.requires_grad else ValueError)(
                f"{name} lies outside the grid {span} in {describe_rows(outside)}. {remedy}"
            )
        return torch.minimum(position.clamp(min=0), last)

    def _read(self, value: Tensor, position: Tensor) -> Tensor:
        """Interpolate at fractional indices."""
        corners = [(position.new_zeros((), dtype=torch.long), value.new_ones(()))]
        for size, coordinate in zip(self.shape, position.unbind(-1), strict=True):
            low = coordinate.detach().long()
            share = (coordinate - low).to(value.dtype)
            ends = (low, 1 - share), ((low + 1).clamp(max=size - 1), share)
            corners = [(index * size + end, weight * part) for index, weight in corners for end, part in ends]
        flat = value.flatten(-len(self.shape))
        return torch.stack([flat.index_select(-1, index) * weight for index, weight in corners]).sum(0)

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
