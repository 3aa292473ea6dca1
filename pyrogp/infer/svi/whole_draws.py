"""Draws from a guide that hold every site whole, although its model takes minibatches."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from pyro import poutine
from pyro.poutine import Trace
from torch import Tensor

from pyrogp._program.sites import Params, as_site, is_derived
from pyrogp.infer.svi.members import GivenRows, Members, covering_rows, plates_of

#: Runs a guide with some sites held at given values, and returns the model's trace.
Run = Callable[[Params], Trace]

_MOST_EPOCHS = 30  # Rows that a model draws at random miss a given member this often once in 10¹³.


class LaterDraw(Mapping[str, Tensor]):
    """A guide's draw, made when it is first read. An ELBO never reads it."""

    def __init__(self, draw: Callable[[], Params]) -> None:
        self._draw = draw

    @functools.cached_property
    def _values(self) -> Params:
        with poutine.block(), torch.no_grad():
            return self._draw()

    def __getitem__(self, name: str) -> Tensor:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def unknown_sites(trace: Trace) -> list[str]:
    """The names of the latent and deterministic sites."""
    sites = {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
    return [name for name, site in sites.items() if not site["is_observed"] or is_derived(site)]


def _all_members(run: Run, trace: Trace, names: Sequence[str]) -> Params:
    """Some sites of subsampled plates, given the draw in a trace of the sites outside them."""
    held = {
        name: as_site(site)["value"] for name, site in trace.iter_stochastic_nodes() if not plates_of(site)
    }
    wholes = {}
    for name in names:
        site = as_site(trace.nodes[name])
        # A deterministic site calls all its axes an event, unless it is told how many are.
        depth = max(-(frame.dim or 0) for frame in trace.nodes[name]["cond_indep_stack"] if frame.vectorized)
        trailing = min(site["fn"].event_dim, max(site["value"].dim() - depth, 0))
        wholes[name] = Members(trace.nodes[name], site["value"], trailing)
    epoch = list(covering_rows(trace, names))
    for rows in itertools.chain.from_iterable(itertools.repeat(epoch, _MOST_EPOCHS)):
        with GivenRows(rows) as given:
            sites = run(held).nodes
        for name, whole in wholes.items():
            whole.fill(as_site(sites[name])["value"], given.rows)
        if all(whole.seen.all() for whole in wholes.values()):
            return {name: whole.value for name, whole in wholes.items()}
    raise ValueError(
        f"The model chooses its own subsample, which never holds some members of {list(names)}. Give the "
        "plate a subsample_size instead, or leave those out of sites=."
    )


def _has_members(trace: Trace, name: str) -> bool:
    """Whether a site has a value for each member of a minibatch. A deterministic one in a plate need not."""
    site = trace.nodes[name]
    shape = torch.as_tensor(site["value"]).shape
    return any(frame.size in shape for frame in plates_of(site))


def whole_values(run: Run, trace: Trace, names: Sequence[str]) -> Params:
    """Some sites' values in a run's trace, completed by further runs where it holds only some members."""
    values = {name: torch.as_tensor(trace.nodes[name]["value"]) for name in names}
    partial = [name for name in names if _has_members(trace, name)]
    return values | _all_members(run, trace, partial) if partial else values


def whole_draws(run: Run, count: int, names: Sequence[str] | None = None) -> Params:
    """Draws (count, ...) on the CPU of some sites; by default, of the latent and deterministic ones."""
    samples: Params = {}
    for k in range(count):
        trace = run({})
        kept = [name for name in unknown_sites(trace) if names is None or name in names]
        for name, value in whole_values(run, trace, kept).items():
            if k == 0:
                samples[name] = torch.empty(count, *value.shape, dtype=value.dtype, device="cpu")
            samples[name][k] = value.cpu()
    return samples
