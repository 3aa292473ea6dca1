"""Nodes for the mean of a likelihood under a normal, for many small blocks of predictors at once.

The likelihood may be far sharper than the normal, so its pseudo-data say where to put the nodes. In one
dimension they are those of ``integration``. In several, they are quasi-random points of the two normals that
the distribution is with and without the pseudo-data.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

_NODES = 49
_REACH = 7.0  # In standard deviations.
_PAIRS = 128  # Of opposite points, from each of the two normals.
_WIDENING = 1.2


def _on_line(peak: Tensor, width: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    last = torch.asinh((peak.abs() + _REACH) / (2 * width))
    for share in torch.linspace(-1, 1, _NODES, dtype=torch.float64):
        node = peak + 2 * width * torch.sinh(share * last)
        length = 2 * width * torch.cosh(share * last) * 2 * last / (_NODES - 1)
        yield node, (length.log() - (node.square() + math.log(2 * math.pi)) / 2)[:, 0, 0]


def _scattered(peak: Tensor, lower: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The sharper normal has the precision ``lower`` times its transpose."""
    uniform = torch.quasirandom.SobolEngine(peak.shape[1], scramble=True, seed=0).draw(
        _PAIRS, dtype=peak.dtype
    )
    normal = torch.special.ndtri(uniform)[..., None]
    log_det = lower.diagonal(0, 1, 2).log().sum(1)
    for point in torch.cat([normal, -normal]):
        near_peak = peak + torch.linalg.solve_triangular(lower.mT, point.expand_as(peak), upper=True)
        for node in (point.expand_as(peak), near_peak):
            own = -node.square().sum((1, 2)) / 2
            sharp = log_det - (lower.mT @ (node - peak)).square().sum((1, 2)) / 2
            yield node, own - torch.logaddexp(own, sharp) - math.log(2 * _PAIRS)


def nodes(
    mean: Tensor, covariance: Tensor, precision: Tensor, shift: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each node (blocks, width, 1) with its log weights (blocks,).

    Args:
        mean: Of shape (blocks, width, 1).
        covariance: Of shape (blocks, width, width).
        precision: With ``shift``, the pseudo-data.
    """
    values, vectors = torch.linalg.eigh(covariance)
    root = vectors * values.clamp(min=0).sqrt()[:, None]
    standard = torch.eye(mean.shape[1], dtype=mean.dtype) + root.mT @ precision @ root
    peak = torch.linalg.solve(standard, root.mT @ (shift - precision @ mean))
    is_line = mean.shape[1] == 1
    found = (
        _on_line(peak, standard.rsqrt())
        if is_line
        else _scattered(peak, torch.linalg.cholesky(standard) / _WIDENING)
    )
    for node, log_weight in found:
        yield mean + root @ node, log_weight
