"""Copies of constant tables on a device, which are made once and live as long as their originals."""

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from pyrogp._util.torch_internals import without_transforms

_COPIES = WeakTensorKeyDictionary()


def resident(table: Tensor, device: torch.device) -> Tensor:
    """A table that never changes and has no gradient, on ``device``."""
    if table.device == device:
        return table
    copies = _COPIES.setdefault(table, {})
    if device not in copies:
        with torch.inference_mode(False), without_transforms():  # It is kept, for use in any mode.
            copies[device] = table.to(device)
    return copies[device]
