"""A guide's first pseudo-observations, from the likelihood's curvature near the fields' mode."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import cast

import torch
from pyro import poutine
from pyro.poutine import Trace
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyrogp._program.sites import Model, as_site, unwrap
from pyrogp.distributions import GaussianField
from pyrogp.distributions.internal import tune_surrogate
from pyrogp.distributions.transport import Surrogate
from pyrogp.infer.svi.members import GivenRows, Members, covering_rows, plates_of
from pyrogp.reparam.pilot import Pilot

_SEEDS = 2**31
_MOST_BATCHES = 100  # Each takes a short search. The members of any later ones start like the first's mean.


def guess(model: Model, fields: Mapping[str, bool]) -> Mapping[str, Surrogate]:
    """The pseudo-observations of those fields that are marked, or none if the search fails."""
    pilot = Pilot(model, fields)
    try:
        pilot.guess()
    except (ArithmeticError, torch.linalg.LinAlgError):
        return {}
    return pilot.surrogates


def _by_member(surrogate: Surrogate, shape: torch.Size, event_dim: int) -> list[Tensor]:
    """A surrogate's tensors, with an entry for each member of a site of this shape."""
    precision, shift, links = surrogate
    parts = [precision.expand(*shape[:-event_dim], *precision.shape[-event_dim:]), shift.expand(shape)]
    return parts if links is None else [*parts, links.expand(*shape, -1)]


def _run_batch(model: Model, given: GivenRows, seed: int) -> None:
    """Run a model on one minibatch, which is the same each time even if the model draws it."""
    hidden = poutine.block(hide_fn=site_is_subsample)
    with torch.random.fork_rng([]), hidden, given:
        torch.default_generator.manual_seed(seed)
        model()


def _guess_members(model: Model, trace: Trace, name: str) -> Surrogate:
    message = trace.nodes[name]
    site = as_site(message)
    field = cast(GaussianField, unwrap(site["fn"]))
    shape = site["value"].shape
    zeros = field.loc.new_zeros(shape)
    share = math.prod(frame.size / (frame.full_size or frame.size) for frame in plates_of(message))
    others = {other: as_site(node)["value"] for other, node in trace.iter_stochastic_nodes() if other != name}
    unscaled = poutine.scale(poutine.condition(model, others), share)
    wholes: list[Members] = []
    for rows in itertools.islice(covering_rows(trace, [name]), _MOST_BATCHES):
        given = GivenRows(rows)
        on_batch = functools.partial(_run_batch, unscaled, given, int(torch.randint(_SEEDS, ())))
        found = guess(on_batch, {name: True}).get(name)
        found = found or tune_surrogate(field, zeros + field.loc, zeros, zeros)
        parts = _by_member(found, shape, field.event_dim)
        trailing = [site["fn"].event_dim + part.dim() - len(shape) for part in parts]
        wholes = wholes or [Members(message, *pair) for pair in zip(parts, trailing, strict=True)]
        for whole, part in zip(wholes, parts, strict=True):
            whole.fill(part, given.rows)
    return Surrogate(*(whole.value for whole in wholes))


def guess_members(model: Model, trace: Trace, fields: Mapping[str, bool]) -> dict[str, Surrogate]:
    """For each field in a plate that subsamples, the pseudo-observations of all its members."""
    guesses = {}
    for name in fields:
        site = trace.nodes[name]
        field = cast(GaussianField, unwrap(as_site(site)["fn"]))
        is_vectorized = all(frame.vectorized for frame in site["cond_indep_stack"])
        if plates_of(site) and is_vectorized and field.has_cheap_transport:
            guesses[name] = _guess_members(model, trace, name)
    return guesses
