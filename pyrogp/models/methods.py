"""The inference methods that all ready-made models offer."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger

from pyrogp._engine.isolation import isolated
from pyrogp._engine.start import init_near_center
from pyrogp._util.inputs import check_choice
from pyrogp.fitting import approximate, maximize, sample
from pyrogp.infer import Gibbs
from pyrogp.results import Fit
from pyrogp.results.predictor import AUXILIARY, Predictor

_METHODS: dict[str, Callable[..., Fit]] = {"nuts": sample, "svi": approximate, "map": maximize}


def sampler_method(name: str, kernel_for: Callable[[Any], Any], steps: int, thin: int) -> Callable[..., Fit]:
    """A method that runs a model's kernel, with defaults of ``steps`` for warm-up and draws and ``thin`` for
    thinning.
    """

    def run(
        model: Callable[[], Any],
        seed: int | None = None,
        num_samples: int = steps,
        warmup_steps: int = steps,
        num_chains: int = 4,
        thinning: int = thin,
        init_strategy: Any = None,
        sites: Any = None,
        checkpoint: Any = None,
        parallel: bool | None = None,
        executor: Any = None,
        progress_bar: bool = True,
    ) -> Fit:
        fit = sample(
            kernel_for(model),
            num_samples=num_samples,
            warmup_steps=warmup_steps,
            num_chains=num_chains,
            seed=seed,
            thinning=thinning,
            init_strategy=init_strategy,
            sites=sites,
            checkpoint=checkpoint,
            parallel=parallel,
            executor=executor,
            progress_bar=progress_bar,
        )
        fit.method = name
        return fit

    return run


def gibbs_method(name: str, blocks: Callable[[list[str]], Any]) -> Callable[..., Fit]:
    """A method that runs ``Gibbs``, with the blocks that a function gives for the model's latent sites."""

    def kernel_for(model: Callable[[], Any]) -> Gibbs:
        with isolated(0):
            sites = poutine.trace(InitMessenger(init_near_center)(model)).get_trace().stochastic_nodes
        return Gibbs(model, blocks(sites))

    return sampler_method(name, kernel_for, 1000, 5)


def _check_options(options: Mapping[str, Any], run: Callable[..., Fit], method: str, model: str) -> None:
    known = [name for name in inspect.signature(run).parameters if not name.startswith(("model", "args"))]
    if "device" in options:
        raise ValueError(f"device is a setting of the model, as in {model}(device='cuda'), not of fit.")
    if unknown := sorted(set(options) - set(known)):
        raise ValueError(f"method={method!r} has no option {unknown[0]!r}; it takes {', '.join(known)}.")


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
    if "progress_bar" not in inspect.signature(run).parameters:
        options.pop("progress_bar", None)
    _check_options(options, run, method, predictor.name)
    fit = run(model, seed=seed, **options)
    if all(name.endswith(AUXILIARY) for name in fit._left_out):  # Predictions need every other site.
        fit._predictor = predictor
    return fit
