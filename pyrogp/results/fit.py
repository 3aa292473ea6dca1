"""The result of inference."""

import functools
import html
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrogp._engine.density import choose_sites
from pyrogp._engine.isolation import isolated
from pyrogp._util.inputs import ArrayLike, as_count
from pyrogp.results import diagnostics, export, plots, signed, storage
from pyrogp.results.prediction import Prediction
from pyrogp.results.predictor import AUXILIARY, Predictor

_MAX_ROWS = 20  # A site with more elements than this gets a single row in the summary.
_COLUMNS = ["mean", "std", "2.5%", "median", "97.5%", "ess", "r_hat"]


class Fit:
    """Posterior draws, as returned by :func:`pyrogp.sample`, a model's ``fit`` and :func:`pyrogp.load`.

    Attributes:
        samples: For each site, a tensor of shape (chains, draws, ...). A mode is one draw of one chain.
        stats: The sampler's statistics, each of shape (chains, draws), under ArviZ's names.
            SVI has ``elbo``, of shape (1, steps).
        method: How the draws were made, such as "nuts" or "map".
        seed: The seed that reproduces them.
        seconds: The time taken, warm-up included.
    """

    def __init__(
        self,
        samples: dict[str, Tensor],
        stats: dict[str, Tensor],
        *,
        method: str,
        seed: int,
        seconds: float,
        notes: Sequence[str] = (),
        left_out: Sequence[str] = (),
        conditional: dict[str, Tensor] | None = None,
    ) -> None:
        self.samples = samples
        self.stats = stats
        self.method = method
        self.seed = seed
        self.seconds = seconds
        self._predictor: Predictor | None = None
        self._notes = list(notes)
        self._left_out = list(left_out)
        self.conditional = conditional

    @property
    def _shape(self) -> torch.Size:
        return next(iter(self.samples.values())).shape[:2]

    @functools.cached_property
    def _diagnostics(self) -> dict[str, tuple[Tensor, Tensor]]:
        chained = slice(None) if "converged" not in self.stats else slice(1)  # A guide's draws have no R-hat.
        return {name: diagnostics.diagnose(draws[:, chained]) for name, draws in self.samples.items()}

    @property
    def problems(self) -> list[str]:
        """Reasons to doubt the fit, each with what to try. Empty if it has converged."""
        if "converged" not in self.stats:
            return self._notes + diagnostics.find_problems(self._diagnostics, self.stats)
        stopped = "The optimiser stopped before it converged. Raise max_steps, or use method='nuts'."
        interrupted = any("interrupted" in note for note in self._notes)
        return self._notes if interrupted or self.stats["converged"].all() else [*self._notes, stopped]

    def summary(self, sites: str | Sequence[str] | None = None) -> Any:
        """A pandas table of moments, quantiles, bulk ESS and rank-normalised R-hat.

        For a model whose parameters may vary in space, the column ``supported`` says whether they do.

        Args:
            sites: The sites to list, element by element. By default all are listed, and a site of over 20
                elements gets one row: its elements pooled, with their least ESS and greatest R-hat.
                A ready-made model's ``*_whitened`` sites are listed only by name.
        """
        import pandas as pd

        rows, signs = {}, self._signs.numpy()
        for name in choose_sites(sites, list(self.samples)):
            if sites is None and self._predictor is not None and name.endswith(AUXILIARY):
                continue
            draws, (r_hat, ess) = self.samples[name].flatten(0, 1).double().numpy(), self._diagnostics[name]
            if sites is None and r_hat.numel() > _MAX_ROWS:
                label = f"{name}[{', '.join(f':{size}' for size in r_hat.shape)}]"
                rows[label] = [
                    *signed.describe(draws, signs),
                    diagnostics.worst(ess, False),
                    diagnostics.worst(r_hat, True),
                ]
                continue
            for index in np.ndindex(*r_hat.shape):
                label = name + (str(list(index)) if index else "")
                rows[label] = [
                    *signed.describe(draws[:, *index], signs),
                    float(ess[index]),
                    float(r_hat[index]),
                ]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS)
        if self._predictor is not None and (support := self._predictor.support(self)):
            table["supported"] = pd.Series({name: p >= 0.95 for name, p in support.items()}, dtype="boolean")
        return table

    def predict(
        self, x_new: ArrayLike, noise: bool = False, *, num_draws: int = 400, **covariates: ArrayLike
    ) -> Prediction:
        """The predictive distribution of a ready-made model.

        Args:
            x_new: New inputs, in the form and units of those fitted.
            noise: Whether to predict new observations rather than the signal.
            num_draws: How many posterior draws to mix over, and how many joint samples to return.
            **covariates: Those of the new inputs, under the names that the model's ``fit`` took.
        """
        if self._predictor is None:
            raise ValueError(
                "predict needs a fit of one of pyrogp.models that stores all its sites; thinning "
                "saves memory "
                "too. For your own model, pass the draws, fit.samples[name].flatten(0, 1), to "
                "field.predict, a marginal's posterior or Predictive."
            )
        with isolated(self.seed), torch.no_grad():
            draws = self._thinned(as_count(num_draws, "num_draws"))
            prediction = self._predictor.predict(draws, num_draws, x_new, noise, **covariates)
            return (
                prediction._signed(self._thinned_signs(num_draws)) if (self._signs < 0).any() else prediction
            )

    def dic(self) -> float:
        """The deviance information criterion of a ready-made model; lower is better.

        It is twice the mean deviance less that at the posterior mean, which for a positive site is taken on
        the log scale. A field under Gaussian noise is integrated out of the likelihood.
        """
        if self._predictor is None or self._shape.numel() < 2:
            raise ValueError("dic needs posterior draws from one of pyrogp.models; a mode is not enough.")
        draws, weights = self._thinned(1000), self._thinned_signs(1000) / self._thinned_signs(1000).sum()

        def mean(value: Tensor) -> Tensor:
            return torch.tensordot(weights.to(value), value, 1)

        centre = {
            name: (mean(v.log()).exp() if (v > 0).all() else mean(v))[None] for name, v in draws.items()
        }
        with torch.no_grad():
            return (
                2 * self._predictor.log_likelihood(centre) - 4 * mean(self._predictor.log_likelihood(draws))
            ).item()

    @property
    def _signs(self) -> Tensor:
        """Each draw's weight, in one axis. Only the pseudo-marginal sampler has negative ones."""
        signs = self.stats.get("sign", torch.ones(self._shape)).flatten().double()
        return signs if signs.mean() > 0.1 else signs.abs()  # Beyond repair, as ``problems`` says.

    def _spaced(self, count: int) -> Tensor:
        total = self._shape.numel()
        return torch.arange(min(count, total)) * total // min(count, total)

    def _thinned(self, count: int) -> dict[str, Tensor]:
        """At most ``count`` draws, evenly spaced over all chains."""
        return {name: draws.flatten(0, 1)[self._spaced(count)] for name, draws in self.samples.items()}

    def _thinned_signs(self, count: int) -> Tensor:
        return self._signs[self._spaced(count)]

    def plot(self, sites: str | Sequence[str] | None = None) -> Any:
        """A matplotlib figure: a ready-made model's own, or else traces and bands of the ``sites``."""
        if self._predictor is not None and sites is None:
            return self._predictor.plot(self)
        return plots.sites(
            {name: self.samples[name] for name in choose_sites(sites, list(self.samples))},
            self._signs.numpy(),
        )

    def plot_elbo(self) -> Any:
        """A matplotlib figure of the ELBO at each step of SVI."""
        if "elbo" not in self.stats:
            raise ValueError(f"plot_elbo needs a fit by method='svi', but this one is by {self.method!r}.")
        return plots.elbo(self.stats["elbo"][0].numpy())

    def to_arviz(self, log_likelihood: bool | None = None) -> Any:
        """The draws and statistics as ArviZ's ``InferenceData``, or its ``DataTree`` from ArviZ 1.0.

        Args:
            log_likelihood: Whether to add a ready-made model's observations ``y`` and their pointwise log
                likelihoods, as ``arviz.loo`` needs. By default they are added if there are at most ten
                million.
        """
        predictor, count = self._predictor, self._shape.numel()
        if log_likelihood and (predictor is None or count < 2):
            raise ValueError("log_likelihood needs posterior draws from one of pyrogp.models.")
        if log_likelihood is None:
            log_likelihood = predictor is not None and count > 1 and count * len(predictor.y) <= 10**7
        pointwise = export.pointwise(predictor, self._thinned(count), self._shape) if log_likelihood else None
        stats = {name: value for name, value in self.stats.items() if value.shape[:2] == self._shape}
        return export.to_arviz(self.samples, stats, pointwise)

    def save(self, path: storage.PathLike) -> None:
        """Write one ``.npz`` file, atomically, that :func:`pyrogp.load` opens in any later release."""
        content = {name: getattr(self, name) for name in ("samples", "stats", "method", "seed", "seconds")}
        storage.write(
            path,
            "fit",
            content
            | {
                "notes": self._notes,
                "conditional": self.conditional,
                "model": self._predictor and self._predictor.state(),
            },
        )

    @classmethod
    def _restore(cls, content: dict[str, Any]) -> "Fit":
        model, notes = content.pop("model"), content.pop("notes", [])
        fit = cls(**content)
        fit._predictor, fit._notes = model and Predictor.restore(model), notes
        return fit

    @property
    def _title(self) -> str:
        subject = "Fit" if self._predictor is None else f"{self._predictor.name} fit"
        return (
            f"{subject} by {self.method}: {self._shape[0]} × {self._shape[1]} draws in {self.seconds:.1f} s"
        )

    def _table(self) -> Any:
        """The summary as text, without what is undefined."""
        table = self.summary().dropna(axis=1, how="all").astype(object).fillna("")
        if self._shape.numel() == 1:
            table = table.filter(["mean", "supported"]).rename(columns={"mean": "mode"})
        formats = {"ess": "{:.0f}", "r_hat": "{:.3f}"}
        return table.apply(
            lambda c: c.map(lambda v: formats.get(c.name, "{:.4g}").format(v) if type(v) is float else v)
        )

    def __repr__(self) -> str:
        return "\n".join([self._title, self._table().to_string(), *self.problems])

    def _repr_html_(self) -> str:
        problems = "".join(f"<p>⚠ {html.escape(problem)}</p>" for problem in self.problems)
        return f"<p><b>{html.escape(self._title)}</b></p>{self._table().to_html()}{problems}"
