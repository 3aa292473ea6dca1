"""Draws from a guide that stock SVI has trained."""

import pyro
import torch
from pyro import poutine
from pyro.poutine.util import prune_subsample_sites

from pyrogp._program.parameters import Recording
from pyrogp._program.sites import Model, Params, as_site
from pyrogp._util.inputs import check_memory
from pyrogp.infer.svi.whole_draws import whole_values


def _one_draw(guide: Model) -> Params:
    def run(held: Params) -> poutine.Trace:
        return prune_subsample_sites(poutine.trace(poutine.condition(guide, held)).get_trace())

    trace = run({})
    sites = trace.iter_stochastic_nodes()
    names = [name for name, site in sites if not as_site(site)["infer"].get("is_auxiliary")]
    return whole_values(run, trace, names)


def draw_from_guide(guide: Model, count: int) -> Params:
    """So many draws (count, ...) of each of a guide's sites, on the CPU."""
    known = set(pyro.get_param_store())
    with pyro.validation_enabled(False):
        with Recording() as recording:
            first = _one_draw(guide)
        if untrained := [name for name in recording.stored if name not in known | recording.offered.keys()]:
            raise ValueError(
                f"The guide's parameter {untrained[0]!r} is not in Pyro's store, so it has not been trained. "
                "Train it first, or load the store with pyro.get_param_store().load(path)."
            )
        size = count * sum(value.numel() for value in first.values())
        check_memory(size, f"Storing {count:,} draws of the guide", "Lower num_draws.")
        draws = {name: torch.empty(count, *value.shape, dtype=value.dtype) for name, value in first.items()}
        for row in range(count):
            for name, value in (_one_draw(guide) if row else first).items():
                draws[name][row] = value
    return draws
