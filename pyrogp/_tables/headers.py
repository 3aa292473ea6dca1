"""Finding the columns of a fit among those of a new argument."""

from pyrogp._tables.frames import Frame
from pyrogp._util.inputs import warn_about_data


def _simplified(name: str) -> str:
    """A name without its case, or the spaces and byte-order mark that a CSV file may leave around it."""
    return name.strip(" \t\ufeff").casefold()


def _are_default(names: list[str]) -> bool:
    """Whether these are the names that pandas or polars gives to the columns of an array."""
    return all(name in (str(position), f"column_{position}") for position, name in enumerate(names))


def _find(name: str, given: list[str], wanted: list[str]) -> int | None:
    """The position of a name, or else of the one spare name that differs from it only in case."""
    if name in given:
        return given.index(name)
    similar = [other for other in given if _simplified(other) == _simplified(name) and other not in wanted]
    rivals = [other for other in wanted if _simplified(other) == _simplified(name) and other not in given]
    return given.index(similar[0]) if len(similar) == len(rivals) == 1 else None


def has_all(given: list[str], wanted: list[str]) -> bool:
    """Whether each of the fit's columns is found among the given ones."""
    return all(_find(name, given, wanted) is not None for name in wanted)


def as_rows(frame: Frame, wanted: list[str] | None, width: int) -> Frame:
    """Read a vector as a single row if it can be nothing else, as with ``table.iloc[0]``."""
    if len(frame.shape) != 1:
        return frame
    is_row_long = len(frame) == width > 1
    if wanted is not None and frame.index is not None:
        has_text_labels = frame.index.dtype.kind == "O"
        labels = [str(label) for label in frame.index] if has_text_labels or is_row_long else []
        if has_all(labels, wanted) or (has_text_labels and is_row_long):
            return frame.as_row(named=True)
    if is_row_long and frame.series_name is None:
        return frame.as_row(named=False)
    return frame


def match_columns(frame: Frame, wanted: list[str] | None, lenient: bool, warn: bool) -> list[int]:
    """The positions of the fit's columns in a new argument.

    Columns are matched by name where both sides have names, and otherwise by position.

    Args:
        frame: The new argument.
        wanted: The names of the fit's columns, if they had any.
        lenient: Whether columns that have all been renamed are taken in order, rather than refused.
        warn: Whether to say so when they are.
    """
    given = frame.headers
    in_order = list(range(frame.width))
    if given is None:
        return in_order
    if wanted is None:
        if warn and not _are_default(given) and set(given) == {str(position) for position in in_order}:
            _warn_of_order(frame, "had no names")
        return in_order

    positions = [_find(name, given, wanted) for name in wanted]
    found = [position for position in positions if position is not None]
    if len(found) == len(wanted):
        return found
    if not found and frame.width == len(wanted):
        if _are_default(given) or _are_default(wanted):
            return in_order
        if lenient or frame.series_name is not None:
            if warn:
                _warn_of_order(frame, f"were {wanted}")
            return in_order
    missing = [name for name, position in zip(wanted, positions, strict=True) if position is None]
    raise ValueError(f"{frame.argument} lacks the columns {missing} of the fit; it has {given}.")


def _warn_of_order(frame: Frame, fitted: str) -> None:
    warn_about_data(
        f"{frame.argument} has the columns {frame.headers}, but those of the fit {fitted}, so they were "
        "taken in the order given. Use the fit's names, or pass an array if that order is right."
    )
