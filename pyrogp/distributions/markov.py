"""The sparse precision of any Gaussian prior that has one, over its batch and event shapes together."""

import functools
import weakref

import numpy as np
import torch
from torch.distributions import MultivariateNormal, Normal

from pyrogp._util.subclasses import redefines_after
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.roots import GaussianPrior
from pyrogp.distributions.sparse_form import MarkovForm, MarkovPattern
from pyrogp.ops import dense

__all__ = ["MarkovForm", "MarkovPattern", "markov_entries", "markov_form", "member_form"]

#: The largest multivariate normal whose dense precision is offered as a sparse one.
_LARGEST_DENSE = 500

_BLOCK_DIAGONALS: weakref.WeakKeyDictionary[MarkovPattern, dict[int, MarkovPattern]]
_BLOCK_DIAGONALS = weakref.WeakKeyDictionary()


def markov_form(prior: GaussianPrior) -> MarkovForm | None:
    """A prior's sparse precision, on the CPU, with a block for each member of its batch; or None."""
    member = member_form(prior)
    if member is None:
        return None
    batch_shape = prior.batch_shape
    values = member.values.to("cpu", torch.float64).expand(*batch_shape, -1)
    return MarkovForm(
        _block_diagonal(member.pattern, batch_shape.numel()),
        values.reshape(-1),
        lambda: member.log_det().to("cpu", torch.float64).expand(batch_shape).sum(),
    )


def markov_entries(prior: GaussianPrior) -> int | None:
    """About how many numbers ``markov_form`` would hold, without building it; or None if it has none."""
    if isinstance(prior, Normal):
        entries: int | None = 1
    elif isinstance(prior, MultivariateNormal):
        size = prior.event_shape[0]
        entries = size * (size + 1) // 2 if size <= _LARGEST_DENSE else None
    else:
        entries = prior._sparse_entries() if _keeps_its_form(prior) else None
    return None if entries is None else entries * prior.batch_shape.numel()


def member_form(prior: GaussianPrior) -> MarkovForm | None:
    """The form of one member, whose tensors broadcast over the batch."""
    if isinstance(prior, Normal):
        scale = prior.scale.double()
        return MarkovForm(_triangle(1), scale[..., None] ** -2, lambda: -2 * scale.log())
    if isinstance(prior, MultivariateNormal):
        return _dense_form(prior) if prior.event_shape[0] <= _LARGEST_DENSE else None
    if not _keeps_its_form(prior):
        return None
    if redefines_after(
        type(prior), "sparse_precision", "log_prob", "residual_log_density", "whiten_residual"
    ):
        prior._check_density()
    return prior.sparse_precision()


def _keeps_its_form(field: GaussianField) -> bool:
    """Whether a field draws as the class does that stated its precision."""
    return not redefines_after(type(field), "sparse_precision", "color_residual")


def _dense_form(normal: MultivariateNormal) -> MarkovForm:
    factor = normal.scale_tril.to("cpu", torch.float64)
    pattern = _triangle(factor.shape[-1])
    inverse = torch.linalg.solve_triangular(factor, torch.eye(pattern.size).to(factor), upper=False)
    values = (inverse.mT @ inverse)[..., pattern.rows, pattern.columns]
    return MarkovForm(pattern, values, lambda: -2 * dense.log_diagonal(factor))


@functools.cache
def _triangle(size: int) -> MarkovPattern:
    rows, columns = np.tril_indices(size)
    return MarkovPattern(size, rows, columns)


def _block_diagonal(pattern: MarkovPattern, count: int) -> MarkovPattern:
    """That of ``count`` independent copies, which is kept for as long as the pattern is."""
    if count == 1:
        return pattern
    known = _BLOCK_DIAGONALS.setdefault(pattern, {})
    if count not in known:
        known[count] = _repeated(pattern, count)
    return known[count]


def _repeated(pattern: MarkovPattern, count: int) -> MarkovPattern:
    from scipy.sparse import csr_array, eye_array, kron

    starts = pattern.size * np.arange(count)[:, None]
    return MarkovPattern(
        count * pattern.size,
        (starts + pattern.rows).ravel(),
        (starts + pattern.columns).ravel(),
        None if pattern.readout is None else csr_array(kron(eye_array(count), pattern.readout, "csr")),
        None if pattern.constraints is None else np.kron(np.eye(count), pattern.constraints),
    )
