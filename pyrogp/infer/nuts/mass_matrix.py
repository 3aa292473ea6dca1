"""Keeping NUTS's own metric and Pyro's ``BlockMassMatrix`` in step."""

import contextlib
from collections.abc import Sequence

import numpy as np
import torch
from pyro.infer.mcmc.adaptation import BlockMassMatrix
from torch import Tensor

from pyrogp._hamiltonian.metric import Metric
from pyrogp._program.layout import Layout

#: The names of the sites in one block of a mass matrix.
SiteGroup = tuple[str, ...]


def dense_groups(full_mass: bool | Sequence[Sequence[str]], layout: Layout) -> list[SiteGroup]:
    """The dense blocks that ``full_mass`` asks for."""
    known = sorted(layout.sites)
    if isinstance(full_mass, bool):
        return [tuple(known)] if full_mass else []
    is_nested = isinstance(full_mass, list | tuple) and all(
        isinstance(group, list | tuple) and group for group in full_mass
    )
    named = [name for group in full_mass for name in group] if is_nested else []
    if not is_nested or not set(named) <= set(known) or len(set(named)) < len(named):
        raise ValueError(f"full_mass must list tuples of distinct sites among {known}, but is {full_mass}.")
    return [tuple(group) for group in full_mass]


class MassMatrixLink:
    """Shows a metric in Pyro's adapter, and notices when a user has set the matrix there.

    A dense block takes cubic time to show, so that is done only on request.
    """

    def __init__(self, adapter: BlockMassMatrix, layout: Layout, dense: list[SiteGroup]) -> None:
        self._adapter = adapter
        self._layout = layout
        self._dense = dense
        self._shown_metric: Metric | None = None
        adapter.inverse_mass_matrix.clear()  # Of any earlier run.
        adapter.mass_matrix_size.clear()
        self._shown: dict[SiteGroup, Tensor] = {}

    @property
    def largest_block(self) -> int:
        """The number of rows in the largest dense block."""
        return max((len(self._layout.indices(group)) for group in self._dense), default=0)

    def blocks(self, metric: Metric) -> dict[SiteGroup, Tensor]:
        """The inverse mass matrix as Pyro holds it: the dense blocks, and a diagonal for the other sites."""
        arrays = {group: metric.block(self._layout.indices(group)) for group in self._dense}
        rest = tuple(sorted(set(self._layout.sites).difference(*self._dense)))
        if rest:
            arrays[rest] = metric.scale[self._layout.indices(rest)] ** 2
        blocks = {}
        for group, array in arrays.items():
            like = self._layout.sites[group[0]]
            blocks[group] = torch.from_numpy(array).to(like.device, like.dtype)
        return blocks

    def show(self, metric: Metric) -> None:
        """Write the metric into the adapter, unless it is there already."""
        if metric is self._shown_metric:
            return
        self._shown_metric = metric
        self._shown = self.blocks(metric)
        self._adapter.mass_matrix_size.update({group: len(block) for group, block in self._shown.items()})
        with contextlib.suppress(torch.linalg.LinAlgError):  # Pyro's own factor may fail in float32.
            self._adapter.inverse_mass_matrix = self._shown
        self._adapter.inverse_mass_matrix.update(self._shown)

    def with_edits(self, metric: Metric) -> Metric:
        """The metric, with any blocks that have been set in the adapter since it was last shown."""
        held = self._adapter.inverse_mass_matrix
        edits = {group: block for group, block in held.items() if block is not self._shown.get(group)}
        if not edits:
            return metric
        self._shown = dict(held)
        edited = Metric.diagonal(np.ones(self._layout.size))
        for group, block in (self.blocks(metric) | edits).items():
            index = self._layout.indices(group)
            array = block.numpy(force=True).astype(float)
            scale = np.sqrt(array if array.ndim == 1 else array.diagonal())
            edited.scale[index] = scale
            if array.ndim == 2:
                variances, axes = np.linalg.eigh(array / np.outer(scale, scale))
                edited = edited.stretched(index, axes.T, variances)
        self._shown_metric = edited
        return edited
