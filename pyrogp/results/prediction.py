"""Predictive distributions at new inputs."""

import math
from typing import Any

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_tensor
from pyrogp.results import plots, storage

_BLOCK = 2**21


def _mixture_quantile(loc: Tensor, scale: Tensor, weights: Tensor, probability: float) -> Tensor:
    """Solve each column's distribution function by Newton's method, bisecting where a step would escape."""
    ends = loc + scale * torch.special.ndtri(loc.new_tensor(probability))
    # Negative weights can move a quantile outside the parts'.
    margin = 4 * scale.amax(0) * (weights < 0).any()
    low, high, value = ends.amin(0) - margin, ends.amax(0) + margin, ends.mean(0)
    tolerance = 1e-11 * (high - low)
    for _ in range(100):
        z = (value - loc) / scale
        excess = weights @ torch.special.ndtr(z) - probability
        low, high = torch.where(excess < 0, value, low), torch.where(excess < 0, high, value)
        newton = value - excess * math.sqrt(2 * math.pi) / (weights @ (torch.exp(-0.5 * z * z) / scale))
        previous, value = value, torch.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        if ((value - previous).abs() <= tolerance).all():
            break
    return value


def _mean_size(loc: Tensor, scale: Tensor) -> Tensor:
    """E|X| for a normal X."""
    z = loc / scale
    return scale * math.sqrt(2 / math.pi) * torch.exp(-0.5 * z * z) + loc * torch.erf(z / math.sqrt(2))


class Prediction:
    """The predictive distribution at m inputs, as returned by :meth:`Fit.predict`.

    It is a mixture with one Gaussian for each posterior draw, so its summaries have no sampling noise
    beyond that of the draws.

    Attributes:
        x: The inputs, of shape (m, d), as numbers.
        mean: Shape (m,).
        std: Shape (m,).
        samples: Joint draws of shape (draws, m).
    """

    _kind = "prediction"

    def __init__(
        self, x: Tensor, loc: Tensor, scale: Tensor, samples: Tensor, signs: Tensor | None = None
    ) -> None:
        self.x = x
        self.samples = samples
        self._signs = loc.new_ones(len(loc)) if signs is None else signs.to(loc)
        self._loc, self._scale, self._weights = loc, scale.clamp(min=1e-150), self._signs / self._signs.sum()
        self.mean = loc[0] + self._weights @ (loc - loc[0])
        self.std = (self._weights @ ((loc - self.mean).square() + scale.square())).clamp(min=0).sqrt()

    def _signed(self, signs: Tensor) -> "Prediction":
        """The same with each draw weighted by a sign. Samples come from the positive draws alone."""
        kept = signs.repeat(-(-len(self.samples) // len(signs)))[: len(self.samples)] > 0
        return Prediction(self.x, self._loc, self._scale, self.samples[kept], signs)

    def _log_average(self, logs: Tensor) -> Tensor:
        top = logs.amax(0).nan_to_num()
        return top + (self._weights @ (logs - top).exp()).clamp(min=0).log()

    def quantile(self, probability: float) -> Tensor:
        """The quantile at each input, of shape (m,)."""
        if not 0 < probability < 1:
            raise ValueError(f"probability must lie between 0 and 1, but is {probability}.")
        return self._quantile(probability)

    def _quantile(self, probability: float) -> Tensor:
        step = max(1, _BLOCK // len(self._loc))
        blocks = zip(self._loc.split(step, 1), self._scale.split(step, 1), strict=True)
        return torch.cat([_mixture_quantile(loc, scale, self._weights, probability) for loc, scale in blocks])

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval that holds ``level`` of the probability."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level}.")
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def log_prob(self, y: ArrayLike) -> Tensor:
        """The log density of each of m values. For held-out data, predict with ``noise=True``."""
        z = (self._observed(y) - self._loc) / self._scale
        return self._log_average(-0.5 * z * z - self._scale.log()) - 0.5 * math.log(2 * math.pi)

    def _crps(self, y: Tensor) -> Tensor:
        """E|X - y| - E|X - X'| / 2. In a large mixture, each component meets an even sample of the others."""
        loc, scale, count = self._loc, self._scale, len(self._loc)
        shifts = torch.linspace(1, count - 1, min(count - 1, 24)).round().int().tolist()
        weights = self._weights
        others = [
            weights * weights.roll(k) @ _mean_size(loc - loc.roll(k, 0), scale.hypot(scale.roll(k, 0)))
            for k in shifts
        ]
        spread = 2 / math.sqrt(math.pi) * weights.square() @ scale + (count - 1) * sum(others) / max(
            len(shifts), 1
        )
        return weights @ _mean_size(loc - y, scale) - spread / 2

    def score(self, y: ArrayLike, level: float = 0.95) -> Any:
        """Mean scores against held-out values, as a pandas series.

        Predict with ``noise=True``; NaN is skipped.

        They are ``rmse``, ``mae``, ``crps`` and ``interval_score``, for which lower is better, and the
        ``coverage`` of the central interval at ``level`` and the ``log_density``.
        """
        import pandas as pd

        values, (low, high) = self._observed(y), self.interval(level)
        outside = (low - values).clamp(min=0) + (values - high).clamp(min=0)
        scores = {
            "rmse": (self.mean - values).square(),
            "mae": (self.mean - values).abs(),
            "crps": self._crps(values),
            "interval_score": high - low + 2 / (1 - level) * outside,
            "coverage": (outside == 0).double(),
            "log_density": self.log_prob(values),
        }
        means = {name: score[~values.isnan()].mean().item() for name, score in scores.items()}
        return pd.Series(means | {"rmse": math.sqrt(means["rmse"])})

    def _observed(self, y: ArrayLike) -> Tensor:
        values = as_tensor(y, "y").to(self.mean.device)
        if values.shape not in (self.mean.shape, (*self.mean.shape, 1)):
            raise ValueError(
                f"y must have one value for each of {len(self.mean)} inputs, not {tuple(values.shape)}."
            )
        return values.reshape(-1)

    def summary(self, level: float = 0.95) -> Any:
        """A pandas table of the mean, standard deviation and interval, with a row for each input."""
        import pandas as pd

        columns = zip(
            ("mean", "std", "lower", "upper"), (self.mean, self.std, *self.interval(level)), strict=True
        )
        return pd.DataFrame({name: column.cpu().numpy() for name, column in columns})

    def plot(self, ax: Any = None, level: float = 0.95) -> Any:
        """Draw the mean, with a band over one input or as a map over two. Returns the figure."""
        ax = ax or plots.figure(1, 1)[1][0]
        if self.x.shape[1] == 2:
            plots.surface(ax, self.x, self.mean, "mean")
        else:
            along = self.x[:, 0] if self.x.shape[1] == 1 else torch.arange(len(self.x))
            plots.band(ax, along.cpu().numpy(), self.mean, *self.interval(level), label="mean")
        return ax.figure

    def save(self, path: storage.PathLike) -> None:
        """Write one ``.npz`` file, atomically, for :func:`pyrogp.load`."""
        storage.write(path, self._kind, self._content())

    def _content(self) -> dict[str, Any]:
        return {
            "x": self.x,
            "loc": self._loc,
            "scale": self._scale,
            "samples": self.samples,
            "signs": self._signs,
        }

    @classmethod
    def _restore(cls, content: dict[str, Any]) -> "Prediction":
        return cls(**content)

    def __repr__(self) -> str:
        return f"Prediction({len(self.mean)} inputs, {len(self.samples)} samples)"
