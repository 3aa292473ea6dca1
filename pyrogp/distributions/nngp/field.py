"""The nearest-neighbour Gaussian process, or Vecchia approximation."""

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, as_jitter, device_of, float_dtype
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.marginal import Marginal
from pyrogp.distributions.nngp import transport as nngp_transport
from pyrogp.distributions.nngp.conditionals import Conditionals, Factor
from pyrogp.distributions.nngp.evidence import Evidence
from pyrogp.distributions.nngp.extension import extend_values
from pyrogp.distributions.nngp.kriging import Kriging
from pyrogp.distributions.nngp.marginal import NNGPMarginal
from pyrogp.distributions.nngp.weights import Targets
from pyrogp.distributions.transport import Surrogate, Transport
from pyrogp.geometry import NeighborGraph
from pyrogp.geometry.space import carries_gradient
from pyrogp.kernels import covariance
from pyrogp.kernels.base import KernelLike, as_kernel
from pyrogp.ops import triangular

JITTER = 1e-6


class NNGP(GaussianField):
    """A Gaussian process in which each site depends on the earlier ones only through its graph neighbours.

    With n sites and m neighbours, the factor costs O(n m³) time and O(n m) memory, once for each instance;
    after that, a density or a draw costs O(n m). With every earlier site a neighbour, it is exact.

    Args:
        graph: The sites. ``value[..., graph.index]`` is the field at the rows that built it.
        kernel: A pyrogp or GPyTorch kernel. RBF and Matérn kernels, stationary or not, are fastest.
        jitter: Every variance is multiplied by ``1 + jitter``. It never grows by itself.
        loc: The mean, a scalar or of shape (..., sites).

    Reference:
        Coube-Sisqueille, Banerjee and Liquet, "Nonstationary nearest neighbor Gaussian process".

    Example:
        >>> field = NNGP(NeighborGraph(torch.rand(500, 2)), Matern(1.5, 0.2))
        >>> field.predict(field.sample(), [[0.5, 0.5]]).mean.shape
        torch.Size([1])
    """

    def __init__(
        self, graph: NeighborGraph, kernel: KernelLike, jitter: float = JITTER, loc: ArrayLike = 0.0
    ) -> None:
        if not isinstance(graph, NeighborGraph):
            raise ValueError(
                f"graph must be a pyrogp.NeighborGraph, not {type(graph).__name__}. "
                "Build NeighborGraph(x) once, outside the model."
            )
        self.graph = graph
        self.kernel = as_kernel(kernel)
        self.jitter = as_jitter(jitter)
        covariance.check_sites(
            self.kernel, graph.num_sites, "the graph (whose distinct rows are graph.points)"
        )
        self._factors: list[Factor] = []  # Filled on first use, and shared with expanded copies.
        dtype = float_dtype(graph.structure.dtype, self.kernel.dtype)
        device = device_of(graph, self.kernel, loc)
        super().__init__(loc, self.kernel.batch_shape, (graph.num_sites,), dtype, device)

    @lazy_property
    def _conditionals(self) -> Conditionals:
        dim = self.graph.structure.coordinates.shape[1]
        return Conditionals(self.kernel, self.jitter, self.loc.new_zeros(1), dim)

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
    def _variance(self) -> Tensor:
        """The kernel's own variance, which the approximation's tends to."""
        x = torch.from_numpy(self.graph.structure.coordinates).to(self._device)
        return (1 + self.jitter) * covariance.diagonal(self.kernel, x)

    @property
    def _log_jacobian(self) -> Tensor:
        log_amplitude = self.graph.num_sites * self._conditionals.amplitude.log().mean(-1)
        return -self._deviation.log().sum(-1) - log_amplitude

    def _color(self, noise: Tensor) -> Tensor:
        innovations = self._deviation * noise
        value = triangular.solve(
            self._factor.weights, self._neighbors, self.graph.structure.order, innovations
        )
        return self._conditionals.amplitude * value

    def _whiten(self, residual: Tensor) -> Tensor:
        value = residual / self._conditionals.amplitude
        expected = triangular.multiply(self._factor.weights, self._neighbors, value)
        return (value - expected) / self._deviation

    @property
    def _precision_diagonal(self) -> Tensor:
        """Each site's own conditional precision, and a term from every site that is conditioned on it."""
        weights, variance = self._factor
        neighbors = self._neighbors.to(self._device).long()
        terms = (neighbors >= 0) * weights.square() / variance[..., None]
        scaled = variance.reciprocal().index_add(-1, neighbors.clamp(min=0).flatten(), terms.flatten(-2))
        return scaled / self._conditionals.amplitude.square()

    _has_transport = True

    def _transport(self, surrogate: Surrogate) -> Transport:
        return nngp_transport.NNGPTransport(self, surrogate)

    def _tune(self, center: Tensor, slope: Tensor, curvature: Tensor) -> Surrogate:
        return nngp_transport.tune(self, center, slope, curvature)

    def _measure(self, links: Tensor | None, value: Tensor) -> Tensor:
        return value if links is None else value - triangular.multiply(links, self._neighbors, value)

    def _centering_shift(self, surrogate: Surrogate, residual: Tensor, pull: Tensor) -> Tensor:
        return nngp_transport.centering_shift(self, surrogate, residual)

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0) -> Marginal:
        """As :meth:`GaussianField.marginal`, by the Vecchia approximation of the noisy process.

        The field's own rows are those that built the graph, repeats included. ``offset`` is added to the
        mean of y, and may have one value a row, as covariates do.
        """
        return NNGPMarginal(self, noise_scale, at, offset)

    def _evidence(self, residual: Tensor) -> Evidence:
        return Evidence(self.graph, self.kernel, self.jitter, residual, residual.new_zeros(1))

    def _targets(self, x_new: ArrayLike, loc: ArrayLike, kernel: KernelLike | None) -> Targets:
        """The arguments of ``predict``, checked."""
        coordinates = self.graph.structure.space.coordinates(x_new, "x_new")
        count = len(coordinates)
        return Targets(
            coordinates, self._loc_at(count, loc), covariance.continued(self.kernel, kernel, count, "x_new")
        )

    def predict(
        self, value: ArrayLike, x_new: ArrayLike, *, loc: ArrayLike = None, kernel: KernelLike | None = None
    ) -> Gaussian:
        """As :meth:`GaussianField.predict`.

        If ``loc`` or ``kernel`` vary by site, give those of ``x_new``.
        """
        targets = self._targets(x_new, loc, kernel)
        residual = self._accept(value, "value", self.event_shape) - self.loc
        return Kriging(self._evidence(residual), targets, self.batch_shape, float_dtype(self._dtype, value))

    def _same_sites(self, onto: "NNGP") -> bool:
        return onto.graph is self.graph and not carries_gradient(onto.graph.structure.source)

    def _extend(self, residual: Tensor, onto: "NNGP") -> Gaussian | Tensor:
        self.graph.structure.space.check_same(onto.graph.structure.space)
        kernel = covariance.continued(self.kernel, onto.kernel, onto.graph.num_sites, "onto")
        coordinates = onto.graph.structure.site_coordinates(onto.graph.index)
        return extend_values(self._evidence(residual), Targets(coordinates, residual.new_zeros(1), kernel))
