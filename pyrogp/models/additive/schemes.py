"""The block samplers of the additive model."""

import functools

from pyro import poutine

from pyrogp._program.sites import Model
from pyrogp._util.isolation import isolated
from pyrogp.infer import GaussianDraw
from pyrogp.models.additive.program import AdditiveProgram
from pyrogp.models.additive.termwise import Termwise, effect_site
from pyrogp.models.base.methods import (
    Blocks,
    Options,
    Plan,
    gibbs_plan,
    length_scale_slice,
    with_random_walks,
)

SAMPLERS: tuple[str, ...] = ("block-slice", "termwise-slice")


def block_slice(program: AdditiveProgram, model: Model, options: Options) -> Plan:
    """The steps of the paper's algorithm 4, but with every effect integrated out at once."""
    return gibbs_plan("block-slice", model, functools.partial(_blocks, program), options)


def termwise_slice(program: AdditiveProgram, imputes: bool, options: Options) -> Plan:
    """The paper's algorithm 4. Predictions integrate the effects out again, so by default none is stored."""
    termwise = Termwise(program, program.completion if imputes else None)
    with isolated(0):
        nodes = poutine.trace(termwise.model).get_trace().nodes
    left_out = ["y", *map(effect_site, program.terms)]
    stored = [name for name, node in nodes.items() if node["type"] == "sample" and name not in left_out]
    return gibbs_plan("termwise-slice", termwise.model, termwise.blocks, {"sites": stored, **options})


def _blocks(program: AdditiveProgram, sites: list[str]) -> Blocks:
    blocks = [block for prefix in program._lines for block in length_scale_slice(sites, prefix)]
    if "imputed_whitened" in sites:
        grids, rows, *_ = program.arguments
        gaps = functools.partial(program.completion.gaps_given_surface, grids, rows, program.terms)
        blocks.append(("imputed_whitened", GaussianDraw(gaps)))
    return with_random_walks(blocks, sites)
