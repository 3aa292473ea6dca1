"""Numbering the distinct rows of an array, and reading row numbers."""

import numpy as np

from pyrogp._util.inputs import ArrayLike, as_tensor, describe_rows
from pyrogp._util.transforms import to_numpy


def unique_rows(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct point, in the order of those rows, and each row's number among them."""
    order = np.lexsort(x.T)
    differs = (x[order[1:]] != x[order[:-1]]).any(1)
    starts = np.append(True, differs)[: len(x)]
    first = order[starts]
    numbers = np.argsort(np.argsort(first))
    index = np.empty(len(x), np.int64)
    index[order] = numbers[starts.cumsum() - 1]
    return np.sort(first), index


def find_rows(among: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each of the ``wanted`` rows, the first equal row of ``among``, or -1."""
    first, index = unique_rows(np.concatenate([among, wanted]))
    found = first[index[len(among) :]]
    return np.where(found < len(among), found, -1)


def as_labels(value: ArrayLike, name: str, count: int, meaning: str = "row numbers of x") -> np.ndarray:
    """Check that a user's array holds whole numbers below ``count``."""
    labels = as_tensor(value, name).detach().cpu()
    bad = ~((labels == labels.round()) & (labels >= 0) & (labels < count))
    if bad.any():
        rows = describe_rows(bad.reshape(len(bad), -1).any(1)) if bad.dim() else "its only entry"
        raise ValueError(f"{name} must hold {meaning}, from 0 to {count - 1}, but does not in {rows}.")
    return to_numpy(labels.long())
