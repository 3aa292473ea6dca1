"""The rows that a model is fitted to, or predicts at."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from pyrogp._util.inputs import describe_rows

#: The arguments that hold one number a row. Apart from "groups", all others are matrices of covariates.
VECTORS = ("offset", "trials", "errors")


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of data, as tensors on one device.

    Attributes:
        x: The inputs, of shape (n, d).
        y: The observations, of shape (n,), or None for new rows.
        rows: The user's number for each row, or None if the rows are in the user's order.
        columns: The other arguments that were given, by name. Covariates have shape (n, p), with categories
            expanded into contrasts, and are neither centred nor scaled. "offset", "trials" and "errors" have
            shape (n,), and so has "groups", which holds int64 codes.
    """

    x: Tensor
    y: Tensor | None = None
    rows: Tensor | None = None
    columns: dict[str, Tensor] = field(default_factory=dict)

    def describe(self, marked: Tensor) -> str:
        """Name some of the sorted rows by the user's own numbers, for a message."""
        assert self.rows is not None
        return describe_rows(self.rows.cpu()[marked.cpu()].bincount() > 0)


def as_device(device: torch.device | str | None) -> torch.device | None:
    """Check that a device exists and holds float64."""
    if device is None:
        return None
    try:
        return torch.zeros((), dtype=torch.float64, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(
            f"device={device!r} cannot hold float64 tensors here ({reason}). Use 'cpu'."
        ) from None
