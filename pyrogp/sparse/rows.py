"""Values that may differ from row to row, and what follows them into a subset of the rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_parameter


def check_rows(value: Tensor, name: str, num_rows: int) -> Tensor:
    """Check that a value's last axis, if it has one, broadcasts against the rows."""
    if value.dim() and num_rows != 1 and value.shape[-1] not in (1, num_rows):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}. Give a scalar, or one value for each of the {num_rows} "
            "rows; batch axes go before those."
        )
    return value


def take_rows(value: Tensor, rows: Tensor) -> Tensor:
    """Some rows of a value whose last axis is the rows', or is shared by them."""
    if value.dim() == 0 or value.shape[-1] == 1:
        return value
    return value[..., rows]


class Affine(NamedTuple):
    """The map of each row's f to ``offset + amplitude * f``."""

    offset: Tensor
    amplitude: Tensor

    @classmethod
    def read(cls, offset: ArrayLike, amplitude: ArrayLike, num_rows: int, device: torch.device) -> "Affine":
        return cls(
            check_rows(as_parameter(offset, "offset").to(device), "offset", num_rows),
            check_rows(as_parameter(amplitude, "amplitude").to(device), "amplitude", num_rows),
        )

    def apply(self, f: Tensor) -> Tensor:
        return self.offset + self.amplitude * f

    def after(self, first: "Affine | None") -> "Affine":
        """This map, applied to the result of another."""
        if first is None:
            return self
        return Affine(self.apply(first.offset), self.amplitude * first.amplitude)

    def at(self, rows: Tensor) -> "Affine":
        return Affine(take_rows(self.offset, rows), take_rows(self.amplitude, rows))
