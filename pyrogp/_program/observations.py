"""A user's model as the library runs it: bound to its arguments, and with its observations as tensors."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from torch import Tensor

from pyrogp._util.inputs import describe_rows
from pyrogp._util.torch_modes import default_device

_MIXED_DTYPES = (
    "A table's columns are float64, and a prior made of Python numbers is float32. Call "
    "torch.set_default_dtype(torch.float64) first, or write .double() on the sampled value."
)
_NOT_A_TENSOR = (
    "Arrays and columns may be observed, or given to a field. To compute or index with one, pass it to the "
    "model as torch.tensor(column.to_numpy())."
)


def _is_missing(values: object) -> np.ndarray:
    """Which entries of a masked array, or of a pandas or polars table or column, hold no value."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.getmaskarray(values)
    if hasattr(values, "isna"):
        return np.asarray(values.isna())
    if hasattr(values, "is_null"):
        return np.asarray(values.is_null())
    if hasattr(values, "get_columns"):
        return np.column_stack([_is_missing(column) for column in values.get_columns()])
    return np.zeros(np.shape(values), dtype=bool)  # type: ignore[call-overload]


def as_observation(values: object, site: str) -> Tensor:
    """An array, column or list as a tensor. Missing entries become NaN, and booleans 0 and 1."""
    array = np.array(values, order="C")
    missing = _is_missing(values)
    if array.dtype.kind in "iuf" and not missing.any():
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
    if array.dtype.kind == "b" and not missing.any():
        return torch.from_numpy(array).to(torch.get_default_dtype())
    is_text = array.dtype.kind == "O" and any(isinstance(item, str) for item in array.flat)
    if array.dtype.kind not in "biufO" or is_text:
        raise ValueError(f"The observations of site {site!r} must be numbers, but have dtype {array.dtype}.")
    dtype = array.dtype if array.dtype.kind == "f" else np.float64
    try:
        return torch.from_numpy(np.where(missing, np.nan, array).astype(dtype))
    except (TypeError, ValueError) as error:
        raise ValueError(f"The observations of site {site!r} must be numbers ({error}).") from None


def _refuse_unmasked_gaps(msg: Message, value: Tensor) -> None:
    """Name the missing rows of a site whose distribution would turn them into a NaN density."""
    is_stock = type(_innermost(msg["fn"])).__module__.startswith(("torch.", "pyro.distributions.torch"))
    if not is_stock or msg["mask"] is not None or not value.isnan().any():
        return
    gaps = value.isnan().reshape(len(value) if value.dim() else 1, -1).any(1)
    raise ValueError(
        f"The observations of site {msg['name']!r} are missing in {describe_rows(gaps)}. "
        "Drop those rows, or fill them with any valid value and leave them out with poutine.mask."
    )


def _innermost(fn: object) -> object:
    while isinstance(fn, torch.distributions.Independent):
        fn = fn.base_dist
    return fn


def _is_column_for_a_vector(value: Tensor, fn: object) -> bool:
    """Observations (n, 1) would broadcast against a distribution of shape (n,), to every pair of rows."""
    if value.dim() != 2 or value.shape[1] != 1 or not isinstance(fn, torch.distributions.Distribution):
        return False
    return len(value) > 1 and fn.batch_shape + fn.event_shape == (len(value),)


class ObserveTensors(Messenger):
    """Lets observations be arrays, masked arrays, pandas or polars columns, or lists. Pyro needs tensors."""

    def _pyro_sample(self, msg: Message) -> None:
        value: object = msg["value"]
        if not msg["is_observed"]:
            return
        if not isinstance(value, Tensor) and (isinstance(value, list) or hasattr(value, "__array__")):
            value = as_observation(value, str(msg["name"]))
            _refuse_unmasked_gaps(msg, value)
            value = msg["value"] = value.to(torch.get_default_device())
        is_label = isinstance(_innermost(msg["fn"]), torch.distributions.Bernoulli)
        if is_label and isinstance(value, Tensor) and not value.is_floating_point():
            value = msg["value"] = value.double()  # Its density refuses integers.
        if isinstance(value, Tensor) and _is_column_for_a_vector(value, msg["fn"]):
            msg["value"] = value[:, 0]


def _add_advice(error: Exception, arguments: list[object]) -> None:
    """PyTorch's messages for the two commonest slips with a table do not say what to do."""
    has_columns = any(hasattr(each, "__array__") and not isinstance(each, Tensor) for each in arguments)
    if isinstance(error, RuntimeError):
        for symptom, advice in {"same dtype": _MIXED_DTYPES, "call numpy()": _NOT_A_TENSOR}.items():
            if symptom in str(error) and advice not in str(error):
                error.args = (f"{error}\n{advice}",)  # Pyro's trace would drop a note.
    elif has_columns and not hasattr(error, "__notes__"):
        error.add_note(_NOT_A_TENSOR)


class BoundModel(functools.partial[object]):
    """A model with its arguments, whose observations may be arrays or columns.

    It runs under the default device that was set when it was bound, while the library's own work stays on the
    CPU. So bind it before entering ``isolated``.
    """

    _device: torch.device

    def __new__(cls, model: Callable[..., object], /, *args: Any, **kwargs: Any) -> "BoundModel":
        self = super().__new__(cls, model, *args, **kwargs)
        self._device = model._device if isinstance(model, cls) else torch.get_default_device()
        return self

    def __call__(self, /, *args: Any, **kwargs: Any) -> object:
        with default_device(self._device), ObserveTensors():
            try:
                return super().__call__(*args, **kwargs)
            except (TypeError, KeyError, RuntimeError) as error:
                _add_advice(error, [*self.args, *self.keywords.values()])
                raise
