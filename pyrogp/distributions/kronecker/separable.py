"""What the product of one-dimensional fields and the sum of such products share."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, device_of, float_dtype
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian, Known
from pyrogp.distributions.kronecker.lattice import Lattice
from pyrogp.distributions.kronecker.lines import Line
from pyrogp.distributions.kronecker.marginal import Product, TermMarginal
from pyrogp.distributions.kronecker.terms import AxisTarget, Term
from pyrogp.distributions.marginal import Marginal
from pyrogp.ops import kronecker
from pyrogp.ops.operator import broadcast_shapes


def check_lines(fields: object, name: str) -> tuple[GaussianField, ...]:
    """Check that an argument lists one-dimensional fields."""
    if not isinstance(fields, Sequence) or not fields:
        raise ValueError(f"{name} must be a list of one-dimensional fields, one for each axis.")
    for axis, field in enumerate(fields):
        if not isinstance(field, GaussianField) or field.event_dim != 1:
            raise ValueError(
                f"{name}[{axis}] must be a field with one axis, such as NonstationaryGMRF, not {field}."
            )
    return tuple(fields)


class SeparableField(GaussianField):
    """A sum of ``products`` of one-dimensional fields, on the lattice of the sites of ``lines``."""

    def __init__(self, products: Sequence[Product], lines: Sequence[GaussianField], loc: ArrayLike) -> None:
        self._products = products
        self._lines = lines
        fields = [field for product in products for field in product.factors]
        batch_shape = broadcast_shapes(*(field.batch_shape for field in fields))
        dtype = float_dtype(*(field._dtype for field in fields))
        device = device_of(*(field.loc for field in fields), loc)
        super().__init__(loc, batch_shape, [line.event_shape[0] for line in lines], dtype, device)

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0) -> Marginal:
        """As :meth:`GaussianField.marginal`. The rows ``at`` may be scattered, or on any uneven lattice."""
        return TermMarginal(self, self._products, noise_scale, at, offset)

    def _predict_by_axes(self, value: ArrayLike, x_new: ArrayLike, loc: ArrayLike) -> Gaussian:
        """Predict as the product of the lines would."""
        rows = Lattice.of_rows(x_new, "x_new", self.event_dim, self._device)
        tensor = self._accept(value, "value", self.event_shape)
        dtype = float_dtype(self._dtype, value)
        lines = [Line(field) for field in self._lines]
        axes = zip(lines, rows.coordinates, strict=True)
        matrices = [line.interpolation(x) for line, x in axes if x is not None]
        if all(line.grid is not None for line in lines):
            return Known(kronecker.read(matrices, rows.index, tensor), self.batch_shape, dtype)
        mean = self._loc_at(rows.num_rows, loc) + kronecker.read(matrices, rows.index, tensor - self.loc)
        return _BetweenSites(
            Known(mean, self.batch_shape, dtype), Term(range(self.event_dim), lines).at(rows)
        )


class _BetweenSites(Gaussian):
    """A product of fields between its sites, where some factor is not determined by them."""

    def __init__(self, explained: Known, target: AxisTarget) -> None:
        self._explained = explained
        self._target = target
        super().__init__(explained.batch_shape, explained.event_shape, explained._dtype, explained._device)

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([self._target.rest_noise_size])

    @property
    def site_mean(self) -> Tensor:
        return self._explained.site_mean

    @property
    def site_variance(self) -> Tensor:
        return self._target.rest_variance()

    def color_residual(self, noise: Tensor) -> Tensor:
        return self._target.color_rest(noise)
