"""The spread of the most skewed predictors, by quadrature.

Expectation propagation matches one row at a time. Many rows that share one wall, as a level's zero counts do,
each pass that test while together they leave the Gaussian far too narrow. Its own draws seldom show that,
since what it lacks is a tail. Let ρᵢ be a row's log likelihood less its pseudo-datum. A predictor z, in the
Gaussian's standard units, has nearly the density

    N(z) Πᵢ E[exp ρᵢ | z],

which is exact if the rows read z alone. Where an observation reads several predictors, ρ is taken at their
means given z instead.

Reference:
    Cseke and Heskes, "Approximate marginals in latent Gaussian models".
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp._latent.approximation import Approximation
from pyrogp._latent.check import Verdict
from pyrogp._latent.curvature import Curvature
from pyrogp._program.layout import Layout

_NODES = torch.linspace(-6, 6, 37, dtype=torch.float64)
_MOST_TRIED = 6
_LEAST_SKEW = 1.0  # That of a log rate with a standard deviation of a half.
_MOST_ROWS = 200  # Of those that move with a predictor. More are thinned evenly.
_LEAST_CORRELATION = 0.5  # A row's part in the error falls as the cube of it.
_LEAST_VARIANCE = 1e-3  # A row that is a function of z is read at its nearest node.
_LARGEST = 1e100  # Stands in for a slope that has overflowed.


class _Suspect(NamedTuple):
    """A predictor's main ``site``, and the ``rows`` that move with it, each standing for ``weight`` rows.

    Its ``correlations`` are with every predictor.
    """

    site: str
    rows: Tensor
    correlations: Tensor
    weight: float


def _excess_slope(approximation: Approximation, mean: Tensor, spread: Tensor, node: float) -> Tensor:
    """Each row's ρ′ in standard units. What cannot be computed is taken to fall steeply outwards."""
    conditional = approximation.conditional
    predictors = mean + node * spread
    slope = conditional.rows.expand(conditional.position, predictors)[1]
    excess = (slope - approximation.pseudo.slope_at(predictors[:, None])[:, 0]) * spread
    return torch.where(excess.isfinite(), excess, -_LARGEST * node)


def _skews(approximation: Approximation, mean: Tensor, spread: Tensor) -> Tensor:
    """The log ratio of each row's curvatures a standard deviation to either side, whatever its weight."""
    conditional = approximation.conditional
    sides = [conditional.rows.expand(conditional.position, mean + side)[2] for side in (-spread, spread)]
    below, above = (side.diagonal.abs().log() for side in sides)
    return (above - below).abs().nan_to_num()


def _suspects(approximation: Approximation, mean: Tensor, spread: Tensor, layout: Layout) -> list[_Suspect]:
    """The most skewed predictors, of which none moves with an earlier one."""
    jacobian = approximation.jacobian
    skews = torch.where(spread > 0, _skews(approximation, mean, spread), 0.0)
    suspects: list[_Suspect] = []
    while len(suspects) < _MOST_TRIED and skews.max() > _LEAST_SKEW:
        row = int(skews.argmax())
        chosen = torch.zeros(jacobian.loadings.matrix.shape[0], 1, dtype=torch.float64)
        chosen[row] = 1 / spread[row]
        direction = approximation.solver.solve(jacobian.transposed_times(chosen))
        correlations = torch.where(spread > 0, jacobian.times(direction)[: len(mean), 0] / spread, 0.0)
        near = (correlations.abs() > _LEAST_CORRELATION).nonzero()[:, 0]
        skews[near] = 0.0
        skews[row] = 0.0
        thinned = torch.linspace(0, len(near) - 1, min(len(near), _MOST_ROWS), dtype=torch.float64)
        rows = near[correlations[near].abs().argsort()][thinned.round().long()]
        shares = jacobian.loadings.transposed_times(chosen) * jacobian.color(direction)
        site = layout.site_at(int(shares.argmax()))
        suspects.append(_Suspect(site, rows, correlations, len(near) / max(len(rows), 1)))
    return suspects


def _integrated(slopes: Tensor) -> Tensor:
    """ρ from its slopes of shape (rows, nodes), outwards from the middle node."""
    rises = 0.5 * (slopes[:, 1:] + slopes[:, :-1]) * _NODES.diff()
    below, above = rises.chunk(2, 1)
    return torch.cat([-below.flip(1).cumsum(1).flip(1), torch.zeros_like(rises[:, :1]), above.cumsum(1)], 1)


def _row_by_row(suspect: _Suspect, slopes: Tensor) -> Tensor:
    """The sum of log E[exp ρᵢ | z] at the nodes, from the slopes of a suspect's rows."""
    correlations = suspect.correlations[suspect.rows, None, None]
    variances = (1 - correlations.square()).clamp(min=_LEAST_VARIANCE)
    given_z = (-0.5 * (_NODES - correlations * _NODES[:, None]).square() / variances).log_softmax(2)
    return suspect.weight * (given_z + _integrated(slopes)[:, None]).logsumexp(2).sum(0)


def _along_line(approximation: Approximation, mean: Tensor, step: Tensor) -> Tensor:
    """The sum of ρ at the nodes, as the predictors move by a ``step`` for each unit of z."""
    slopes = [_excess_slope(approximation, mean, step, node).sum() for node in _NODES.tolist()]
    return _integrated(torch.stack(slopes)[None])[0]


def shortfall(approximation: Approximation, layout: Layout) -> Verdict | None:
    """The largest share by which a predictor's standard deviation is too small, if that can be computed."""
    conditional = approximation.conditional
    if conditional.num_plain == 0 or not approximation.solver.is_exact:
        return None
    coupling = conditional.rows.coupling
    mean = approximation.jacobian.times(approximation.center[:, None])[: conditional.num_plain, 0]
    spread = Curvature(approximation.solver.predictor_covariance, coupling).diagonal.clamp(min=0).sqrt()
    suspects = _suspects(approximation, mean, spread, layout)
    if not suspects:
        return None
    if coupling.width > 1:
        excess = [_along_line(approximation, mean, suspect.correlations * spread) for suspect in suspects]
    else:
        rows = torch.cat([suspect.rows for suspect in suspects])
        slopes = [_excess_slope(approximation, mean, spread, node)[rows] for node in _NODES.tolist()]
        parts = torch.stack(slopes, 1).split([len(suspect.rows) for suspect in suspects])
        excess = [_row_by_row(suspect, part) for suspect, part in zip(suspects, parts, strict=True)]
    densities = (torch.stack(excess) - 0.5 * _NODES.square()).softmax(1)
    variances = densities @ _NODES.square() - (densities @ _NODES).square()
    widest, worst = variances.nan_to_num().clamp(min=1).sqrt().max(0)
    return Verdict(suspects[int(worst)].site, 1 - 1 / float(widest))
