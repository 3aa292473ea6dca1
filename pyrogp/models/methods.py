"""The inference methods that all ready-made models offer."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger

from pyrogp._engine.isolation import isolated
from pyrogp._engine.start import init_near_center
from pyrogp._fitting import approximate, maximize, sample
from pyrogp._inputs import check_choice
from pyrogp.infer import Gibbs
from pyrogp.results import Fit
from pyrogp.results.predictor import Predictor

_METHODS: dict[str, Callable[..., Fit]] = {"nuts": sample, "svi": approximate, "map": maximize}


def gibbs_method(name: str, blocks: Callable[[list[str]], Any]) -> Callable[..., Fit]:
    """A method that runs ``Gibbs``, with the blocks that a function gives for the model's latent sites."""

    def run(
        model: Callable[[], Any],
        seed: int | None = None,
        num_samples: int = 1000,
        warmup_steps: int = 1000,
        num_chains: int = 4,
        thinning: int = 5,
        init_strategy: Any = None,
        parallel: bool | None = None,
        progress_bar: bool = True,
    ) -> Fit:
        options = {key: value for key, value in locals().items() if key not in ("model", "name", "blocks")}
        with isolated(0):
            sites = poutine.trace(InitMessenger(init_near_center)(model)).get_trace().stochastic_nodes
        fit = sample(Gibbs(model, blocks(sites)), **options)
        fit.method = name
        return fit

    return run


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
