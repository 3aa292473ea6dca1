"""The nearest-neighbour Gaussian process, or Vecchia approximation."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, as_jitter, device_of, float_dtype
from pyrogp.distributions.field import GaussianField, Marginal
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.nngp import transport as nngp_transport
from pyrogp.distributions.nngp.conditionals import Conditionals, Factor
from pyrogp.distributions.nngp.kriging import Evidence, Kriging
from pyrogp.distributions.nngp.marginal import NNGPMarginal
from pyrogp.distributions.transport import Surrogate, Transport
from pyrogp.geometry import NeighborGraph
from pyrogp.kernels.base import as_kernel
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
    """

    def __init__(
        self, graph: NeighborGraph, kernel: Any, jitter: float = JITTER, loc: ArrayLike = 0.0
    ) -> None:
        if not isinstance(graph, NeighborGraph):
            raise ValueError(
                f"graph must be a pyrogp.NeighborGraph, not {type(graph).__name__}. "
                "Build NeighborGraph(x) once, outside the model."
            )
        self.graph, self.kernel, self.jitter = graph, as_kernel(kernel), as_jitter(jitter)
        self.kernel._check_sites(graph.num_sites, "the graph (whose distinct rows are graph.points)")
        dtype, device = float_dtype(graph._dtype, self.kernel.dtype), device_of(graph, self.kernel, loc)
        self._factors: list[Factor] = []  # Filled on first use, and shared with expanded copies.
        super().__init__(loc, self.kernel.batch_shape, (graph.num_sites,), dtype, device)

    @lazy_property
    def _conditionals(self) -> Conditionals:
        return Conditionals(self.kernel, self.jitter, self.loc.new_zeros(1), self.graph._coordinates.shape[1])

    @property
    def _factor(self) -> Factor:
        if not self._factors:
            with torch.enable_grad():
                self._factors.append(self._conditionals.factor(self.graph._blocks, positive=True))
        return self._factors[0]

    @lazy_property
    def _deviation(self) -> Tensor:
        return self._factor.variance.sqrt()

    @property
    def _variance(self) -> Tensor:
        """The kernel's own variance, which the approximation's tends to."""
        x = torch.from_numpy(self.graph._coordinates).to(self._device)
        return (1 + self.jitter) * self.kernel._diagonal(x)

    @property
    def _log_jacobian(self) -> Tensor:
        log_amplitude = self.graph.num_sites * self._conditionals.amplitude.log().mean(-1)
        return -self._deviation.log().sum(-1) - log_amplitude

    def _color(self, noise: Tensor) -> Tensor:
        pattern = self.graph._blocks.neighbors, self.graph._order
        return self._conditionals.amplitude * triangular.solve(
            self._factor.weights, *pattern, self._deviation * noise
        )

    def _whiten(self, residual: Tensor) -> Tensor:
        value = residual / self._conditionals.amplitude
        expected = triangular.multiply(self._factor.weights, self.graph._blocks.neighbors, value)
        return (value - expected) / self._deviation

    _has_transport = True

    def _transport(self, surrogate: Surrogate) -> Transport:
        return nngp_transport.NNGPTransport(self, surrogate)

    def _tune(self, center: Tensor, slope: Tensor, curvature: Tensor) -> Surrogate:
        return nngp_transport.tune(self, center, slope, curvature)

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0) -> Marginal:
        """As :meth:`GaussianField.marginal`, by the Vecchia approximation of the noisy process.

        The field's own rows are those that built the graph, repeats included. ``offset`` is added to the
        mean of y, and may have one value a row, as covariates do.
        """
        return NNGPMarginal(self, noise_scale, at, offset)

    def predict(
        self, value: ArrayLike, x_new: ArrayLike, *, loc: ArrayLike = None, kernel: Any = None
    ) -> Gaussian:
        """As :meth:`GaussianField.predict`.

        If ``loc`` or ``kernel`` vary by site, give those of ``x_new``.
        """
        residual = self._accept(value, "value", self.event_shape) - self.loc
        evidence = Evidence(self.graph, self.kernel, self.jitter, residual, residual.new_zeros(1))
        return Kriging.at(
            self, evidence, x_new, loc, kernel, self.batch_shape, float_dtype(self._dtype, value)
        )
