"""How the spatial model's parameters become a kernel, a noise level and a trend at given places."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from pyrogp.geometry.minibatch import Minibatch
from pyrogp.kernels import RBF, Kernel, Matern, Nonstationary

Values = Mapping[str, Tensor]


def shape_matrices(dim: int) -> Tensor:
    """An orthonormal basis (k, dim, dim) of the symmetric matrices with zero trace."""
    unit = torch.eye(dim, dtype=torch.float64)
    stretches = [torch.diag(unit[:k].sum(0) - k * unit[k]) / math.sqrt(k * (k + 1)) for k in range(1, dim)]
    shears = [(a.outer(b) + b.outer(a)) / math.sqrt(2) for a, b in itertools.combinations(unit, 2)]
    return torch.stack(stretches + shears)


@dataclass(frozen=True)
class Design:
    """Some rows at some sites. Parameter values may have one leading axis of draws.

    Attributes:
        index: The site of each row, or None if each has its own.
        basis: The spatial basis at the sites, if one is in use.
        covariates: "mean", "offset" and "noise" have a row for each row; "range" and "scale" for each site.
        frames: On the sphere, the matrices (sites, dim, dim + 1) that lay local axes into space.
    """

    nu: float
    dim: int
    index: Tensor | None
    basis: Tensor | None
    covariates: Values
    frames: Tensor | None

    def of_minibatch(self, batch: Minibatch) -> "Design":
        basis, frames = (None if a is None else a[batch.sites] for a in (self.basis, self.frames))
        covariates = {
            k: v[batch.sites if k in ("range", "scale") else batch.rows] for k, v in self.covariates.items()
        }
        return Design(self.nu, self.dim, batch.index, basis, covariates, frames)

    def at_rows(self, value: Tensor) -> Tensor:
        return value if self.index is None or value.shape[-1] == 1 else value.index_select(-1, self.index)

    def deviation(self, name: str, values: Values) -> Tensor | None:
        """How far a log parameter lies from its overall value: at each site, or for noise at each row."""
        field = values.get(f"{name}_field")
        if f"{name}_weights" in values and self.basis is not None:
            field = values[f"{name}_weights"] @ self.basis.T
        if field is None:
            return None
        field = self.at_rows(field) if name == "noise" else field
        return (
            field + values[f"{name}_coefficients"] @ self.covariates[name].T
            if name in self.covariates
            else field
        )

    def _varied(self, name: str, site: str, values: Values) -> Tensor:
        deviation = self.deviation(name, values)
        return values[site][..., None] if deviation is None else values[site][..., None] * deviation.exp()

    def scale(self, values: Values) -> Tensor:
        return self._varied("scale", "scale", values)

    def noise_scale(self, values: Values) -> Tensor:
        return self._varied("noise", "noise_scale", values)

    def log_length_scale(self, values: Values) -> Tensor:
        deviation = self.deviation("range", values)
        return values["length_scale"].log()[..., None] + (0.0 if deviation is None else deviation)

    def log_metric(self, values: Values) -> Tensor:
        """The matrix logarithm (..., sites, dim, dim) of the squared range, in local axes."""
        deviation, size = self.deviation("anisotropy", values), self.log_length_scale(values)
        shape = values["anisotropy"][..., None] + (0.0 if deviation is None else deviation)
        matrices = shape_matrices(self.dim).to(size)
        shaped = (shape.mT @ matrices.flatten(1)).unflatten(-1, matrices.shape[1:])
        return 2 * (size[..., None, None] * torch.eye(self.dim).to(size) + shaped)

    def kernel(self, values: Values) -> Kernel:
        base = RBF() if math.isinf(self.nu) else Matern(self.nu)
        if "anisotropy" in values:
            log_metric = self.log_metric(values)
            if self.frames is not None:  # The range straight up is the overall one, which keeps the trace.
                size = 2 * self.log_length_scale(values)[..., None, None]
                local, spatial = (torch.eye(dim).to(size) for dim in self.frames.shape[1:])
                log_metric = self.frames.mT @ (log_metric - size * local) @ self.frames + size * spatial
            return Nonstationary.elliptic(base, log_metric, self.scale(values))
        if any(name.startswith(("range_", "scale_")) for name in values):
            return Nonstationary(base, self.log_length_scale(values), self.scale(values))
        parameters = values["length_scale"], values["scale"]
        return RBF(*parameters) if math.isinf(self.nu) else Matern(self.nu, *parameters)

    def trend(self, values: Values) -> Tensor:
        """The mean of the signal at each row."""
        trend = values["loc"][..., None]
        if "mean" in self.covariates:
            trend = trend + values["coefficients"] @ self.covariates["mean"].T
        return trend + self.covariates["offset"][:, 0] if "offset" in self.covariates else trend
