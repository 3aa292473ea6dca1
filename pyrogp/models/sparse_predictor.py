"""The data and inducing points of a sparse model, and predictions from its fit."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

import pyrogp.sparse
from pyrogp.kernels import RBF
from pyrogp.models import factorizing, mixing
from pyrogp.models.factorizing import Values
from pyrogp.models.observed import ObservedRows
from pyrogp.ops import dense
from pyrogp.results import Fit, Prediction
from pyrogp.sparse import Conditional, Expected, ExpectedNormal, ExpectedPoisson, TwoLevel
from pyrogp.sparse.inducing import spread_of
from pyrogp.sparse.surrogate import InducingSurrogate

_BLOCK = 2**20  # The most covariances to hold at once.


@dataclass(frozen=True, eq=False)
class SparsePredictor(ObservedRows):
    """The observed rows, sorted, and the inducing points."""

    name = "SparseGP"
    points: Tensor
    likelihood: str
    nu: float
    nonstationary: bool
    order: int

    @cached_property
    def _spread(self) -> Tensor:
        return spread_of(self.x)

    @cached_property
    def num_cutpoints(self) -> int:
        return factorizing.num_cutpoints(self.y)

    def process(self, values: Values, order: int | None = None) -> Conditional | TwoLevel:
        kernel = factorizing.kernel_of(self.nu, values)
        if not self.nonstationary:
            return Conditional(self.points, kernel, values.get("inducing"), values["loc"])
        smooth = RBF(values["hyper_length_scale"][..., None] * self._spread, values["hyper_scale"], ard=True)
        upper = Conditional(self.points, smooth, values["hyper_inducing"])
        return TwoLevel(upper, kernel, values.get("inducing"), values["loc"], order or self.order)

    def expected(self, f: Any, values: Values) -> Expected:
        if self.likelihood == "gaussian":
            return ExpectedNormal(f, values["noise_scale"][..., None])
        return (
            ExpectedPoisson(f)
            if self.likelihood == "poisson"
            else Expected(f, factorizing.observation(self.likelihood, values))
        )

    def _slopes(self, values: Values, y: Tensor, f: Tensor) -> Tensor:
        """Heavy tails count as Gaussian ones, whose curvature is never negative."""
        kind = "gaussian" if self.likelihood == "student_t" else self.likelihood
        slope, curvature = factorizing.observation(kind, values).slopes(y, f)
        return torch.stack([slope, curvature.clamp(min=0)])

    def surrogate(self, values: Values) -> InducingSurrogate:
        """What the rows say of the inducing values, under these parameters."""
        slopes = functools.partial(self._slopes, values)
        return InducingSurrogate.at_mode(self.process(values), self.x, self.y, slopes)

    def layer(self, surrogate: InducingSurrogate | None) -> Any:
        """A layer for SVI, which starts at the surrogate's posterior.

        With two levels it is that one's noise.
        """
        name = "inducing_whitened" if self.nonstationary else "inducing"
        layer = pyrogp.sparse.SparseLayer(self.points, name=name, learn_locations=False)
        if surrogate is not None and not self.nonstationary:
            variational = layer.variational_strategy._variational_distribution
            identity = torch.eye(len(self.points)).to(self.points)
            root = torch.linalg.solve_triangular(
                dense.upper_cholesky(identity + surrogate.gram).T, identity, upper=False
            )
            variational.variational_mean.data = root @ (root.T @ surrogate.pull)
            variational.chol_variational_covar.data = root.contiguous()
        return layer

    def _moments(self, draws: Values, x: Tensor) -> Iterator[tuple[Values, Tensor, Tensor]]:
        """One draw at a time, its values and the rows' means and variances."""
        step = max(1, _BLOCK // (len(self.points) * (self.order if self.nonstationary else 1)))
        for block in mixing.in_blocks(draws, 1, self.x):
            process: Any = self.process(values := {name: value[0] for name, value in block.items()})
            means, variances = zip(*((f.mean, f.variance) for f in map(process, x.split(step))), strict=True)
            yield values, torch.cat(means), torch.cat(variances)

    def predict(
        self, draws: dict[str, Tensor], num_draws: int, x_new: Any, noise: bool, **given: Any
    ) -> Prediction:
        x = self.read_new(x_new, given)
        repeats = -(-num_draws // len(draws["scale"]))
        normals = (
            torch.distributions.Normal(m[None], v[None].sqrt(), False) for _, m, v in self._moments(draws, x)
        )
        parts = [mixing.part_of(normal, repeats, joint=False) for normal in normals]
        return factorizing.prediction(x, parts, self.likelihood, draws, num_draws, noise)

    def _plug_in(self, draws: Values) -> Iterator[Tensor]:
        """For each draw, every row's log likelihood at its conditional mean."""
        for values, mean, _ in self._moments(draws, self.x):
            yield factorizing.observation(self.likelihood, values)(mean).log_prob(self.y)

    def pointwise(self, draws: Values) -> Tensor:
        return torch.stack(list(self._plug_in(draws)))

    def log_likelihood(self, draws: Values) -> Tensor:
        return torch.stack([rows.sum() for rows in self._plug_in(draws)])

    def log_ordinates(self, draws: Values, signs: Tensor) -> Tensor:
        """Each row's log conditional predictive ordinate, by the harmonic mean of appendix A.5."""
        with torch.no_grad():
            losses = -self.pointwise(draws)
        return (
            -losses.amax(0) - (signs.to(losses) @ (losses - losses.amax(0)).exp() / signs.sum()).abs().log()
        )

    def plot(self, fit: Fit) -> Any:
        return factorizing.plot_profiles(self, fit)
