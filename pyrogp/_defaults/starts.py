"""Where a ready-made model's fit starts: near the priors' centre, unless the data plainly say otherwise."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from pyro.poutine.runtime import Message
from scipy.spatial import KDTree
from torch import Tensor
from torch.distributions import biject_to

from pyrogp._defaults.patches import PATCH_SITES, Patches, ShortScales, nearest_patches, site_means
from pyrogp._program.strategies import InitStrategy, init_near_center
from pyrogp._util.strays import stray_values

#: A length scale this many times below its prior's median is too far to be found from there.
_SHORT = 3.0
_LEAST_NOISE_SHARE = 0.1  # Of the signal's scale. From lower, a gradient hardly moves the noise.
_DISPERSION = 0.15  # Between the starts of chains, in unconstrained space.
_RUN = 6  # How many neighbours along an axis are averaged into one, at each coarser look.
_MOST_AXES = 10  # With more inputs, looking along each would cost more than it is likely to find.
_DIFFERENCED_ROWS = 1000
_SMOOTHNESSES = (0.5, 1.5, 2.5)  # Those with closed forms in the compiled loops.
_PLAIN_GAIN = 2.0  # In log likelihood.

#: A rough kernel has absorbed the noise if a smooth one is better by this gain, and the
#: rough one finds under this share of the smooth one's noise.
_SMOOTH_GAIN = 15.0
_ABSORBED = 0.8
_FEWEST_SITES_FOR_NOISE = 2 * PATCH_SITES
_LEAST_FLOOR = 0.005  # Of the signal's scale. Less may be the smooth kernel's own misfit to exact data.
_MOST_REPEATS = 1.05  # Rows for each site. With more, the repeats themselves pin the noise.


def _without_effects(points: np.ndarray, y: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """y less the covariates' effects, from differences between neighbours, in which the field cancels."""
    rows = nearest_patches(points, _DIFFERENCED_ROWS, 2).ravel()
    first, second = rows[KDTree(points[rows]).query(points[rows], 2)[1].T]
    standard = (covariates - covariates.mean(0)) / covariates.std(0)
    weights = np.linalg.lstsq(standard[first] - standard[second], y[first] - y[second], rcond=None)[0]
    return y - standard @ weights


@dataclass(frozen=True)
class Variography:
    """What a guess of f at each row says of a field with the smoothness ``nu``, over short distances."""

    points: np.ndarray
    y: np.ndarray
    nu: float
    heavy_tails: bool

    @classmethod
    def of(
        cls, points: Tensor, y: Tensor, covariates: Tensor | None, nu: float, heavy_tails: bool
    ) -> "Variography":
        """From points (n, d), in the units in which the field is nearest to isotropic."""
        kept = ~stray_values(y)
        places = points[kept].numpy(force=True)
        values = y[kept].numpy(force=True)
        if covariates is not None and len(values) > 2 * covariates.shape[1] + PATCH_SITES:
            columns = covariates[kept].numpy(force=True)
            values = _without_effects(places, values, columns[:, columns.std(0) > 0])
        return cls(places, values, nu, heavy_tails)

    @cached_property
    def patches(self) -> Patches | None:
        return Patches.of(self.points, self.y, self.heavy_tails)

    @cached_property
    def joint(self) -> ShortScales | None:
        """The short scales over all inputs at once, if there is clear structure."""
        found = None if self.patches is None else self.patches.scan(self.nu)
        return found if found is not None and found.is_clear else None

    def smoothness(self) -> float:
        """The Matérn ν that the patches plainly prefer to its own, or else that one."""
        if self.patches is None:
            return self.nu
        gains = {nu: self.patches.scan(nu).gain for nu in {*_SMOOTHNESSES, self.nu}}
        best = max(gains, key=gains.__getitem__)
        return best if gains[best] > gains[self.nu] + _PLAIN_GAIN else self.nu

    def along(self, axis: int) -> ShortScales | None:
        """The shortest clear structure along one input, with whatever else moves y counted as noise.

        A signal that is weak from row to row shows in the means of runs of rows, so longer runs are tried.
        """
        if self.points.shape[1] > _MOST_AXES:
            return None
        if self.points.shape[1] == 1 and self.joint is not None:
            return self.joint
        sites, means = site_means(self.points[:, [axis]], self.y)
        while True:
            patches = Patches.of(sites, means, self.heavy_tails)
            found = None if patches is None else patches.scan(self.nu)
            if found is not None and found.is_clear:
                return found
            runs = len(sites) // _RUN
            if runs < PATCH_SITES:
                return None
            sites = sites[: runs * _RUN].reshape(runs, _RUN).mean(1, keepdims=True)
            means = means[: runs * _RUN].reshape(runs, _RUN).mean(1)

    @cached_property
    def absorbed_noise(self) -> float | None:
        """The noise's sd if the model's kernel would take much of it for signal, and otherwise None.

        A Matérn kernel that is short enough for a quick, smooth cycle has so much power at the highest
        frequencies that it needs no noise to explain them. A smooth kernel then fits the patches far better.
        """
        if self.patches is None or self.patches.values.size < _FEWEST_SITES_FOR_NOISE or math.isinf(self.nu):
            return None
        rough = self.joint or self.patches.scan(self.nu)
        if rough.noise_scale > rough.scale:
            return None
        smooth = self.patches.scan(math.inf)
        is_absorbed = (
            smooth.gain > rough.gain + _SMOOTH_GAIN and rough.noise_scale < _ABSORBED * smooth.noise_scale
        )
        if not is_absorbed or smooth.noise_scale < _LEAST_FLOOR * smooth.scale:
            return None
        if self.nu < 1 and smooth.gain < self.patches.scan(1.5).gain + _SMOOTH_GAIN:
            return None  # The field is merely less rough than the model's.
        sites, _ = site_means(self.points, self.y)
        return smooth.noise_scale if len(self.y) <= _MOST_REPEATS * len(sites) else None


def is_short(found: ShortScales, prior_median: float) -> bool:
    """Whether a fit from the prior's median might miss the structure that was found."""
    return _SHORT * found.length_scale < prior_median


def variance_start(found: ShortScales | None) -> dict[str, float]:
    """Starts for the signal's and the noise's sd, where f is in the units of y."""
    if found is None:
        return {}
    return {"scale": found.scale, "noise_scale": max(found.noise_scale, _LEAST_NOISE_SHARE * found.scale)}


def _init_around(values: Mapping[str, Tensor | float], site: Message) -> object:
    like = init_near_center(site)
    if site["name"] not in values or not isinstance(like, Tensor):
        return like
    prior = cast(TorchDistribution, site["fn"])
    assert prior.support is not None
    value = torch.as_tensor(values[str(site["name"])], dtype=torch.float64).to(like).expand(like.shape)
    if not prior.support.check(value).all():  # The user's own prior rules it out.
        return like
    transform = biject_to(prior.support)
    free = transform.inv(value)
    return transform(free + _DISPERSION * torch.randn_like(free))


def init_around(values: Mapping[str, Tensor | float]) -> InitStrategy:
    """A strategy that starts some sites close to their values, and the rest near the priors' centre."""
    return functools.partial(_init_around, values)
