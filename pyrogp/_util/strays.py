"""Finding the few values that lie far from all the rest."""

import numpy as np
import torch
from torch import Tensor

#: A value is stray beyond this many widths of all the rest. Skewed data, such as log-normal, stay within it.
_STRAY_WIDTHS = 10.0
#: A usual code for a missing value needs to be only this many widths away.
_SENTINEL_WIDTHS = 1.0
_SENTINELS = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768, 65535)
#: More distinct far values than a few, and than this share, are a feature of the signal, such as a step.
_FEW = 3
_MOST_STRAY_SHARE = 0.05
#: Among fewer rows than this, a wide gap may be chance.
_FEWEST_ROWS = 10


def is_sentinel(values: np.ndarray) -> np.ndarray:
    """Which values are a usual code for missing data, of either sign, even if held in single precision."""
    return np.isin(np.abs(values).round(2), _SENTINELS)


def _bulk(distinct: np.ndarray, widths: float) -> slice:
    """The densest half of sorted distinct values, grown over gaps of up to ``widths`` times its width."""
    half = len(distinct) // 2
    start = int((distinct[half:] - distinct[: len(distinct) - half]).argmin())
    bulk = slice(start, start + half + 1)
    while True:
        low = distinct[bulk.start]
        high = distinct[bulk.stop - 1]
        reach = widths * (high - low)
        grown = slice(
            int(distinct.searchsorted(low - reach)), int(distinct.searchsorted(high + reach, "right"))
        )
        if grown == bulk:
            return bulk
        bulk = grown


def stray_values(y: Tensor) -> Tensor:
    """A mask of the few entries of a finite vector that lie far from all the rest, such as -9999."""
    values = y.numpy(force=True)
    distinct = np.unique(values)
    nothing = torch.zeros_like(y, dtype=torch.bool)
    if len(distinct) < 3:
        return nothing

    bulk = distinct[_bulk(distinct, _STRAY_WIDTHS)]
    is_code = is_sentinel(bulk)
    if (~is_code).sum() >= 2:
        low, high = bulk[~is_code][[0, -1]]
        reach = _SENTINEL_WIDTHS * (high - low)
        bulk = bulk[(bulk >= low - reach) & (bulk <= high + reach)]

    stray = (values < bulk[0]) | (values > bulk[-1])
    if len(distinct) - len(bulk) > max(_FEW, _MOST_STRAY_SHARE * len(distinct)):
        return nothing
    if (~stray).sum() < max(_FEWEST_ROWS, stray.sum()):
        return nothing
    return torch.from_numpy(stray).to(y.device)
