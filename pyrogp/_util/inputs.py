"""Conversion and checking of what users pass in."""

import datetime
import functools
import numbers
import sys
import warnings
from collections.abc import Mapping, Sequence
from types import FrameType
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.limits import find_room
from pyrogp._util.maps import axis_names, coordinates_of, crs_of, shapes_of
from pyrogp._util.spacing import find_distortion
from pyrogp._util.torch_internals import validates_by_default
from pyrogp._util.transforms import all_members, anywhere, everywhere, is_mapped, to_numpy

if TYPE_CHECKING:
    import pandas as pd


class SupportsArray(Protocol):
    """Anything that NumPy can convert: an array, or a pandas or polars column or frame."""

    def __array__(self) -> np.ndarray: ...


#: What may be passed as data or as a parameter. None stands for an optional argument that is left out.
ArrayLike: TypeAlias = (
    Tensor | SupportsArray | Sequence[object] | Mapping[str, Any] | float | datetime.date | None
)

#: Packages whose frames can lie between the user's call and a warning, as decorators and handlers do.
_LIBRARIES = frozenset({"pyrogp", "pyro", "torch", "contextlib", "functools"})

_MOST_ROWS_SHOWN = 5
_FLOAT64_BYTES = 8
_GIGABYTE = 2**30
_NEGLIGIBLE_BYTES = 2**25  # Less is quicker to fill than the limits are to look up.
_LARGE_OFFSET = 4  # In widths of the inputs. Dates are further from zero.


class ParameterError(ValueError):
    """A parameter's value is out of range. Samplers treat this as a rejected proposal."""


class DataWarning(UserWarning):
    """An argument is valid, but looks like a mistake: other units, a sentinel value, a stray site.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", pyrogp.DataWarning)  # In a pipeline that should stop.
    """


def warn_about_data(message: str) -> None:
    """Issue a ``DataWarning`` that points at the user's line."""
    warn_at_user(message, DataWarning)


def warn_at_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning from the line that called pyrogp, however deep in the library it arises."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and _package_of(frame) in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _package_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


def as_tensor(value: ArrayLike, name: str) -> Tensor:
    """Convert to a float64 tensor, keeping the device and the gradient. Missing entries become NaN."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ValueError(f"{name} must be real, but has dtype {value.dtype}.")
        return value.double()
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        items = [as_tensor(item, name) for item in value]
        return torch.stack(torch.broadcast_tensors(*items), 0)
    try:
        return torch.from_numpy(_as_floats(value))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers ({error}).") from None


def _as_floats(value: object) -> np.ndarray:
    """A new contiguous float64 array, with NaN for whatever is masked, null, None or pandas' NA."""
    if value is None:
        raise TypeError("got None")
    if isinstance(value, list | tuple) and any(isinstance(item, np.ma.MaskedArray) for item in value):
        return np.array([_as_floats(np.nan if item is None else item) for item in value])
    if hasattr(value, "iter_columns"):  # As one array, polars would turn a column of dates into numbers.
        return np.column_stack([_as_floats(column) for column in value.iter_columns()])

    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError(f"got {array.dtype}")
    if array.dtype.kind in "mM":
        raise TypeError(f"got {array.dtype}; convert times to numbers, such as days since the first")
    if isinstance(value, np.ma.MaskedArray):
        missing = np.ma.getmaskarray(value)
    elif array.dtype == object:
        missing = np.zeros(array.shape, dtype=bool)
    else:
        return np.array(array, dtype=np.float64, order="C")

    if array.dtype == object:
        import pandas as pd

        missing = missing | pd.isna(array)
        if any(isinstance(item, np.datetime64 | np.timedelta64) for item in array[~missing]):
            raise TypeError("got times")
    floats = np.full(array.shape, np.nan)
    floats[~missing] = array[~missing].astype(np.float64)
    return floats


def float_dtype(*values: object) -> torch.dtype | None:
    """The widest floating dtype among arrays and dtypes. Python numbers and integers have no say."""
    found = [dtype for dtype in map(_own_float_dtype, values) if dtype is not None]
    return functools.reduce(torch.promote_types, found) if found else None


def _own_float_dtype(value: object) -> torch.dtype | None:
    dtype = value if isinstance(value, torch.dtype) else getattr(value, "dtype", None)
    if isinstance(dtype, torch.dtype):
        return dtype if dtype.is_floating_point else None
    if isinstance(value, numbers.Number):
        return None
    if shapes_of(value) is not None:
        return torch.float64
    if dtype is None:
        is_frame = hasattr(value, "columns")
        return _own_float_dtype(np.asarray(value)) if is_frame else None
    is_polars = hasattr(dtype, "is_float")
    is_float = dtype.is_float() if is_polars else getattr(dtype, "kind", "") == "f"
    if not is_float:
        return None
    return torch.float64 if np.asarray(value).itemsize >= _FLOAT64_BYTES else torch.float32


def column_names(table: object) -> list[str]:
    """The names of a data frame's columns, or of those from which a graph was built. Otherwise none."""
    return [name for name in getattr(table, "columns", ()) if isinstance(name, str)]


def coordinate_names(x: object) -> list[str]:
    """The names of the columns that inputs have once they are read."""
    return column_names(x) if shapes_of(x) is None else axis_names(crs_of(x))


def label_order(index: "pd.Index", wanted: "pd.Index") -> np.ndarray | None:
    """Where a pandas index has each of another's labels, or None if they do not pair off."""
    if index.equals(wanted):
        return np.arange(len(index))
    if (
        len(index) != len(wanted)
        or index.nlevels != wanted.nlevels
        or not (index.is_unique and wanted.is_unique)
    ):
        return None
    order = index.get_indexer(wanted)
    return order if (order >= 0).all() else None


def is_reordered(first: "pd.Index", second: "pd.Index") -> bool:
    """Whether two pandas indexes have the same distinct labels in different orders."""
    order = label_order(first, second)
    return order is not None and bool((np.diff(order) < 0).any())


def describe_rows(bad: Tensor) -> str:
    """Name the first few true entries of a vector, for an error message."""
    if is_mapped(bad):
        return "a member of the vmap"
    rows = bad.nonzero()[:, 0].tolist()
    if len(rows) == 1:
        return f"row {rows[0]}"
    shown = ", ".join(map(str, rows[:_MOST_ROWS_SHOWN]))
    hidden = len(rows) - _MOST_ROWS_SHOWN
    return f"rows {shown} and {hidden} more" if hidden > 0 else f"rows {shown}"


def _as_inputs(x: ArrayLike, name: str) -> Tensor:
    coordinates = coordinates_of(x, name)
    return as_tensor(x if coordinates is None else coordinates, name)


def as_points(x: ArrayLike, name: str, dim: int | None = None) -> Tensor:
    """Convert inputs of shape (n,) or (n, d), or shapely's points, to a finite float64 tensor (n, d)."""
    given = _as_inputs(x, name)
    points = given.reshape(-1, 1) if given.dim() < 2 else given
    if points.dim() != 2 or points.shape[1] == 0 or dim not in (None, points.shape[1]):
        raise ValueError(f"{name} must have shape (rows, {dim or 'd'}), but has shape {tuple(given.shape)}.")
    if validating() or not points.requires_grad:
        bad = ~points.isfinite().all(-1)
        if anywhere(bad):
            raise ValueError(f"{name} is NaN or infinite in {describe_rows(bad)}; drop or correct them.")
    _check_spacing(x, points, name)
    return points


def _check_spacing(given: ArrayLike, points: Tensor, name: str) -> None:
    """Warn of dates as digits or in float32. Float64 tensors pass, as the library hands those to itself."""
    is_double = isinstance(given, Tensor) and given.dtype == torch.float64
    if is_double or not validating() or points.requires_grad or is_mapped(points) or len(points) < 2:
        return
    low, high = points.detach().aminmax(dim=0)
    has_offset = high.abs() > _LARGE_OFFSET * (high - low)
    if anywhere(has_offset) and (found := find_distortion(to_numpy(points))):
        position, doubt = found
        warn_about_data(f"{name} {doubt}" if len(low) == 1 else f"Column {position} of {name} {doubt}")


def as_point_batch(x: ArrayLike, name: str, dim: int | None = None) -> Tensor:
    """As ``as_points``, but inputs (..., n, d) with over two axes are a set for each member of a batch."""
    given = _as_inputs(x, name)
    points = given.reshape(-1, 1) if given.dim() < 2 else given
    if points.shape[-1] == 0 or dim not in (None, points.shape[-1]):
        raise ValueError(
            f"{name} must have shape (rows, {dim or 'd'}), but has shape {tuple(given.shape)}. For a batch "
            f"of fields, each with its own inputs, give (..., rows, {dim or 'd'})."
        )
    if points.dim() == 2:
        _check_spacing(x, as_points(points, name), name)
        return points
    if (validating() or not points.requires_grad) and anywhere(~points.isfinite()):
        *member, row, _ = (~points.isfinite()).nonzero()[0].tolist()
        raise ValueError(
            f"{name} is NaN or infinite in row {row} of member {member}. Pad a short member's inputs with "
            f"any finite number, as {name}.nan_to_num() does, and its observations with NaN."
        )
    return points


def as_count(value: object, name: str, minimum: int = 1) -> int:
    """Check that a setting is a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, but is {value!r}.")
    return int(value)


def as_jitter(value: float) -> float:
    """Check the share by which a field's variances are raised."""
    if not 0 <= value < np.inf:
        raise ValueError(f"jitter must be zero or positive, but is {value}.")
    return float(value)


def check_choice(value: object, name: str, choices: tuple[str, ...]) -> None:
    """Check that a setting is one of the named choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")


def validating() -> bool:
    """Whether values are being checked, as set by ``pyro.enable_validation``."""
    return validates_by_default()


def as_parameter(value: ArrayLike, name: str, positive: bool = False) -> Tensor:
    """Convert a parameter to float64 and, when validating, check that it is finite."""
    tensor = as_tensor(value, name)
    if not validating():
        return tensor
    good = tensor.isfinite()
    if positive:
        good = good & (tensor > 0)
    if not everywhere(good):
        where = f" in {describe_rows(~good.reshape(-1))}" if good.numel() > 1 else ""
        kind = "positive and finite" if positive else "finite"
        values = all_members(tensor)
        first = values[~values.isfinite() | (positive & (values <= 0))][0].item()
        raise ParameterError(f"{name} must be {kind}, but is {first}{where}.")
    return tensor


def fits_in_memory(num_values: float) -> bool:
    """Whether this process may take so many more float64 values."""
    needed = _FLOAT64_BYTES * num_values
    return needed < _NEGLIGIBLE_BYTES or needed <= find_room().free


def check_memory(num_values: float, what: str, remedy: str) -> None:
    """Refuse a request for more float64 values than this process may take."""
    if not fits_in_memory(num_values):
        room = find_room()
        raise ValueError(
            f"{what} needs about {_FLOAT64_BYTES * num_values / _GIGABYTE:,.1f} GB of memory, and "
            f"{room.owner} has {room.free / _GIGABYTE:,.1f} GB left of {room.limit / _GIGABYTE:,.1f} GB. "
            f"{remedy}"
        )


def device_of(*values: object) -> torch.device:
    """The accelerator that holds any of the values, or else the CPU."""
    for value in values:
        device = getattr(value, "device", None)
        if isinstance(device, torch.device) and device.type != "cpu":
            return device
    return torch.device("cpu")
