"""A user's model as the library runs it: bound to its arguments, with its observations checked."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from pyro.distributions import Unit
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint, is_dependent

from pyrogp._program.masks import Blanked, has_mask, innermost, mask_of, scored_value
from pyrogp._program.sites import as_site, bounds_of, is_data
from pyrogp._util.inputs import describe_rows
from pyrogp._util.torch_modes import default_device
from pyrogp.distributions import Gaussian, Marginal

_MIXED_DTYPES = (
    "A table's columns are float64, and a prior made of Python numbers is float32. Call "
    "torch.set_default_dtype(torch.float64) first, or write .double() on the sampled value."
)
_NOT_A_TENSOR = (
    "Arrays and columns may be observed, or given to a field. To compute or index with one, pass it to the "
    "model as torch.tensor(column.to_numpy())."
)


def _is_missing(values: object) -> np.ndarray:
    """Which entries of a masked array, or of a pandas or polars table or column, hold no value."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.getmaskarray(values)
    if hasattr(values, "isna"):
        return np.asarray(values.isna())
    if hasattr(values, "is_null"):
        return np.asarray(values.is_null())
    if hasattr(values, "get_columns"):
        return np.column_stack([_is_missing(column) for column in values.get_columns()])
    return np.zeros(np.shape(values), dtype=bool)  # type: ignore[call-overload]


def as_observation(values: object, site: str) -> Tensor:
    """An array, column or list as a tensor. Missing entries become NaN, and booleans 0 and 1."""
    array = np.array(values, order="C")
    missing = _is_missing(values)
    if array.dtype.kind in "iuf" and not missing.any():
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
    if array.dtype.kind == "b" and not missing.any():
        return torch.from_numpy(array).to(torch.get_default_dtype())
    is_text = array.dtype.kind == "O" and any(isinstance(item, str) for item in array.flat)
    if array.dtype.kind not in "biufO" or is_text:
        raise ValueError(f"The observations of site {site!r} must be numbers, but have dtype {array.dtype}.")
    dtype = array.dtype if array.dtype.kind == "f" else np.float64
    try:
        return torch.from_numpy(np.where(missing, np.nan, array).astype(dtype))
    except (TypeError, ValueError) as error:
        raise ValueError(f"The observations of site {site!r} must be numbers ({error}).") from None


def _in_rows(bad: Tensor, site: Message, plate_rows: Mapping[str, Tensor]) -> str:
    """The rows in which a mask is true. Those of a minibatch are numbered as in the whole plate."""
    if not bad.dim():
        return ""
    bad = bad.reshape(len(bad), -1).any(1).cpu()
    for frame in site["cond_indep_stack"]:
        if frame.name in plate_rows and len(plate_rows[frame.name]) == len(bad):
            return f" in {describe_rows(plate_rows[frame.name].cpu()[bad].bincount() > 0)}"
    return f" in {describe_rows(bad)}"


def _has_numbers(message: Message) -> bool:
    """Whether a site is data that can be checked. A user's own distribution may observe any object."""
    return is_data(message) and isinstance(message["value"], Tensor | float | int)


def _check_site(message: Message, plate_rows: Mapping[str, Tensor], bounds_may_move: bool) -> None:
    name = message["name"]
    where = functools.partial(_in_rows, site=message, plate_rows=plate_rows)
    distribution = innermost(as_site(message)["fn"])
    value = torch.as_tensor(message["value"])
    mask = mask_of(message)
    over_events = mask.reshape(mask.shape + (1,) * len(distribution.event_shape))
    if isinstance(distribution, Unit):
        return
    _check_mask_shape(message)
    bad = value.isnan() & over_events
    if bad.any() and not isinstance(distribution, Marginal):
        raise ValueError(
            f"The observations of site {name!r} are missing{where(bad)}. Drop those rows, or leave them "
            "out with obs_mask or poutine.mask. A field's marginal takes NaN as it is."
        )
    bad = value.isinf() & over_events
    if bad.any():
        raise ValueError(f"The observations of site {name!r} are infinite{where(bad)}. Correct those rows.")
    support = _fixed_support(distribution, bounds_may_move)
    if support is None:
        return
    bad = ~support.check(value) & mask
    if bad.any():
        example = f", such as {value.expand(bad.shape)[bad][0].item():g}" if not support.event_dim else ""
        raise ValueError(
            f"The observations of site {name!r} are outside the support of {type(distribution).__name__}, "
            f"{support},{where(bad) or ' here'}{example}. Correct or drop those rows, or choose another "
            "likelihood."
        )


def _check_mask_shape(message: Message) -> None:
    """Refuse a mask over the rows of one event. Pyro would count the whole event once for each true row."""
    distribution = innermost(as_site(message)["fn"])
    mask = mask_of(message)
    value = torch.as_tensor(message["value"])
    event_dim = as_site(message)["fn"].event_dim
    own_axes = mask.dim() - (event_dim - len(distribution.event_shape))
    if event_dim == 0 or own_axes <= 0 or mask.shape[own_axes - 1] == 1:
        return
    num_events = value.shape[-event_dim - 1] if value.dim() > event_dim else 1
    if num_events == 1 and mask.shape[own_axes - 1] == value.shape[-1]:
        raise ValueError(
            f"The mask of site {message['name']!r} has an entry for each row, but those rows are one event, "
            "which a mask takes whole or not at all. For a field's marginal, set the missing rows to NaN. "
            "For independent rows, use a plate in place of to_event, or write .mask(...).to_event(...)."
        )


def _fixed_support(distribution: Distribution, bounds_may_move: bool) -> Constraint | None:
    """A likelihood's support, unless the user has turned its validation off or latent sites may move it."""
    if isinstance(distribution, Gaussian) or not distribution._validate_args:
        return None
    try:
        support = distribution.support
    except NotImplementedError:
        return None
    if support is None or is_dependent(support):
        return None
    bounds = [bound for bound in bounds_of(support) if isinstance(bound, Tensor)]
    return None if any(bounds_may_move or bound.requires_grad for bound in bounds) else support


def check_observations(
    sites: Iterable[Message], plate_rows: Mapping[str, Tensor], bounds_may_move: bool
) -> None:
    """Refuse observations that are missing, infinite or impossible, and name their site and rows.

    Args:
        sites: Of a run in which whatever depends on a continuous latent site requires a gradient.
        plate_rows: The rows that each subsampled plate took in that run.
        bounds_may_move: Whether a support's bounds may depend on latent sites even so.
    """
    for site in filter(_has_numbers, sites):
        _check_site(site, plate_rows, bounds_may_move)


def check_densities(sites: Iterable[Message], plate_rows: Mapping[str, Tensor]) -> None:
    """Refuse a likelihood that is NaN in some rows, as a missing covariate makes it, and name them."""
    for site in filter(_has_numbers, sites):
        distribution = innermost(as_site(site)["fn"])
        bad = distribution.log_prob(scored_value(site)).isnan() & mask_of(site)
        if bad.any():
            raise ValueError(
                f"The log density of site {site['name']!r} is NaN{_in_rows(bad, site, plate_rows)}. Look for "
                "missing or impossible values in the columns that it is computed from."
            )


def check_masked_rows(sites: Iterable[Message], plate_rows: Mapping[str, Tensor]) -> None:
    """Refuse a likelihood that is NaN in rows that a mask leaves out. Their gradient is zero times NaN."""
    for site in filter(has_mask, filter(_has_numbers, sites)):
        left_out = ~mask_of(site)
        if not left_out.any():
            continue
        bad = innermost(as_site(site)["fn"]).log_prob(scored_value(site)).isnan() & left_out
        if bad.any():
            raise ValueError(
                f"The log density of site {site['name']!r} is NaN{_in_rows(bad, site, plate_rows)}, which "
                "its mask leaves out. A mask hides a row's observation, but the model still computes with "
                "its covariates. Fill those with any valid number, as x.nan_to_num() does, or drop the rows."
            )


def _is_column_for_a_vector(value: Tensor, fn: object) -> bool:
    """Observations (n, 1) would broadcast against a distribution of shape (n,), to every pair of rows."""
    if value.dim() != 2 or value.shape[1] != 1 or not isinstance(fn, torch.distributions.Distribution):
        return False
    return len(value) > 1 and fn.batch_shape + fn.event_shape == (len(value),)


def _is_scored(message: Message) -> bool:
    """Whether a site's density reads its value as it stands. A model may be bound more than once."""
    distribution = as_site(message)["fn"]
    is_factor = isinstance(innermost(distribution), Unit)
    return is_data(message) and not is_factor and not isinstance(distribution, Blanked)


class ObserveTensors(Messenger):
    """Lets observations be arrays, masked arrays, pandas or polars columns, lists or numbers.

    Pyro needs tensors. Rows that a mask leaves out may hold anything.
    """

    def _pyro_sample(self, msg: Message) -> None:
        value: object = msg["value"]
        if not msg["is_observed"]:
            return
        is_number = isinstance(value, int | float) and isinstance(msg["fn"], Distribution)
        is_array = isinstance(value, list) or hasattr(value, "__array__")
        if not isinstance(value, Tensor) and (is_number or is_array):
            value = as_observation(value, str(msg["name"]))
            value = msg["value"] = value.to(torch.get_default_device())
        is_label = isinstance(innermost(as_site(msg)["fn"]), torch.distributions.Bernoulli)
        if is_label and isinstance(value, Tensor) and not value.is_floating_point():
            value = msg["value"] = value.double()  # Its density refuses integers.
        if isinstance(value, Tensor) and _is_column_for_a_vector(value, msg["fn"]):
            msg["value"] = value[:, 0]
        if isinstance(value, Tensor) and has_mask(msg) and _is_scored(msg):
            msg["fn"] = Blanked(as_site(msg)["fn"], mask_of(msg))


def _add_advice(error: Exception, arguments: list[object]) -> None:
    """PyTorch's messages for the two commonest slips with a table do not say what to do."""
    has_columns = any(hasattr(each, "__array__") and not isinstance(each, Tensor) for each in arguments)
    if isinstance(error, RuntimeError):
        for symptom, advice in {"same dtype": _MIXED_DTYPES, "call numpy()": _NOT_A_TENSOR}.items():
            if symptom in str(error) and advice not in str(error):
                error.args = (f"{error}\n{advice}",)  # Pyro's trace would drop a note.
    elif has_columns and not hasattr(error, "__notes__"):
        error.add_note(_NOT_A_TENSOR)


class BoundModel(functools.partial[object]):
    """A model with its arguments, whose observations may be arrays or columns.

    It runs under the default device that was set when it was bound, while the library's own work stays on the
    CPU. So bind it before entering ``isolated``.
    """

    _device: torch.device

    def __new__(cls, model: Callable[..., object], /, *args: Any, **kwargs: Any) -> "BoundModel":
        self = super().__new__(cls, model, *args, **kwargs)
        self._device = model._device if isinstance(model, cls) else torch.get_default_device()
        return self

    def __call__(self, /, *args: Any, **kwargs: Any) -> object:
        with default_device(self._device), ObserveTensors():
            try:
                return super().__call__(*args, **kwargs)
            except (TypeError, KeyError, RuntimeError) as error:
                _add_advice(error, [*self.args, *self.keywords.values()])
                raise
