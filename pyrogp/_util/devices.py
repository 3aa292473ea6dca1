"""How structured algebra runs off the CPU: in which dtype, and what still has to cross to the CPU.

An operation has a compiled loop, for the CPU, and a path in whole tensors, for any other device. It asks
``runs_loops`` which to take. The second path casts its inputs by ``working``, and its results back to
float64.
"""

import contextlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")

_dtype: ContextVar[torch.dtype] = ContextVar("dtype", default=torch.float64)
_cpu_is_a_device: ContextVar[bool] = ContextVar("cpu_is_a_device", default=False)
_open_records: ContextVar[tuple[set[str], ...]] = ContextVar("open_records", default=())


@contextlib.contextmanager
def _holding(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def float32_arithmetic() -> AbstractContextManager[None]:
    """A context in which fields on a GPU do their heaviest factorisations and transforms in float32.

    Without it they use float64, whatever the dtype of their inputs. Coordinates are still subtracted, and log
    densities summed, in float64. Results keep their dtype, and the CPU computes in float64 regardless.
    It holds for this thread alone, until the block ends.

    Example:
        >>> with pyrogp.float32_arithmetic():
        ...     OrnsteinUhlenbeck(Grid(50), length_scale=5.0).sample().shape
        torch.Size([50])
    """
    return _holding(_dtype, torch.float32)


def cpu_as_a_device() -> AbstractContextManager[None]:
    """A context in which the CPU takes the paths of other devices, so that tests need none."""
    return _holding(_cpu_is_a_device, True)


def runs_loops(tensor: Tensor) -> bool:
    """Whether an operation on this tensor takes its compiled loop."""
    return tensor.is_cpu and not _cpu_is_a_device.get()


def working(tensor: Tensor) -> Tensor:
    """A real tensor in the dtype in which its device does the heavy arithmetic."""
    return tensor if runs_loops(tensor) else tensor.to(_dtype.get())


def note_crossing(what: str, device: torch.device) -> None:
    """Note, for ``fit.route``, that ``what`` is done on the CPU for data that are on ``device``."""
    if device.type != "cpu":
        for record in _open_records.get():
            record.add(what)


@contextlib.contextmanager
def device_route() -> Iterator[dict[str, str]]:
    """Yield a dict that, once the block ends, holds its lines of ``fit.route`` on devices."""
    route: dict[str, str] = {}
    crossings: set[str] = set()
    with _holding(_open_records, (*_open_records.get(), crossings)):
        yield route
    if crossings:
        route["crossings"] = f"done on the CPU: {'; '.join(sorted(crossings))}"
    if _dtype.get() == torch.float32:
        route["arithmetic"] = "float32 for fields off the CPU, as asked"
