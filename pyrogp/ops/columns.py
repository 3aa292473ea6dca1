"""A sparse triangular root of a covariance, applied to many columns at once. It bypasses autograd."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_FEW_COLUMNS = 3  # So few are up to twice as quick one by one as in a group that is mostly padding.


def _loops() -> ModuleType:
    from pyrogp.ops.loops import columns

    return columns


def _rows(tensor: Tensor, index: Tensor) -> Tensor:
    """Some rows of a tensor. NumPy copies short ones three times as fast, and PyTorch aligns their memory."""
    if tensor.requires_grad:
        return tensor.index_select(0, index)
    result = tensor.new_empty(len(index), *tensor.shape[1:])
    tensor.numpy().take(index.numpy(), 0, result.numpy(), mode="clip")  # Checking would cost a copy.
    return result


class _Entries(NamedTuple):
    """The compressed rows of a triangle, and the ``places`` of their values among a factor's flat weights."""

    starts: np.ndarray
    indices: np.ndarray
    places: Tensor


class Pattern:
    """A directed acyclic graph, renumbered so that a pass over it finds what it reads in the cache.

    The new numbers are *steps*. They follow the schedule as far as they can with parents first.

    Args:
        neighbors: Each site's parents (sites, width), where -1 is none.
        schedule: The sites, with near ones together.

    Attributes:
        parents: The steps of each step's parents, in ascending order.
    """

    def __init__(self, neighbors: np.ndarray, schedule: np.ndarray) -> None:
        from pyrogp.ops.loops.incomplete import local_order

        size, width = neighbors.shape
        order = np.empty(size, np.int64)
        local_order(neighbors, schedule.astype(np.int64), order)
        steps = np.full(size + 1, -1, np.int32)  # The last entry keeps a neighbour of -1 as it is.
        steps[order] = np.arange(size)
        places = width * order[:, None] + steps[neighbors[order]].argsort(1)
        self.parents = steps[neighbors.ravel()[places]]
        self._places = torch.from_numpy(places)  # Of the parents, in the flattened ``neighbors``.
        self._site_of_step = torch.from_numpy(order)
        self._step_of_site = torch.from_numpy(steps[:-1]).long()

    def by_step(self, by_site: Tensor) -> Tensor:
        """A tensor (sites, ...) with its rows in the order of the steps."""
        return _rows(by_site, self._site_of_step)

    def by_site(self, by_step: Tensor) -> Tensor:
        """The inverse of ``by_step``."""
        return _rows(by_step, self._step_of_site)

    def _entries(self, rows: np.ndarray, columns: np.ndarray, places: np.ndarray) -> _Entries:
        starts = np.searchsorted(rows, np.arange(len(self.parents) + 1))
        return _Entries(starts, columns.astype(np.uint32), torch.from_numpy(places))

    @functools.cached_property
    def lower(self) -> _Entries:
        """Each step's parents."""
        children, slots = np.nonzero(self.parents >= 0)
        return self._entries(children, self.parents[children, slots], np.flatnonzero(self.parents >= 0))

    @functools.cached_property
    def upper(self) -> _Entries:
        """Each step's children. In a solve, the one that was finished last is read last."""
        backwards = np.flatnonzero(self.parents >= 0)[::-1]
        places = backwards[self.parents.ravel()[backwards].argsort(kind="stable")]
        return self._entries(self.parents.ravel()[places], places // max(self.parents.shape[1], 1), places)

    @functools.cached_property
    def links(self) -> np.ndarray:
        """Which pairs of each step's parents are linked themselves, and where."""
        from pyrogp.ops.loops.incomplete import find_links

        size, width = self.parents.shape
        links = np.zeros((size, width * (width - 1) // 2), np.min_scalar_type(width))
        find_links(self.parents, links)
        return links

    def arrange(self, weights: Tensor) -> Tensor:
        """Weights (sites, width) on ``neighbors``, in the layout of ``parents``."""
        return weights.flatten().index_select(0, self._places.flatten()).view(self.parents.shape)

    def factorize(self, weights: Tensor, scale: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The new weights, the new scale and the rows (m, q) of ``loops.incomplete``, all by step."""
        from pyrogp.ops.loops.incomplete import factorize

        heard = weights.new_zeros(len(weights), weights.shape[1] + 1)
        results = (torch.empty_like(weights), torch.empty_like(scale), heard)
        factorize(self.parents, self.links, *(part.numpy() for part in (weights, scale, precision, *results)))
        return results

    def messages(self, weights: Tensor, scale: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """The q (sites,) and m (sites, width) of ``loops.incomplete``. All is laid out as ``neighbors``."""
        _, _, heard = self.factorize(self.arrange(weights), self.by_step(scale), self.by_step(precision))
        cross = weights.new_empty(weights.shape).put_(self._places, heard[:, :-1])
        return self.by_site(heard[:, -1]), cross


class _Triangle(NamedTuple):
    """L⁻¹ or its transpose, as the compiled loops take it."""

    starts: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    scale: np.ndarray
    is_lower: bool

    def apply(self, loop: Callable[..., None], columns: Tensor) -> Tensor:
        from pyrogp.ops.loops.lanes import WIDTH

        size, count = columns.shape
        left_over = count % WIDTH
        if count > WIDTH and 0 < left_over <= _FEW_COLUMNS:
            parts = columns.split([count - left_over, left_over], 1)
            return torch.cat([self.apply(loop, part) for part in parts], 1)
        if count <= _FEW_COLUMNS:
            given = columns
        else:
            given = torch.nn.functional.pad(columns, (0, WIDTH - left_over)) if left_over else columns
            given = given.reshape(size, -1, WIDTH)
        result = given.new_empty(given.shape)
        loop(*self, given.contiguous().numpy(), result.numpy())
        return result.reshape(size, -1)[:, :count]


class SparseFactor:
    """L = (I - B)⁻¹ diag(scale), where B has ``weights`` in the columns ``pattern.parents``.

    Tensors are on the CPU. Columns have shape (sites, count), and everything is numbered by steps.
    """

    def __init__(self, weights: Tensor, scale: Tensor, pattern: Pattern) -> None:
        self.weights = weights
        self.scale = scale
        self.pattern = pattern
        values = (weights / scale[:, None]).flatten()

        def triangle(entries: _Entries, is_lower: bool) -> _Triangle:
            chosen = values.index_select(0, entries.places)
            return _Triangle(entries.starts, entries.indices, chosen.numpy(), scale.numpy(), is_lower)

        self._lower = triangle(pattern.lower, is_lower=True)
        self._upper = triangle(pattern.upper, is_lower=False)

    def color(self, columns: Tensor) -> Tensor:
        """L columns."""
        return self._lower.apply(_loops().solve, columns)

    def color_transposed(self, columns: Tensor) -> Tensor:
        """Lᵀ columns."""
        return self._upper.apply(_loops().solve, columns)

    def whiten(self, columns: Tensor) -> Tensor:
        """L⁻¹ columns."""
        return self._lower.apply(_loops().multiply, columns)

    def whiten_transposed(self, columns: Tensor) -> Tensor:
        """L⁻ᵀ columns."""
        return self._upper.apply(_loops().multiply, columns)

    def color_gradients(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of the trace of leftᵀ L right, in the weights and in the scale."""
        pulled = self.color_transposed(left)
        in_weights = self.weights.new_empty(self.weights.shape)
        parts = (pulled, self.color(right), in_weights)
        _loops().products_on_pattern(self.pattern.parents, *(part.contiguous().numpy() for part in parts))
        return in_weights / self.scale[:, None], (pulled * right).sum(1) / self.scale

    def given(self, precision: Tensor) -> "SparseFactor":
        """An incomplete Cholesky root, on the same pattern, of the inverse of (L Lᵀ)⁻¹ + diag(precision)."""
        weights, scale, _ = self.pattern.factorize(self.weights, self.scale, precision)
        return SparseFactor(weights, scale, self.pattern)
