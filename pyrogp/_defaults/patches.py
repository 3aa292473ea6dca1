"""A quick fit to the data's short scales, on patches of neighbouring sites.

From a long length scale a short signal looks like noise, and no gradient leads to it. So a stationary process
is fitted to a few small patches of neighbouring sites, over a grid of length scales and noise levels. Patches
have their own means, so trends, stray sites and the distances between plots do not matter.
"""

import math
from typing import NamedTuple

import numpy as np

from pyrogp.geometry.labels import unique_rows

PATCH_SITES = 48
_MOST_PATCHES = 8
_FEWEST_SITES = 24
_LENGTH_STEP = 1.5
_MOST_LENGTHS = 20
_NOISE_RATIOS = np.geomspace(1e-4, 4.0, 48)  # The noise's standard deviation over the signal's.
#: A gain in log likelihood that the best of the grid does not reach by chance.
CLEAR_GAIN = 10.0
_CLIP = 4.0  # Heavy-tailed values are clipped at this many robust standard deviations of their patch.
_MAD_TO_SD = 1.4826


class ShortScales(NamedTuple):
    """The best stationary process on the patches.

    Attributes:
        gain: Its log likelihood above that of noise alone.
    """

    length_scale: float
    scale: float
    noise_scale: float
    gain: float

    @property
    def is_clear(self) -> bool:
        return self.gain > CLEAR_GAIN


def _correlation(distance: np.ndarray, nu: float) -> np.ndarray:
    """The Matérn correlation, at the nearest smoothness that has a simple form."""
    if nu < 1:
        return np.exp(-distance)
    if nu < 2:
        root = math.sqrt(3) * distance
        return (1 + root) * np.exp(-root)
    if nu < 5:
        root = math.sqrt(5) * distance
        return (1 + root + root**2 / 3) * np.exp(-root)
    return np.exp(-(distance**2) / 2)


def _length_scales(distances: np.ndarray) -> np.ndarray:
    """A geometric grid, from just under the typical gap between neighbours to twice a patch's width."""
    ranked = np.sort(distances, -1)
    shortest = 0.7 * np.median(ranked[..., 1:3].mean(-1))
    longest = 2 * np.median(ranked[..., -1].max(-1))
    count = math.ceil(math.log(longest / shortest, _LENGTH_STEP))
    return np.geomspace(shortest, longest, min(count, _MOST_LENGTHS) + 1)


def site_means(points: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points in sorted order, and the mean of y at each."""
    first, index = unique_rows(points)
    means = np.bincount(index, y) / np.bincount(index)
    order = np.lexsort(points[first].T[::-1])
    return points[first[order]], means[order]


def nearest_patches(sites: np.ndarray, size: int, most: int) -> np.ndarray:
    """The indices (patches, size) of the sites nearest to each of a few, spread through sorted sites."""
    size = min(size, len(sites))
    count = min(most, len(sites) // size)
    centres = sites[(2 * np.arange(count) + 1) * len(sites) // (2 * count)]
    distances = (np.square(sites - centre).sum(1) for centre in centres)
    return np.array([distance.argpartition(size - 1)[:size] for distance in distances])


class Patches(NamedTuple):
    """Some groups of neighbouring sites: their ``places`` (patches, m, d) and ``values`` (patches, m)."""

    places: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, y: np.ndarray, heavy_tails: bool = False) -> "Patches | None":
        """From points (n, d), whose repeats are averaged. None if they are too few or y does not vary."""
        sites, means = site_means(points, y)
        if len(sites) < _FEWEST_SITES:
            return None
        members = nearest_patches(sites, PATCH_SITES, _MOST_PATCHES)
        values = means[members] - np.median(means[members], 1, keepdims=True)
        limit = _CLIP * _MAD_TO_SD * np.median(np.abs(values))
        if heavy_tails and limit > 0:
            values = values.clip(-limit, limit)
        if not values.any():
            return None
        return cls(sites[members], values)

    def scan(self, nu: float) -> ShortScales:
        """The Matérn process of greatest restricted likelihood, with the overall variance profiled out."""
        size = self.values.shape[1]
        contrasts = np.linalg.qr(np.ones((size, 1)), mode="complete").Q[:, 1:]
        data = self.values @ contrasts
        white_variance = np.square(data).mean()
        distances = np.linalg.norm(self.places[:, :, None] - self.places[:, None], axis=-1)
        candidates = []
        for length in _length_scales(distances):
            correlation = _correlation(distances / length, nu)
            spectrum, vectors = np.linalg.eigh(contrasts.T @ correlation @ contrasts)
            squares = np.square(data[:, None] @ vectors).ravel()
            variances = spectrum.ravel().clip(min=0) + _NOISE_RATIOS[:, None] ** 2
            signal_variance = (squares / variances).mean(1)
            gains = -0.5 * (data.size * np.log(signal_variance / white_variance) + np.log(variances).sum(1))
            best = gains.argmax()
            scale = math.sqrt(signal_variance[best])
            candidates.append(ShortScales(length, scale, scale * _NOISE_RATIOS[best], gains[best]))
        return max(candidates, key=lambda candidate: candidate.gain)
