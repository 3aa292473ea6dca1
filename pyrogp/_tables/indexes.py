"""Matching the rows of several arguments by their pandas indexes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from pyrogp._tables.frames import Frame
from pyrogp._util.inputs import label_order, warn_about_data

if TYPE_CHECKING:
    import pandas as pd


def align(frames: Mapping[str, Frame]) -> dict[str, Frame]:
    """Put every argument's rows in the order of the first argument that has an index.

    The same labels in another order are matched, and different labels are refused. But pandas' default
    index, 0 to n - 1, may be no more than a row count: beside different labels it is read by position.
    """
    aligned = dict(frames)
    leader = next(iter(frames.values()), None)
    references: list[Frame] = []
    for name, frame in frames.items():
        if frame.index is None or (references and len(frame) != len(references[0])):
            continue  # A wrong length has a better message elsewhere.
        if frame.is_index and references:
            continue  # It has no rows of its own to move.
        for reference in references:
            order = label_order(frame.index, _index(reference))
            if order is not None:
                aligned[name] = _reorder(frame, order, reference, certain=reference is leader)
                break
        else:
            _refuse_other_labels(frame, references)
            references.append(frame)
    return aligned


def _index(frame: Frame) -> pd.Index:
    assert frame.index is not None
    return frame.index


def _may_be_positional(frame: Frame) -> bool:
    """Whether a frame's index need not be meant as labels: it is the default one, or is the data itself."""
    index = _index(frame)
    is_default = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    return is_default or frame.is_index


def _reorder(frame: Frame, order: np.ndarray, reference: Frame, certain: bool) -> Frame:
    """Match by label, and say so if matching by position could have been meant."""
    if np.array_equal(order, np.arange(len(order))):
        return frame
    if not certain or _may_be_positional(frame) or _may_be_positional(reference):
        warn_about_data(
            f"{frame.argument} has the index of {reference.argument} in another order, so its rows were "
            f"matched by label. To match them by position, pass {frame.argument}.to_numpy()."
        )
    return frame.take(order)


def _refuse_other_labels(frame: Frame, references: list[Frame]) -> None:
    labelled = [reference for reference in references if not _may_be_positional(reference)]
    if not labelled or _may_be_positional(frame):
        return
    reference = labelled[0]
    pairs = enumerate(zip(_index(frame), _index(reference), strict=True))
    differences = (f" (row {row} is {own!r}, not {other!r})" for row, (own, other) in pairs if own != other)
    raise ValueError(
        f"The index of {frame.argument} does not match that of {reference.argument}{next(differences, '')}. "
        f"Take both from the same rows, or pass {frame.argument}.to_numpy() to match them by position."
    )
