"""Whether a model's field can train by minibatches, and its first pseudo-observations if so."""

from collections.abc import Callable, Collection

import torch
from pyro.poutine import Trace
from torch import Tensor

from pyrogp._latent import UnsuitableModelError
from pyrogp._program.sites import as_site, field_at, is_discrete, is_tempered
from pyrogp.distributions.nngp.sitewise import Sitewise
from pyrogp.infer.svi.batch_run import BatchRun, gradient
from pyrogp.infer.svi.batched_field import BatchedField, Batches
from pyrogp.infer.svi.minibatches import subsampled_plates

#: Runs the model under the guide, with the other sites at their medians or drawn, and returns its trace.
Runner = Callable[[BatchRun, bool], Trace]

_MOST_COEFFICIENTS = 32  # Each takes a number for every row and site, and a column in each sweep.
_MOST_PASSES = 12
_SETTLED = 0.01  # Newton's method stops once its move has this mean square, in units of the rows' noise.
_NUDGE = 0.1
_SPARE_RUNS = 30
_ROUNDING = 1e-3


def _read_model(trace: Trace, fields: Collection[str]) -> tuple[Sitewise, Batches]:
    sites = [site for site in trace.nodes.values() if site["type"] == "sample"]
    plates = subsampled_plates(sites)
    if len(fields) > 1 or len(plates) > 1:
        raise UnsuitableModelError("The model has several fields, or several plates that subsample.")
    site = trace.nodes[next(iter(fields))]
    field = field_at(site)
    sitewise = None if field is None else Sitewise.of(field)
    if sitewise is None or site["cond_indep_stack"] or is_tempered(site):
        raise UnsuitableModelError("The field is not a single NNGP, outside any plate, mask or scale.")
    if any(not site["is_observed"] and is_discrete(as_site(site)) for site in sites):
        raise UnsuitableModelError("The model has a discrete latent site.")
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        raise UnsuitableModelError("The ranks of a process group do not share their rows.")
    return sitewise, Batches(plates[0].name, plates[0].full_size or 0, plates[0].size)


def _rows(batches: Batches, batch: int) -> Tensor:
    return (torch.arange(batches.batch_size) + batch * batches.batch_size) % batches.size


def _differentiated(runner: Runner, run: BatchRun, at_median: bool) -> BatchRun:
    run.differentiate(runner(run, at_median))
    return run


def _coefficients(first: BatchRun, second: BatchRun) -> Tensor:
    """The entries of the small sites that act as a fixed multiple of a read does, at two values of it."""
    entries = torch.arange(len(first.small), device=first.small.device)
    one = first.design(entries)
    other = second.design(entries)
    is_linear = (one - other).norm(dim=0) < _ROUNDING * one.norm(dim=0)
    return entries[is_linear.to(entries.device)][:_MOST_COEFFICIENTS]


def _names_rows(run: BatchRun) -> bool:
    """Whether the subsample that a model gave its plate can be row numbers. Pyro allows any tensor."""
    assert run.rows is not None and run.sites is not None
    if run.rows.is_floating_point() or run.rows.shape != run.sites.shape:
        return False
    pairs = torch.stack([run.rows.to(run.sites), run.sites], 1)
    return len(pairs.unique(dim=0)) == len(run.rows.unique())


def _try_batches(sitewise: Sitewise, batches: Batches, runner: Runner) -> tuple[Batches, Tensor, bool]:
    """How rows are known, which entries are coefficients, and whether the model takes any given rows."""
    blank = BatchedField(sitewise, batches, torch.zeros(0, dtype=torch.long))
    with torch.random.fork_rng([]):  # A model that draws its own rows must draw the same twice.
        first = _differentiated(runner, BatchRun(blank, _rows(batches, 0), _NUDGE), False)
    mirrored = _differentiated(runner, BatchRun(blank, _rows(batches, 0), -_NUDGE), False)
    later = _differentiated(runner, BatchRun(blank, _rows(batches, 1)), False)
    assert first.sites is not None and later.sites is not None

    follows_plate = not first.is_chosen_by_model and not torch.equal(first.sites, later.sites)
    has_numbers = follows_plate or (first.is_chosen_by_model and _names_rows(first))
    if not has_numbers and batches.size != sitewise.size:
        raise UnsuitableModelError("The plate is not given the rows' numbers as its subsample.")
    return batches._replace(is_by_site=not has_numbers), _coefficients(first, mirrored), follows_plate


def start_batches(trace: Trace, fields: Collection[str], runner: Runner) -> BatchedField:
    """The guide's part for a model's field, after some steps of Newton's method if all rows can be had.

    Raises:
        UnsuitableModelError: If a step needs the whole field.
    """
    sitewise, batches = _read_model(trace, fields)
    batches, coefficients, follows_plate = _try_batches(sitewise, batches, runner)
    part = BatchedField(sitewise, batches, coefficients)
    for _ in range(_MOST_PASSES if follows_plate else 1):
        for batch in range(batches.per_epoch if follows_plate else 1):
            run = _differentiated(runner, BatchRun(part, _rows(batches, batch)), True)
            part.rows.absorb(run.update(), rate=1.0)
        if part.sweep(run.sitewise, run.small) < _SETTLED:
            break
    return part


def ridges(part: BatchedField, runner: Runner) -> Tensor:
    """A lower triangular matrix whose columns are directions in which the small sites can move apart.

    The data tie a scale to a length scale, and Adam creeps along such a ridge unless it is a coordinate. In
    these directions, the gradients of the divergence are uncorrelated.
    """
    run = BatchRun(part, _rows(part.batches, 0))
    runner(run, True)
    size = len(run.small)
    slopes = [
        gradient(part.divergence(run.sitewise, run.small), run.small) for _ in range(2 * size + _SPARE_RUNS)
    ]
    by_entry = torch.stack(slopes, 1).double().nan_to_num()
    by_entry[part.followed] = 0.0  # The coefficients' part of the divergence is known, and has no noise.
    covariance = by_entry.cov().reshape(size, size)
    variances = covariance.diagonal()
    covariance = covariance + torch.where(variances > 0, _ROUNDING * variances, 1.0).diag()
    root = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(covariance)))
    return root / root.abs().amax(0)
