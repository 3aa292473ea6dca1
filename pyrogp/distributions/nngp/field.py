"""The nearest-neighbour Gaussian process, or Vecchia approximation."""

from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_jitter, float_dtype
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.marginal import Marginal
from pyrogp.distributions.nngp import transport as nngp_transport
from pyrogp.distributions.nngp.evidence import Evidence
from pyrogp.distributions.nngp.extension import extend_values
from pyrogp.distributions.nngp.kriging import Kriging
from pyrogp.distributions.nngp.marginal import NNGPMarginal
from pyrogp.distributions.nngp.root import NNGPRoot
from pyrogp.distributions.nngp.vecchia import VecchiaField
from pyrogp.distributions.nngp.weights import Targets
from pyrogp.distributions.square_root import Root
from pyrogp.distributions.transport import Surrogate, Transport
from pyrogp.geometry import NeighborGraph
from pyrogp.geometry.graph import site_coordinates
from pyrogp.kernels import covariance
from pyrogp.kernels.base import KernelLike, as_kernel

JITTER = 1e-6


class NNGP(VecchiaField):
    """A Gaussian process in which each site depends on the earlier ones only through its graph neighbours.

    With n sites and m neighbours, the factor costs O(n m³) time and O(n m) memory, once for each instance;
    after that, a density or a draw costs O(n m). With every earlier site a neighbour, it is exact.

    Args:
        graph: The sites. ``value[..., graph.index]`` is the field at the rows that built it.
        kernel: A pyrogp or GPyTorch kernel, or a function of two inputs.
            RBF and Matérn kernels, stationary or not, are fastest.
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
        super().__init__(graph, as_kernel(kernel), as_jitter(jitter), loc)

    def square_root(self) -> Root:
        return NNGPRoot(self) if self._suits_root_of(NNGP) else super().square_root()

    has_cheap_transport = True

    def make_transport(self, surrogate: Surrogate) -> Transport:
        return nngp_transport.NNGPTransport(self, surrogate)

    def _tune(self, center: Tensor, slope: Tensor, curvature: Tensor) -> Surrogate:
        return nngp_transport.tune(self, center, slope, curvature)

    def _centering_shift(self, surrogate: Surrogate, residual: Tensor, pull: Tensor) -> Tensor:
        return nngp_transport.centering_shift(self, surrogate, residual)

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0) -> Marginal:
        """As :meth:`GaussianField.marginal`, by the Vecchia approximation of the noisy process.

        The field's own rows are those that built the graph, repeats included. ``offset`` is added to the
        mean of y, and may have one value a row, as covariates do.
        """
        self._check_follows_kernel(NNGP, "marginal")
        return NNGPMarginal(self, noise_scale, at, offset)

    def _evidence(self, residual: Tensor) -> Evidence:
        return Evidence(self.graph, self.kernel, self.jitter, residual, residual.new_zeros(1))

    def predict(
        self, value: ArrayLike, x_new: ArrayLike, *, loc: ArrayLike = None, kernel: KernelLike | None = None
    ) -> Gaussian:
        """As :meth:`GaussianField.predict`.

        If ``loc`` or ``kernel`` vary by site, give those of ``x_new``.
        """
        self._check_follows_kernel(NNGP, "predict")
        targets = self._targets(x_new, loc, kernel)
        residual = self._accept(value, "value", self.event_shape) - self.loc
        return Kriging(self._evidence(residual), targets, self.batch_shape, float_dtype(self._dtype, value))

    def _same_sites(self, onto: "NNGP") -> bool:
        return onto.graph is self.graph

    def extend_residual(self, residual: Tensor, onto: "NNGP") -> Gaussian | Tensor:
        self._check_follows_kernel(NNGP, "extend_residual")
        self.graph.structure.space.check_same(onto.graph.structure.space)
        kernel = covariance.continued(self.kernel, onto.kernel, onto.graph.num_sites, "onto")
        coordinates = site_coordinates(onto.graph)
        return extend_values(self._evidence(residual), Targets(coordinates, residual.new_zeros(1), kernel))
