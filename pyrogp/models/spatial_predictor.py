"""The data and geometry of a spatial model, and predictions from its fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrogp.distributions import NNGP, SpatialBasis
from pyrogp.geometry import NeighborGraph, sphere
from pyrogp.kernels import Matern
from pyrogp.likelihoods.base import LIKELIHOODS, Likelihood
from pyrogp.models import data, mixing, spatial_maps
from pyrogp.models.covariates import check_varies, column_names, read_covariates
from pyrogp.models.observed import ObservedRows
from pyrogp.models.spatial_design import Design, Values
from pyrogp.results import Fit, Prediction
from pyrogp.results.linked import LinkedPrediction

LEAST_VARIATION = 0.1  # A parameter varies if its logarithm has at least this standard deviation.
_BLOCK = 2**18  # The most (draw, site) pairs to condition at once.
_ARGUMENTS = {"mean": "covariates", "offset": "offset"} | {
    n: f"{n}_covariates" for n in ("range", "scale", "noise")
}


@dataclass(frozen=True, eq=False)
class SpatialPredictor(ObservedRows):
    """The observed rows, sorted, with their covariates by role, and the model's settings.

    ``basis_state`` is kept rather than rebuilt, since eigenvectors differ between machines.
    """

    name = "SpatialGP"
    covariates: dict[str, Tensor]
    columns: dict[str, list[str] | None]
    basis_state: dict[str, Tensor] = field(compare=False, kw_only=True)
    nu: float
    varying: list[str]
    anisotropic: bool
    sphere: bool
    likelihood: str
    num_neighbors: int
    field_length_scale: float | None

    def __post_init__(self) -> None:
        if "x" in self.columns:  # Where format version 1 keeps the names.
            vars(self)["names"] = self.columns.pop("x")

    @classmethod
    def of(
        cls, table: data.Table, given: Mapping[str, Any], rank: int | None, **settings: Any
    ) -> "SpatialPredictor":
        """Keep the observed rows, and build a basis if there is a ``rank``."""
        if settings["sphere"]:
            sphere.canonical(table.x.cpu().numpy(), "x")  # So that an error names the user's own rows.
        covariates, columns = {}, {}
        for role, values in given.items():
            if values is not None:
                name, width = _ARGUMENTS[role], 1 if role == "offset" else None
                covariates[role] = read_covariates(values, name, ~table.y.isnan(), width=width)[table.rows]
                columns[role] = column_names(values)
                if role != "offset":
                    check_varies(covariates[role], name)
        made = cls(**table.observed(), covariates=covariates, columns=columns, basis_state={}, **settings)
        if rank is not None:
            vars(made)["basis"] = basis = SpatialBasis(made.graph, made._field_kernel, rank)
            made.basis_state.update(knots=basis._knots, projection=basis._projection)
        return made

    @cached_property
    def graph(self) -> NeighborGraph:
        return NeighborGraph(self.x, self.num_neighbors, sphere=self.sphere)

    @property
    def extent(self) -> float:
        """Twice the sites' greatest distance from their centre."""
        points = self.graph._coordinates
        return 2 * float(np.linalg.norm(points - points.mean(0), axis=1).max())

    @property
    def num_shapes(self) -> int:
        """How many numbers describe an ellipse's shape."""
        return self.x.shape[1] * (self.x.shape[1] + 1) // 2 - 1

    @property
    def offset(self) -> Tensor | float:
        return self.covariates["offset"][:, 0] if "offset" in self.covariates else 0.0

    @property
    def _field_kernel(self) -> Matern:
        return Matern(1.5, self.field_length_scale or self.extent / 5)

    @cached_property
    def basis(self) -> SpatialBasis | None:
        return (
            SpatialBasis._restore(self.graph, self._field_kernel, **self.basis_state)
            if self.basis_state
            else None
        )

    @cached_property
    def parameter_process(self) -> NNGP:
        """The unit log-NNGP, whose one factor serves every parameter and every step."""
        return NNGP(self.graph, self._field_kernel)

    def observation(self, values: Values) -> Likelihood:
        kind = LIKELIHOODS[self.likelihood]
        return kind(**{name: values[name][..., None] for name in kind.parameters})

    def _standardize(self, role: str, values: Tensor) -> Tensor:
        fitted = self.covariates[role]
        if role == "offset":
            return values
        return (values - fitted.mean(0)) / (1.0 if role == "mean" else fitted.std(0))

    def _design(self, x: Tensor, index: Tensor | None, basis: Any, covariates: Values) -> Design:
        frames = None
        if self.basis is not None:  # Centred, so that an overall parameter is the average over the sites.
            basis = basis - self.basis.matrix.mean(0)
        if self.sphere and self.anisotropic:
            frames = torch.eye(x.shape[1] + 1).to(x)[1:].repeat(len(x), 1, 1)
            frames[:, :2, :3] = torch.from_numpy(sphere.frames(sphere.canonical(x.cpu().numpy(), "x"))[:, :2])
        return Design(self.nu, x.shape[1], index, basis, covariates, frames)

    @cached_property
    def design(self) -> Design:
        """The design of the observed rows."""
        graph = self.graph
        covariates = {r: self._standardize(r, value) for r, value in self.covariates.items()}
        for role in {"range", "scale"} & covariates.keys():
            sums = self.x.new_zeros(graph.num_sites, covariates[role].shape[1])
            covariates[role] = (
                sums.index_add(0, graph.index, covariates[role]) / graph.index.bincount()[:, None]
            )
        index = graph.index if graph.num_sites < len(self.x) else None
        return self._design(graph.points, index, self.basis and self.basis.matrix, covariates)

    def design_at(self, x: Tensor, given: Mapping[str, Any], noise: bool) -> Design:
        """The design of new rows, from covariates under the names that ``fit`` takes."""
        known = {_ARGUMENTS[role]: role for role in self.covariates}
        if unknown := [name for name, table in given.items() if table is not None and name not in known]:
            raise ValueError(
                f"predict was given {unknown[0]}, but the fit has {list(known) or 'no covariates'}."
            )
        covariates, everywhere = {}, torch.ones(len(x), dtype=torch.bool, device=x.device)
        for name, role in known.items():
            if given.get(name) is not None:
                table = read_covariates(
                    given[name], name, everywhere, self.columns[role], self.covariates[role].shape[1]
                )
                covariates[role] = self._standardize(role, table)
            elif role != "noise" or noise:
                raise ValueError(f"The model was fitted with {name}, so predict needs {name}= for x_new.")
        return self._design(x, None, self.basis and self.basis(x), covariates)

    def extended(self, values: Values, x: Tensor) -> Values:
        """The parameters, with any that have one value a site kriged to ``x``."""
        fields = [name for name in values if name.endswith("_field")]
        return {**values, **{name: self.parameter_process.predict(values[name], x).mean for name in fields}}

    def _marginal(self, values: Values) -> Any:
        noise_scale = (
            values["pseudo_noise_scale"] if "pseudo_y" in values else self.design.noise_scale(values)
        )
        return NNGP(self.graph, self.design.kernel(values)).marginal(
            noise_scale, offset=self.design.trend(values)
        )

    def predict(
        self, draws: dict[str, Tensor], num_draws: int, x_new: Any, noise: bool, **given: Any
    ) -> Prediction:
        x = self.read_new(x_new)
        return self.predict_at(draws, num_draws, x, self.design_at(x, given, noise), noise)

    def predict_at(self, draws: Values, num_draws: int, x: Tensor, design: Design, noise: bool) -> Prediction:
        parts, repeats = [], -(-num_draws // len(draws["scale"]))
        for values in mixing.in_blocks(draws, min(_BLOCK // len(self.x), 16), x):
            there = self.extended(values, x)
            new = {"x_new": x, "kernel": design.kernel(there), "loc": design.trend(there)}
            if "f" in values and self.likelihood != "gaussian":
                signal = NNGP(self.graph, self.design.kernel(values)).predict(values["f"], **new)
            else:
                signal = self._marginal(values).posterior(values.get("pseudo_y", self.y)).predict(**new)
            part, noisy = mixing.part_of(signal, repeats), noise and self.likelihood == "gaussian"
            parts.append(mixing.with_noise(part, design.noise_scale(there)) if noisy else part)
        latent = mixing.mixture(x, parts, num_draws)
        if self.likelihood == "gaussian":
            return latent
        parameters = {name: draws[name].to(x) for name in LIKELIHOODS[self.likelihood].parameters}
        return LinkedPrediction(latent, self.likelihood, parameters, noise)

    def pointwise(self, draws: Values) -> Tensor:
        parts, design = [], self.design
        for values in mixing.in_blocks(draws, min(_BLOCK // len(self.x), 16), self.x):
            if self.likelihood != "gaussian":
                f = design.at_rows(values["f"]) + design.trend(values)
                parts.append(self.observation(values)(f).log_prob(self.y))
            else:
                field = self._marginal(values).posterior(self.y)
                mean = design.at_rows(field.mean) + design.trend(values)
                variance = design.at_rows(field.variance)
                parts.append(mixing.left_out(self.y, mean, variance, design.noise_scale(values)))
        return torch.cat(parts)

    def log_likelihood(self, draws: Values) -> Tensor:
        blocks = mixing.in_blocks(draws, _BLOCK // len(self.x), self.x)
        if self.likelihood != "gaussian":
            return torch.cat([self.pointwise(values).sum(-1) for values in blocks])
        return torch.cat([self._marginal(values).log_prob(self.y) for values in blocks])

    def support(self, fit: Fit) -> dict[str, float]:
        found = {}
        for name in self.varying:
            draws = fit.samples[f"{name}_variation"]
            if f"{name}_support" in fit.stats:
                found[f"{name}_variation"] = fit.stats[f"{name}_support"].item()
            elif draws.min() < draws.max():
                found[f"{name}_variation"] = (draws > LEAST_VARIATION).double().mean().item()
        return found

    def plot(self, fit: Fit) -> Any:
        return spatial_maps.draw(self, {name: value.to(self.x) for name, value in fit._thinned(40).items()})
