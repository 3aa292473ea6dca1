"""The arguments of the latent Gaussian process model."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import torch

from pyrogp._tables import Table
from pyrogp.models.base.many_inputs import ManyInputProgram
from pyrogp.models.latent.model import latent_model
from pyrogp.results import replay
from pyrogp.results.draws import Draws

_BLOCK = 2**21  # The most covariances to hold at once.


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentProgram(ManyInputProgram):
    """The program of ``LatentGP``. A sampled field lives on the distinct inputs, in sorted order."""

    name = "LatentGP"
    model = staticmethod(latent_model)

    @property
    def _low_rank(self) -> list[str]:
        return self.vary

    def _arguments(self, table: Table) -> tuple:
        return self._arguments_with(table, integrate=self.likelihood.is_gaussian)

    def _arguments_with(self, table: Table, integrate: bool) -> tuple:
        if integrate or table.x.requires_grad:  # Merging rows would lose their gradients.
            sites = table.x
            site = torch.arange(len(sites), device=sites.device)
        else:
            sites, site = table.x.unique(dim=0, return_inverse=True)
        variation = self._variation(sites, table.x)
        return sites, self._rows(table, site), self.likelihood, self._priors, variation, self.nu, integrate

    def _has_sampled_field(self, draws: Draws) -> bool:
        return "f" in draws.values  # The Gibbs strategies sample it under Gaussian noise too.

    def _block_size(self, num_new: int) -> int:
        return _BLOCK // (len(self._y) + num_new) ** 2

    def _draws_in_blocks(
        self, draws: Draws, num_new: int, progress: str | None = None
    ) -> Iterator[tuple[int, replay.Draw]]:
        """Draws that share a kernel share its factorisation, so many more of them fit in a block."""
        shares_kernel = all(
            draws.shares_within_blocks(name) for name in {"length_scale", "scale"} & draws.values.keys()
        )
        if self.vary or not self._has_sampled_field(draws) or not shares_kernel:
            return super()._draws_in_blocks(draws, num_new, progress)
        return draws.blocks(max(super()._block_size(num_new), 1), self.table.x.device, progress)

    def _bind(self, table: Table, draws: Draws) -> functools.partial:
        return functools.partial(self.model, *self._arguments_with(table, not self._has_sampled_field(draws)))
