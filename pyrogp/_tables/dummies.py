"""Noticing a new level among indicator columns that the user made, as with ``pandas.get_dummies``.

Indicators are taken to belong to one category if their names share a prefix and no row has two of them.
"""

import numpy as np
import torch
from torch import Tensor

from pyrogp._tables.frames import Frame, as_numbers, contents
from pyrogp._util.inputs import describe_rows, warn_about_data

Indicators = dict[str, np.ndarray]


def is_indicator(values: np.ndarray) -> bool:
    """Whether an array holds only zeros and ones."""
    return bool(((values == 0) | (values == 1)).all())


def check_indicators(frame: Frame, used: list[int], labels: list[str], fitted: Tensor) -> None:
    """Refuse, or warn of, new rows in a level that the fit has no indicator for.

    They would otherwise be predicted as the reference level.

    Args:
        frame: The new covariates, with all their columns.
        used: The positions of those that the fit has.
        labels: The names of the fitted matrix's columns.
        fitted: That matrix.
    """
    if frame.names is None:
        return
    columns = zip(labels, fitted.cpu().numpy().T, strict=True)
    old = {name: values for name, values in columns if is_indicator(values) and name in frame.names}
    if not old:
        return
    new = _find_indicators(frame, frame.names)
    old = {name: values for name, values in old.items() if name in new}
    spare = [name for position, name in enumerate(frame.names) if position not in used]
    # A whole table has spare columns of all kinds, and the user may have left some indicators out on purpose.
    whole_table = any(name not in new for name in spare)
    for name in spare:
        if name in new and new[name].any() and (_prefix(name) or not whole_table):
            _check_spare(frame.argument, name, old, new, whole_table)
    _check_full_sets(frame.argument, old, new)


def _find_indicators(frame: Frame, names: list[str]) -> Indicators:
    found = {}
    for name, column in zip(names, frame.columns, strict=True):
        if contents(column) == "numbers":
            values = as_numbers(column, name).detach().cpu().numpy()
            if is_indicator(values):
                found[name] = values
    return found


def _prefix(name: str) -> str:
    """The "soil" of "soil_sand". Indicators made from a lone pandas column have none."""
    return name.rpartition("_")[0]


def _share_prefix(name: str, other: str) -> bool:
    """Whether two names could be indicators of one category, whose levels may hold underscores too."""
    if not _prefix(name) or not _prefix(other):
        return _prefix(name) == _prefix(other)
    return name.startswith(_prefix(other) + "_") or other.startswith(_prefix(name) + "_")


def _total(indicators: Indicators, names: list[str]) -> np.ndarray:
    """How many of the named indicators each row has."""
    return np.sum([indicators[name] for name in names], axis=0)


def _siblings(name: str, old: Indicators, new: Indicators) -> list[str]:
    """The fit's indicators of the category that a spare one belongs to, if there is such a category."""
    candidates = [other for other in old if _share_prefix(name, other)]
    exclusive = [other for other in candidates if not (new[name] * new[other]).any()]
    if _prefix(name) and (exclusive != candidates or (_total(old, candidates) > 1).any()):
        return []
    return exclusive


def _check_spare(argument: str, name: str, old: Indicators, new: Indicators, whole_table: bool) -> None:
    """Object to an indicator that the fit lacks, if it marks another level of a category that the fit has."""
    siblings = _siblings(name, old, new)
    if not siblings:
        return
    fit_had_reference = (_total(old, siblings) == 0).any()
    completes_the_set = (_total(new, [name, *siblings]) == 1).all()
    if fit_had_reference and completes_the_set and name < min(siblings):  # The one that drop_first drops.
        warn_about_data(
            f"{argument} has the column {name!r}, which the fit lacks. It was taken to mark the reference "
            f"level of {siblings}; if it marks a new level, its rows are predicted wrongly."
        )
        return
    message = (
        f"{argument} has the column {name!r}, which marks a level that the fit never saw beside {siblings}. "
        "Drop those rows, or the column if it is something else. Passing the categories themselves, not "
        "indicators, keeps track of their levels."
    )
    if not whole_table:
        raise ValueError(message)
    warn_about_data(message)


def _check_full_sets(argument: str, old: Indicators, new: Indicators) -> None:
    """Warn of new rows with no level, in a category of which every fitted row had exactly one."""
    for prefix in dict.fromkeys(map(_prefix, old)):
        family = [name for name in old if _prefix(name) == prefix]
        without_level = _total(new, family) == 0
        if (_total(old, family) == 1).all() and without_level.any():
            warn_about_data(
                f"The columns {family} of {argument} are all zero in "
                f"{describe_rows(torch.from_numpy(without_level))}, as in no row of the fit. If that is a "
                "new level, the fit knows nothing of its effect."
            )
