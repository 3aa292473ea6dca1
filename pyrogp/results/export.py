"""A fit in the containers of ArviZ 0.x or 1.x."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor


class Observations(NamedTuple):
    """The fitted rows: the user's number for each, and its value."""

    rows: Tensor
    y: Tensor


def to_arviz(
    groups: Mapping[str, Mapping[str, Tensor]], dims: Mapping[str, list[str]], coords: Mapping[str, Tensor]
) -> object:
    """ArviZ's container of some groups of named tensors, such as "posterior" and "sample_stats"."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.x announces 1.0 on import.
        import arviz

    arrays: dict = {
        group: {name: value.numpy() for name, value in values.items()}
        for group, values in groups.items()
        if values
    }
    labels = {name: value.numpy() for name, value in coords.items()}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**arrays, dims=dims, coords=labels)
    return arviz.from_dict(arrays, dims=dims, coords=labels)
