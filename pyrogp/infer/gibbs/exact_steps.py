"""Steps that use the form of their conditional distribution."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import numpy as np
import torch
from pyro.poutine import Trace
from torch import Tensor
from torch.distributions import Distribution

from pyrogp._program.sites import value_of
from pyrogp.distributions import GaussianField, NonstationaryGMRF
from pyrogp.distributions.internal import whitening_bands, whitening_matrix
from pyrogp.infer.gibbs.block import Block, BlockCurvature
from pyrogp.infer.gibbs.evaluator import Evaluator
from pyrogp.infer.gibbs.model import GibbsState, SharedModel, View, prior_at, set_surrogate
from pyrogp.infer.gibbs.step import Step, check_gaussian, log_step_change

_FORM_TOLERANCE = 1e-4  # How far the model's energy may lie from the form that a step assumes.
_PROBE_STEPS = (-1.0, 1.0, 0.5)  # In a log variance. Two fix the conditional, and the third checks it.

_FIRST_SITE_STEP = 0.5
_SITE_ACCEPTANCE = 0.44  # The best for a random walk in one dimension.
_CHECKED_SWEEPS = 3  # The first sweeps are compared with the model's own energy.


class _OneSite(Step):
    """A step that moves one site, with no other held in the form of its noise."""

    def setup(
        self, model: SharedModel, sites: Sequence[str], views: Mapping[str, View], warmup_steps: int
    ) -> None:
        if len(sites) != 1 or views:
            given = (*sites, *views)
            raise ValueError(f"{type(self).__name__} moves one site by itself, but was given {given}.")
        super().setup(model, sites, views, warmup_steps)
        self._name = sites[0]


class GaussianDraw(_OneSite):
    """An exact draw of a field from its Gaussian conditional.

    By default the noise is read from the model. That is exact for dense and banded fields with Gaussian noise
    at their own sites; in any other case a Metropolis test keeps the step correct.

    Args:
        conditional: Maps the values of all sites to the distribution to draw from, such as a marginal's
            posterior.

    Example:
        >>> blocks = [("f", GaussianDraw()), (["scale", "length_scale"], RandomWalk())]
    """

    def __init__(self, conditional: Callable[[dict[str, Tensor]], Distribution] | None = None) -> None:
        self._conditional = conditional
        self._view = "surrogate" if conditional is None else None

    def setup(
        self, model: SharedModel, sites: Sequence[str], views: Mapping[str, View], warmup_steps: int
    ) -> None:
        super().setup(model, sites, views, warmup_steps)
        self._curvature = BlockCurvature(model, self._name)

    def __call__(self, state: GibbsState, rng: np.random.Generator) -> float:
        if self._conditional is not None:
            self._draw_from(self._conditional, state)
            return 1.0
        mean = self._curvature.prior_mean(state)
        slope, precision = self._curvature(state, mean)
        set_surrogate(state, self._name, precision, precision * mean + slope)
        return super().__call__(state, rng)

    def _draw_from(self, conditional: Callable[[dict[str, Tensor]], Distribution], state: GibbsState) -> None:
        model = self.block.model
        nodes = model.trace(state).nodes
        values = {name: value_of(site) for name, site in nodes.items() if site["type"] == "sample"}
        drawn = conditional(dict(values)).sample()
        point = {self._name: model.transforms.at(nodes[self._name])(drawn)}
        if model.bounded_sites:  # Their supports may have moved, and their values must not.
            free = model.transforms.unconstrain(model.function, values | {self._name: drawn})
            point |= {name: free[name] for name in model.bounded_sites}
        state.update(model.state_of(point))

    def move(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        noise = rng.standard_normal(block.size)
        gain = block.energy - block.energy_at(noise) + 0.5 * (noise @ noise - block.position @ block.position)
        position = noise if gain > -rng.exponential() else block.position
        return position, math.exp(min(gain, 0.0))


def _fit_gamma(rises: np.ndarray, sign: int) -> tuple[float, float] | None:
    """The shape and rate of a gamma in exp(sign · step), if its energy has these rises at the probe steps."""
    design = np.array([[-sign * step, math.expm1(sign * step)] for step in _PROBE_STEPS])
    shape, rate = np.linalg.solve(design[:2], rises[:2])
    misfit = abs(design[2] @ (shape, rate) - rises[2])
    if min(shape, rate) > 0 and misfit < _FORM_TOLERANCE * (1 + shape + rate):
        return shape, rate
    return None


class ConjugateVariance(_OneSite):
    """An exact draw of a variance with an inverse-gamma prior, or of a precision with a gamma prior.

    In the logarithm u, its conditional's energy is a u + b exp(∓u). Three values give a, b and the sign.

    Example:
        >>> blocks = [("f", GaussianDraw()), ("noise_variance", ConjugateVariance())]
    """

    def move(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        if block.size == 1:
            energies = np.array([block.energy_at(block.position + step) for step in _PROBE_STEPS])
            for sign in (-1, 1):
                gamma = _fit_gamma(energies - block.energy, sign)
                if gamma is not None:
                    shape, rate = gamma
                    return block.position + sign * math.log(rng.gamma(shape) / rate), 1.0
        raise ValueError(
            f"Site {self._name!r} is not conjugate. ConjugateVariance needs one InverseGamma variance or "
            "Gamma precision that multiplies whole Gaussian covariances; otherwise use RandomWalk."
        )


class LengthScaleSweep(_OneSite):
    """Metropolis on each value in turn of a field that is a ``NonstationaryGMRF``'s log length scale.

    A compiled sweep costs O(n) under a banded prior, and O(n²) under any other. Warm-up tunes the step at
    each site.

    Args:
        signal: The GMRF's site.

    Reference:
        Algorithm 1 of Monterrubio-Gómez et al.

    Example:
        >>> blocks = [("f", GaussianDraw()), ("log_length_scale", LengthScaleSweep("f"))]
    """

    _resumed = ("_sizes",)

    def __init__(self, signal: str) -> None:
        self._signal = signal

    def setup(
        self, model: SharedModel, sites: Sequence[str], views: Mapping[str, View], warmup_steps: int
    ) -> None:
        super().setup(model, sites, views, warmup_steps)
        for name in (self._name, self._signal):
            check_gaussian(model, name, self, field=True)
        prior = cast(GaussianField, model.prior(self._name))
        signal = model.prior(self._signal)
        if not isinstance(signal, NonstationaryGMRF) or signal.batch_shape or signal.shape() != prior.shape():
            raise ValueError(
                f"{self._signal!r} must be one NonstationaryGMRF with {self._name!r} as its log length scale."
            )
        if signal.log_amplitude.diff().any():
            raise ValueError(
                f"LengthScaleSweep needs {self._signal!r} to have one amplitude at all its points. "
                f"Move {self._name!r} by EllipticalSlice instead."
            )
        self._spacing = signal.grid.spacing[0]
        self._is_banded = whitening_bands(prior) is not None
        self._sizes = np.full(self.block.size, _FIRST_SITE_STEP)
        self._evaluator: Evaluator | None = None

    def _parts(self, trace: Trace) -> list[Tensor]:
        """The standardised signal, the prior's whitened noise, and the columns of its whitening matrix."""
        site = trace.nodes[self._name]
        signal_site = trace.nodes[self._signal]
        prior = cast(GaussianField, prior_at(site))
        signal = cast(NonstationaryGMRF, prior_at(signal_site))
        bands = whitening_bands(prior)
        if bands is None:
            columns = whitening_matrix(prior).T
        else:
            left, centre, right = bands
            columns = torch.stack([-right.roll(1), left + centre + right, -left.roll(-1)], 1)
        standardized = (value_of(signal_site) - signal.loc) / (signal.scale * signal.log_amplitude.exp())
        return [standardized, prior.whiten(value_of(site)), columns]

    def __call__(self, state: GibbsState, rng: np.random.Generator) -> float:
        from pyrogp.ops.loops.sweep import sweep

        self._time += 1
        size = self.block.size
        if self._evaluator is None:
            self._evaluator = Evaluator(self.block.model, state, extract=self._parts)
        signal, noise, columns = np.split(self._evaluator.extracted(state), [size, 2 * size])
        columns = columns.reshape(size, -1)
        value = state[self._name].copy()
        steps = self._sizes * rng.standard_normal(size)
        thresholds = -rng.exponential(size=size)
        accepted = np.empty(size)
        gain = sweep(
            value, signal, noise, columns, self._is_banded, self._spacing, steps, thresholds, accepted
        )
        if self._time <= _CHECKED_SWEEPS:
            self._check_gain(state, value, gain)
        if self.adapting:
            self._sizes *= np.exp(log_step_change(accepted - _SITE_ACCEPTANCE, self._time))
        state[self._name] = value
        return float(accepted.mean())

    def _check_gain(self, state: GibbsState, value: np.ndarray, gain: float) -> None:
        """Check that the model's log density rises by what the sweep has found."""
        block = self.block
        block.enter(state)
        misfit = abs(block.energy - block.energy_at(value) - gain)
        if misfit > _FORM_TOLERANCE * (1 + abs(gain) + abs(block.energy)):
            raise ValueError(
                f"{self._name!r} must be the log length scale of {self._signal!r}, and nothing more."
            )
