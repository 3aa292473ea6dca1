"""A user's labels, read as the group of each row of each observed site."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike

#: A label for each row, or such labels by the site's name.
Groups = ArrayLike | Mapping[str, ArrayLike]


class Folds(NamedTuple):
    """The distinct ``labels``, and for each site its rows' numbers among them, or -1 for a row that stays."""

    labels: list[Hashable]
    numbers: dict[str, Tensor]


def as_labels(groups: ArrayLike) -> np.ndarray:
    return np.asarray(groups.numpy(force=True) if isinstance(groups, Tensor) else groups, dtype=object)


def _for_each_row(groups: ArrayLike, shape: torch.Size, name: str) -> np.ndarray:
    """Labels may also be given for the first axes alone, as for each subject of a table of series."""
    labels = as_labels(groups)
    if labels.size == shape.numel():
        return labels.ravel()
    if labels.ndim and labels.shape == shape[: labels.ndim]:
        return labels.ravel().repeat(shape.numel() // labels.size)
    raise ValueError(
        f"groups has shape {labels.shape}, but the site {name!r} has rows of shape {tuple(shape)}. Give a "
        "label for each row; for sites of different lengths, give a dict of labels by the site's name."
    )


def read_folds(groups: Groups, shapes: Mapping[str, torch.Size]) -> Folds:
    """Read labels for sites whose rows have these shapes. A label of None or NaN keeps its row in."""
    import pandas as pd

    by_site = groups if isinstance(groups, Mapping) else dict.fromkeys(shapes, groups)
    if unknown := [name for name in by_site if name not in shapes]:
        raise ValueError(f"groups has the unknown names {unknown}; the observed sites are {list(shapes)}.")
    columns = [
        _for_each_row(by_site[name], shape, name) if name in by_site else np.full(shape.numel(), None)
        for name, shape in shapes.items()
    ]
    numbers, labels = pd.factorize(np.concatenate(columns))
    if len(labels) == 0 or (len(labels) == 1 and (numbers == 0).all()):
        raise ValueError(
            "groups must leave some rows out and keep some in, but every row has the same label."
        )
    parts = torch.from_numpy(numbers).split([len(column) for column in columns])
    return Folds(list(labels), dict(zip(shapes, parts, strict=True)))
