"""Noticing a new level among indicator columns that the user made, as with ``pandas.get_dummies``."""

import numpy as np
from torch import Tensor

from pyrogp._util.inputs import warn_about_data
from pyrogp.models.tables.frames import Frame, as_numbers, contents


def is_indicator(values: np.ndarray) -> bool:
    """Whether an array holds only zeros and ones."""
    return bool(((values == 0) | (values == 1)).all())


def _prefix(name: str) -> str:
    """The "soil" of "soil_sand". Indicators made from a lone pandas column have none."""
    return name.rpartition("_")[0]


def _indicators(frame: Frame) -> dict[str, np.ndarray]:
    """The named columns that hold only zeros and ones."""
    found = {}
    for name, column in zip(frame.names or [], frame.columns, strict=False):
        if contents(column) == "numbers":
            values = as_numbers(column, name).detach().cpu().numpy()
            if is_indicator(values):
                found[name] = values
    return found


def check_spare_columns(frame: Frame, used: list[int], labels: list[str], fitted: Tensor) -> None:
    """Refuse a column that the fit lacks if it marks another level of a category that the fit has.

    Ignoring it would predict those rows as the reference level. Such a column is an indicator that is one
    only where its siblings, the fit's indicators with the same prefix, are all zero.

    Args:
        frame: The new covariates, with all their columns.
        used: The positions of those that the fit has.
        labels: The names of the fitted matrix's columns.
        fitted: That matrix.
    """
    if frame.names is None or len(used) == frame.width:
        return
    columns = zip(labels, fitted.cpu().numpy().T, strict=True)
    old = {name: values for name, values in columns if is_indicator(values)}
    if not old:
        return
    new = _indicators(frame)
    spare = [name for position, name in enumerate(frame.names) if position not in used]
    only_indicators_spare = all(name in new for name in spare)
    for name in spare:
        if name not in new or not new[name].any():
            continue
        siblings = [other for other in old if other in new and _are_siblings(name, other)]
        if not siblings or not (_prefix(name) or only_indicators_spare):
            continue
        exclusive = [other for other in siblings if not (new[name] * new[other]).any()]
        if not exclusive or (_prefix(name) and exclusive != siblings):
            continue
        fit_had_reference = (sum(old[other] for other in exclusive) == 0).any()
        completes_the_set = (sum(new[other] for other in exclusive) + new[name] == 1).all()
        if fit_had_reference and completes_the_set and name < min(exclusive):  # As drop_first=True drops.
            warn_about_data(
                f"{frame.argument} has the column {name!r}, which the fit lacks. It was taken to mark the "
                f"reference level of {exclusive}; if it marks a new level, its rows are predicted wrongly."
            )
        else:
            raise ValueError(
                f"{frame.argument} has the column {name!r}, which marks a level that the fit never saw beside "
                f"{exclusive}. Drop those rows, or drop the column if it is something else. Passing the "
                "categories themselves, not indicators, keeps track of their levels."
            )


def _are_siblings(name: str, other: str) -> bool:
    """Whether two names could be indicators of one category, whose levels may hold underscores too."""
    if not _prefix(name) or not _prefix(other):
        return _prefix(name) == _prefix(other)
    return name.startswith(_prefix(other) + "_") or other.startswith(_prefix(name) + "_")
