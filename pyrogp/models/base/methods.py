"""Running a ready-made model's program by a common method, or by one of the papers' samplers."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from pyrogp._program.start import init_near_center
from pyrogp._program.supports import Model
from pyrogp._util.isolation import isolated
from pyrogp.fitting import sample
from pyrogp.fitting.methods import check_options
from pyrogp.infer import Gibbs, RandomWalk
from pyrogp.infer.gibbs.step import Step
from pyrogp.results import Fit

#: The blocks of a ``Gibbs`` kernel: each is one site or several, and the step that moves them.
Blocks = list[tuple[str | Sequence[str], Step]]
Options = dict[str, object]

_SAMPLER_OPTIONS = (
    "num_samples",
    "warmup_steps",
    "num_chains",
    "thinning",
    "init_strategy",
    "sites",
    "checkpoint",
    "parallel",
    "executor",
    "progress_bar",
)
#: A sweep is cheap, and moves little.
GIBBS_DEFAULTS: Options = {"num_samples": 1000, "warmup_steps": 1000, "thinning": 5}


class Plan(NamedTuple):
    """How a model is to be fitted.

    Attributes:
        model: The program, or an equivalent that suits the method, with its arguments bound.
        options: For ``pyrogp.fit``, or for ``run``.
        run: Takes the model, the seed and the options, in place of ``pyrogp.fit``.
    """

    model: Model
    options: Options
    run: Callable[..., Fit] | None = None


def _run_kernel(
    name: str, kernel_for: Callable[[Model], MCMCKernel], model: Model, seed: int | None, **options: object
) -> Fit:
    check_options(options, _SAMPLER_OPTIONS, name)
    fit = sample(kernel_for(model), seed=seed, **options)  # type: ignore[arg-type]
    fit.method = name
    return fit


def kernel_plan(
    name: str, model: Model, kernel_for: Callable[[Model], MCMCKernel], options: Mapping[str, object]
) -> Plan:
    """Sample with the kernel that a function gives for the model."""
    return Plan(model, dict(options), functools.partial(_run_kernel, name, kernel_for))


def latent_sites(model: Model) -> list[str]:
    """The names of the sites that a model samples."""
    with isolated(0):
        return poutine.trace(InitMessenger(init_near_center)(model)).get_trace().stochastic_nodes


def gibbs_plan(
    name: str, model: Model, blocks_for: Callable[[list[str]], Blocks], options: Mapping[str, object]
) -> Plan:
    """Sample with ``Gibbs``, over the blocks that a function gives for the model's latent sites."""

    def kernel_for(model: Model) -> Gibbs:
        return Gibbs(model, blocks_for(latent_sites(model)))

    return kernel_plan(name, model, kernel_for, {**GIBBS_DEFAULTS, **options})


def with_random_walks(blocks: Blocks, sites: list[str]) -> Blocks:
    """Add a random walk for each site that has no block yet."""
    moved = {site for names, _ in blocks for site in ([names] if isinstance(names, str) else names)}
    return blocks + [(site, RandomWalk()) for site in sites if site not in moved]
