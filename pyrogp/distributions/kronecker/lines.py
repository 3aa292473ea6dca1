"""One axis of a separable field, as a matrix on standard normal weights."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property
from torch.nn.functional import pad

from pyrogp.distributions.extension import check_same_kind
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian, Known, matrix_of
from pyrogp.distributions.gridded import KEEP_THE_GRID
from pyrogp.geometry.grid import Grid, locate, read_at
from pyrogp.ops import dense

#: New coordinates that are conditioned on the observed ones at a time. The cost is cubic in their number.
_BLOCK = 256

#: A standard deviation below this share of the field's is rounding error: the root of a variance's.
_NEGLIGIBLE_SHARE = 1e-6


class Projection(NamedTuple):
    """A line at some coordinates.

    Attributes:
        features: The part that the line's weights explain, as a matrix (..., coordinates, weights).
        rest: The distribution of what they leave, or None if they leave nothing.
    """

    features: Tensor
    rest: Gaussian | None = None


class Corners(NamedTuple):
    """For each of some rows, the indices (rows, c) of the ``nodes`` that it reads, and their ``share``."""

    nodes: Tensor
    share: Tensor


def grid_of(field: GaussianField) -> Grid | None:
    """The grid between whose points a field is linear, if it has one."""
    return getattr(field, "grid", None)


def _square_root_of(rest: Gaussian) -> Tensor:
    """A root of the covariance with one column a point, although the noise may be longer."""
    root = rest._covariance_root()
    if root.shape[-1] == root.shape[-2]:
        return root
    # A known point gets a unit variance, so that the matrix can be factorised, and is then zeroed.
    is_known = (root == 0).all(-1)
    square = dense.semidefinite_root(root @ root.mT + torch.diag_embed(is_known.double()))
    return square * ~is_known[..., None]


class Line:
    """A one-dimensional field as a matrix on its weights, at its sites and at the ``coordinates`` of rows.

    The rows are interpolated from *nodes*. A field on a grid has its points as nodes. Any other has a node
    for each coordinate, and an extra weight for what its sites leave unexplained there.
    """

    def __init__(self, field: GaussianField, coordinates: Tensor | None = None) -> None:
        self.field = field
        self.grid = grid_of(field)
        self._coordinates = coordinates
        self._extra = len(coordinates) if self.grid is None and coordinates is not None else 0
        self.num_weights = int(field.noise_shape[0]) + self._extra
        self.num_nodes = self._extra or int(field.event_shape[0])

    @lazy_property
    def nodes(self) -> Tensor:
        """The matrix from the weights to the nodes."""
        if self._coordinates is None or not self._extra:
            return self._root
        explained = self._from_sites(self._coordinates).features
        return pad(explained, (0, self._extra)) + pad(self._extra_root, (explained.shape[-1], 0))

    @lazy_property
    def corners(self) -> Corners:
        """The nodes that each of the rows' coordinates reads."""
        if self.grid is None or self._coordinates is None:
            index = torch.arange(self.num_nodes, device=self.field._device)[:, None]
            return Corners(index, torch.ones_like(index).double())
        position = locate(self.grid, self._coordinates, "at").to(self.field._device)
        low = position.floor()
        index = torch.cat([low, (low + 1).clamp(max=self.num_nodes - 1)], 1).long()
        return Corners(index, torch.cat([1 - position + low, position - low], 1))

    @lazy_property
    def observed(self) -> Tensor:
        """The matrix from the weights to the rows' coordinates."""
        if self.grid is None or self._coordinates is None:
            return self.nodes
        return (self.nodes[..., self.corners.nodes, :] * self.corners.share[..., None]).sum(-2)

    def interpolation(self, x: Tensor) -> Tensor:
        """The matrix that takes values at the sites to their prediction at x."""
        size = self.field.event_shape[0]
        if self.grid is None:
            return matrix_of(lambda residual: self._predict(residual, x).site_mean, size, self.field)
        position = locate(self.grid, x, "x_new", KEEP_THE_GRID).to(self.field._device)
        return read_at(dense.identity(size, position), position).T

    def at(self, x: Tensor | None) -> Projection:
        """The line at coordinates x, or with None at its sites."""
        if x is None:
            return Projection(pad(self._root, (0, self._extra)))
        from_sites = self._from_sites(x)
        if not self._extra:
            return from_sites
        rest = _BeyondRows(self, x)
        explained = pad(from_sites.features, (0, self._extra))
        return Projection(explained + pad(rest.features, (from_sites.features.shape[-1], 0)), rest)

    def onto(self, other: "Line") -> Projection:
        """The line at the rows of ``other``, which is the same line built at new inputs."""
        field = self.field
        x = other._coordinates
        check_same_kind(field, other.field)
        if x is not None:
            given = field._rows_given_sites(other.field, x)
            return self.at(x) if given is None else self._through(given)
        if field._same_sites(other.field):
            return self.at(None)
        if self._extra:
            raise ValueError("The fitted rows were given by at=, so give the new rows by at= too.")
        return self._through(functools.partial(field._residual_on, onto=other.field))

    @lazy_property
    def _root(self) -> Tensor:
        """The matrix from the field's own noise to its sites."""
        return matrix_of(self.field.color_residual, self.field.noise_shape[0], self.field)

    @lazy_property
    def _extra_root(self) -> Tensor:
        """The matrix from the extra weights to what the sites leave unexplained at the rows' coordinates."""
        assert self._coordinates is not None
        return _square_root_of(self._unexplained(self._coordinates))

    def _predict(self, residual: Tensor, x: Tensor) -> Gaussian:
        # Fields that are not on a grid take the mean at the new inputs.
        return self.field.predict(self.field.loc + residual, x, loc=0.0)  # type: ignore[call-arg]

    def _unexplained(self, x: Tensor) -> Gaussian:
        return self._predict(self.field.loc.new_zeros(self.field.event_shape), x)

    def _from_sites(self, x: Tensor) -> Projection:
        """The line at x, on the field's own noise alone."""
        rest = self._unexplained(x) if self.grid is None else None
        return Projection(self.interpolation(x) @ self._root, rest)

    def _through(self, given: Callable[[Tensor], Gaussian]) -> Projection:
        """The line at other points, whose distribution ``given`` a residual at the sites is known."""
        field = self.field
        features = matrix_of(
            lambda noise: given(field.color_residual(noise)).site_mean, field.noise_shape[0], field
        )
        rest = given(field.loc.new_zeros(field.event_shape))
        return Projection(features, None if isinstance(rest, Known) else rest)


class _BeyondRows(Gaussian):
    """What a line's sites leave unexplained at x, split into ``features`` on its extra weights and a rest."""

    def __init__(self, line: Line, x: Tensor) -> None:
        self._line = line
        self._x = x
        features = []
        variances = []
        for block in x.split(max(_BLOCK, line._extra)):
            explained, rest = self._regress(block)
            features.append(explained)
            variances.append(rest.square().sum(-1))
        self.features = torch.cat(features, -2)
        self._rest_variance = torch.cat(variances, -1)
        super().__init__(line.field.batch_shape, x.shape[:1], None, x.device)

    def _regress(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The features at x, and a root of the covariance that they leave."""
        line = self._line
        assert line._coordinates is not None
        joint_root = _square_root_of(line._unexplained(torch.cat([line._coordinates, x])))
        at_rows, at_x = joint_root.split([line._extra, len(x)], -2)
        negligible = _NEGLIGIBLE_SHARE * line.field.site_variance.detach().amax(-1).sqrt()
        gain = at_x @ torch.linalg.pinv(at_rows, atol=negligible)
        return gain @ line._extra_root, at_x - gain @ at_rows

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([self._line._extra + len(self._x)])

    @property
    def site_variance(self) -> Tensor:
        return self._rest_variance

    def _covariance_root(self) -> Tensor:
        return self._regress(self._x)[1]

    def color_residual(self, noise: Tensor) -> Tensor:
        return dense.multiply(self._covariance_root(), noise)
