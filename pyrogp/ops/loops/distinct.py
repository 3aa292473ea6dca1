"""Choosing neighbours from lists of candidates that overlap."""

import numpy as np

from pyrogp.ops.loops import Array, compiled


@compiled
def first_distinct(candidates: Array, num_labels: int, chosen: Array) -> None:
    """Fill each row of ``chosen`` with that row's first distinct ``candidates``; -1 is none in both."""
    last_row = np.full(num_labels, -1, np.int64)  # In which each label was chosen.
    chosen[:] = -1
    for row in range(len(candidates)):
        count = 0
        for label in candidates[row]:
            if label >= 0 and last_row[label] != row and count < chosen.shape[1]:
                last_row[label] = row
                chosen[row, count] = label
                count += 1
