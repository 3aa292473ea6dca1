"""The density of a batch of noisy observations whose members are missing in different rows."""

import math

import torch
from torch import Tensor

from pyrogp._util.memo import as_key
from pyrogp._util.resident import resident
from pyrogp._util.transforms import to_numpy
from pyrogp.distributions.nngp.conditionals import Conditionals, Factor
from pyrogp.distributions.nngp.evidence import Evidence
from pyrogp.distributions.nngp.rows import sum_by_site, take
from pyrogp.geometry.blocks import Blocks, MovedBlocks
from pyrogp.geometry.gaps import Gaps
from pyrogp.geometry.graph import NeighborGraph, moving_coordinates, unmoved
from pyrogp.kernels import covariance
from pyrogp.kernels.base import Kernel
from pyrogp.kernels.nonstationary import with_site_ranges
from pyrogp.kernels.stationary import RBF, Matern
from pyrogp.ops import triangular
from pyrogp.ops.operator import broadcast_shapes


def _placed(blocks: Blocks, graph: NeighborGraph, sites: Tensor | None = None) -> Blocks:
    """Blocks over the unmoved graph, or over copies of its ``sites``, where those are now."""
    if unmoved(graph) is graph:
        return blocks
    coordinates = graph.structure.blocks.points_on(graph.device)
    return MovedBlocks(blocks, coordinates if sites is None else coordinates[sites])


def _side_by_side(value: Tensor, members: torch.Size, num_sites: int) -> Tensor:
    """Map (..., *members, sites), or what broadcasts to it, to the copies of the sites: (..., 1s, copies)."""
    whole = value.expand(broadcast_shapes(value.shape, (*members, num_sites)))
    return whole.reshape(*whole.shape[: -len(members) - 1], *(1,) * len(members), -1)


def _over_copies(kernel: Kernel, sites: Tensor, members: torch.Size) -> tuple[Kernel, Tensor] | None:
    """One kernel for all the members' copies of the ``sites``, and an amplitude, if there is one."""
    if math.prod(kernel.batch_shape[-len(members) :]) == 1:
        return covariance.at_sites(kernel, sites), torch.ones(1, dtype=torch.float64, device=sites.device)
    if not isinstance(kernel, RBF | Matern) or kernel.ard or covariance.fingerprint(kernel) is None:
        return None
    # Members never meet in a block, so a length scale for each is one that varies by site.
    dims = kernel.active_dims
    base = Matern(kernel.nu, active_dims=dims) if isinstance(kernel, Matern) else RBF(active_dims=dims)
    length_scale, scale = (
        _side_by_side(value.to(sites.device)[..., None], members, len(sites) // members.numel())
        for value in (kernel.length_scale, kernel.scale)
    )
    return with_site_ranges(base, length_scale.log()), scale


def _conditionals(evidence: Evidence, gaps: Gaps, members: torch.Size) -> tuple[Factor, Tensor]:
    """The members as one process on copies of the sites: its conditionals, and its amplitude."""
    graph = evidence.graph
    sites = resident(gaps.sites, evidence.residual.device)
    joint = _over_copies(evidence.kernel, sites, members)
    if joint is None:
        return _one_by_one(evidence, gaps, members)
    kernel, scale = joint
    noise = _side_by_side(evidence.noise_variance, members, graph.num_sites) / scale.square()
    moving = moving_coordinates(graph)
    moving = None if moving is None else moving.to(sites.device)[sites]
    conditionals = Conditionals(kernel, evidence.jitter, noise, graph.structure.space.kernel_dim, moving)
    blocks = _placed(gaps.together, graph, resident(gaps.sites, graph.device))
    return conditionals.factor(blocks, positive=True), scale * conditionals.amplitude


def _one_by_one(evidence: Evidence, gaps: Gaps, members: torch.Size) -> tuple[Factor, Tensor]:
    """The same, if no one kernel holds for all the members."""
    conditionals = evidence.conditionals()
    each = [_placed(blocks, evidence.graph) for blocks in gaps.each]
    factors = conditionals.factor_each(each, members)
    leading = conditionals.batch_shape[: -len(members)]
    shape = (*leading, *(1,) * len(members), len(gaps.sites))
    weights = torch.cat([factor.weights for factor in factors], -2).reshape(*shape, each[0].width)
    variance = torch.cat([factor.variance for factor in factors], -1).reshape(shape)
    return Factor(weights, variance), _side_by_side(conditionals.amplitude, members, evidence.graph.num_sites)


def log_density_by_member(evidence: Evidence, index: Tensor, present: Tensor) -> Tensor:
    """Each member's log density without its 2π, as if on the graph of its own sites.

    Args:
        evidence: With a residual for each of the rows, and a noise variance for each or for all.
        index: The site of each row.
        present: Which rows each member has, of shape (*members, rows).
    """
    graph, kernel, jitter, residual, noise_variance = evidence
    batch_shape = broadcast_shapes(kernel.batch_shape, residual.shape[:-1], noise_variance.shape[:-1])
    members = batch_shape[1 - present.dim() :]
    present = present.expand(*members, -1)
    kept = sum_by_site(present.double(), index, graph.num_sites) > 0

    # As in ``rows.merge``, where a site with no row gets a precision of 1.
    precision = present / noise_variance
    total = torch.where(kept, sum_by_site(precision, index, graph.num_sites), 1.0)
    mean = sum_by_site(precision / take(total, index) * residual, index, graph.num_sites)
    by_row = present * noise_variance.log() + precision * (residual - take(mean, index)).square()
    log_scatter = -0.5 * (by_row.sum(-1) + total.log().sum(-1))

    linked = unmoved(graph)
    masks = kept.reshape(-1, graph.num_sites)
    gaps = linked.structure.memo.recall(["gaps", as_key(masks)], lambda: Gaps(linked, to_numpy(masks)))
    at_sites = Evidence(graph, kernel, jitter, mean, 1 / total)
    (weights, variance), amplitude = _conditionals(at_sites, gaps, members)

    value = _side_by_side(mean, members, graph.num_sites) / amplitude
    error = value - triangular.multiply(weights, gaps.together.neighbors, value)
    terms = -0.5 * (variance.log() + error.square() / variance) - amplitude.log()
    return torch.where(kept, terms.reshape(*batch_shape, -1), 0.0).sum(-1) + log_scatter
