"""Predictive distributions at new inputs."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_tensor
from pyrogp.results import mixture, panels, signed, storage

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEAST_SCALE = 1e-150  # A known value is a very narrow normal, whose square still does not underflow.


class Prediction:
    """The predictive distribution at m inputs, as returned by :meth:`Fit.predict`.

    It is a mixture with one Gaussian for each posterior draw, so its summaries have no sampling noise
    beyond that of the draws.

    Attributes:
        x: The inputs, of shape (m, d), as numbers.
        mean: Shape (m,).
        std: Shape (m,).
        samples: Joint draws of shape (draws, m).

    Example:
        >>> x = np.linspace(0, 1, 30)
        >>> y = np.sin(5 * x) + 0.1 * np.random.default_rng(0).standard_normal(30)
        >>> prediction = SpatialGP().fit(x, y, method="map").predict([0.3, 0.9])
        >>> low, high = prediction.interval(0.95)
        >>> low < 0
        tensor([False,  True])
    """

    _kind = "prediction"
    _labels = panels.AxisLabels()

    def __init__(
        self, x: Tensor, loc: Tensor, scale: Tensor, samples: Tensor, signs: Tensor | None = None
    ) -> None:
        self.x = x
        self.samples = samples
        self._signs = loc.new_ones(len(loc)) if signs is None else signs.to(loc)
        self._weights = self._signs / self._signs.sum()
        self._loc = loc
        self._scale = scale.clamp(min=_LEAST_SCALE)
        self.mean = loc[0] + self._weights @ (loc - loc[0])
        self.std = (self._weights @ ((loc - self.mean).square() + scale.square())).clamp(min=0).sqrt()

    def _signed(self, signs: Tensor) -> "Prediction":
        """This prediction with each draw weighted by a sign. Its samples need no weights."""
        return Prediction(self.x, self._loc, self._scale, self._surviving_samples(signs, self._loc), signs)

    def _surviving_samples(self, signs: Tensor, loc: Tensor) -> Tensor:
        """The samples of the draws that are left once each negative one cancels the one nearest in loc."""
        left = torch.from_numpy(signed.survivors(loc.numpy(force=True), signs.numpy(force=True)))
        draw_of_sample = torch.arange(len(self.samples), device="cpu") % len(signs)
        return self.samples[torch.isin(draw_of_sample, left)]

    def _log_average(self, logs: Tensor) -> Tensor:
        """The log of the weighted mean of exp(logs) over the draws."""
        top = logs.amax(0).nan_to_num()
        return top + (self._weights @ (logs - top).exp()).clamp(min=0).log()

    def quantile(self, probability: float) -> Tensor:
        """The quantile at each input, of shape (m,)."""
        if not 0 < probability < 1:
            raise ValueError(f"probability must lie between 0 and 1, but is {probability}.")
        return self._quantile(probability)

    def _quantile(self, probability: float) -> Tensor:
        return mixture.quantile(self._loc, self._scale, self._weights, probability)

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
        return mixture.crps(self._loc, self._scale, self._weights, y)

    def score(self, y: ArrayLike, level: float = 0.95) -> "pd.Series":
        """Mean scores against held-out values, as a pandas series.

        Predict with ``noise=True``; NaN is skipped.

        They are ``rmse``, ``mae``, ``crps`` and ``interval_score``, for which lower is better, and the
        ``coverage`` of the central interval at ``level`` and the ``log_density``.
        """
        import pandas as pd

        values = self._observed(y)
        low, high = self.interval(level)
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

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A pandas table of the mean, standard deviation and interval, with a row for each input."""
        import pandas as pd

        lower, upper = self.interval(level)
        columns = {"mean": self.mean, "std": self.std, "lower": lower, "upper": upper}
        return pd.DataFrame({name: column.numpy(force=True) for name, column in columns.items()})

    def plot(self, ax: "Axes | None" = None, level: float = 0.95) -> "Figure":
        """Draw the mean, with a band over one input or as a map over two. Returns the figure."""
        dim = self.x.shape[1]
        labels = self._labels if dim <= 2 else self._labels._replace(names=["row"])
        title = "mean" if labels.response is None else f"{labels.response}: mean"
        ax = panels.axes_for(ax, dim)
        if dim == 2:
            panels.surface(ax, self.x, self.mean, title, panels.map_aspect(self.x, labels.sphere))
        else:
            along = labels.along(self.x[:, 0] if dim == 1 else torch.arange(len(self.x)))
            panels.band(ax, along, self.mean, *self.interval(level), label="mean")
            ax.set_ylabel(title)
        labels.apply(ax, dim)
        return ax.figure  # type: ignore[return-value]

    def save(self, path: storage.PathLike) -> None:
        """Write one ``.npz`` file, atomically, for :func:`pyrogp.load`."""
        storage.write(path, self._kind, self._content() | {"labels": self._labels._asdict()})

    def _content(self) -> dict[str, object]:
        return {
            "x": self.x,
            "loc": self._loc,
            "scale": self._scale,
            "samples": self.samples,
            "signs": self._signs,
        }

    @classmethod
    def _restore(cls, content: dict) -> "Prediction":
        return cls(**content)

    def __repr__(self) -> str:
        return f"Prediction({len(self.mean)} inputs, {len(self.samples)} samples)"
