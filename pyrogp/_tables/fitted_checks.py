"""Warnings about arguments of ``fit`` that are valid, but plainly not what was meant."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from pyrogp._tables.dummies import is_indicator
from pyrogp._tables.levels import describe_names
from pyrogp._tables.table import Table
from pyrogp._util.inputs import warn_about_data
from pyrogp._util.strays import is_sentinel

_FILL_VALUE = 1e20  # Anything larger in size is a code for missing data, as in netCDF and GeoTIFF.
_LARGEST_PERCENTAGE = 100  # Up to here a positive 99 is too likely to be real.
_SENTINEL_GAP = 3  # A code is suspect if it lies this many times the other values' range away from them.

_COLLINEAR = 1e-7  # Relative to a column's length; just above the rounding of float32.
_INVOLVED = 1e-5  # A smaller weight in a collinear relation is rounding error.
_LARGEST_LOG_EXPOSURE = 25  # exp(25) is 7e10, more than the person-years of any study.
_WIDEST_OFFSET = 5  # The offset's standard deviation over y's range; on a logit scale, odds of 150 to 1.
_CLEAR_SCORE = 4  # Standard errors. The field is left out of the score, so they are too small.
_FEWEST_ROWS = 10  # With fewer, y may spread less than its errors by chance.


def check_fitted(table: Table, labels: Mapping[str, list[str]]) -> None:
    """Warn of sentinel values, redundant covariates and errors in other units than y."""
    assert table.y is not None
    y = table.y.cpu().numpy()
    for argument, tensor in table.columns.items():
        values = tensor.cpu().numpy()
        if argument in labels:
            for name, column in zip(labels[argument], values.T, strict=True):
                _check_sentinels(column, table, f"Column {name!r} of {argument}")
            _check_collinear(values, argument, labels[argument])
        elif argument in ("offset", "errors"):
            _check_sentinels(values, table, argument)
        if argument == "covariates":
            _check_copy_of_y(values, y, labels[argument])
        if argument == "errors":
            _check_errors(values, y)


def find_sentinels(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which values are a common code for "no data", and unlike the ordinary values among ``others``."""
    suspect = _is_code(values)
    ordinary = others[~_is_code(others)]
    if len(ordinary) == 0 or np.ptp(ordinary) == 0:
        return np.zeros_like(suspect)
    gap = np.maximum(ordinary.min() - values, values - ordinary.max())
    alone_in_sign = (values < 0) & (ordinary.min() >= 0)
    return suspect & ((gap > _SENTINEL_GAP * np.ptp(ordinary)) | alone_in_sign)


def _is_code(values: np.ndarray) -> np.ndarray:
    is_percentage = (values > 0) & (values <= _LARGEST_PERCENTAGE)
    size = np.abs(values).clip(max=_FILL_VALUE)
    return (size == _FILL_VALUE) | (is_sentinel(size) & ~is_percentage)


def _check_sentinels(values: np.ndarray, table: Table, description: str) -> None:
    found = find_sentinels(values, values)
    if found.any():
        rows = table.describe(torch.from_numpy(found))
        warn_about_data(
            f"{description} is {values[found][0]:g} in {rows}, far from its other "
            "values. If that marks missing data, drop or impute those rows."
        )


def _standardized(matrix: np.ndarray) -> np.ndarray:
    """Columns with mean zero and length one."""
    centred = matrix - matrix.mean(0)
    return centred / np.linalg.norm(centred, axis=0)


def _check_collinear(matrix: np.ndarray, argument: str, labels: list[str]) -> None:
    """Warn of the first column that is a linear function of earlier ones.

    A full set of indicators is a common way to write a category, and passes.
    """
    unit = _standardized(matrix)
    triangle = np.asarray(np.linalg.qr(unit, mode="r"))  # It has the columns' inner products, in few rows.
    independent: list[int] = []
    for position, column in enumerate(triangle.T):
        weights = np.linalg.lstsq(triangle[:, independent], column)[0]
        if np.linalg.norm(column - triangle[:, independent] @ weights) > _COLLINEAR:
            independent.append(position)
            continue
        involved = [
            other for other, weight in zip(independent, weights, strict=True) if abs(weight) > _INVOLVED
        ]
        family = matrix[:, [*involved, position]]
        if not (is_indicator(family) and (family.sum(1) == 1).all()):
            others = describe_names([labels[other] for other in involved])
            warn_about_data(
                f"Column {labels[position]!r} of {argument} is collinear with {others}, so only the prior "
                "tells their effects apart. Drop one of them."
            )
            return


def _check_copy_of_y(matrix: np.ndarray, y: np.ndarray, labels: list[str]) -> None:
    for name, column in zip(labels, matrix.T, strict=True):
        if np.array_equal(column, y):
            warn_about_data(
                f"Column {name!r} of covariates is y itself, which leaves nothing to fit. Drop it."
            )


def _check_errors(errors: np.ndarray, y: np.ndarray) -> None:
    """Noise alone would spread y as widely as its errors, so twice as wide an error cannot be right."""
    typical = np.median(errors)
    if len(y) >= _FEWEST_ROWS and typical > 2 * y.std() > 0:
        warn_about_data(
            f"errors is typically {typical:.3g}, but y's whole standard deviation is {y.std():.3g}. errors "
            "must be standard deviations in y's units, not variances, weights or percentages."
        )


def check_longitude_first(names: list[str] | None) -> None:
    """Warn if the names of inputs on a sphere say that the latitude comes first."""
    if names is None or len(names) < 2:
        return
    first, second = (name.casefold() for name in names[:2])
    if "lat" in first and ("lon" in second or "lng" in second):
        warn_about_data(
            f"x has the columns {names[:2]}, but sphere=True reads the first as the longitude. Swap them."
        )


def check_offset(y: Tensor, offset: Tensor, log_link: bool) -> None:
    """Warn of an offset on the wrong scale, above all an exposure where its logarithm belongs.

    Args:
        y: The observations, of shape (n,); NaN is missing.
        offset: The offset, of shape (n,).
        log_link: Whether the offset is added to the logarithm of y's mean.
    """
    observed = ~y.isnan().cpu().numpy()
    response = y.detach().cpu().numpy()[observed]
    values = offset.detach().cpu().numpy().reshape(-1)[observed]
    span = f"offset runs from {values.min():.3g} to {values.max():.3g}"
    if log_link and _looks_like_exposure(values, response):
        warn_about_data(
            f"{span}, and looks like an exposure. It is added to the logarithm of the mean, so pass "
            "offset=log(exposure)."
        )
    elif not log_link and values.std() > _WIDEST_OFFSET * np.ptp(response) > 0:
        warn_about_data(
            f"{span}, but y only from {response.min():.3g} to {response.max():.3g}. Check its units."
        )


def _looks_like_exposure(offset: np.ndarray, y: np.ndarray) -> bool:
    """Whether an offset is too large for a logarithm, or y grows like it and not like its exponential."""
    if offset.max() > _LARGEST_LOG_EXPOSURE:  # A constant exposure shows in no other way.
        return True
    if offset.min() <= 0 or np.ptp(offset) == 0 or y.min() < 0 or np.count_nonzero(y) < _FEWEST_ROWS:
        return False
    # Under the right reading the slope is one, so test it against about a half.
    too_steep = _slope_score(y, offset, slope=0.6) < -_CLEAR_SCORE
    grows_in_proportion = _slope_score(y, np.log(offset), slope=0.5) > 0
    return too_steep and grows_in_proportion


def _slope_score(y: np.ndarray, covariate: np.ndarray, slope: float) -> float:
    """The robust score statistic of a slope in a Poisson regression: negative if the true one is smaller."""
    shares = np.exp(slope * (covariate - covariate.max()))
    shares /= shares.sum()
    terms = (y - y.sum() * shares) * (covariate - shares @ covariate)
    spread = np.sqrt(len(terms)) * terms.std()
    return float(terms.sum() / spread) if spread > 0 else 0.0
