"""The result of inference."""

import dataclasses
import functools
import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pyrogp._optimize.shrinkage import ScalePosterior
from pyrogp._program.arguments import checksums, places
from pyrogp._program.calls import settings
from pyrogp._program.observations import BoundModel
from pyrogp._program.sites import choose_sites
from pyrogp._util.inputs import ArrayLike, as_count
from pyrogp._util.isolation import isolated
from pyrogp._util.turns import takes_turn
from pyrogp.results import diagnostics, export, overview, panels, signed, storage, summary
from pyrogp.results.draws import Draws
from pyrogp.results.left_out import CrossValidation
from pyrogp.results.left_out.folds import as_labels
from pyrogp.results.prediction import Prediction
from pyrogp.results.predictor import AUXILIARY, Predictor

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SUPPORTED = 0.95  # The probability at which the summary calls a variation supported.
_DIC_DRAWS = 1000
_MOST_ROWS_SHOWN = 20
_LEAST_MEAN_SIGN = 0.1  # Below this, weighting by sign gives noise alone, as ``problems`` says.
_MOST_BIAS = 0.1  # In standard deviations: what ignoring the signs may do to a mean without comment.
_STOPPED_EARLY = "The optimiser stopped before it converged. Raise max_steps, or use method='nuts'."


class Fit:
    """Posterior draws, as returned by :func:`pyrogp.fit`, a model's ``fit`` and :func:`pyrogp.load`.

    Args:
        notes: What went wrong in the run itself, for :attr:`problems`.
        left_out: The sites that the run did not store.
        conditional: For a mode, draws (draws, ...) of every site given the hyperparameters there.
            Predictions use them, and so keep the latent fields' uncertainty.
        route: As the attribute.
        params: As the attribute.

    Attributes:
        samples: For each site, a tensor of shape (chains, draws, ...). A mode is one draw of one chain.
        params: The values of the model's ``pyro.param`` sites and modules' weights, by name, as they were
            learned or, by MCMC, held. :class:`Predictive` uses them.
        stats: The sampler's statistics, each of shape (chains, draws), under ArviZ's names.
            SVI has ``elbo``, of shape (1, steps), and ``interrupted`` if it was.
        method: How the draws were made, such as "nuts" or "map".
        seed: The seed that reproduces them.
        seconds: The time taken, warm-up included.
        route: Each automatic choice and its reason, such as the "start", the "solver", the "coordinates", the
            "execution" and anything that was "held" fixed. It is for reading: the wording may change.
        program: For a ready-made model, its :class:`~pyrogp.models.Program`; otherwise None.

    Example:
        >>> x = np.linspace(0, 1, 30)
        >>> y = np.sin(5 * x) + 0.1 * np.random.default_rng(0).standard_normal(30)
        >>> fit = SpatialGP().fit(x, y, method="laplace", num_samples=100)
        >>> fit.samples["scale"].shape, fit.problems
        (torch.Size([1, 100]), [])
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
        route: Mapping[str, str] | None = None,
        params: Mapping[str, Tensor] | None = None,
    ) -> None:
        self.samples = samples
        self.stats = stats
        self.method = method
        self.seed = seed
        self.seconds = seconds
        self.route = dict(route or {})
        self.params = dict(params or {})
        self.program: Predictor | None = None
        self._notes = list(notes)
        self._left_out = list(left_out)
        self._conditional = conditional
        self._labels_without_program: dict[str, list[str]] = {}
        self._checksums: list[float] = []
        self._settings: dict[str, str] = {}
        self._places: list[Tensor] = []
        self._scale_posteriors: Mapping[str, ScalePosterior] = {}

    def __setstate__(self, state: dict[str, object]) -> None:
        later: dict[str, object] = {"route": {}, "params": {}, "_labels_without_program": {}}
        vars(self).update(later | state)  # An older pickle lacks them.

    @property
    def _shape(self) -> torch.Size:
        """The numbers of chains and draws."""
        return next((value.shape[:2] for value in self.samples.values()), torch.Size([1, 1]))

    @property
    def _labels(self) -> dict[str, list[str]]:
        """The table's names for the elements of the stored coefficients and effects."""
        labels = self._labels_without_program if self.program is None else self.program.labels()
        stored = {name: value.shape[2:] for name, value in self.samples.items()}
        return {name: names for name, names in labels.items() if stored.get(name) == (len(names),)}

    @property
    def _is_mode(self) -> bool:
        return self._shape.numel() == 1

    @property
    def _is_mcmc(self) -> bool:
        return "converged" not in self.stats

    @property
    def _signs(self) -> Tensor:
        """Each draw's weight, in one axis. Only the pseudo-marginal sampler has negative ones."""
        signs = self.stats.get("sign", torch.ones(self._shape, device="cpu")).flatten().double()
        return signs if signs.mean() > _LEAST_MEAN_SIGN else signs.abs()

    @functools.cached_property
    def _diagnostics(self) -> dict[str, diagnostics.Diagnostics]:
        kept = slice(None) if self._is_mcmc else slice(1)  # Independent draws have no R-hat or ESS.
        return {name: diagnostics.diagnose(draws[:, kept]) for name, draws in self.samples.items()}

    @property
    def problems(self) -> list[str]:
        """Reasons to doubt the fit, each with what to try. Empty if it has converged."""
        if self._is_mcmc:
            found = diagnostics.find_problems(self._diagnostics, self.stats)
            return [*self._notes, *found, *self._sign_problems()]
        if "interrupted" in self.stats or self.stats["converged"].all():
            return list(self._notes)
        return [*self._notes, _STOPPED_EARLY]

    def _sign_problems(self) -> list[str]:
        if (self._signs > 0).all():
            return []
        bias, name = max(
            (signed.bias(draws.flatten(0, 1).double().numpy(), self._signs.numpy()), name)
            for name, draws in self.samples.items()
        )
        if bias <= _MOST_BIAS:
            return []
        return [
            f"A plain average of samples[{name!r}] is off by {bias:.2f} standard deviations. Weight it by "
            "stats['sign'], as the summary does, or use to_arviz(), whose draws need no weights."
        ]

    def summary(self, sites: str | Sequence[str] | None = None) -> "pd.DataFrame":
        """A pandas table of moments, quantiles, bulk ESS and rank-normalised R-hat.

        For a model whose parameters may vary in space, the column ``supported`` says whether they do.
        The column ``label`` gives each coefficient's and effect's name in the table, if it had one.

        Args:
            sites: The sites to list, element by element. By default all are listed, and a site of over 20
                elements gets one row: its elements pooled, with their least ESS and greatest R-hat.
                A ready-made model's ``*_whitened`` sites are listed only by name.
        """
        import pandas as pd

        names = choose_sites(sites, list(self.samples))
        if sites is None and self.program is not None:
            names = [name for name in names if not name.endswith(AUXILIARY)]
        chosen = {name: self.samples[name] for name in names}
        table = summary.summarize(chosen, self._diagnostics, self._signs.numpy(), pool_large=sites is None)
        labels = {row: label for row, label in summary.by_row(self._labels).items() if row in table.index}
        if labels:
            table["label"] = pd.Series(labels, dtype="string")
        if self.program is None:
            return table
        support = self.program.support(self.samples, self.stats)
        if support:
            supported = {name: probability >= _SUPPORTED for name, probability in support.items()}
            table["supported"] = pd.Series(supported, dtype="boolean")
        return table

    @takes_turn
    def predict(
        self,
        x_new: ArrayLike,
        noise: bool = False,
        *,
        num_draws: int = 400,
        progress_bar: bool = True,
        **covariates: ArrayLike,
    ) -> Prediction:
        """The predictive distribution of a ready-made model.

        Args:
            x_new: New inputs, in the form and units of those fitted. If they are a tensor that requires
                grad, the prediction's ``mean`` and ``std`` are differentiable in them.
            noise: Whether to predict new observations rather than the signal.
            num_draws: How many posterior draws to mix over, and how many joint samples to return.
            progress_bar: Whether a call that takes over two seconds shows its progress.
            **covariates: The new rows' ``covariates``, ``offset``, ``trials``, ``groups`` and ``errors``,
                under the names that the model's ``fit`` took.
        """
        if self.program is None:
            raise ValueError(
                "predict needs a fit of one of pyrogp.models that stores all its sites; thinning saves "
                "memory too. For your own model, use pyrogp.Predictive(model, fit, *args)."
            )
        draws = draws_of(self).thinned(as_count(num_draws, "num_draws"))
        draws = dataclasses.replace(draws, quiet=not progress_bar)
        prediction = self.program.predict(draws, x_new, covariates, noise, num_draws, self.seed)
        if (draws.signs < 0).any():
            prediction = prediction._signed(draws.signs)
        for part in (prediction, getattr(prediction, "latent", prediction)):
            part._labels = self.program.axis_labels
        return prediction

    @takes_turn
    def residuals(self) -> Tensor:
        """A ready-made model's randomised quantile residuals, for each row up to the last observed one.

        They are given one posterior draw, so if the model is right they are independent and standard normal.
        A row whose y is missing has NaN.
        """
        if self.program is None:
            raise ValueError("For your own model, use pyrogp.Predictive(model, fit, *args).residuals().")
        draw = draws_of(self).without_signs().middle()
        rows, _ = self.program.observations
        found = self.program.residuals(draw, self.seed)
        in_table_order = found.new_full((int(rows.max()) + 1,), torch.nan)
        return in_table_order.index_copy(0, rows.to(found.device), found)

    @takes_turn
    def cross_validate(self, groups: ArrayLike, *, progress_bar: bool = True) -> CrossValidation:
        """For a ready-made model, :meth:`Predictive.cross_validate`, with the rows as in :meth:`residuals`.

        Args:
            groups: A label for each row of the table that was fitted.
            progress_bar: Whether a call that takes over two seconds shows its progress.
        """
        if self.program is None:
            raise ValueError("For your own model, use pyrogp.Predictive(model, fit, *args).cross_validate().")
        rows, _ = self.program.observations
        labels = as_labels(groups)
        if labels.ndim != 1 or len(labels) <= rows.max():
            raise ValueError(
                f"groups needs a label for each of {rows.max() + 1} rows, but has shape {labels.shape}."
            )
        draws = dataclasses.replace(draws_of(self).without_signs(), quiet=not progress_bar)
        with isolated(self.seed), torch.no_grad():
            found = self.program.cross_validate(draws, labels[rows.numpy()])
        found["y"] = found["y"].new_full(labels.shape, torch.nan).index_copy(0, rows, found["y"])
        return found

    @takes_turn
    def dic(self) -> float:
        """The deviance information criterion of a ready-made model; lower is better.

        It is twice the mean deviance less that at the posterior mean, which for a positive site is taken on
        the log scale. A field under Gaussian noise is integrated out of the likelihood.
        """
        if self.program is None or self._is_mode:
            raise ValueError("dic needs posterior draws from one of pyrogp.models; a mode is not enough.")
        draws = draws_of(self).thinned(_DIC_DRAWS)
        center = {}
        for name, values in draws.values.items():
            mean = draws.mean(values.log()).exp() if (values > 0).all() else draws.mean(values)
            center[name] = mean[None]
        with isolated(self.seed), torch.no_grad():
            mean_deviance = -2 * draws.mean(self.program.log_likelihood(draws))
            deviance_at_center = -2 * self.program.log_likelihood(Draws.unsigned(center))
        return (2 * mean_deviance - deviance_at_center).item()

    @takes_turn
    def plot(self, sites: str | Sequence[str] | None = None) -> "Figure":
        """A matplotlib figure: a ready-made model's own, or else a panel for each site."""
        if self.program is not None and sites is None:
            with isolated(self.seed), torch.no_grad():
                return self.program.plot(draws_of(self))
        chosen = {name: self.samples[name] for name in choose_sites(sites, list(self.samples))}
        if sites is None and not self._is_mode:
            chosen = {name: draws for name, draws in chosen.items() if (draws != draws[0, 0]).any()} or chosen
        return overview.draw(chosen, self._signs.numpy(), self._places, self._is_mcmc, self._labels)

    def plot_elbo(self) -> "Figure":
        """A matplotlib figure of the ELBO at each step of SVI."""
        if "elbo" not in self.stats:
            raise ValueError(f"plot_elbo needs a fit by method='svi', but this one is by {self.method!r}.")
        return panels.elbo(self.stats["elbo"][0].numpy())

    @takes_turn
    def to_arviz(self, log_likelihood: bool | Mapping[str, Tensor] | None = None) -> object:
        """The draws and statistics as ArviZ's ``InferenceData``, or its ``DataTree`` from ArviZ 1.0.

        ArviZ has no weights. So a pseudo-marginal draw of negative sign is left out, with the positive draw
        nearest to it, and the others repeat to fill the chain.

        Args:
            log_likelihood: Whether to add a ready-made model's observations ``y`` and their pointwise log
                likelihoods, as ``arviz.loo`` needs. By default they are added if there are at most ten
                million. For your own model, pass the result of :meth:`Predictive.log_likelihood`; the draws
                are then thinned to those that it used.
        """
        stats = {name: value for name, value in self.stats.items() if value.shape[:2] == self._shape}
        groups: export.Groups = {"posterior": self.samples, "sample_stats": stats}
        draws = draws_of(self)
        if isinstance(log_likelihood, Mapping):
            left = draws.survivors() if self._is_mcmc else torch.arange(self._shape.numel())
            return export.with_given(groups, self._shape, left, log_likelihood, self._labels)
        if (self._signs < 0).any():
            groups = export.without_signs(groups, self._signs.reshape(self._shape))
            draws = Draws.unsigned({name: value.flatten(0, 1) for name, value in groups["posterior"].items()})
        is_asked = bool(log_likelihood)
        if self.program is not None and not self._is_mode and (is_asked or log_likelihood is None):
            return export.with_pointwise(
                groups, self._shape, draws, self.program, self.seed, is_asked, self._labels
            )
        if is_asked:
            raise ValueError(
                "log_likelihood needs posterior draws from one of pyrogp.models. For your own model, pass "
                "pyrogp.Predictive(model, fit, *args).log_likelihood()."
            )
        return export.to_arviz(groups, self._labels)

    def save(self, path: storage.PathLike) -> None:
        """Write one ``.npz`` file, atomically, that :func:`pyrogp.load` opens in any later release."""
        model = None if self.program is None else {"name": self.program.name, "fields": self.program.state()}
        content = {
            name: getattr(self, name) for name in ("samples", "stats", "method", "seed", "seconds", "route")
        }
        content |= {"notes": self._notes, "conditional": self._conditional, "params": self.params}
        content |= {"checksums": self._checksums, "places": self._places, "model": model}
        content |= {"settings": self._settings}
        if self._labels_without_program:
            content["element_names"] = self._labels_without_program
        storage.write(path, "fit", content)

    @classmethod
    def _restore(cls, content: dict) -> "Fit":
        model = content.pop("model")
        saved_checksums = content.pop("checksums", [])
        saved_settings = content.pop("settings", {})
        saved_places = content.pop("places", [])
        labels = content.pop("element_names", {})
        fit = cls(**content)
        fit._labels_without_program = labels
        fit._checksums = saved_checksums
        fit._settings = saved_settings
        fit._places = saved_places
        if model is not None:
            fit.program = Predictor.named(model["name"]).restore(model["fields"])
        return fit

    @property
    def _title(self) -> str:
        subject = "Fit" if self.program is None else f"{self.program.name} fit"
        chains, draws = self._shape
        return f"{subject} by {self.method}: {chains} × {draws} draws in {self.seconds:.1f} s"

    def _digest(self) -> tuple["pd.DataFrame", list[str]]:
        """The first rows of the summary, and the lines that go under them."""
        table = summary.as_text(self.summary(), self._is_mode)
        notes = [f"Problem: {problem}" for problem in self.problems] or ["No problems were found."]
        if self.params and not self._is_mcmc:
            notes.insert(0, f"Learned, and in params: {summary.describe_parameters(self.params)}.")
        if "held" in self.route:
            notes.insert(0, f"Held fixed: {self.route['held']}.")
        if "model" in self.route:
            notes.insert(0, f"Chosen: {self.route['model']}.")
        if len(table) > _MOST_ROWS_SHOWN:
            notes.insert(0, f"... and {len(table) - _MOST_ROWS_SHOWN} more rows in summary().")
        return table.head(_MOST_ROWS_SHOWN), notes

    def __repr__(self) -> str:
        table, notes = self._digest()
        return "\n".join([self._title, *([table.to_string()] if len(table) else []), *notes])

    def _repr_html_(self) -> str:
        table, notes = self._digest()
        paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return f"<p><b>{html.escape(self._title)}</b></p>{table.to_html()}{paragraphs}"


def draws_of(fit: Fit) -> Draws:
    """The draws that a fit's predictions mix over, with its chains laid end to end."""
    if fit._conditional is not None:
        return Draws.unsigned(fit._conditional)
    values = {name: value.flatten(0, 1) for name, value in fit.samples.items()}
    return Draws(values, fit._signs, in_runs=fit.method == "laplace")


def attach(fit: Fit, program: Predictor) -> None:
    """Give a fit its ready-made model, unless it has left out a site that predictions need."""
    if all(name.endswith(AUXILIARY) for name in fit._left_out):
        fit.program = program
    else:
        fit._labels_without_program = program.labels()


def keep_uncertainty(fit: Fit, draws: Mapping[str, Tensor]) -> None:
    """Let a mode's predictions mix over draws (draws, ...) of some sites, with the others held."""
    count = len(next(iter(draws.values())))
    held = {name: value[0].expand(count, *value.shape[2:]) for name, value in fit.samples.items()}
    fit._conditional = held | dict(draws)


def conditional_draws(fit: Fit) -> dict[str, Tensor] | None:
    """For a mode, the draws (draws, ...) of its sites given the hyperparameters, if it has any."""
    return fit._conditional


def replace_sites(
    fit: Fit, names: Sequence[str], samples: Mapping[str, Tensor], conditional: Mapping[str, Tensor] | None
) -> None:
    """Let a fit store only the named sites, with these draws."""
    fit._left_out += [name for name in fit.samples if name not in names]
    fit.samples = {name: samples[name] for name in names}
    fit._conditional = None if conditional is None else {name: conditional[name] for name in names}
    vars(fit).pop("_diagnostics", None)


def remember_arguments(fit: Fit, model: object, args: Sequence[object], kwargs: Mapping[str, object]) -> None:
    """Keep the fitted arguments' checksums, for a ``Predictive`` to compare, and their places, for plots."""
    arguments = [args, kwargs]
    function = model if callable(model) else getattr(model, "model", None)  # A kernel may hold its model.
    fit._settings = settings(BoundModel(function, *args, **kwargs)) if callable(function) else {}
    fit._checksums = checksums(arguments)
    fit._places = places(arguments)


def add_problems(fit: Fit, problems: Sequence[str]) -> None:
    """Record further reasons to doubt a fit."""
    fit._notes.extend(problems)


def add_held(fit: Fit, what: str) -> None:
    """Record a value that the fit held fixed, and why."""
    fit.route["held"] = "; ".join(filter(None, [fit.route.get("held"), what]))


def keep_scale_posteriors(fit: Fit, posteriors: Mapping[str, ScalePosterior]) -> None:
    """Keep, until the fit is saved, the posterior of each scale that the search for a mode set apart."""
    fit._scale_posteriors = posteriors


def probabilities_above(fit: Fit, threshold: float) -> dict[str, float]:
    """For each of those scales, the probability that it exceeds a threshold."""
    posteriors = fit._scale_posteriors.items()
    return {name: float(each.probabilities[each.values > threshold].sum()) for name, each in posteriors}
