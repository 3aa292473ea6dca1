"""Sharing a table and a fit's options between the two parts of a delta model."""

import math
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

from pyrogp._tables import read_amounts
from pyrogp._util.inputs import ArrayLike
from pyrogp.likelihoods.base import refuse
from pyrogp.models.base.methods import Options
from pyrogp.results.delta import split_names


def split_response(y: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
    """Whether each row is positive, and its amount, which is missing at a zero. Both keep y's labels."""
    import pandas as pd

    values = read_amounts(y)
    refuse(values < 0, values, "amounts that are zero or positive")
    if not ((values == 0).any() and (values > 0).any()):
        raise ValueError(
            "A delta model needs both zeros and positive amounts in y. Check the column; if it has no zeros, "
            "use likelihood='gamma' or 'lognormal'."
        )
    is_positive = values.where(~(values > 0), 1.0)
    amounts = values.where(values > 0, math.nan)
    if not isinstance(y, pd.Series | pd.DataFrame):
        return is_positive, amounts
    name = y.name if isinstance(y, pd.Series) else y.columns[0]
    return pd.Series(is_positive.numpy(), y.index, name=name), pd.Series(amounts.numpy(), y.index, name=name)


def split_options(options: Options) -> tuple[Options, Options]:
    """Each part's options. It stores the ``sites`` that are its own, and has a checkpoint of its own."""
    presence = dict(options)
    amount = dict(options)
    if isinstance(path := options.get("checkpoint"), str | PathLike):
        presence["checkpoint"] = Path(path).with_stem(Path(path).stem + "_presence")
    if isinstance(sites := options.get("sites"), Iterable):
        names = split_names(dict.fromkeys([sites] if isinstance(sites, str) else sites))
        if not all(names):
            raise ValueError("sites must name a site of each part, such as ['scale', 'presence.scale'].")
        presence["sites"], amount["sites"] = map(list, names)
    return presence, amount
