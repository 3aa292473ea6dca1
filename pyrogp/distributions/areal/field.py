"""What the fields on a graph share: given independent Gaussian data, each is one sparse factorisation."""

from typing import Self

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, float_dtype
from pyrogp.distributions.areal.marginal import GraphMarginal
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian, Known
from pyrogp.distributions.marginal import Marginal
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

    @property
    def _has_transport(self) -> bool:
        return True

    def _transport(self, surrogate: Surrogate) -> GraphTransport:
        precision = surrogate.precision.expand(*surrogate.precision.shape[:-1], *self.event_shape)
        return self._given(precision, surrogate.shift - precision * self.loc)

    def _extend(self, residual: Tensor, onto: Self) -> Tensor:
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
