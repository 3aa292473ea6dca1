"""Turning a user's columns into checked float64 tensors."""

import datetime
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_points, as_tensor, describe_rows, device_of
from pyrogp.models.covariates import column_names


def _as_times(x: ArrayLike) -> np.ndarray | None:
    """Datetimes in UTC, to a microsecond or finer, or None if ``x`` holds something else."""
    if isinstance(x, Tensor):
        return None
    try:
        array = np.asarray(x)
    except (ValueError, RuntimeError):
        return None
    if array.dtype.kind == "O" and any(isinstance(item, datetime.date) for item in array.flat):
        import pandas as pd

        if array.size > len(array):
            raise ValueError(
                "Datetimes serve only as a single input. Convert that column to numbers, such as days."
            )
        array = pd.to_datetime(array.ravel(), utc=True).tz_localize(None).to_numpy().reshape(array.shape)
    return array.astype(np.promote_types(array.dtype, "datetime64[us]")) if array.dtype.kind == "M" else None


def _find_epoch(x: ArrayLike) -> str | None:
    """The earliest of datetime inputs, from which they are counted in seconds. None for numbers."""
    times = _as_times(x)
    return None if times is None or np.isnat(times).all() else str(times[~np.isnat(times)].min())


def read_inputs(x: ArrayLike, name: str, epoch: str | None, dim: int | None = None) -> Tensor:
    """Inputs as finite numbers of shape (n, d)."""
    times = _as_times(x)
    if (times is None) != (epoch is None) and np.size(x):
        kind = "numbers" if epoch is None else "datetimes"
        raise ValueError(f"{name} must hold {kind}, with none missing, like the inputs of the fit.")
    if times is not None and epoch is not None:
        x = (times - np.datetime64(epoch)) / np.timedelta64(1, "s")
    return as_points(x, name, dim).detach()


def for_axis(x: Tensor, epoch: str | None) -> np.ndarray:
    """One-dimensional inputs in the user's form, for a plot."""
    numbers = x.cpu().numpy()
    return numbers if epoch is None else np.datetime64(epoch) + (numbers * 1e6).astype("timedelta64[us]")


def _read_rows(x: Tensor, y: ArrayLike) -> tuple[Tensor, Tensor]:
    """The outputs, and the indices of the rows that have one, in an order that the user's does not affect."""
    values = as_tensor(y, "y").detach().to(x.device)
    if values.shape not in ((len(x),), (len(x), 1)):
        raise ValueError(
            f"y must have one value for each of x's {len(x)} rows, but has shape {tuple(values.shape)}."
        )
    values = values.reshape(-1)
    if values.isinf().any():
        raise ValueError(f"y is infinite in {describe_rows(values.isinf())}; mark a missing value as NaN.")
    order = torch.from_numpy(np.lexsort(torch.cat([values[None], x.T.flip(0)]).cpu().numpy())).to(x.device)
    rows = order[~values[order].isnan()]
    if len(rows) == 0 or (x[rows] == x[rows[0]]).all():
        raise ValueError(
            f"x and y must hold observations at two or more distinct inputs, but {len(rows)} of {len(x)} "
            f"rows are observed{', all at one input' if len(rows) > 1 else ''}."
        )
    return values, rows


class Table(NamedTuple):
    """All the user's rows, and the observed ``rows`` in an order that the user's does not affect."""

    x: Tensor
    y: Tensor
    rows: Tensor
    names: list[str] | None
    epoch: str | None

    @classmethod
    def read(cls, x: ArrayLike, y: ArrayLike, device: torch.device | None, dim: int | None = None) -> "Table":
        """On ``device``, or else on that of the data."""
        epoch = _find_epoch(x)
        inputs = read_inputs(x, "x", epoch, dim).to(device or device_of(x, y))
        return cls(inputs, *_read_rows(inputs, y), column_names(x), epoch)

    def observed(self) -> dict[str, Any]:
        """The fields that every predictor has."""
        return self._asdict() | {"x": self.x[self.rows], "y": self.y[self.rows]}


def as_device(device: torch.device | str | None) -> torch.device | None:
    """Check that a device exists and holds float64."""
    try:
        return None if device is None else torch.zeros((), dtype=torch.float64, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"device={device!r} cannot hold float64 tensors here ({str(error).splitlines()[0]}). Use 'cpu'."
        ) from None


def location_and_scale(y: Tensor) -> tuple[float, float]:
    """The mean and standard deviation that the default priors are scaled by."""
    if (y == y[0]).all():
        raise ValueError(f"y is constant at {y[0].item()}, so it has no scale to fit. Check the column.")
    return y.mean().item(), y.std().item()


def check_priors(
    priors: Mapping[str, Any] | None, names: tuple[str, ...], vectors: tuple[str, ...] = ()
) -> dict[str, Any]:
    """Check a user's replacements for the default priors: each a Pyro distribution or a fixed number."""
    for name, prior in (priors or {}).items():
        if name not in names:
            raise ValueError(f"priors has the unknown name {name!r}; this model has {', '.join(names)}.")
        if isinstance(prior, torch.distributions.Distribution) and not callable(prior):
            raise ValueError(f"priors[{name!r}] must come from pyro.distributions, not torch.distributions.")
        if not callable(prior) and not as_tensor(prior, f"priors[{name!r}]").isfinite().all():
            raise ValueError(
                f"priors[{name!r}] must be a Pyro distribution or a finite number, but is {prior}."
            )
        shape = getattr(prior, "shape", tuple)() if callable(prior) else np.shape(prior)
        if shape and name not in vectors:
            raise ValueError(f"priors[{name!r}] must be for a single number, but has shape {tuple(shape)}.")
    return dict(priors or {})
