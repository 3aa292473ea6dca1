"""The pseudo-observations of a plate's rows, which minibatches renew a few at a time."""

from typing import NamedTuple

import torch
from pyro.nn import PyroModule
from torch import Tensor

_RATE = 0.5  # The weight of a row's newest pseudo-observation, which comes from a single draw.


class RowUpdate(NamedTuple):
    """Some rows' likelihoods as exp(-precision u² / 2 + shift u), for u = field[site] + design·coefficients.

    Attributes:
        design: Of shape (rows, coefficients).
    """

    rows: Tensor
    sites: Tensor
    precision: Tensor
    shift: Tensor
    design: Tensor


class RowData(PyroModule):
    """Every row's pseudo-observation, and the order of the rows in this epoch.

    An update is a step along the natural gradient (Khan and Lin, "Conjugate-computation variational
    inference"), so no optimiser holds anything of the data's size. The names of the buffers are part of the
    checkpoint format.

    Attributes:
        sites: Each row's site, or -1 until the row has been seen.
    """

    sites: Tensor
    precision: Tensor
    shift: Tensor
    design: Tensor
    order: Tensor
    position: Tensor

    def __init__(self, size: int, num_coefficients: int, like: Tensor) -> None:
        super().__init__()
        self.register_buffer("sites", torch.full((size,), -1, device=like.device))
        self.register_buffer("precision", like.new_zeros(size))
        self.register_buffer("shift", like.new_zeros(size))
        self.register_buffer("design", like.new_zeros(size, num_coefficients))
        self.register_buffer("order", torch.randperm(size, device=like.device))
        self.register_buffer("position", torch.tensor(0, device="cpu"))

    def next_rows(self, count: int) -> Tensor:
        """The next minibatch. Pyro's own would shuffle all the rows for each one."""
        if self.position + count > len(self.order):
            torch.randperm(len(self.order), out=self.order)
            self.position.zero_()
        first = int(self.position)
        self.position += count
        return self.order[first : first + count].clone()

    @torch.no_grad()
    def absorb(self, update: RowUpdate, rate: float = _RATE) -> None:
        """Move some rows' pseudo-observations towards new ones, where those are finite."""
        is_finite = (update.precision + update.shift).isfinite()
        rows = update.rows[is_finite]
        rates = torch.where(self.sites[rows] < 0, 1.0, rate).to(self.shift)
        self.precision[rows] = self.precision[rows].lerp(update.precision[is_finite], rates)
        self.shift[rows] = self.shift[rows].lerp(update.shift[is_finite], rates)
        self.sites[rows] = update.sites[is_finite]
        self.design[rows] = update.design[is_finite]

    def by_site(self, num_sites: int, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Each site's precision, and as columns its shift at these coefficients and its slope in each."""
        slopes = -self.precision[:, None] * self.design
        columns = torch.column_stack([self.precision, self.shift + slopes @ coefficients, slopes])
        sums = columns.new_zeros(num_sites, columns.shape[1]).index_add_(0, self.sites.clamp(min=0), columns)
        return sums[:, 0], sums[:, 1:]
