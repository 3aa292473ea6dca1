"""Steps that use the form of their conditional distribution."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrogp.distributions import NonstationaryGMRF
from pyrogp.distributions.banded.field import BandedField
from pyrogp.distributions.transport import matrix_of
from pyrogp.infer.gibbs.block import Block, Curvature, Step, check_gaussian
from pyrogp.infer.gibbs.evaluator import Evaluator, Model, State, unwrap
from pyrogp.infer.gibbs.gradient_steps import set_surrogate


class _OneSite(Step):
    def setup(self, model: Model, sites: Sequence[str], views: Mapping[str, str], warmup_steps: int) -> None:
        if len(sites) != 1 or views:
            raise ValueError(
                f"{type(self).__name__} moves one site by itself, but was given {(*sites, *views)}."
            )
        super().setup(model, sites, views, warmup_steps)
        self._name = sites[0]


class GaussianDraw(_OneSite):
    """An exact draw of a field from its Gaussian conditional.

    By default the noise is read from the model. That is exact for dense and banded fields with Gaussian noise
    at their own sites; in any other case a Metropolis test keeps the step correct.

    Args:
        conditional: Maps the values of all sites to the distribution to draw from, such as a marginal's
            posterior.
    """

    def __init__(self, conditional: Callable[[dict[str, Tensor]], Any] | None = None) -> None:
        self._conditional, self._view = conditional, "surrogate" if conditional is None else None

    def setup(self, model: Model, *args: Any) -> None:
        super().setup(model, *args)
        self._curvature = Curvature(model, self._name)

    def __call__(self, state: State, rng: np.random.Generator) -> float:
        model, name = self.block.model, self._name
        if self._conditional is not None:
            nodes = model.trace(state).nodes.items()
            value = self._conditional(
                {k: site["value"] for k, site in nodes if site["type"] == "sample"}
            ).sample()
            state.update(model.state_of({name: model.transforms[name](value)}))
            return 1.0
        mean = self._curvature.prior_mean(state)
        slope, precision = self._curvature(state, mean)
        set_surrogate(state, name, precision, precision * mean + slope)
        return super().__call__(state, rng)

    def move(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        noise = rng.standard_normal(block.size)
        gain = block.energy - block.energy_at(noise) + 0.5 * (noise @ noise - block.position @ block.position)
        return noise if gain > -rng.exponential() else block.position, math.exp(min(gain, 0.0))


class ConjugateVariance(_OneSite):
    """An exact draw of a variance with an inverse-gamma prior, or of a precision with a gamma prior.

    Its conditional's energy is a u + b exp(∓u) in the logarithm u, so three values of it give a, b and the
    sign.
    """

    def move(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        if block.size == 1:
            rises = (
                np.array([block.energy_at(block.position + step) for step in (-1.0, 1.0, 0.5)]) - block.energy
            )
            for sign in (-1, 1):
                design = np.array([[-sign * step, math.expm1(sign * step)] for step in (-1.0, 1.0, 0.5)])
                shape, rate = np.linalg.solve(design[:2], rises[:2])
                if min(shape, rate) > 0 and abs(design[2] @ (shape, rate) - rises[2]) < 1e-4 * (
                    1 + shape + rate
                ):
                    return block.position + sign * math.log(rng.gamma(shape) / rate), 1.0
        raise ValueError(
            f"Site {self._name!r} is not conjugate. ConjugateVariance needs one InverseGamma "
            "variance or Gamma precision that multiplies whole Gaussian covariances; otherwise "
            "use RandomWalk."
        )


class LengthScaleSweep(_OneSite):
    """Metropolis on each value in turn of a field that is a ``NonstationaryGMRF``'s log length scale.

    A compiled sweep costs O(n) under a banded prior, and O(n²) under any other. Warm-up tunes each site's
    step.

    Args:
        signal: The GMRF's site.

    Reference:
        Algorithm 1 of Monterrubio-Gómez et al.
    """

    _resumed = ("_sizes",)

    def __init__(self, signal: str) -> None:
        self._signal = signal

    def setup(self, model: Model, *args: Any) -> None:
        super().setup(model, *args)
        for name in (self._name, self._signal):
            check_gaussian(model, name, self, field=True)
        signal = model.prior(self._signal)
        if (
            not isinstance(signal, NonstationaryGMRF)
            or signal.shape() != model.prior(self._name).shape()
            or signal.batch_shape
        ):
            raise ValueError(
                f"{self._signal!r} must be one NonstationaryGMRF with {self._name!r} as its log length scale."
            )
        self._spacing, self._sizes = signal.grid.spacing[0], np.full(self.block.size, 0.5)
        self._evaluator: Evaluator | None = None

    def _parts(self, trace: Any) -> list[Tensor]:
        """The standardised signal, the prior's whitened noise, and the columns of its whitening matrix."""
        (prior, u), (signal, f) = (
            (unwrap(trace.nodes[k]["fn"]), trace.nodes[k]["value"]) for k in (self._name, self._signal)
        )
        if isinstance(prior, BandedField):
            left, centre, right = prior._bands
            columns = torch.stack([-right.roll(1), left + centre + right, -left.roll(-1)], 1)
        else:
            columns = matrix_of(prior._whiten, len(u), prior).T
        return [(f - signal.loc) / signal.scale, prior.whiten(u), columns]

    def __call__(self, state: State, rng: np.random.Generator) -> float:
        from pyrogp.ops.loops.sweep import sweep

        self._time, block, n = self._time + 1, self.block, self.block.size
        self._evaluator = self._evaluator or Evaluator(block.model, state, extract=self._parts)
        signal, noise, columns = np.split(self._evaluator.given(state).at()[1:].copy(), [n, 2 * n])
        banded = isinstance(block.model.prior(self._name), BandedField)
        accepted = np.empty(n)
        u = state[self._name].copy()
        steps, bars = self._sizes * rng.standard_normal(n), -rng.exponential(size=n)
        gain = sweep(u, signal, noise, columns.reshape(n, -1), banded, self._spacing, steps, bars, accepted)
        if self._time <= 3:
            block.enter(state)
            if abs(block.energy - block.energy_at(u) - gain) > 1e-4 * (1 + abs(gain) + abs(block.energy)):
                raise ValueError(
                    f"{self._name!r} must be the log length scale of {self._signal!r}, and nothing more."
                )
        if self.adapting:
            self._sizes *= np.exp(2 * (accepted - 0.44) / (self._time + 3) ** 0.6)
        state[self._name] = u
        return float(accepted.mean())
