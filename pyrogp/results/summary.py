"""The table that summarises a fit's draws."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from pyrogp.results import pooled, signed
from pyrogp.results.diagnostics import Diagnostics, worst
from pyrogp.results.predictor import Labels

if TYPE_CHECKING:
    import pandas as pd

_MOST_ELEMENTS = 20  # By default, a site with more elements than this gets a single row.
_COLUMNS = ["mean", "std", "2.5%", "median", "97.5%", "ess", "r_hat"]
_FORMATS = {"ess": "{:.0f}", "r_hat": "{:.3f}"}


def summarize(
    samples: Mapping[str, Tensor], diagnostics: Mapping[str, Diagnostics], signs: np.ndarray, pool_large: bool
) -> "pd.DataFrame":
    """A row for each element of each site (chains, draws, ...). With ``pool_large``, a large site has one."""
    import pandas as pd

    rows = {}
    for name, values in samples.items():
        draws = values.flatten(0, 1)
        r_hat, ess = diagnostics[name]
        if pool_large and r_hat.numel() > _MOST_ELEMENTS:
            slices = ", ".join(f":{size}" for size in r_hat.shape)
            least_ess = worst(ess, largest=False)
            rows[f"{name}[{slices}]"] = [
                *pooled.describe(draws, signs),
                least_ess,
                worst(r_hat, largest=True),
            ]
            continue
        for index in np.ndindex(*r_hat.shape):
            label = f"{name}{list(index)}" if index else name
            rows[label] = [
                *signed.describe(draws[:, *index].double().numpy(), signs),
                float(ess[index]),
                float(r_hat[index]),
            ]
    return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS)


def by_row(labels: Labels) -> dict[str, str]:
    """The names of some sites' elements, under their rows of the summary."""
    return {f"{site}[{k}]": name for site, names in labels.items() for k, name in enumerate(names)}


def _format_column(column: "pd.Series") -> "pd.Series":
    pattern = _FORMATS.get(column.name, "{:.4g}")
    return column.map(lambda value: pattern.format(value) if type(value) is float else value)


def as_text(summary: "pd.DataFrame", is_mode: bool) -> "pd.DataFrame":
    """A summary with its numbers rounded and its rows named, and without what is undefined."""
    table = summary.dropna(axis=1, how="all").astype(object).fillna("")
    if "label" in summary:
        names = summary["label"].dropna().items()
        rows = {row: f"{row.partition('[')[0]}[{name}]" for row, name in names}
        table = table.drop(columns="label").rename(index=rows)
    if is_mode:
        table = table.filter(["mean", "supported"]).rename(columns={"mean": "mode"})
    return table.apply(_format_column)


def describe_parameters(params: Mapping[str, Tensor]) -> str:
    """The value of each single number, and how many others there are."""
    numbers = [f"{name} = {value.item():.4g}" for name, value in params.items() if value.numel() == 1]
    others = sum(value.numel() for value in params.values()) - len(numbers)
    return ", ".join([*numbers, *([f"{others:,} values in larger tensors"] if others else [])])
