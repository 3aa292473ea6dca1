"""Conversion and checking of what users pass in."""

import functools
import numbers
import os
import sys
import warnings
from types import FrameType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.torch_internals import validates_by_default

#: A tensor, NumPy array, pandas column, list or number.
ArrayLike = Any

#: Packages whose frames can lie between the user's call and a warning, as decorators and handlers do.
_LIBRARIES = frozenset({"pyrogp", "pyro", "torch", "contextlib", "functools"})


class ParameterError(ValueError):
    """A parameter's value is out of range. Samplers treat this as a rejected proposal."""


class DataWarning(UserWarning):
    """An argument is valid, but looks like a mistake: other units, a sentinel value, a stray site."""


def warn_about_data(message: str) -> None:
    """Issue a ``DataWarning`` that points at the user's line."""
    warn_at_user(message, DataWarning)


def warn_at_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning from the line that called pyrogp, however deep in the library it arises."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def as_tensor(value: ArrayLike, name: str) -> Tensor:
    """Convert to a float64 tensor, keeping the device and the gradient."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ValueError(f"{name} must be real, but has dtype {value.dtype}.")
        return value.double()
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        return torch.stack(torch.broadcast_tensors(*(as_tensor(item, name) for item in value)), 0)
    try:
        if value is None or np.asarray(value).dtype.kind in "cmM":
            raise TypeError(f"got {'None' if value is None else np.asarray(value).dtype}")
        if hasattr(value, "to_numpy"):
            value = value.to_numpy(dtype=np.float64, na_value=np.nan)
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        return torch.from_numpy(np.array(value, dtype=np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers ({error}).") from None


def float_dtype(*values: ArrayLike) -> torch.dtype | None:
    """The widest floating dtype among arrays and dtypes. Python numbers and integers have no say."""
    found = []
    for value in values:
        dtype = value if isinstance(value, torch.dtype) else getattr(value, "dtype", None)
        if isinstance(dtype, torch.dtype):
            found += [dtype] if dtype.is_floating_point else []
        elif getattr(dtype, "kind", "") == "f" and not isinstance(value, numbers.Number):
            found.append(torch.float64 if np.asarray(value).itemsize >= 8 else torch.float32)
        elif hasattr(value, "columns"):
            found += filter(None, [float_dtype(np.asarray(value))])
    return functools.reduce(torch.promote_types, found) if found else None


def describe_rows(bad: Tensor) -> str:
    """Name the first few true entries of a vector, for an error message."""
    rows = bad.nonzero()[:, 0].tolist()
    shown = ", ".join(map(str, rows[:5])) + (f" and {len(rows) - 5} more" if len(rows) > 5 else "")
    return f"row {shown}" if len(rows) == 1 else f"rows {shown}"


def as_points(x: ArrayLike, name: str, dim: int | None = None) -> Tensor:
    """Convert inputs of shape (n,) or (n, d) to a finite float64 tensor of shape (n, d)."""
    points = as_tensor(x, name)
    if points.dim() < 2:
        points = points.reshape(-1, 1)
    if points.dim() != 2 or points.shape[1] == 0 or dim not in (None, points.shape[1]):
        shape = tuple(np.shape(x))
        raise ValueError(f"{name} must have shape (rows, {dim or 'd'}), but has shape {shape}.")
    if validating() or not points.requires_grad:
        bad = ~points.isfinite().all(-1)
        if bad.any():
            raise ValueError(f"{name} is NaN or infinite in {describe_rows(bad)}; drop or correct them.")
    return points


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """Check that a setting is a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, but is {value!r}.")
    return int(value)


def as_jitter(value: float) -> float:
    """Check the share by which a field's variances are raised."""
    if not 0 <= value < np.inf:
        raise ValueError(f"jitter must be zero or positive, but is {value}.")
    return float(value)


def check_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    """Check that a setting is one of the named choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")


def validating() -> bool:
    """Whether values are being checked, as set by ``pyro.enable_validation``."""
    return validates_by_default()


def as_parameter(value: ArrayLike, name: str, positive: bool = False) -> Tensor:
    """Convert a parameter to float64 and, when validating, check that it is finite."""
    tensor = as_tensor(value, name)
    if validating():
        good = tensor.isfinite() & (tensor > 0) if positive else tensor.isfinite()
        if not good.all():
            where = f" in {describe_rows(~good.reshape(-1))}" if good.numel() > 1 else ""
            kind = "positive and finite" if positive else "finite"
            raise ParameterError(f"{name} must be {kind}, but is {tensor[~good][0].item()}{where}.")
    return tensor


@functools.cache
def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 64 * 2**30


def check_memory(num_values: float, what: str, remedy: str) -> None:
    """Refuse a request for more float64 values than the machine can hold."""
    if 8 * num_values > _physical_memory():
        raise ValueError(
            f"{what} needs about {8 * num_values / 2**30:,.0f} GB, and this machine has "
            f"{_physical_memory() / 2**30:,.0f} GB. {remedy}"
        )


def device_of(*values: Any) -> torch.device:
    """The accelerator that holds any of the values, or else the CPU."""
    for value in values:
        device = getattr(value, "device", None)
        if isinstance(device, torch.device) and device.type != "cpu":
            return device
    return torch.device("cpu")
