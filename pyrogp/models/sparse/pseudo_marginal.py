"""The sparse model's pseudo-marginal sampler, with NUTS or with the paper's own steps."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

from pyrogp._program.sites import Model
from pyrogp._util.inputs import check_choice
from pyrogp.fitting.chain import Schedule
from pyrogp.fitting.checkpoint import OtherModelError
from pyrogp.infer import CrankNicolson, EllipticalSlice, PseudoMarginal
from pyrogp.models.base.methods import (
    GIBBS_SCHEDULE,
    Blocks,
    Options,
    Plan,
    kernel_plan,
    latent_sites,
    sampled_as,
    with_random_walks,
)
from pyrogp.models.sparse.program import SparseProgram
from pyrogp.models.sparse.schemes import around_the_data
from pyrogp.models.sparse.two_level import find_surrogates, two_level_model
from pyrogp.results import Fit

_ESTIMATOR_OPTIONS = ("batch_size", "control")
_NUTS_SCHEDULE = Schedule(warmup_steps=500, num_samples=500, thinning=1)


def papers_blocks(sites: list[str]) -> Blocks:
    """Sections 3.2 and 4.3 of Monterrubio-Gómez and Wade: slices for processes, and else random walks.

    With two levels the paper proposes the lower one from a Gaussian approximation of its conditional. Its
    site here is that approximation's noise, so a Crank-Nicolson step of full size is the same proposal.
    """
    blocks: Blocks
    if upper := sampled_as(["hyper_inducing"], sites):
        blocks = [("inducing_whitened", CrankNicolson(1.0)), (upper[0], EllipticalSlice())]
    else:
        blocks = [("inducing_whitened", EllipticalSlice())]
    return with_random_walks(blocks, sites)


def _slice_kernel(model: Model, **settings: Any) -> PseudoMarginal:
    return PseudoMarginal(model, papers_blocks(latent_sites(model)), **settings)


def _plan(model: Model, options: Options) -> Plan:
    """Sample a model whose inducing values are placed around the data."""
    steps = str(options.get("steps", "nuts"))
    check_choice(steps, "steps", ("nuts", "slice"))
    settings: dict[str, Any] = {name: options[name] for name in _ESTIMATOR_OPTIONS if name in options}
    options = {name: value for name, value in options.items() if name not in ("steps", *settings)}
    if steps == "nuts":
        kernel_for = functools.partial(PseudoMarginal, **settings)
        return kernel_plan("pseudo-marginal", model, kernel_for, _NUTS_SCHEDULE, options)
    slice_kernel_for = functools.partial(_slice_kernel, **settings)
    return kernel_plan("pseudo-marginal", model, slice_kernel_for, GIBBS_SCHEDULE, options)


def _run_two_levels(run: Callable[..., Fit], program: SparseProgram, model: Model, **options: object) -> Fit:
    """Chains that a checkpoint holds in the coordinates of ``around_the_data`` go on in them."""
    try:
        return run(model, **options)
    except OtherModelError:
        with contextlib.suppress(OtherModelError):
            return run(around_the_data(program), **options)
        raise


def pseudo_marginal_plan(program: SparseProgram, options: Options) -> Plan:
    """Choose the coordinates. Those that follow a varying range cost O(N M²), as only full controls do."""
    if "range" not in program.vary or options.get("control") == "cheap":
        return _plan(around_the_data(program), options)
    arguments: tuple = (*program.arguments, *find_surrogates(program))
    plan = _plan(functools.partial(two_level_model, *arguments), options)
    assert plan.run is not None
    return plan._replace(run=functools.partial(_run_two_levels, plan.run, program))
