"""The sparse model's pseudo-marginal sampler, with NUTS or with the paper's own steps."""

import functools
from typing import Any

from pyrogp._program.sites import Model
from pyrogp._util.inputs import check_choice
from pyrogp.fitting.chain import Schedule
from pyrogp.infer import CrankNicolson, EllipticalSlice, PseudoMarginal
from pyrogp.models.base.methods import (
    GIBBS_SCHEDULE,
    Blocks,
    Options,
    Plan,
    kernel_plan,
    latent_sites,
    with_random_walks,
)

_ESTIMATOR_OPTIONS = ("batch_size", "control")
_NUTS_SCHEDULE = Schedule(warmup_steps=500, num_samples=500, thinning=1)


def papers_blocks(sites: list[str]) -> Blocks:
    """Sections 3.2 and 4.3 of Monterrubio-Gómez and Wade: slices for processes, and else random walks.

    With two levels the paper proposes the lower one from a Gaussian approximation of its conditional. Its
    site here is that approximation's noise, so a Crank-Nicolson step of full size is the same proposal.
    """
    blocks: Blocks
    if "hyper_inducing" in sites:
        blocks = [("inducing_whitened", CrankNicolson(1.0)), ("hyper_inducing", EllipticalSlice())]
    else:
        blocks = [("inducing_whitened", EllipticalSlice())]
    return with_random_walks(blocks, sites)


def _slice_kernel(model: Model, **settings: Any) -> PseudoMarginal:
    return PseudoMarginal(model, papers_blocks(latent_sites(model)), **settings)


def pseudo_marginal_plan(model: Model, options: Options) -> Plan:
    """Sample a model whose inducing values are placed around the data."""
    steps = str(options.pop("steps", "nuts"))
    check_choice(steps, "steps", ("nuts", "slice"))
    settings: dict[str, Any] = {name: options.pop(name) for name in _ESTIMATOR_OPTIONS if name in options}
    if steps == "nuts":
        kernel_for = functools.partial(PseudoMarginal, **settings)
        return kernel_plan("pseudo-marginal", model, kernel_for, _NUTS_SCHEDULE, options)
    kernel_for = functools.partial(_slice_kernel, **settings)
    return kernel_plan("pseudo-marginal", model, kernel_for, GIBBS_SCHEDULE, options)
