"""The interface that every field implements, and that handlers, samplers and guides are written against."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor
from torch.distributions import Transform

from pyrogp._util.inputs import ArrayLike, check_memory, describe_rows, float_dtype, validating
from pyrogp._util.subclasses import inherits
from pyrogp._util.transforms import anywhere
from pyrogp.distributions.core import FieldCore
from pyrogp.distributions.extension import check_same_kind
from pyrogp.distributions.gaussian import HALF_LOG_TWO_PI, Gaussian, Shifted, sum_last, unit_vectors
from pyrogp.distributions.marginal import Marginal
from pyrogp.distributions.sparse_form import MarkovForm
from pyrogp.distributions.square_root import FieldRoot, Root
from pyrogp.distributions.transport import MatrixTransport, Surrogate, Transport
from pyrogp.ops.operator import broadcast_shapes

#: The most multiplications in a dense transport that is chosen unasked: a few milliseconds for each gradient.
_MOST_TRANSPORT_WORK = 2**28


class GaussianField(FieldCore):
    """A Gaussian process on a finite set of sites, as a Pyro distribution.

    Beyond ``log_prob``, ``rsample`` and ``mean``, a field can :meth:`whiten` and :meth:`color`, integrate
    itself out (:meth:`marginal`), :meth:`predict` and :meth:`extend`. It computes in float64, and answers in
    the dtype of its parameters. Where a structure has no fast form of a member, the error names what to use.

    A subclass defines :meth:`color_residual`, and for a density :meth:`whiten_residual` and
    :attr:`log_jacobian`. These hooks work in float64 on a *residual*, which is a value less ``loc``, and
    their results need only broadcast. The other hooks have defaults, which it may replace by quicker ways.

    Attributes:
        loc: The mean, which broadcasts to the batch and event shapes.

    Example:
        >>> field = OrnsteinUhlenbeck(Grid(50), length_scale=5.0)
        >>> noise = torch.randn(field.noise_shape)
        >>> torch.allclose(field.whiten(field.color(noise)), noise, atol=1e-4)
        True
    """

    def whiten(self, value: ArrayLike) -> Tensor:
        """Map a value (..., *event_shape) to the standard normal noise that :meth:`color` maps back."""
        residual = self._accept(value, "value", self.event_shape) - self.loc
        return self._finish(self.whiten_residual(residual), self.noise_shape, value)

    def log_prob(self, value: ArrayLike) -> Tensor:
        tensor = self._accept(value, "value", self.event_shape)
        if validating() and not tensor.requires_grad and anywhere(tensor.isnan()):
            raise ValueError(
                f"value is NaN in {describe_rows(tensor.isnan().reshape(-1))}. "
                "For data with gaps, observe field.marginal(noise_scale), which treats NaN as missing."
            )
        log_prob = self.residual_log_density(tensor - self.loc) - self.event_shape.numel() * HALF_LOG_TWO_PI
        return self._finish(log_prob, (), value)

    @property
    def precision_diagonal(self) -> Tensor:
        """The diagonal of the inverse covariance: at each site, one over its variance given all the others.

        A field with no density raises ``NotImplementedError``.
        """
        return self._finish(self._precision_diagonal, self.event_shape)

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0) -> Marginal:
        """The distribution of ``y = f(at) + offset + noise``, with the field ``f`` integrated out.

        Args:
            noise_scale: The noise's standard deviation: a scalar, or one value a row.
            at: Inputs of shape (m,) or (m, d), in any order and with repeats. None is the field's own rows.
            offset: A further mean, such as the covariates' effect: a scalar, or one value a row.

        Returns:
            A distribution over y, in which NaN is missing. Its ``posterior(y)`` is the field given y.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no marginal. Sample it, and observe y given it."
        )

    def predict(self, value: ArrayLike, x_new: ArrayLike) -> Gaussian:
        """The field at new inputs (m,) or (m, d), given its ``value`` at the sites.

        Returns:
            A distribution with ``mean``, ``variance`` and joint ``rsample``.
        """
        raise NotImplementedError(f"{type(self).__name__} has no predict. Use extend(value, onto).")

    def extend(self, value: ArrayLike, onto: Self) -> Gaussian:
        """The distribution of the same field at other sites, given that this one has ``value``.

        A site that the two share keeps its fitted departure from ``loc``.

        Args:
            value: Of shape (..., *event_shape).
            onto: The field built at the new sites, with their own ``loc`` and kernel values.

        Returns:
            A distribution over ``onto.event_shape``, with ``mean``, ``variance`` and joint ``rsample``.
        """
        check_same_kind(self, onto)
        residual = self._accept(value, "value", self.event_shape) - self.loc
        batch_shape = broadcast_shapes(self.batch_shape, onto.batch_shape)
        dtype = float_dtype(self._dtype, value)
        return Shifted(self._residual_on(residual, onto), onto.loc, batch_shape, dtype)

    def square_root(self) -> Root:
        """:meth:`color_residual` as a matrix, over the batch too. By default a :class:`FieldRoot`."""
        return FieldRoot(self)

    def sparse_precision(self) -> MarkovForm | None:
        """The field as a reading of a state with a sparse precision, or by default None.

        The pattern is that of one member of the batch. The values (..., entries) and the log determinant
        need only broadcast over it. It is not used for a subclass that redefines :meth:`color_residual`.
        """
        return None

    @property
    def _isometries(self) -> list[Transform | None]:
        """For each axis, the map onto the residuals that the field can take: see ``subspace``."""
        return [None] * self.event_dim

    def _sparse_entries(self) -> int | None:
        """About how many numbers ``sparse_precision`` holds for each member. A family need not build it."""
        form = self.sparse_precision()
        return None if form is None else len(form.pattern.rows)

    @property
    def _precision_diagonal(self) -> Tensor:
        """By default, the squared length of each whitened unit vector."""
        sites = torch.arange(self.event_shape.numel(), device=self._device)
        blocks = unit_vectors(sites, self.event_shape, self)
        squares = [sum_last(self.whiten_residual(units).square(), len(self.noise_shape)) for units in blocks]
        return torch.cat(squares).movedim(0, -1).unflatten(-1, self.event_shape)

    @property
    def has_cheap_transport(self) -> bool:
        """Whether ``make_transport`` is cheap enough to choose automatically."""
        return self.event_shape.numel() * self.noise_shape.numel() ** 2 <= _MOST_TRANSPORT_WORK

    def make_transport(self, surrogate: Surrogate) -> Transport:
        """The field given pseudo-observations, whose tensors end in the event shape."""
        size = self.noise_shape.numel() * self.event_shape.numel()
        check_memory(6 * size, "This field's surrogate", "Use WhitenReparam.")
        return MatrixTransport(self, self._flat_root(), surrogate)

    #: Whether ``make_transport`` is exact for any precisions, and forms no dense matrix.
    _has_sparse_transport = False

    @property
    def _iteration_cost(self) -> float:
        """What an iterative solver spends on each value, as a multiple of what it does for most fields."""
        return 1.0

    def _pool(self, precision: Tensor) -> Tensor:
        """The nearest precision that ``make_transport`` can use."""
        return precision

    def _tune(self, center: Tensor, slope: Tensor, curvature: Tensor) -> Surrogate:
        """The surrogate for a log likelihood that has this slope and curvature at ``center``."""
        precision = self._pool(curvature)
        return Surrogate(precision, precision * center + slope)

    def _measure(self, links: Tensor | None, value: Tensor) -> Tensor:
        """What pseudo-observations that have these links measure of a value."""
        return value

    def _centering_shift(self, surrogate: Surrogate, residual: Tensor, pull: Tensor) -> Tensor:
        """The shift with which zero noise maps to ``residual``, whose product with K⁻¹ is ``pull``."""
        return surrogate.precision * (self.loc + residual) + pull

    def _whitening_bands(self) -> Tensor | None:
        """The whitening matrix (..., 3, sites) as ``ops.banded`` takes it, if it is tridiagonal."""
        return None

    def _mode_variances(self) -> Tensor | None:
        """The variance of each Hartley mode, for a single circulant field that keeps them all."""
        return None

    #: Whether the field has noise of its own between the points of its grid.
    _varies_between_points = False

    def _rows_given_sites(self, onto: Self, x: ArrayLike) -> Callable[[Tensor], Gaussian] | None:
        """The map from a residual to that at the rows ``x`` of ``onto``, where ``predict`` cannot give it."""
        return None

    def _noise_given(self, precision: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor] | None:
        if not self.has_cheap_transport:
            return None
        center = self.loc.detach().expand(precision.shape)
        surrogate = self._tune(center, torch.zeros_like(precision), precision)
        return self.make_transport(surrogate).to_field_noise()

    def _suits_root_of(self, family: type["GaussianField"], *members: str) -> bool:
        """Whether a family's own root holds. It is for one field on the CPU, and restates ``members``."""
        if not inherits(type(self), family, "color_residual", *members):
            return False
        if not inherits(type(self), family, "log_prob", "residual_log_density", "whiten_residual"):
            self._check_density()
        return self.batch_shape.numel() == 1 and self.loc.is_cpu

    @property
    def _probe(self) -> Tensor:
        """Noise with which to test a subclass. It leaves the random state alone."""
        return torch.arange(self.noise_shape.numel()).to(self.loc).cos().view(self.noise_shape)

    def _check_follows_kernel(self, family: type["GaussianField"], member: str) -> None:
        """Refuse a family's ``member``, which reads the kernel, to a subclass that has another covariance."""
        if inherits(type(self), family, "color_residual") or not inherits(type(self), family, member):
            return
        if not torch.allclose(self.color_residual(self._probe), family.color_residual(self, self._probe)):
            raise NotImplementedError(
                f"{type(self).__name__} has another covariance than its kernel's, so the {member} of "
                f"{family.__name__} does not hold for it. Define {member}, or change the kernel instead."
            )

    @torch.no_grad()
    def _check_density(self) -> None:
        """Check that the density is that of the draws, since a root stands in for both."""
        noise = self._probe
        fall = self.log_prob(self.color(0 * noise)) - self.log_prob(self.color(noise))
        if not torch.allclose(fall, 0.5 * noise.square().sum(), rtol=1e-3):
            raise ValueError(
                f"The density of {type(self).__name__} is not that of its draws. Redefine color_residual to "
                "agree with it, or add the further term with pyro.factor."
            )


class PooledField(GaussianField):
    """A field whose transport is exact, and cheap, only for one precision at every site."""

    @property
    def has_cheap_transport(self) -> bool:
        return True

    def _pool(self, precision: Tensor) -> Tensor:
        return precision.mean(tuple(range(-self.event_dim, 0)), keepdim=True)
