"""The samplers of Monterrubio-Gómez et al., as blocks over the two-level model's latent sites."""

import functools
from collections.abc import Mapping

from torch import Tensor

from pyrogp.distributions import NonstationaryGMRF, Posterior
from pyrogp.geometry import Grid
from pyrogp.infer import GaussianDraw, LengthScaleSweep
from pyrogp.models.base.methods import (
    Blocks,
    Options,
    Plan,
    check_papers_model,
    gibbs_plan,
    length_scale_slice,
    with_random_walks,
)
from pyrogp.models.base.rows import Rows
from pyrogp.models.two_level.model import two_level_model
from pyrogp.models.two_level.program import TwoLevelProgram

SAMPLERS: tuple[str, ...] = ("mwg", "whitened-slice", "marginal-slice")


def _signal_posterior(grid: Grid, rows: Rows, values: Mapping[str, Tensor]) -> Posterior:
    signal = NonstationaryGMRF(grid, values["log_length_scale"], values["scale"], loc=values["loc"])
    noise_scale = rows.likelihood_arguments({"noise_scale": values["noise_scale"]})["noise_scale"]
    return signal.marginal(noise_scale, at=rows.x, offset=rows.trend(values)).posterior(rows.y)


def _blocks(method: str, grid: Grid, rows: Rows, is_stationary: bool, sites: list[str]) -> Blocks:
    """Algorithms 1 to 3 of the paper."""
    signal = ("f", GaussianDraw(functools.partial(_signal_posterior, grid, rows)))
    blocks: Blocks
    if method == "marginal-slice":
        blocks = length_scale_slice(sites, "")
    elif method == "whitened-slice":
        blocks = [*length_scale_slice(sites, "", ("f",)), signal]
    elif is_stationary:
        blocks = [signal]
    else:
        blocks = [signal, ("log_length_scale", LengthScaleSweep("f"))]
    return with_random_walks(blocks, sites)


def plan(program: TwoLevelProgram, method: str, options: Options) -> Plan:
    """Sample by one of the paper's schemes."""
    check_papers_model(program, method)
    grid, rows, likelihood, priors, variation, hyperprior = program.arguments
    if method == "mwg" and hyperprior == "se":  # Its sweep moves the values themselves.
        hyperprior = "dense se"
    integrate = method == "marginal-slice"
    model = functools.partial(
        two_level_model, grid, rows, likelihood, priors, variation, hyperprior, integrate
    )
    return gibbs_plan(
        method, model, functools.partial(_blocks, method, grid, rows, hyperprior is None), options
    )
