"""The data and inducing points of a sparse model, and predictions from its fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

import pyrogp.sparse
from pyrogp.kernels import RBF
from pyrogp.models import data, factorizing, mixing
from pyrogp.models.covariates import in_order
from pyrogp.models.factorizing import Values
from pyrogp.results import Fit, Prediction
from pyrogp.results.predictor import Predictor
from pyrogp.sparse import Conditional, Expected, ExpectedNormal, ExpectedPoisson, TwoLevel
from pyrogp.sparse.conditional import collapsed
from pyrogp.sparse.inducing import spread_of

_BLOCK = 2**20  # The most covariances to hold at once.


@dataclass(frozen=True, eq=False)
class SparsePredictor(Predictor):
    """The observed rows, sorted, and the inducing points."""

    name = "SparseGP"
    x: Tensor
    y: Tensor
    names: list[str] | None
    epoch: str | None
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

    def _optimum(self, start: Values) -> tuple[Tensor, Tensor] | None:
        """Under Gaussian noise, the inducing values' mean and precision factor at the starting values."""
        if (
            self.likelihood not in ("gaussian", "student_t")
            or not {"length_scale", "scale", "noise_scale"} <= start.keys()
        ):
            return None
        rows = slice(None, None, -(-len(self.y) // 20_000))
        process = Conditional(self.points, factorizing.kernel_of(self.nu, start), None, self.y.mean())
        noise_scale = start["noise_scale"] * (len(self.y[rows]) / len(self.y)) ** 0.5
        return collapsed(process(self.x[rows]), self.y[rows], noise_scale)[1:]

    def starting_values(self, start: Values) -> dict[str, Tensor]:
        """Values for the other sites that agree with those parameters."""
        zeros, optimum = self.y.new_zeros(len(self.points)), self._optimum(start)
        return {
            "loc_whitened": zeros[0],
            "hyper_inducing": zeros,
            "inducing": zeros if optimum is None else optimum[0],
        }

    def layer(self, start: Values) -> Any:
        """A layer for SVI, which starts at that optimum too."""
        layer = pyrogp.sparse.SparseLayer(self.points, name="inducing", learn_locations=False)
        if (optimum := self._optimum(start)) is not None:
            variational = layer.variational_strategy._variational_distribution
            variational.variational_mean.data = optimum[0]
            variational.chol_variational_covar.data = torch.linalg.cholesky(
                torch.cholesky_inverse(optimum[1])
            )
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
        data.refuse_covariates(given, self.name)
        x = data.read_inputs(
            in_order(x_new, "x_new", self.names, optional=True), "x_new", self.epoch, self.x.shape[1]
        )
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

    def log_likelihood(self, draws: dict[str, Tensor]) -> Tensor:
        return torch.stack([rows.sum() for rows in self._plug_in(draws)])

    def log_ordinates(self, draws: Values, signs: Tensor) -> Tensor:
        """Each row's log conditional predictive ordinate, by the harmonic mean of appendix A.5."""
        with torch.no_grad():
            losses = -torch.stack(list(self._plug_in(draws)))
        return (
            -losses.amax(0) - (signs.to(losses) @ (losses - losses.amax(0)).exp() / signs.sum()).abs().log()
        )

    def plot(self, fit: Fit) -> Any:
        return factorizing.plot_profiles(self, fit)
