"""The variance that a product of conditionals really has, which is its kernel's only on a good graph."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrogp._util.inputs import warn_about_data
from pyrogp._util.transforms import anywhere, to_numpy, varies
from pyrogp.distributions.gaussian import BLOCK_VALUES
from pyrogp.distributions.nngp.conditionals import Conditionals, Factor
from pyrogp.distributions.sparse_form import Gram
from pyrogp.geometry import NeighborGraph
from pyrogp.ops import supernodal, triangular

_MOST_SMALL = 2048  # Up to so many sites, a draw for each of them takes a fraction of a second.

# A graph is poor if this share of its sites have a variance that is off the kernel's by this factor.
_POOR_SHARE = 0.05
_POOR_FACTOR = 1.5
_TRIAL_DRAWS = (128, 2048)  # The fewest and the most. With the fewest, that factor is 3 standard errors.


def needs_own_variance(graph: NeighborGraph) -> bool:
    """Whether to compute it. The kernel's serves a complete graph, or a large one of nearest sites."""
    if graph.structure.ordering == "edges":
        return True
    return graph.num_neighbors + 1 < graph.num_sites <= _MOST_SMALL


def own_variance(graph: NeighborGraph, conditionals: Conditionals, factor: Factor) -> Tensor:
    """The exact variance (..., sites) of the process that these conditionals define on the graph."""
    is_plain = factor.variance.dim() == 1 and not varies(factor.variance)
    scaled = _by_selected_inverse(graph, factor) if is_plain and graph.num_sites > _MOST_SMALL else None
    if scaled is None:
        sites = torch.arange(graph.num_sites, device=factor.variance.device)
        scaled = torch.zeros_like(factor.variance)
        for block in sites.split(max(1, BLOCK_VALUES // factor.variance.numel())):
            scaled = scaled + _sum_of_squares(graph, factor, (block[:, None] == sites).double())
    return conditionals.amplitude.square() * scaled


def _sum_of_squares(graph: NeighborGraph, factor: Factor, noise: Tensor) -> Tensor:
    """That of the draws which the rows of ``noise`` (draws, sites) give."""
    weights, variance = factor
    innovations = variance.sqrt() * noise.reshape(len(noise), *[1] * (variance.dim() - 1), -1)
    structure = graph.structure
    return triangular.solve(weights, structure.blocks.neighbors, structure.order, innovations).square().sum(0)


def _by_selected_inverse(graph: NeighborGraph, factor: Factor) -> Tensor | None:
    """The diagonal of the precision's inverse, or None if a draw for each site would cost less."""
    neighbors = to_numpy(graph.structure.blocks.neighbors)
    size = graph.num_sites
    sites = np.arange(size)[:, None]
    gram = Gram(size, np.hstack([sites, np.where(neighbors < 0, sites, neighbors)]))
    rows = gram.pattern.rows
    columns = gram.pattern.columns
    symbolic = supernodal.analyze(size, rows, columns, most_flops=float(size) * neighbors.size)
    if symbolic is None:
        return None
    weights = factor.weights.cpu() * torch.from_numpy(neighbors >= 0)
    coefficients = pad(-weights, (1, 0), value=1.0) / factor.variance.cpu().sqrt()[:, None]
    inverse = symbolic.factor(to_numpy(gram.values(coefficients))).selected_inverse()
    return torch.from_numpy(inverse[rows == columns]).to(factor.variance.device)


def rough_variance(graph: NeighborGraph, conditionals: Conditionals, factor: Factor) -> Tensor:
    """An estimate of ``own_variance`` in linear time, from random numbers of its own."""
    step = int(np.clip(BLOCK_VALUES // factor.variance.numel(), 1, _TRIAL_DRAWS[1]))
    num_blocks = -(-_TRIAL_DRAWS[0] // step)
    generator = np.random.default_rng(0)
    total = torch.zeros_like(factor.variance)
    for _ in range(num_blocks):
        noise = torch.from_numpy(generator.standard_normal((step, graph.num_sites)))
        total += _sum_of_squares(graph, factor, noise.to(total.device))
    return conditionals.amplitude.square() * total / (step * num_blocks)


def warn_if_poor(graph: NeighborGraph, variance: Tensor, wanted: Tensor) -> None:
    """Warn if many sites' ``variance`` is far from the kernel's, which is ``wanted``."""
    ratio = (variance / wanted).detach()
    is_off = (ratio > _POOR_FACTOR) | (ratio < 1 / _POOR_FACTOR)
    if not anywhere(is_off.double().mean(-1) > _POOR_SHARE):
        return
    if graph.structure.ordering == "edges":
        remedy = (
            "Use NeighborGraph(x) for this kernel, or ICAR or SparseGMRF for a field that follows the edges."
        )
    else:
        remedy = "Raise num_neighbors."
    warn_about_data(
        "The graph approximates this kernel badly: at many sites, the field's variance is off the kernel's "
        f"by a factor of over {_POOR_FACTOR}. The field is a proper Gaussian, but the kernel's scale and "
        f"length scale do not describe it. {remedy}"
    )
