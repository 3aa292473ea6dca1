"""A call's arguments by name, so that two calls of a model can be compared and one can be varied."""

import functools
import inspect
from collections.abc import Mapping

import numpy as np
from torch import Tensor

from pyrogp._program.observations import BoundModel
from pyrogp._util.inputs import column_names
from pyrogp._util.maps import check_same_crs, crs_of

DATA = "data"  # The description of an argument that is no mere number, string or None.
_BY_POSITION = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def _parameters(call: BoundModel) -> Mapping[str, inspect.Parameter]:
    """The parameters of the function behind a call, or behind the handlers or the module around it."""
    function = call.func
    if isinstance(function, functools.partial) and type(function).__module__.startswith("pyro."):
        return _parameters(BoundModel(function.args[-1]))  # A handler, around its last argument.
    try:
        return inspect.signature(getattr(function, "forward", function)).parameters
    except (TypeError, ValueError):
        return {}


def named(call: BoundModel) -> dict[str, object]:
    """The arguments in their order. One that has no name is called by its position."""
    names = [name for name, each in _parameters(call).items() if each.kind in _BY_POSITION]
    names += [f"args[{position}]" for position in range(len(names), len(call.args))]
    return dict(zip(names, call.args, strict=False)) | call.keywords


def defaults(call: BoundModel) -> dict[str, object]:
    """The defaults that a call takes, by name."""
    given = named(call)
    optional = {name: each for name, each in _parameters(call).items() if each.default is not each.empty}
    return {name: each.default for name, each in optional.items() if name not in given}


def with_arguments(call: BoundModel, changes: Mapping[str, object]) -> BoundModel:
    """The same call with other values for some of its arguments."""
    values = named(call) | dict(changes)
    positional = list(values.values())[: len(call.args)]
    varied = BoundModel(call.func, *positional, **{name: values[name] for name in call.keywords})
    varied._device = call._device
    return varied


def _describe(value: object) -> str:
    if isinstance(value, np.ndarray | np.generic | Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:.6g}"
    return repr(value) if value is None or isinstance(value, str | bool) else DATA


def settings(call: BoundModel) -> dict[str, str]:
    """Each argument of a call as it is written. Anything large, such as an array, is only said to be data."""
    return {name: _describe(value) for name, value in (defaults(call) | named(call)).items()}


def with_fitted_columns(fitted: object, new: object) -> object:
    """A new argument whose tables have their columns in the fitted order, and any further ones last.

    Raises:
        ValueError: For a graph that was built from the fitted columns in another order, and for places
            in another CRS.
    """
    if type(new) is dict and isinstance(fitted, Mapping):
        return {key: with_fitted_columns(fitted.get(key), value) for key, value in new.items()}
    check_same_crs(crs_of(fitted), crs_of(new), "A new argument")
    old_names = column_names(fitted)
    new_names = column_names(new)
    shared = [name for name in old_names if name in new_names]
    if shared == [name for name in new_names if name in old_names]:
        return new
    if not hasattr(new, "__getitem__"):
        raise ValueError(f"The fit had the columns {old_names}, and these are {new_names}. Reorder them.")
    return new[shared + [name for name in getattr(new, "columns", ()) if name not in shared]]
