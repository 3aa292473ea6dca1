"""What the fields on a graph share: given independent Gaussian data, each is one sparse factorisation."""

from typing import Self

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, float_dtype
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian, Known, Placed, Shifted
from pyrogp.distributions.marginal import Marginal, Posterior
from pyrogp.distributions.transport import Surrogate, WhitenedTransport
from pyrogp.geometry.labels import as_labels


class GraphTransport(WhitenedTransport):
    """The exact distribution of a field on a graph, given pseudo-observations."""

    def variance(self) -> Tensor:
        """That of each node."""
        raise NotImplementedError


class GraphField(GaussianField):
    """A field whose sites are the nodes of a graph. Its inputs are node numbers.

    A subclass supplies ``_given`` and ``_same_sites``, besides the hooks of any field.
    """

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0) -> Marginal:
        """As :meth:`GaussianField.marginal`. ``at`` holds each row's node, in any order and with repeats."""
        return GraphMarginal(self, noise_scale, at, offset)

    def predict(self, value: ArrayLike, x_new: ArrayLike) -> Gaussian:
        """The ``value`` at the nodes ``x_new``. To predict at an area with no data, put it in the graph."""
        at_nodes = self._accept(value, "value", self.event_shape)[..., self._read_nodes(x_new, "x_new")]
        return Known(at_nodes, self.batch_shape, float_dtype(self._dtype, value))

    def _given(self, precision: Tensor, shift: Tensor) -> GraphTransport:
        """The field given pseudo-observations (..., nodes) of its residual."""
        raise NotImplementedError

    has_cheap_transport = True
    _has_sparse_transport = True

    def make_transport(self, surrogate: Surrogate) -> GraphTransport:
        precision = surrogate.precision.expand(*surrogate.precision.shape[:-1], *self.event_shape)
        return self._given(precision, surrogate.shift - precision * self.loc)

    def extend_residual(self, residual: Tensor, onto: Self) -> Tensor:
        raise ValueError(
            f"{self} was rebuilt on another graph or with other parameters, as {onto}. A node that is added "
            "changes the prior of all the others, so fit the field on the graph of all areas, with data or "
            "without, and pass the rows' nodes to the model as an index."
        )

    def _read_nodes(self, nodes: ArrayLike, name: str) -> Tensor:
        labels = as_labels(nodes, name, self.event_shape[0], "node numbers")
        if labels.shape[1:] not in ((), (1,)):
            raise ValueError(f"{name} must hold one node number a row, but has shape {labels.shape}.")
        return torch.from_numpy(labels.reshape(-1)).to(self._device)


def _at_nodes(values: Tensor, nodes: Tensor | None) -> Tensor:
    """Values (..., nodes) at some nodes, or at all. One value stands for every node."""
    if nodes is None:
        return values
    if values.shape[-1] == 1:
        return values.expand(*values.shape[:-1], len(nodes))
    return values.index_select(-1, nodes)


class GraphMarginal(Marginal):
    """The distribution that ``marginal`` returns for a field on a graph."""

    field: GraphField

    def __init__(self, field: GraphField, noise_scale: ArrayLike, at: ArrayLike, offset: ArrayLike) -> None:
        self._nodes = None if at is None else field._read_nodes(at, "at")
        rows = field.event_shape if self._nodes is None else self._nodes.shape
        self._setup(field, noise_scale, rows, self._nodes, offset)

    def _setup(
        self, field: GraphField, noise_scale: ArrayLike, rows: torch.Size, at: ArrayLike, offset: ArrayLike
    ) -> None:
        super().__init__(field, noise_scale, rows, at)
        self._loc = self._read(field.loc) + self._read_offset(offset)

    def _read(self, values: Tensor) -> Tensor:
        """Values (..., nodes) at the rows."""
        return _at_nodes(values, self._nodes)

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([self.event_shape[0] + self.field.noise_shape[0]])

    @property
    def site_variance(self) -> Tensor:
        return self._read(self.field.site_variance) + self.noise_scale.square()

    def color_residual(self, noise: Tensor) -> Tensor:
        error, own = noise.split([self.event_shape[0], self.field.noise_shape[0]], -1)
        return self._read(self.field.color_residual(own)) + self.noise_scale * error

    def _pooled(self, rows: Tensor) -> Tensor:
        """The sum over each node's rows."""
        if self._nodes is None:
            return rows
        return rows.new_zeros(rows.shape[:-1] + self.field.event_shape).index_add(-1, self._nodes, rows)

    def _given(self, residual: Tensor, present: Tensor) -> GraphTransport:
        precision = present / self.noise_scale.square()
        return self.field._given(self._pooled(precision), self._pooled(precision * residual))

    def residual_log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        """The joint density at the field's posterior mean, over the posterior's density there."""
        mean, log_ratio = self._given(residual, present).pull_back(residual.new_zeros(self.field.noise_shape))
        error = (residual - self._read(mean)) / self.noise_scale
        return log_ratio - (present * (0.5 * error.square() + self.noise_scale.log())).sum(-1)

    def make_posterior(
        self, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> "GraphPosterior":
        return GraphPosterior(self, residual, present, dtype)

    def extend_residual(self, residual: Tensor, present: Tensor, onto: Self) -> Gaussian:
        self.field._residual_on(self.field.loc, onto.field)  # It raises unless the field is the same.
        return self._signal(residual, present, onto)

    def _signal(self, residual: Tensor, present: Tensor, onto: Self) -> Gaussian:
        """The field's residual at the rows of ``onto``, given these rows."""
        signal = Shifted(self.make_posterior(residual, present, torch.float64), -self.field.loc)
        return signal if onto._nodes is None else Placed(signal, onto._nodes)

    def _left_out(self, residual: Tensor, present: Tensor) -> Tensor:
        return self._left_out_by_leverage(self._signal(residual, present, self), residual, present)


class GraphPosterior(Posterior):
    """A field on a graph, given noisy observations."""

    field: GraphField

    def __init__(
        self, marginal: GraphMarginal, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> None:
        super().__init__(marginal, residual, dtype)
        self._given = marginal._given(residual, present)
        self._center = self._given.color(residual.new_zeros(self.noise_shape))

    @property
    def site_mean(self) -> Tensor:
        return self.field.loc + self._center

    @lazy_property
    def site_variance(self) -> Tensor:
        return self._given.variance()

    def color_residual(self, noise: Tensor) -> Tensor:
        return self._given.color(noise) - self._center

    def predict(self, x_new: ArrayLike) -> Gaussian:
        """The field at the nodes ``x_new``."""
        return Placed(self, self.field._read_nodes(x_new, "x_new"), self._dtype)
