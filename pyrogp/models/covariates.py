"""Reading covariates, by position or by column name."""

from typing import Any

from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_tensor, describe_rows


def column_names(table: ArrayLike) -> list[str] | None:
    """The columns of a data frame, so that predictions can take them in any order."""
    names = [str(name) for name in table.columns] if hasattr(table, "columns") else None
    if names is not None and len(set(names)) < len(names):
        raise ValueError(f"The column names {names} repeat; rename them.")
    return names


def in_order(table: ArrayLike, name: str, columns: list[str] | None, optional: bool = False) -> ArrayLike:
    """A data frame's ``columns``. If they are ``optional``, a frame with none of them is taken as it is."""
    given = column_names(table)
    if columns is None or given is None or (optional and not set(columns) & set(given)):
        return table
    if missing := [column for column in columns if column not in given]:
        raise ValueError(f"{name} lacks the columns {missing} of the fit.")
    return table.iloc[:, [given.index(column) for column in columns]]


def read_covariates(
    table: ArrayLike, name: str, needed: Tensor, columns: Any = None, width: Any = None
) -> Tensor:
    """A matrix with a row for each entry of the mask ``needed``, and finite where that is true."""
    values = as_tensor(in_order(table, name, columns), name).detach().to(needed.device)
    values = values[:, None] if values.dim() == 1 else values
    if (
        values.dim() != 2
        or len(values) != len(needed)
        or values.shape[1] != (width or max(values.shape[1], 1))
    ):
        raise ValueError(
            f"{name} must have shape ({len(needed)}, {width or 'p'}), not {tuple(values.shape)}."
        )
    if (bad := needed & ~values.isfinite().all(1)).any():
        raise ValueError(f"{name} is NaN or infinite in {describe_rows(bad)}; drop or impute them.")
    return values


def check_varies(values: Tensor, name: str) -> None:
    """Refuse a column that cannot be told from the intercept."""
    if (constant := (values == values[0]).all(0)).any():
        column = int(constant.nonzero()[0])
        raise ValueError(f"Column {column} of {name} is constant. Drop it; an intercept is always included.")
