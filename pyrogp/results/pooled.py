"""The exact moments and quantiles of all of a site's values, in blocks, so that the site is never copied."""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from pyrogp.results import signed

_BLOCK = 2**18  # The values to hold at once, unless one draw has more.
_EDGES_PER_BLOCK = 64
_LEVELS = np.array([0.025, 0.5, 0.975])


def _blocks(draws: Tensor) -> Iterator[np.ndarray]:
    for block in draws.split(max(_BLOCK // draws[0].numel(), 1)):
        yield block.double().numpy().ravel()


def _at_ranks(draws: Tensor, ranks: np.ndarray) -> np.ndarray:
    """The values that sorting would put at some ranks.

    Some of the values serve as edges. One pass counts the values up to each edge, which places each rank
    between two edges, and another collects the few values there.
    """
    samples = [block[:: math.ceil(len(block) / _EDGES_PER_BLOCK)].copy() for block in _blocks(draws)]
    edges = np.unique(np.concatenate([[-np.inf, np.inf], *samples]))
    counts = np.zeros(len(edges), np.int64)
    for block in _blocks(draws):
        counts += np.sort(block).searchsorted(edges, side="right")
    uppers = counts.searchsorted(ranks, side="right")
    between: dict[int, list[np.ndarray]] = {upper: [] for upper in uppers}
    for block in _blocks(draws):
        for upper, parts in between.items():
            parts.append(block[(block > edges[upper - 1]) & (block < edges[upper])])
    found = []
    for rank, upper in zip(ranks, uppers, strict=True):
        candidates = np.sort(np.concatenate([*between[upper], edges[upper, None]]))
        found.append(candidates[min(rank - counts[upper - 1], len(candidates) - 1)])  # The edge may repeat.
    return np.array(found)


def describe(draws: Tensor, signs: np.ndarray) -> list[float]:
    """As ``signed.describe``, for draws (draws, ...). Only negative signs, which are rare, need a copy."""
    if (signs < 0).any():
        return signed.describe(draws.double().numpy(), signs)
    count = draws.numel()
    first = float(draws[0].flatten()[0])
    mean = first + sum((block - first).sum() for block in _blocks(draws)) / count
    if not math.isfinite(mean):
        return signed.describe(draws.double().numpy(), signs)
    variance = sum(np.square(block - mean).sum() for block in _blocks(draws)) / count
    places = _LEVELS * (count - 1)
    ranks = np.concatenate([np.floor(places), np.ceil(places)]).astype(np.int64)
    below, above = _at_ranks(draws, ranks).reshape(2, -1)
    return [mean, math.sqrt(variance), *(below + (places % 1) * (above - below))]
