"""The graph, arguments and priors of the spatial model."""

import dataclasses
import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from pyrogp._defaults import checks, scales, starts
from pyrogp._defaults.basis import SHARE_OF_EXTENT, smooth_kernel
from pyrogp._defaults.priors import log_span
from pyrogp._tables import Table
from pyrogp._util.priors import Prior, log_normal, normal
from pyrogp.distributions import NNGP, LocalBasis
from pyrogp.geometry import NeighborGraph, sphere
from pyrogp.models.base.priors import Shape
from pyrogp.models.base.program import Program
from pyrogp.models.base.variation import Variation
from pyrogp.models.spatial import axes
from pyrogp.models.spatial.full_rank import FullRankVariation, as_processes
from pyrogp.models.spatial.levels import Level, LevelVariation, function_means
from pyrogp.models.spatial.model import spatial_model, traceless
from pyrogp.results.draws import Draws

ANISOTROPY_SCALE = 0.7  # The prior's sd, under which an ellipse's axes typically differ by a factor of 2.7.
_MOST_DRAWS_AT_ONCE = 16
_FEW_PLOTS = 4


def _site_means(values: Tensor, graph: NeighborGraph) -> Tensor:
    """Average a matrix with a row for each row over the rows of each site."""
    sums = values.new_zeros(graph.num_sites, values.shape[1]).index_add(0, graph.index, values)
    return sums / graph.index.bincount()[:, None]


@dataclass(frozen=True, eq=False, kw_only=True)
class SpatialProgram(Program):
    """The program of ``SpatialGP``. ``field_length_scale`` is the range of the varying parameters' fields.

    The field lives on the inputs divided by ``units``, and among those its neighbours are sought in units of
    ``axis_scale``. Both are None unless the model is anisotropic and the axes plainly differ.

    Under ``vary="auto"``, ``levels`` has the rank and scale of each level of each parameter that varies, and
    ``chosen_values`` has the sites' values at which the choice ended.
    """

    name = "SpatialGP"
    model = staticmethod(spatial_model)
    _finer_fit = "Try anisotropic=True, vary='range', or a prior that favours a shorter length_scale."

    nu: float
    anisotropic: bool
    sphere: bool
    num_neighbors: int
    is_full_rank: bool
    field_length_scale: float | None
    units: Tensor | None = None
    axis_scale: Tensor | None = None
    levels: dict[str, list[tuple[int, float]]] = field(default_factory=dict)
    chosen_values: dict[str, Tensor] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"levels": {}, "chosen_values": {}} | state)  # An older pickle has neither.

    @property
    def _is_on_sphere(self) -> bool:
        return self.sphere

    def _in_units(self, x: Tensor) -> Tensor:
        return x if self.units is None else x / self.units.to(x)

    @cached_property
    def graph(self) -> NeighborGraph:
        axis_scale = 1.0 if self.axis_scale is None else self.axis_scale
        x = self._in_units(self.table.x)
        return NeighborGraph(x, self.num_neighbors, sphere=self.sphere, axis_scale=axis_scale)

    @cached_property
    def _sites(self) -> scales.Sites:
        return scales.Sites.of(self.graph.structure.coordinates)

    @property
    def _smooth_length_scale(self) -> float:
        """A few plots far apart share the basis between them, so that parameters vary within each."""
        sites = self._sites
        region = sites.largest_plot if sites.num_plots <= _FEW_PLOTS else sites.kept
        return self.field_length_scale or SHARE_OF_EXTENT * scales.extent(region)

    @property
    def _ellipse_shape(self) -> Shape:
        """How many numbers describe an ellipse's shape."""
        dim = self.table.x.shape[1]
        return (dim * (dim + 1) // 2 - 1,)

    @property
    def _varying_shapes(self) -> dict[str, Shape]:
        """If the range varies, so does its ellipse's shape."""
        shapes: dict[str, Shape] = dict.fromkeys(self.vary, ())
        if "anisotropy" in self.levels or (self.anisotropic and "range" in self.vary and not self.levels):
            shapes["anisotropy"] = self._ellipse_shape
        return shapes

    @cached_property
    def _log_lengths(self) -> tuple[float, float]:
        """The centre and spread of log lengths that lie between the sites' spacing and their extent."""
        return log_span(self._sites.spacing(self.table.x.shape[1]), scales.extent(self._sites.kept))

    def _default_priors(self) -> dict[str, Prior]:
        center, spread = self._log_lengths
        priors = self._shared_priors(list(self._varying_shapes))
        priors["length_scale"] = log_normal(center, max(spread, 1.0))
        if self.anisotropic:
            priors["anisotropy"] = normal(0.0, ANISOTROPY_SCALE)
        return priors

    def _isotropic_inputs(self) -> tuple[Tensor, float]:
        x = self._in_units(self.table.x)
        if self.axis_scale is not None:
            x = x / self.axis_scale.to(x)
        if self.sphere:
            x = torch.from_numpy(sphere.embed(x.numpy(force=True), "x")).to(x)
        return x, self.nu

    def _start(self) -> dict[str, Tensor | float]:
        """The ellipse starts at the ranges that the neighbours follow, and its size at any short scale."""
        if self.chosen_values:
            return dict(self.chosen_values)
        start: dict[str, Tensor | float] = {}
        if self.axis_scale is not None and "anisotropy" not in self.given_priors:
            shapes = traceless(torch.eye(*self._ellipse_shape).to(self.axis_scale), len(self.axis_scale))
            start["anisotropy_whitened"] = shapes.diagonal(0, 1, 2) @ self.axis_scale.log() / ANISOTROPY_SCALE
        found = self._variography.along(0) if self.table.x.shape[1] == 1 else self._variography.joint
        if found is not None and starts.is_short(found, math.exp(self._log_lengths[0])):
            start["length_scale"] = found.length_scale
            if self.likelihood.in_units_of_y:
                start.update(starts.variance_start(self._variography.joint))
        return start

    def _describe_start(self) -> str:
        return "where the choice of the model ended" if self.chosen_values else super()._describe_start()

    def _warn_of_inputs(self) -> None:
        if not self.anisotropic and not self.sphere and self.table.x.shape[1] > 1:
            checks.warn_of_unequal_axes(self._variography, axes.find_units(self.table.x, on_sphere=False))

    def _site_shapes(self) -> dict[str, Shape]:
        return {"anisotropy": self._ellipse_shape}

    def _basis_supports(self) -> dict[str, tuple[NeighborGraph, Tensor | float]]:
        if not self.vary or self.is_full_rank or self.levels:
            return {}
        return {"sites": (self.graph, self._smooth_length_scale)}

    def _arguments(self, table: Table) -> tuple:
        # New sites are conditioned on the fitted graph, so they need no neighbours of their own.
        is_fitted = table is self.table
        graph = (
            self.graph
            if is_fitted
            else NeighborGraph(self._in_units(table.x), 1, "coordinate", sphere=self.sphere)
        )
        rows = self._rows(table, graph.index)
        variation = self._variation(table, graph)
        return graph, rows, self.likelihood, self._priors, variation, self.nu, self._frames(table, graph)

    def _variation(self, table: Table, graph: NeighborGraph) -> Variation:
        shapes = self._varying_shapes
        covariates = {
            name: self._standardized(name, table, graph)
            for name in shapes
            if f"{name}_covariates" in self.table.columns
        }
        rows = graph.index if graph.num_sites < len(table.x) else slice(None)
        places = {name: rows if name == "noise" else slice(None) for name in shapes}
        if not shapes:
            return Variation()
        if self.levels:
            levels = {name: self._levels_at(name, graph, places[name]) for name in shapes}
            return LevelVariation(shapes, levels=levels)
        if self.is_full_rank:
            process = NNGP(graph, smooth_kernel(self._smooth_length_scale))
            return FullRankVariation(shapes, {}, covariates, process=process, places=places)
        basis = self._bases["sites"]
        matrix = basis.matrix if graph is self.graph else basis.at(graph)
        return Variation(shapes, {name: matrix[places[name]] for name in shapes}, covariates)

    def local_basis(self, rank: int) -> LocalBasis:
        """Its knots ignore ``axis_scale``: the noise may vary along an axis on which the mean does not."""
        if self.graph.structure.axis_scale is None:
            return LocalBasis(self.graph, rank)
        return LocalBasis(NeighborGraph(self.graph.points, 1, sphere=self.sphere), rank).at(self.graph)

    @cached_property
    def _local_bases(self) -> dict[int, LocalBasis]:
        ranks = {rank for levels in self.levels.values() for rank, _ in levels}
        return {rank: self.local_basis(rank) for rank in ranks}

    def _levels_at(self, name: str, graph: NeighborGraph, places: Tensor | slice) -> list[Level]:
        levels = []
        for rank, scale in self.levels[name]:
            fitted = self._local_bases[rank]
            basis = fitted if graph is self.graph else fitted.at(graph)
            levels.append(Level(basis[places], function_means(fitted), scale))
        return levels

    def _standardized(self, name: str, table: Table, graph: NeighborGraph) -> Tensor:
        """A parameter's covariates in standard units: for the noise by row, and otherwise by site."""
        fitted = self.table.columns[f"{name}_covariates"]
        given = table.columns.get(f"{name}_covariates", fitted.mean(0).expand(len(table.x), -1))
        standard = (given - fitted.mean(0)) / fitted.std(0)
        return standard if name == "noise" else _site_means(standard, graph)

    def _frames(self, table: Table, graph: NeighborGraph) -> Tensor | None:
        """East and north at each site, followed by any further inputs, as directions in space."""
        if not (self.sphere and self.anisotropic):
            return None
        points = graph.points + _site_means(table.x - table.x.detach(), graph)  # With the gradient of x.
        longitude, latitude = points[:, :2].deg2rad().T
        longitude = torch.where(points[:, 1].abs() == 90, 0.0, longitude)  # A pole has a single name.
        east = [-longitude.sin(), longitude.cos(), torch.zeros_like(longitude)]
        north = [-latitude.sin() * longitude.cos(), -latitude.sin() * longitude.sin(), latitude.cos()]
        frames = torch.eye(points.shape[1] + 1).to(points)[1:].repeat(len(points), 1, 1)
        frames[:, 0, :3] = torch.stack(east, -1)
        frames[:, 1, :3] = torch.stack(north, -1)
        return frames

    def _block_size(self, num_new: int) -> int:
        # Kriging chooses its number of neighbours for a whole block, so this size is part of a prediction.
        return min(super()._block_size(0), _MOST_DRAWS_AT_ONCE)

    def _readable(self, draws: Draws) -> Draws:
        return dataclasses.replace(draws, values=as_processes(draws.values)) if self.is_full_rank else draws

    def state(self) -> dict[str, object]:
        return super().state() | {"field_length_scale": self._smooth_length_scale}
