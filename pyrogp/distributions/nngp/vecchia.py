"""The law of an NNGP, on which its marginal, transport and square root are built."""

import contextlib

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property
from torch.nn.functional import pad

from pyrogp._util.inputs import ArrayLike, device_of, float_dtype, validating
from pyrogp._util.memo import Memo
from pyrogp._util.resident import resident
from pyrogp._util.torch_internals import is_transforming
from pyrogp._util.transforms import to_numpy
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.nngp.conditionals import Conditionals, Factor
from pyrogp.distributions.nngp.variance import needs_own_variance, own_variance, rough_variance, warn_if_poor
from pyrogp.distributions.nngp.weights import Targets
from pyrogp.distributions.sparse_form import Gram, MarkovForm
from pyrogp.geometry import NeighborGraph
from pyrogp.geometry.graph import moving_coordinates, site_coordinates, unmoved
from pyrogp.kernels import covariance
from pyrogp.kernels.base import Kernel, KernelLike
from pyrogp.ops import triangular

_GRAMS = Memo(8)


class VecchiaField(GaussianField):
    """A field that is a product of conditionals on a graph."""

    def __init__(self, graph: NeighborGraph, kernel: Kernel, jitter: float, loc: ArrayLike) -> None:
        self.graph = graph
        self.kernel = kernel
        self.jitter = jitter
        covariance.check_sites(
            self.kernel, graph.num_sites, "the graph (whose distinct rows are graph.points)"
        )
        self._factors: list[Factor] = []  # Filled on first use, and shared with expanded copies.
        dtype = float_dtype(graph.structure.dtype, self.kernel.dtype)
        device = device_of(graph, self.kernel, loc)
        super().__init__(loc, self.kernel.batch_shape, (graph.num_sites,), dtype, device)
        if graph.structure.ordering == "edges" and validating() and not is_transforming():
            unmoved(graph).structure.memo.recall(["checked"], self._check_network)

    @lazy_property
    def _conditionals(self) -> Conditionals:
        dim = self.graph.structure.space.kernel_dim
        no_noise = self.loc.new_zeros(1)
        return Conditionals(self.kernel, self.jitter, no_noise, dim, moving_coordinates(self.graph))

    @property
    def _factor(self) -> Factor:
        if not self._factors:
            with torch.enable_grad():  # A first use under no_grad must not spoil later gradients.
                self._factors.append(self._conditionals.factor(self.graph.structure.blocks, positive=True))
        return self._factors[0]

    @property
    def _neighbors(self) -> Tensor:
        return self.graph.structure.blocks.neighbors

    @lazy_property
    def _deviation(self) -> Tensor:
        return self._factor.variance.sqrt()

    @property
    def _kernel_variance(self) -> Tensor:
        x = site_coordinates(self.graph).to(self._device)
        return (1 + self.jitter) * covariance.diagonal(self.kernel, x)

    @property
    def site_variance(self) -> Tensor:
        """That of the draws, or on a large graph of nearest sites the kernel's, which that tends to."""
        if not needs_own_variance(self.graph):
            return self._kernel_variance
        variance = own_variance(self.graph, self._conditionals, self._factor)
        if validating():
            warn_if_poor(self.graph, variance, self._kernel_variance)
        return variance

    def _check_network(self) -> None:
        """Warn if a network's edges, which were not chosen for a kernel, do not suit this one."""
        with torch.no_grad(), contextlib.suppress(torch.linalg.LinAlgError):  # With noise it may factorise.
            no_noise = self.loc.new_zeros(1)
            dim = self.graph.structure.space.kernel_dim
            conditionals = Conditionals(self.kernel, self.jitter, no_noise, dim)
            factor = conditionals.factor(self.graph.structure.blocks, positive=True)
            warn_if_poor(self.graph, rough_variance(self.graph, conditionals, factor), self._kernel_variance)

    @property
    def log_jacobian(self) -> Tensor:
        log_amplitude = self.graph.num_sites * self._conditionals.amplitude.log().mean(-1)
        return -self._deviation.log().sum(-1) - log_amplitude

    def color_residual(self, noise: Tensor) -> Tensor:
        innovations = self._deviation * noise
        value = triangular.solve(
            self._factor.weights, self._neighbors, self.graph.structure.order, innovations
        )
        return self._conditionals.amplitude * value

    def whiten_residual(self, residual: Tensor) -> Tensor:
        value = residual / self._conditionals.amplitude
        expected = triangular.multiply(self._factor.weights, self._neighbors, value)
        return (value - expected) / self._deviation

    @property
    def _precision_diagonal(self) -> Tensor:
        """Each site's own conditional precision, and a term from every site that is conditioned on it."""
        weights, variance = self._factor
        neighbors = resident(self._neighbors, self._device).long()
        terms = (neighbors >= 0) * weights.square() / variance[..., None]
        scaled = variance.reciprocal().index_add(-1, neighbors.clamp(min=0).flatten(), terms.flatten(-2))
        return scaled / self._conditionals.amplitude.square()

    def sparse_precision(self) -> MarkovForm:
        """Q = WᵀW for W = D^-½ (I - B) / amplitude, with the weights B and the conditional variances D."""
        neighbors = self._neighbors
        sites = torch.arange(len(neighbors))[:, None]
        members = torch.cat([sites, torch.where(neighbors < 0, sites, neighbors)], 1)
        gram = _GRAMS.recall([neighbors], lambda: Gram(len(members), to_numpy(members)))

        weights = self._factor.weights * (neighbors >= 0).to(self._device)
        coefficients = pad(-weights, (1, 0), value=1.0) / self._deviation[..., None]
        amplitude = self._conditionals.amplitude
        at_members = amplitude[..., None] if amplitude.shape[-1] == 1 else amplitude[..., members]
        return MarkovForm(gram.pattern, gram.values(coefficients / at_members), lambda: 2 * self.log_jacobian)

    def _sparse_entries(self) -> int:
        """Neighbourhoods overlap, so that on a map about a quarter of their pairs are distinct."""
        size, width = self._neighbors.shape
        return min(size * (1 + width + width * (width - 1) // 8), size * (size + 1) // 2)

    def _measure(self, links: Tensor | None, value: Tensor) -> Tensor:
        return value if links is None else value - triangular.multiply(links, self._neighbors, value)

    def _targets(self, x_new: ArrayLike, loc: ArrayLike, kernel: KernelLike | None) -> Targets:
        """The arguments of ``predict``, checked."""
        coordinates = self.graph.structure.space.coordinates(x_new, "x_new")
        count = len(coordinates)
        return Targets(
            coordinates, self._loc_at(count, loc), covariance.continued(self.kernel, kernel, count, "x_new")
        )
