"""Running a ready-made model's program by a common method, or by one of the papers' samplers."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.poutine import Trace

from pyrogp._program.sites import Model, value_of
from pyrogp._program.strategies import init_near_center
from pyrogp._util.isolation import isolated
from pyrogp.fitting import sample
from pyrogp.fitting.chain import Schedule
from pyrogp.fitting.methods import check_options
from pyrogp.infer import EllipticalSlice, Gibbs, RandomWalk, Whitened
from pyrogp.infer.gibbs.step import Step
from pyrogp.models.base.hyperprior import HYPER_SITES
from pyrogp.models.base.program import Program
from pyrogp.results import Fit

#: The blocks of a ``Gibbs`` kernel: each is one site or several, and the step that moves them.
Blocks = list[tuple[str | Sequence[str], Step]]
Options = dict[str, object]

_SAMPLER_OPTIONS = (
    "num_samples",
    "warmup_steps",
    "num_chains",
    "thinning",
    "max_steps",
    "init_strategy",
    "sites",
    "checkpoint",
    "parallel",
    "executor",
    "progress_bar",
)
#: A sweep is cheap, and moves little.
GIBBS_SCHEDULE = Schedule(warmup_steps=1000, num_samples=1000, thinning=5)

# A small model may run on to this many times its first length. A larger one's sweeps cost more, so its budget
# falls in proportion to its size.
_MOST_GROWTH = 64
_SMALL_SIZE = 250


class Plan(NamedTuple):
    """How a model is to be fitted.

    Attributes:
        model: The program, or an equivalent that suits the method, with its arguments bound.
        options: For ``pyrogp.fit``, or for ``run``.
        run: Takes the model, the seed and the options, in place of ``pyrogp.fit``.
        route: What was chosen for this method, and why, for ``Fit.route``.
    """

    model: Model
    options: Options
    run: Callable[..., Fit] | None = None
    route: Mapping[str, str] = {}


def _run_kernel(
    name: str, kernel_for: Callable[[Model], MCMCKernel], model: Model, seed: int | None, **options: object
) -> Fit:
    check_options(options, _SAMPLER_OPTIONS, name)
    fit = sample(kernel_for(model), seed=seed, **options)  # type: ignore[arg-type]
    fit.method = name
    return fit


def _central_trace(model: Model) -> Trace:
    with isolated(0):
        return poutine.trace(InitMessenger(init_near_center)(model)).get_trace()


def _budget(model: Model, schedule: Schedule) -> int:
    """The most sweeps after warm-up. A model's size is that of its largest site, be it data or a field."""
    sites = [site for site in _central_trace(model).nodes.values() if site["type"] == "sample"]
    size = max(_SMALL_SIZE, *(value_of(site).numel() for site in sites))
    growth = max(_MOST_GROWTH * _SMALL_SIZE // size, 1)
    return growth * schedule.num_samples * schedule.thinning


def kernel_plan(
    name: str,
    model: Model,
    kernel_for: Callable[[Model], MCMCKernel],
    schedule: Schedule,
    options: Mapping[str, object],
) -> Plan:
    """Sample with the kernel that a function gives for the model.

    If the options give no length, the chains run on from the ``schedule`` until they have converged.
    """
    defaults: Options = schedule._asdict()
    if options.keys().isdisjoint(defaults):
        defaults["max_steps"] = _budget(model, schedule)
    return Plan(model, {**defaults, **options}, functools.partial(_run_kernel, name, kernel_for))


def latent_sites(model: Model) -> list[str]:
    """The names of the sites that a model samples."""
    return _central_trace(model).stochastic_nodes


def sampled_as(names: Collection[str], sites: list[str]) -> list[str]:
    """The sites that stand for some quantities, each sampled as it is or in standard units."""
    return [site for site in sites if site.removesuffix("_whitened") in names]


def gibbs_plan(
    name: str, model: Model, blocks_for: Callable[[list[str]], Blocks], options: Mapping[str, object]
) -> Plan:
    """Sample with ``Gibbs``, over the blocks that a function gives for the model's latent sites."""

    def kernel_for(model: Model) -> Gibbs:
        return Gibbs(model, blocks_for(latent_sites(model)))

    return kernel_plan(name, model, kernel_for, GIBBS_SCHEDULE, options)


def with_random_walks(blocks: Blocks, sites: list[str]) -> Blocks:
    """Add a random walk for each site that has no block yet."""
    moved = {site for names, _ in blocks for site in ([names] if isinstance(names, str) else names)}
    return blocks + [(site, RandomWalk()) for site in sites if site not in moved]


def length_scale_slice(sites: list[str], prefix: str, signals: tuple[str, ...] = ()) -> Blocks:
    """Elliptical slice on a log length scale, and whitened random walks on its hyperparameters.

    Args:
        signals: The fields below it, whose whitened values are held while it moves.
    """

    def holding(step: Step, *fields: str) -> Step:
        return Whitened(step, *fields) if fields else step

    (field,) = sampled_as([f"{prefix}log_length_scale"], sites)
    below_hyperparameters = signals if field.endswith("_whitened") else (field, *signals)
    blocks: Blocks = [(field, holding(EllipticalSlice(), *signals))]
    for site in sampled_as([prefix + name for name in HYPER_SITES], sites):
        blocks.append((site, holding(RandomWalk(), *below_hyperparameters)))
    return blocks


def check_papers_model(program: Program, method: str) -> None:
    """Refuse one of the paper's samplers for a model that is not the paper's."""
    if not program.likelihood.is_gaussian or set(program.vary) - {"range"}:
        raise ValueError(
            f"method={method!r} needs Gaussian noise, and only the range may vary. Use method='nuts'."
        )


def nuts_options(program: Program, options: Options) -> Options:
    """With the signal integrated out, the data pin a few combinations of the whitened length scales."""
    if program.likelihood.is_gaussian:
        return {"full_mass": True, "reparam": "whiten", **options}
    return options
