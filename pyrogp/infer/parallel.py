"""Data-parallel SVI, over the ranks of ``torch.distributed``."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pyro
import torch
import torch.distributed
from pyro.optim import PyroOptim
from torch import Tensor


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


def on_first_rank(function: Callable[[], Any]) -> Any:
    """Call a function there, and return its result, or raise its error, on every rank."""
    outcome: list[Any] = [None, None]
    if place()[0] == 0:
        try:
            outcome[0] = function()
        except Exception as error:
            outcome[1] = error
    torch.distributed.broadcast_object_list(outcome)
    if outcome[1] is not None:
        raise outcome[1]
    return outcome[0]


def minibatch(count: int, size: int, distributed: bool) -> Tensor:
    """This rank's share of ``size`` of ``count`` rows, or of all. Ranks with one seed draw the same batch."""
    rank, ranks = place(distributed)
    if min(size, count) < ranks:
        raise ValueError(f"A batch of {min(size, count)} rows cannot be shared among {ranks} ranks.")
    return (torch.randint(count, (size,)) if size < count else torch.arange(count))[rank::ranks]


def average_gradients(parameters: Sequence[Tensor], *others: Tensor) -> None:
    """Replace the gradients, and some other tensors, by their means over the ranks, in one message."""
    for parameter in parameters:
        parameter.grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
    tensors: list[Any] = [*(parameter.grad for parameter in parameters), *others]
    flat = torch.cat([tensor.reshape(-1).to(tensors[0].device, torch.float64) for tensor in tensors])
    torch.distributed.all_reduce(flat)
    for tensor, total in zip(tensors, flat.split([tensor.numel() for tensor in tensors]), strict=True):
        tensor.copy_(total.view_as(tensor) / place()[1])


class DataParallel(PyroOptim):
    """Wraps a Pyro optimiser, so that ``SVI`` steps on the mean of all ranks' gradients.

    Give each rank its own rows, as the ``subsample`` of a plate over all of them. Parameters start from the
    first rank's values. Every rank must use the same parameters in each step.

    Args:
        optimizer: Such as ``pyro.optim.Adam({"lr": 0.01})``.
    """

    def __init__(self, optimizer: PyroOptim) -> None:
        if not isinstance(optimizer, PyroOptim):
            raise ValueError(f"optimizer must come from pyro.optim, but is {type(optimizer).__name__}.")
        place()
        self._optimizer, self._shared = optimizer, set[str | None]()

    def __call__(self, params: Iterable[Tensor], *args: Any, **kwargs: Any) -> None:
        named = {pyro.get_param_store().param_name(parameter): parameter for parameter in params}
        names = sorted(named, key=str)
        for name in (name for name in names if name not in self._shared):
            torch.distributed.broadcast(named[name].data, 0)
        self._shared.update(names)
        if parameters := [named[name] for name in names]:
            average_gradients(parameters)
            self._optimizer(parameters, *args, **kwargs)

    def get_state(self) -> dict[str, Any]:
        return self._optimizer.get_state()

    def set_state(self, state_dict: dict[str, Any]) -> None:
        self._optimizer.set_state(state_dict)

    def load(self, filename: str, map_location: Any = None) -> None:
        self._optimizer.load(filename, map_location)
