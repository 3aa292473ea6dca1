"""Placing a field by the sparse Cholesky factor of Q + diag(w), where its own transport is too rough.

An NNGP's transport is an incomplete factor, which is poor for a smooth kernel on a thin graph. There the
complete one has little fill. The density is still the field's own, so rounding in the factor does no harm.
"""

import weakref

import torch
from torch import Tensor

from pyrogp.distributions import GaussianField
from pyrogp.distributions.markov import MarkovPattern, markov_form
from pyrogp.distributions.transport import Surrogate
from pyrogp.infer.nuts.joint.local import trajectory_length
from pyrogp.ops import sparse_cholesky, supernodal

_JITTER = 1e-12  # Relative, on the diagonal. Rounding then cannot make the matrix indefinite.
_LEAST_COST = 1.5  # Of a gradient with a factor that has no fill, as a multiple of that of one without it.
_FLOPS_OF_A_SITE = 500  # A factorisation of so many for each site costs as much as the rest of a gradient.
_MOST_SPARE = 100.0  # A tree of the default depth is not much longer than this many ordinary ones.

_LAYOUTS: weakref.WeakKeyDictionary[MarkovPattern, tuple[sparse_cholesky.SymmetricPattern, Tensor]]
_LAYOUTS = weakref.WeakKeyDictionary()


def _layout(entries: MarkovPattern) -> tuple[sparse_cholesky.SymmetricPattern, Tensor]:
    """The factor's pattern, and the entry of Q that belongs at each place in it."""
    if entries not in _LAYOUTS:
        pattern, places = sparse_cholesky.analyze(entries.size, entries.rows, entries.columns)
        _LAYOUTS[entries] = (pattern, torch.from_numpy(places.argsort()))
    return _LAYOUTS[entries]


def pull_back_by_factor(field: GaussianField, surrogate: Surrogate, noise: Tensor) -> tuple[Tensor, Tensor]:
    """As ``Transport.pull_back``, with the log density summed over the field's batch."""
    form = markov_form(field)
    if form is None:
        raise ValueError(f"{type(field).__name__} no longer has the sparse precision that its map uses.")
    pattern, sources = _layout(form.pattern)
    values = form.values.index_select(0, sources)
    added = surrogate.precision.flatten().cpu() + _JITTER * values.index_select(0, pattern.diagonal)
    factor = sparse_cholesky.SparseCholesky.of(pattern, values, added)
    shift = surrogate.shift - surrogate.precision * field.loc
    residual = factor.color(factor.solve(shift.flatten().cpu()) + noise.flatten().cpu())
    residual = residual.reshape(noise.shape).to(noise.device)
    return residual, field.residual_log_density(residual).sum() - factor.log_det().to(noise.device)


def _lengthening(field: GaussianField, surrogate: Surrogate, precision: Tensor) -> float:
    """How many times longer trajectories are under a field's transport than under an exact one."""
    transport = field.make_transport(surrogate)

    @torch.enable_grad()
    def gradient_at(noise: Tensor) -> Tensor:
        noise = noise.to(precision.device).detach().requires_grad_()
        residual, log_prior = transport.pull_back(noise)
        energy = 0.5 * (precision * residual.square()).sum() - log_prior.sum()
        return torch.autograd.grad(energy, noise, retain_graph=True)[0].cpu()

    start = torch.randn(precision.shape, dtype=torch.float64)
    at_zero = gradient_at(torch.zeros_like(start))
    length = trajectory_length(lambda noise: gradient_at(noise) - at_zero, start)
    return length / float(start.norm().sqrt())


def is_worth_factoring(field: GaussianField, surrogate: Surrogate, precision: Tensor) -> bool:
    """Whether the complete factor saves more gradients than it costs, for data of this precision."""
    if surrogate.links is None:
        return False
    # A rough map also couples the noise to the hyperparameters, which costs about as much again.
    spare = _lengthening(field, surrogate, precision) ** 2 - _LEAST_COST
    form = markov_form(field) if spare > 0 else None
    if form is None or form.pattern.readout is not None or form.pattern.constraints is not None:
        return False
    entries = form.pattern
    most_flops = min(spare, _MOST_SPARE) * _FLOPS_OF_A_SITE * entries.size
    return supernodal.analyze(entries.size, entries.rows, entries.columns, most_flops) is not None
