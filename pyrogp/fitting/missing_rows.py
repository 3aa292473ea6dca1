"""Fitting a model that has an ``obs_mask``: its proper equivalent is fitted, and the missing rows drawn."""

import contextlib
import functools
import itertools
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ParamSpec, cast

import pyro
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from torch import Tensor

from pyrogp._program.missing import MissingRows, find_missing_rows, run_mended
from pyrogp._program.observations import BoundModel
from pyrogp._program.parameters import GivenParameters
from pyrogp._program.sites import Params, as_site, is_discrete
from pyrogp._util.inputs import device_of
from pyrogp._util.isolation import isolated
from pyrogp.fitting.checkpoint import OtherModelError
from pyrogp.results import Fit
from pyrogp.results.fit import conditional_draws, replace_sites
from pyrogp.results.replay import run_fitted

_Arguments = ParamSpec("_Arguments")
_STREAM = 0x6D697373  # Apart from the streams of the fit's own chains.


def with_missing_rows(method: Callable[_Arguments, Fit]) -> Callable[_Arguments, Fit]:
    """Let a method of fitting take an ``obs_mask``. Its options must be given by keyword."""
    run = cast(Callable[..., Fit], method)

    @functools.wraps(method)
    def fit_any(model: Callable[..., object] | MCMCKernel, *args: Any, **options: Any) -> Fit:
        if isinstance(model, MCMCKernel):
            return run(model, *args, **options)
        bound = BoundModel(model, *args, **(options.get("model_kwargs") or {}))
        with isolated(0):
            missing = find_missing_rows(bound, options.get("init_strategy"))
        if missing is None:
            return run(model, *args, **options)

        sites = options.get("sites")
        wanted = [sites] if isinstance(sites, str) else sites
        stored = _sites_to_store(wanted, missing)
        try:
            fit = run(functools.partial(run_mended, missing, model), *args, **options | {"sites": stored})
        except OtherModelError:
            with contextlib.suppress(OtherModelError):  # A checkpoint may hold the model as it is written.
                return run(model, *args, **options)
            raise
        _draw_missing_rows(fit, bound, missing, wanted)
        return fit

    return cast(Callable[_Arguments, Fit], fit_any)


def _sites_to_store(wanted: Sequence[str] | None, missing: MissingRows) -> Sequence[str] | None:
    """The missing rows can only be drawn given every latent site."""
    if wanted is None or set(wanted).isdisjoint(missing.pending):
        return wanted
    return list(dict.fromkeys([*wanted, *missing.latent]))


def _draw_missing_rows(
    fit: Fit, model: BoundModel, missing: MissingRows, wanted: Sequence[str] | None
) -> None:
    """Replace a fit's placeholders, and drop the sites that it stored only for that."""
    began = time.perf_counter()
    kept = [name for name in fit.samples if wanted is None or name in wanted]
    if missing.has_minibatches:
        kept = [name for name in kept if name not in missing.pending]
    pending = [name for name in kept if name in missing.pending]
    samples = fit.samples
    conditional = conditional_draws(fit)
    if pending:
        parameters = GivenParameters(fit.params, device_of(*model.args, *model.keywords.values()))
        with isolated(fit.seed, _STREAM), torch.no_grad(), pyro.validation_enabled(False), parameters:
            with _AtMeans(missing.unread if fit.method == "map" else ()):
                samples = samples | _replayed(model, samples, 2, pending, missing)
            if conditional is not None:
                conditional = conditional | _replayed(model, conditional, 1, pending, missing)
    replace_sites(fit, kept, samples, conditional)
    fit.route["missing rows"] = _describe(missing)
    fit.seconds += time.perf_counter() - began


def _replayed(
    model: BoundModel, draws: Mapping[str, Tensor], rank: int, names: Sequence[str], missing: MissingRows
) -> Params:
    """The named sites, by a run of the model under each draw. Draws have ``rank`` leading axes."""
    device = device_of(*model.args, *model.keywords.values())
    found = {name: torch.empty(draws[name].shape, dtype=draws[name].dtype) for name in names}
    given = {name: value for name, value in draws.items() if name not in missing.pending}
    sizes = draws[names[0]].shape[:rank]
    for backwards in itertools.product(*map(range, reversed(sizes))):  # A longer run extends a shorter one.
        index = backwards[::-1]
        run = run_fitted(model, {name: value[index].to(device) for name, value in given.items()}, pinned=True)
        for name in names:
            found[name][index] = run.value(name)
    return found


class _AtMeans(Messenger):
    """Sets these sites to their means, if they are continuous and have one."""

    def __init__(self, names: Collection[str]) -> None:
        super().__init__()
        self._names = names

    def _pyro_sample(self, msg: Message) -> None:
        site = as_site(msg)
        if site["name"] not in self._names or is_discrete(site):
            return
        with contextlib.suppress(NotImplementedError):
            mean = site["fn"].mean
            if mean.isfinite().all():
                site["value"] = mean


def _describe(missing: MissingRows) -> str:
    fate = "not stored, as minibatches differ" if missing.has_minibatches else "drawn after the fit"
    unread = [f"{name} is {fate}, and no density reads it" for name in missing.unread]
    read = [f"{name} is latent, as the model reads it" for name in missing.read]
    padded = [f"{name} has its prior where it is masked" for name in missing.padded]
    return "; ".join([*unread, *read, *padded]) or "summed out, as they are discrete and the model reads them"
