"""A matrix T such that Tᵀ H T is near the identity, for the precision H = I + Jᵀ W J of a large problem.

T is block triangular, and follows the ridges between a field and what is added to it. It places in turn

1. the *coefficients*, which are the small sites, by their exact marginal covariance;
2. each large site given those, by its own whitener;
3. the largest site of independent effects, by its exact conditional given all the rest.
"""

import copy
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from pyrogp._latent.linearization import JointCurvature
from pyrogp._latent.loadings import sparse_times
from pyrogp._latent.solvers.jacobian import WhitenedJacobian
from pyrogp.distributions.roots import Carried
from pyrogp.ops.krylov import conjugate_gradients

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_COEFFICIENTS = 64  # Each costs a right-hand side whenever T is built.
# A coefficient's marginal precision is a small difference of large terms, so the response must be accurate.
_RESPONSE_TOLERANCE = 1e-10
_RESPONSE_ERROR = 1e-3  # As a share of the marginal precision, or of the prior's, which is less.


def precision_times(jacobian: WhitenedJacobian, curvature: JointCurvature, columns: Tensor) -> Tensor:
    """H times columns."""
    return jacobian.transposed_times(curvature.times(jacobian.times(columns))).add_(columns)


def _coefficient_sites(jacobian: WhitenedJacobian) -> list[str]:
    """The smallest sites, as many as can be afforded."""
    names = sorted(jacobian.roots, key=lambda name: jacobian.roots[name].noise_size)
    totals = np.cumsum([jacobian.roots[name].noise_size for name in names])
    return [name for name, total in zip(names, totals, strict=True) if total <= _MOST_COEFFICIENTS]


def site_precision(loadings: "csr_array", weights: np.ndarray) -> np.ndarray:
    """A diagonal stand-in for Aᵀ W A: its row sums, which a smooth field feels, up to thrice its diagonal."""
    magnitudes = abs(loadings)
    row_sums = magnitudes.T @ (weights * magnitudes.sum(1))
    return np.minimum(row_sums, 3 * (loadings.power(2).T @ weights))


class _LargeSites:
    """The steps 2 and 3 of T. The coefficients' rows are zero in its results."""

    def __init__(self, jacobian: WhitenedJacobian, weights: np.ndarray, names: list[str]) -> None:
        self._roots = jacobian.roots
        self._slices = jacobian.noise_slices
        loadings = jacobian.loadings.parts
        self._loadings = loadings
        precisions = {name: site_precision(loadings[name], weights) for name in names}
        diagonals = {name: root.diagonal for name, root in self._roots.items() if name in names}
        independent = {name: scale for name, scale in diagonals.items() if scale is not None}
        self._effects = max(independent, key=lambda name: len(independent[name]), default="")
        # For each other site, the matrix from its residuals to the conditional mean of the effects' noise.
        self._responses: dict[str, csr_array] = {}
        if independent:
            scale = independent[self._effects].numpy()
            weighted = loadings[self._effects].multiply(weights[:, None]).multiply(scale).T.tocsr()
            variance = 1 / (1 + scale**2 * precisions[self._effects])
            for name in names:
                if name != self._effects:
                    cross = weighted @ loadings[name]
                    self._responses[name] = cross.multiply(-variance[:, None]).tocsr()
                    precisions[name] = (precisions[name] - cross.power(2).T @ variance).clip(min=0)
        self._whiteners = {k: self._roots[k].whitener(torch.from_numpy(w)) for k, w in precisions.items()}
        self.log_det = sum(whitener.log_det for whitener in self._whiteners.values())

    def _assemble(self, parts: dict[str, Tensor], like: Tensor) -> Tensor:
        blocks = [parts[k] if k in parts else torch.zeros_like(like[own]) for k, own in self._slices.items()]
        return torch.cat(blocks)

    def times(self, columns: Tensor) -> Tensor:
        parts = {name: each.times(columns[self._slices[name]]) for name, each in self._whiteners.items()}
        for name, response in self._responses.items():
            parts[self._effects] += sparse_times(response, self._roots[name].times(parts[name]))
        return self._assemble(parts, columns)

    def transposed_times(self, columns: Tensor) -> Tensor:
        parts = {name: columns[self._slices[name]] for name in self._whiteners}
        for name, response in self._responses.items():
            pulled = sparse_times(response.T, parts[self._effects])
            parts[name] = parts[name] + self._roots[name].transposed_times(pulled)
        return self._assemble({k: self._whiteners[k].transposed_times(v) for k, v in parts.items()}, columns)

    def standard_precision_times(self, curvature: JointCurvature, columns: Tensor) -> Tensor:
        """Tᵀ H T times columns, without the products that T and J would repeat or undo."""
        if not self._whiteners:
            return torch.zeros_like(columns)
        roots = self._roots
        effects = self._effects
        carried = {k: each.carry(roots[k], columns[self._slices[k]]) for k, each in self._whiteners.items()}
        for name, response in self._responses.items():
            noise = carried[effects].noise + sparse_times(response, carried[name].residuals)
            carried[effects] = Carried(noise, roots[effects].times(noise))

        terms = (sparse_times(self._loadings[name], each.residuals) for name, each in carried.items())
        weighted = curvature.times(functools.reduce(Tensor.add_, terms))
        pulls = {name: sparse_times(self._loadings[name].T, weighted) for name in carried}
        for name, response in self._responses.items():
            on_effects = carried[effects].noise + roots[effects].transposed_times(pulls[effects])
            pulls[name] += sparse_times(response.T, on_effects)
        parts = {
            name: whitener.carry_back(roots[name], Carried(carried[name].noise, pulls[name]))
            for name, whitener in self._whiteners.items()
        }
        return self._assemble(parts, columns)


class Preconditioner:
    """T, for one J and W.

    Attributes:
        coefficients: Their places in a vector of noise.
        coefficient_columns: T's columns at those places.
        log_det: log |T|.
    """

    def __init__(self, jacobian: WhitenedJacobian, curvature: JointCurvature) -> None:
        small = _coefficient_sites(jacobian)
        large = [name for name in jacobian.roots if name not in small]
        self._weights = curvature.diagonal
        self._large = _LargeSites(jacobian, self._weights.numpy(), large)
        is_coefficient = torch.zeros(jacobian.size, dtype=torch.bool)
        for name in small:
            is_coefficient[jacobian.noise_slices[name]] = True
        self.coefficients = is_coefficient.nonzero()[:, 0]
        self.coefficient_columns = torch.zeros(jacobian.size, len(self.coefficients), dtype=torch.float64)
        self.coefficient_columns[self.coefficients, torch.arange(len(self.coefficients))] = 1.0
        self.log_det = self._large.log_det
        self._jacobian = jacobian
        self._follow_ridges(curvature)

    def refreshed(self, curvature: JointCurvature) -> "Preconditioner":
        """T with its first step made exact for another W."""
        if curvature is self._curvature:
            return self
        other = copy.copy(self)
        other._follow_ridges(curvature)
        return other

    def _follow_ridges(self, curvature: JointCurvature) -> None:
        """Add the large sites' conditional response to each coefficient's column, and standardise those."""
        self._curvature = curvature
        if len(self.coefficients) == 0:
            return
        jacobian = self._jacobian
        multiply = functools.partial(self._large.standard_precision_times, curvature)
        steps = self.coefficient_columns
        pull = self._large.transposed_times(precision_times(jacobian, curvature, steps))
        response = conjugate_gradients(multiply, pull, relative=_RESPONSE_TOLERANCE, absolute=_RESPONSE_ERROR)
        ridges = steps - self._large.times(response.columns)
        predictors = jacobian.times(ridges)
        lower = torch.linalg.cholesky(ridges.T @ ridges + predictors.T @ curvature.times(predictors))
        self.coefficient_columns = torch.linalg.solve_triangular(lower, ridges.T, upper=False).T
        self.log_det -= float(lower.diagonal().log().sum())

    def distance(self, curvature: JointCurvature) -> float:
        """How far another W is from the one that T was built for, relatively."""
        return float((curvature.diagonal - self._weights).abs().sum() / self._weights.sum())

    def standard_precision(self, curvature: JointCurvature) -> Callable[[Tensor], Tensor]:
        """The function that multiplies columns by Tᵀ H T, for an H with any W."""
        if len(self.coefficients) == 0:
            return functools.partial(self._large.standard_precision_times, curvature)

        @functools.cache
        def border() -> Tensor:
            """The coefficients' columns of the product. A solve that needs no iteration never asks."""
            return self.transposed_times(precision_times(self._jacobian, curvature, self.coefficient_columns))

        def multiply(columns: Tensor) -> Tensor:
            result = self._large.standard_precision_times(curvature, columns)
            result.addmm_(border(), columns[self.coefficients])
            result[self.coefficients] = border().T @ columns
            return result

        return multiply

    def times(self, columns: Tensor) -> Tensor:
        return self._large.times(columns).addmm_(self.coefficient_columns, columns[self.coefficients])

    def transposed_times(self, columns: Tensor) -> Tensor:
        result = self._large.transposed_times(columns)
        result[self.coefficients] = self.coefficient_columns.T @ columns
        return result
