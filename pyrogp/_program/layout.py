"""A model's sites as one flat vector."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp._program.sites import Params
from pyrogp._util.devices import note_crossing
from pyrogp._util.inputs import device_of


class TensorType(NamedTuple):
    """What a tensor is, apart from its numbers."""

    shape: torch.Size
    dtype: torch.dtype
    device: torch.device


class Layout:
    """Where each site lies in a flat float64 vector on the CPU."""

    def __init__(self, prototype: Mapping[str, Tensor]) -> None:
        self.sites: dict[str, TensorType] = {}
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, value in prototype.items():
            self.sites[name] = TensorType(value.shape, value.dtype, value.device)
            self.slices[name] = slice(self.size, self.size + value.numel())
            self.size += value.numel()

    def indices(self, names: Iterable[str]) -> np.ndarray:
        """The positions of some sites in the vector, in the order of their names."""
        return np.r_[(slice(0, 0), *(self.slices[name] for name in names))]

    def site_at(self, index: int) -> str:
        """The name of the site that an entry of the vector belongs to."""
        return next(name for name, part in self.slices.items() if part.start <= index < part.stop)

    def flatten(self, params: Mapping[str, Tensor]) -> Tensor:
        """The sites as one vector, detached."""
        note_crossing("the steps of a search or a sampler", device_of(*self.sites.values()))
        parts = [params[name].detach().reshape(-1).to("cpu", torch.float64) for name in self.sites]
        return torch.cat(parts) if parts else torch.zeros(0, dtype=torch.float64, device="cpu")

    def unflatten(self, flat: Tensor) -> Params:
        """The sites of (..., size), in their own shapes, dtypes and devices."""
        return {
            name: flat[..., self.slices[name]].reshape(flat.shape[:-1] + shape).to(device, dtype)
            for name, (shape, dtype, device) in self.sites.items()
        }

    def pack(self, params: Mapping[str, Tensor]) -> np.ndarray:
        """The sites as one array. It is quicker than ``flatten``, but invisible to a trace."""
        return np.concatenate([params[name].numpy(force=True).ravel() for name in self.sites], dtype=float)

    def unpack(self, flat: np.ndarray) -> Params:
        """The inverse of ``pack``."""
        return {
            name: torch.from_numpy(flat[self.slices[name]].reshape(shape).copy()).to(device, dtype)
            for name, (shape, dtype, device) in self.sites.items()
        }
