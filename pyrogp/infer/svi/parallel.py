"""Data-parallel SVI, over the ranks of ``torch.distributed``."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

import pyro
import torch
import torch.distributed
from pyro.optim import PyroOptim
from torch import Tensor

_Result = TypeVar("_Result")


def place(distributed: bool = True) -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    if not distributed:
        return 0, 1
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        raise ValueError(
            "Data-parallel SVI needs a process group. Start the script with torchrun, and call "
            "torch.distributed.init_process_group('gloo') first."
        )
    return torch.distributed.get_rank(), torch.distributed.get_world_size()


def on_first_rank(function: Callable[[], _Result]) -> _Result:
    """Call a function on the first rank, and return its result, or raise its error, on every rank."""
    rank, _ = place()
    outcome: list[object] = [None, None]
    if rank == 0:
        try:
            outcome = [function(), None]
        except Exception as raised:  # Whatever it is, the other ranks would otherwise wait for ever.
            outcome = [None, raised]
    torch.distributed.broadcast_object_list(outcome)
    result, error = outcome
    if isinstance(error, Exception):
        raise error
    return cast(_Result, result)


def minibatch(count: int, size: int, distributed: bool) -> Tensor:
    """This rank's share of ``size`` of ``count`` rows, or of all. Ranks with one seed draw the same batch."""
    rank, ranks = place(distributed)
    if min(size, count) < ranks:
        raise ValueError(f"A batch of {min(size, count)} rows cannot be shared among {ranks} ranks.")
    rows = torch.randint(count, (size,)) if size < count else torch.arange(count)
    return rows[rank::ranks]


def average_gradients(parameters: Sequence[Tensor], *others: Tensor) -> None:
    """Replace the gradients, and some other tensors, by their means over the ranks, in one message."""
    _, ranks = place()
    tensors = []
    for parameter in parameters:
        if parameter.grad is None:
            parameter.grad = torch.zeros_like(parameter)
        tensors.append(parameter.grad)
    tensors += others
    flat = torch.cat([tensor.reshape(-1).to(tensors[0].device, torch.float64) for tensor in tensors])
    torch.distributed.all_reduce(flat)
    totals = flat.split([tensor.numel() for tensor in tensors])
    for tensor, total in zip(tensors, totals, strict=True):
        tensor.copy_(total.view_as(tensor) / ranks)


class DataParallel(PyroOptim):
    """Wraps a Pyro optimiser, so that ``SVI`` steps on the mean of all ranks' gradients.

    Give each rank its own rows, as the ``subsample`` of a plate over all of them. Parameters start from the
    first rank's values. Every rank must use the same parameters in each step.

    Args:
        optimizer: Such as ``pyro.optim.Adam({"lr": 0.01})``.

    Example:
        >>> def train(model, guide):  # In each process that torchrun starts.
        ...     torch.distributed.init_process_group("gloo")
        ...     optimizer = DataParallel(pyro.optim.Adam({"lr": 0.01}))
        ...     pyro.infer.SVI(model, guide, optimizer, pyro.infer.Trace_ELBO()).step()
    """

    def __init__(self, optimizer: PyroOptim) -> None:
        if not isinstance(optimizer, PyroOptim):
            raise ValueError(f"optimizer must come from pyro.optim, but is {type(optimizer).__name__}.")
        place()  # Checks that there is a process group.
        self._optimizer = optimizer
        self._shared: set[str | None] = set()

    def __call__(self, params: Iterable[Tensor], *args: Any, **kwargs: Any) -> None:
        named = {pyro.get_param_store().param_name(parameter): parameter for parameter in params}
        names = sorted(named, key=str)  # Every rank must send them in one order.
        for name in names:
            if name not in self._shared:
                torch.distributed.broadcast(named[name].data, 0)
                self._shared.add(name)
        parameters = [named[name] for name in names]
        if parameters:
            average_gradients(parameters)
            self._optimizer(parameters, *args, **kwargs)

    def get_state(self) -> dict[str, object]:
        return self._optimizer.get_state()

    def set_state(self, state_dict: dict[str, object]) -> None:
        self._optimizer.set_state(state_dict)

    def load(self, filename: str, map_location: object = None) -> None:
        self._optimizer.load(filename, map_location)
