"""The intrinsic random walk of order 1 or 2."""

from typing import Self

import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, as_parameter, as_points, device_of, float_dtype
from pyrogp._util.memo import Memo, as_key
from pyrogp._util.transforms import varies
from pyrogp.distributions.extension import is_building_targets
from pyrogp.distributions.gaussian import Gaussian, Shifted
from pyrogp.distributions.kronecker.marginal import Product, TermMarginal
from pyrogp.distributions.marginal import Marginal
from pyrogp.distributions.sparse_form import MarkovForm
from pyrogp.distributions.subspace import SubspaceField
from pyrogp.distributions.transport import Surrogate, Transport
from pyrogp.distributions.walk.continuation import Continuation
from pyrogp.distributions.walk.standard import StandardWalk, WalkIsometry
from pyrogp.distributions.walk.transport import WalkTransport

_WALKS = Memo(32)  # A model builds its walks afresh in every run.


class RandomWalkGP(SubspaceField):
    """An intrinsic random walk: a trend in time, or a covariate's smooth effect, with no length scale.

    Over its distinct inputs it sums to zero, so a model needs an intercept beside it. **A walk of order 2
    has no linear trend either, so it needs a slope on x too.** ``scale`` is the geometric mean of its
    standard deviations there, whatever the units of x. ``log_prob`` is the normalised density on the set of
    such values, which is the field's ``support``; any other value is an error.

    The density, a draw and a prediction cost O(n), and the precision is banded. ``marginal`` is dense.

    Args:
        x: Inputs of shape (n,), uneven, in any order and with repeats. Each row is a site.
        scale: Of the batch shape.
        order: 1 for independent steps, or 2 for independent changes of slope, which is smoother.
        loc: The mean, a scalar or of shape (..., n). It is the field less ``loc`` that is constrained.

    Example:
        >>> walk = RandomWalkGP([2003, 2001, 2007, 2003], scale=0.5)
        >>> walk.predict([0.0, -1.0, 1.0, 0.0], [2005, 2010]).mean
        tensor([0.5000, 1.0000])

    Reference:
        Lindgren and Rue, "On the second-order random walk model for irregular locations"; Sørbye and Rue,
        "Scaling intrinsic Gaussian Markov random field priors in spatial modelling".
    """

    def __init__(self, x: ArrayLike, scale: ArrayLike, order: int = 1, loc: ArrayLike = 0.0) -> None:
        if order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, but is {order!r}.")
        device = device_of(x, scale, loc)
        self.x = as_points(x, "x", 1)[:, 0].to(device)
        self.scale = as_parameter(scale, "scale", positive=True).to(device)
        self.order = int(order)
        super().__init__(loc, self.scale.shape, self.x.shape, float_dtype(scale) or float_dtype(x), device)
        if not is_building_targets():
            _ = self._standard  # Too few inputs are refused at once.

    @lazy_property
    def _standard(self) -> StandardWalk:
        if varies(self.x):
            return StandardWalk(self.x, self.order)
        key = [as_key(self.x), self.order]
        return _WALKS.recall(key, lambda: StandardWalk(self.x, self.order))

    @lazy_property
    def _isometry(self) -> WalkIsometry:
        return WalkIsometry(self._standard)

    @property
    def _isometries(self) -> list[Transform | None]:
        return [self._isometry]

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0) -> Marginal:
        """As :meth:`GaussianField.marginal`, in O(n³). Give x without repeats, and the rows as ``at``."""
        return TermMarginal(self, [Product((0,), [self])], noise_scale, at, offset)

    def predict(self, value: ArrayLike, x_new: ArrayLike, *, loc: ArrayLike = None) -> Gaussian:
        """As :meth:`GaussianField.predict`. If ``loc`` varies by site, give that of ``x_new``."""
        residual = self._accept(value, "value", self.event_shape) - self.loc
        x = as_points(x_new, "x_new", 1)[:, 0].to(self._device)
        given = Continuation(self._standard, self.scale, residual, x)
        return Shifted(given, self._loc_at(len(x), loc), self.batch_shape, float_dtype(self._dtype, value))

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([len(self._standard.knots) - self.order])

    @property
    def site_variance(self) -> Tensor:
        return self.scale[..., None].square() * self._standard.variance[self._standard.places]

    def color_residual(self, noise: Tensor) -> Tensor:
        return self.scale[..., None] * self._standard.color(noise)

    def whiten_residual(self, residual: Tensor) -> Tensor:
        return self._standard.whiten(self._standard.at_knots(residual)) / self.scale[..., None]

    @property
    def log_jacobian(self) -> Tensor:
        return 0.5 * self._log_det() - self._isometry.log_stretch

    def _log_det(self) -> Tensor:
        return self._standard.log_det - 2 * self.noise_shape[0] * self.scale.log()

    @property
    def _precision_diagonal(self) -> Tensor:
        raise NotImplementedError("A walk has no density off its support: the other sites determine each.")

    def sparse_precision(self) -> MarkovForm | None:
        """That of the values at the distinct inputs, unless those carry a gradient."""
        if varies(self.x):
            return None
        pattern, values = self._standard.precision
        return MarkovForm(pattern, values / self.scale[..., None].square().cpu(), self._log_det)

    has_cheap_transport = True
    _has_sparse_transport = True

    def make_transport(self, surrogate: Surrogate) -> Transport:
        return WalkTransport(self, self._standard, self.scale, surrogate)

    def _same_sites(self, onto: Self) -> bool:
        if onto.order != self.order:
            raise ValueError(f"onto must have the fitted order, {self.order}, but has {onto.order}.")
        return not varies(onto.x) and torch.equal(self.x, onto.x)

    def extend_residual(self, residual: Tensor, onto: Self) -> Gaussian:
        return Continuation(self._standard, self.scale, residual, onto.x)
