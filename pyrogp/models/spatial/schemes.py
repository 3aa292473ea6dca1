"""Equivalent forms of the spatial model, for minibatches and for the paper's interweaving sampler."""

import dataclasses
import enum
import functools
from collections.abc import Sequence

import pyro
import torch
from torch import Tensor

from pyrogp.distributions import NNGP
from pyrogp.distributions.nngp.field import JITTER
from pyrogp.distributions.nngp.marginal import minibatch_log_prob
from pyrogp.geometry import NeighborGraph
from pyrogp.geometry.minibatch import Minibatch
from pyrogp.infer import HMCStep, RandomWalk, interweave
from pyrogp.infer.gibbs.step import Step
from pyrogp.infer.svi.parallel import minibatch
from pyrogp.likelihoods import Likelihood
from pyrogp.models.base.methods import Blocks, sampled_as, with_random_walks
from pyrogp.models.base.priors import Priors
from pyrogp.models.base.rows import Rows
from pyrogp.models.base.variation import Variation
from pyrogp.models.spatial.full_rank import FullRankVariation
from pyrogp.models.spatial.model import sample_parameters
from pyrogp.models.spatial.program import SpatialProgram


def fitting_arguments(program: SpatialProgram, centered: bool = False) -> tuple:
    """The program's arguments, with the varying parameters sampled by their weights, whitened or centred."""
    graph, rows, likelihood, priors, variation, nu, frames = program.arguments
    variation = dataclasses.replace(variation, centered=centered)
    if isinstance(variation, FullRankVariation):
        variation = dataclasses.replace(variation, by_noise=True)
    return graph, rows, likelihood, priors, variation, nu, frames


def held_arguments(program: SpatialProgram) -> tuple:
    """The arguments of a program with levels, whose varying parameters stay as they were chosen."""
    graph, rows, likelihood, _, variation, nu, frames = program.arguments
    values = {name: value.to(rows.x) for name, value in program.chosen_values.items()}
    spreads = {f"{name}_variation": values[f"{name}_variation"] for name in program.levels}
    priors = Priors(program._chosen_priors() | spreads, program._vector_shapes, device=rows.x.device)
    held = {name: values[f"{name}_field_whitened"] for name in program.levels}
    return graph, rows, likelihood, priors, dataclasses.replace(variation, held=held), nu, frames


def minibatch_model(
    graph: NeighborGraph,
    rows: Rows,
    likelihood: Likelihood,
    priors: Priors,
    variation: Variation,
    nu: float,
    frames: Tensor | None,
    size: int,
    distributed: bool = False,
) -> None:
    """The model under Gaussian noise, with its likelihood estimated without bias from ``size`` sites."""
    batch = Minibatch.of(graph, minibatch(graph.num_sites, size, distributed))
    rows = rows.take(batch.rows)
    variation = variation.take(batch.sites, batch.rows)
    frames = None if frames is None else frames[batch.sites]
    trend, kernel, arguments = sample_parameters(rows, likelihood, priors, variation, nu, frames)
    assert rows.y is not None
    terms = minibatch_log_prob(
        batch, kernel, JITTER, rows.y - trend, torch.atleast_1d(arguments["noise_scale"])
    )
    pyro.factor("y", graph.num_sites * terms.mean())


def latent_minibatch_model(
    graph: NeighborGraph,
    rows: Rows,
    likelihood: Likelihood,
    priors: Priors,
    variation: Variation,
    nu: float,
    frames: Tensor | None,
    size: int,
) -> None:
    """The model under any likelihood, with ``size`` of its rows at a time."""
    plate = pyro.plate("rows", len(rows.x), subsample_size=min(size, len(rows.x)), device=str(rows.x.device))
    rows = rows.take(plate.indices)
    variation = variation.take(slice(None), plate.indices)
    trend, kernel, arguments = sample_parameters(rows, likelihood, priors, variation, nu, frames)
    f = pyro.sample("f", NNGP(graph, kernel))[graph.index[plate.indices]] + trend
    with plate:
        pyro.sample("y", likelihood(f, **arguments), obs=rows.y)


def interweaving_model(
    graph: NeighborGraph,
    rows: Rows,
    likelihood: Likelihood,
    priors: Priors,
    variation: Variation,
    nu: float,
    frames: Tensor | None,
) -> None:
    """The model with its field sampled around the trend, so that the trend is interwoven too."""
    trend, kernel, arguments = sample_parameters(rows, likelihood, priors, variation, nu, frames)
    trend = torch.as_tensor(trend).expand(len(rows.x))
    loc = trend.new_zeros(graph.num_sites).index_add(0, graph.index, trend) / graph.index.bincount()
    signal = pyro.sample("signal", NNGP(graph, kernel, loc=loc))
    f = pyro.deterministic("f", signal - loc).index_select(-1, graph.index) + trend
    pyro.sample("y", likelihood(f, **arguments).to_event(1), obs=rows.y)


class Steps(enum.Enum):
    """Which halves of each interwoven pair of steps are taken. One alone serves for comparison."""

    BOTH = slice(None)
    CENTERED = slice(None, 1)
    WHITENED = slice(-1, None)


def _woven(steps: Steps, block: Sequence[str], step: Step, *fields: str) -> Blocks:
    return list(interweave(block, step, *fields))[steps.value] if block else []


def interweaving_blocks(sites: list[str], steps: Steps = Steps.BOTH) -> Blocks:
    """Section 4 of Coube-Sisqueille et al."""
    woven = functools.partial(_woven, steps)
    covariance = sampled_as(["length_scale", "scale", "anisotropy", "metric_correlation"], sites)
    blocks: Blocks = [("signal", HMCStep("curvature"))]
    blocks += woven(sampled_as(["loc", "coefficients"], sites), RandomWalk(), "signal")
    blocks += woven(sampled_as(["group_effects"], sites), HMCStep("prior"), "signal")
    blocks += woven(covariance, RandomWalk(), "signal")
    for field in (site for site in sites if site.endswith("_field_centered")):
        below = [] if field.startswith("noise") else ["signal"]
        variation = sampled_as([field.replace("field_centered", "variation")], sites)
        blocks += woven([field], HMCStep("prior"), *below)
        blocks += woven(variation, RandomWalk(), field, *below)
    return with_random_walks(blocks, sites)
