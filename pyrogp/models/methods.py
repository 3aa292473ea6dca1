"""The inference methods that all ready-made models offer."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from pyrogp._fitting import approximate, maximize, sample
from pyrogp._inputs import check_choice
from pyrogp.results import Fit
from pyrogp.results.predictor import Predictor

_METHODS: dict[str, Callable[..., Fit]] = {"nuts": sample, "svi": approximate, "map": maximize}


def run_method(
    model: Callable[[], Any],
    predictor: Predictor,
    method: str,
    seed: int | None,
    options: dict[str, Any],
    own: Mapping[str, Callable[..., Fit]] | None = None,
) -> Fit:
    """Fit a model that takes no arguments, and leave in the fit what it needs to predict.

    ``own`` holds the model's own methods, which add to the common ones or replace them.
    """
    methods = _METHODS | dict(own or {})
    check_choice(method, "method", tuple(methods))
    run = methods[method]
    known = [name for name in inspect.signature(run).parameters if not name.startswith(("model", "args"))]
    options = {name: value for name, value in options.items() if name in known or name != "progress_bar"}
    if unknown := sorted(set(options) - set(known)):
        raise ValueError(f"method={method!r} has no option {unknown[0]!r}; it takes {', '.join(known)}.")
    fit = run(model, seed=seed, **options)
    fit._predictor = predictor
    return fit
