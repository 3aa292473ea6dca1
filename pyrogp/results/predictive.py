"""Predictions and leave-one-out densities from any Pyro model."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pyro
import torch
from torch import Tensor

from pyrogp._program.arguments import check_columns, checksums, have_changed, warn_of_row_orders
from pyrogp._program.observations import BoundModel
from pyrogp._program.parameters import GivenParameters
from pyrogp._program.plates import whole_plates
from pyrogp._program.sites import choose_sites
from pyrogp._util.inputs import as_count, check_memory, device_of, warn_at_user
from pyrogp._util.isolation import isolated, resolve_seed
from pyrogp._util.streams import stream_for
from pyrogp._util.turns import takes_turn
from pyrogp.distributions import GaussianField
from pyrogp.results import replay, residuals
from pyrogp.results.draws import Draws
from pyrogp.results.fit import Fit, draws_of
from pyrogp.results.guides import draw_from_guide
from pyrogp.results.left_out import CrossValidation, Groups, cross_validate, left_out
from pyrogp.results.replay import Replayed

_SIGNAL = "_signal"  # The ending of the entry for the noise-free signal behind a marginal.
_GUIDE_STREAM = 0x67756964  # Apart from the streams of the calls.
_LEAST_ROWS = 10  # A shorter site that has as many elements as the data has rows does so by chance.


class Predictive:
    """Run a Pyro model at new inputs, once for each posterior draw.

    A field is drawn jointly at its new inputs, given its fitted value or, if it was integrated out, given
    the observations. Fields that feed other fields are extended in order. Other latent sites keep their
    fitted values, and sites with ``obs=None`` are drawn. The model need not be vectorised. Its
    parameters have the fit's values, and a plate with a ``subsample_size`` takes all its rows.

    Args:
        model: The Pyro model that was fitted.
        fit: A :class:`Fit`, fresh or loaded; a guide that stock SVI has trained, which takes the model's
            arguments; or a dict of draws (draws, ...) as stock Pyro gives.
        *args: The arguments that were fitted, observations included.
        num_draws: How many draws a call returns. A longer fit is thinned; a shorter one's draws repeat,
            each time with fresh fields and observations.
        seed: By default, the fit's. The same call gives the same draws, and calls at other inputs have
            random numbers of their own. Row k comes from the same posterior draw in every call.
        model_kwargs: The keyword arguments that were fitted.
        sites: The sites to return; by default, all.
        redraw: Latent sites to draw afresh from their priors, such as an independent effect for each row.
        progress_bar: Whether a call that takes over two seconds shows its progress.

    Example:
        >>> def model(x, y=None):
        ...     level = pyro.sample("level", dist.Normal(0.0, 1.0))
        ...     pyro.sample("y", DenseGP(x, RBF(), loc=level).marginal(0.1), obs=y)
        >>> data = ([0.0, 1.0], torch.tensor([0.3, 0.8]))
        >>> fit = pyrogp.fit(model, *data, method="laplace", seed=0)
        >>> pyrogp.Predictive(model, fit, *data, num_draws=20)([0.5, 2.0, 3.0])["y"].shape
        torch.Size([20, 3])
    """

    @takes_turn
    def __init__(
        self,
        model: Callable[..., object],
        fit: Fit | Mapping[str, Tensor] | Callable[..., object],
        *args: Any,
        num_draws: int = 400,
        seed: int | None = None,
        model_kwargs: Mapping[str, object] | None = None,
        sites: str | Sequence[str] | None = None,
        redraw: str | Sequence[str] = (),
        progress_bar: bool = True,
    ) -> None:
        self._model = model
        self._fitted_model = BoundModel(model, *args, **(model_kwargs or {}))
        self._device = device_of(*args, *(model_kwargs or {}).values())
        self._num_draws = as_count(num_draws, "num_draws")
        self._seed = resolve_seed(fit.seed if seed is None and isinstance(fit, Fit) else seed)
        self._sites = sites
        self._progress_bar = progress_bar
        self._parameters = GivenParameters(fit.params if isinstance(fit, Fit) else {}, self._device)
        if callable(fit):
            guide = BoundModel(fit, *args, **(model_kwargs or {}))
            with self._running(_GUIDE_STREAM):
                fit = draw_from_guide(guide, self._num_draws)
        self._draws = _read_draws(fit).without_signs().thinned(num_draws)
        with self._running():
            first = replay.run_fitted(self._fitted_model, next(self._draws.each(self._device)))
        if isinstance(fit, Fit) and have_changed(fit._checksums, checksums([args, model_kwargs])):
            _warn_of_other_data(first)
        self._redraw = _check_redraw(redraw, first)

    @contextlib.contextmanager
    def _running(self, *stream: int) -> Iterator[None]:
        """Set the scene for runs of the model: its own random numbers, its parameters, and all its rows."""
        with isolated(self._seed, *stream), torch.no_grad(), whole_plates(), self._parameters:
            yield

    @takes_turn
    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw every site at new arguments, in which the observations are None.

        Returns:
            For each site, a tensor (num_draws, ...). A site ``y`` that observes a field's ``marginal`` comes
            with ``y_signal``, which is the same draw without its noise.
        """
        fitted = self._fitted_model
        check_columns(fitted.args, args)
        check_columns([fitted.keywords.get(name) for name in kwargs], list(kwargs.values()))
        warn_of_row_orders([*args, *kwargs.values()])
        new_model = BoundModel(self._model, *args, **kwargs)
        found: dict[str, Tensor] = {}
        with self._running(stream_for(args, kwargs)):
            for row, values in enumerate(self._predictions(new_model)):
                if row == 0:
                    found = self._allocate(values)
                for name, column in found.items():
                    column[row] = values[name]
        return found

    @takes_turn
    def log_likelihood(self) -> dict[str, Tensor]:
        """Each row's log density with its own latent value integrated out, as ``arviz.loo`` needs.

        A row of a ``marginal`` is conditioned on all the other rows. A row that reads a sampled field, or an
        independent normal effect, is conditioned on all of it but the row's own value.

        Returns:
            For each observed site, a tensor (draws, rows) over at most ``num_draws`` distinct draws. A
            missing row of a marginal is NaN. A ``pyro.factor`` adds to the rows of a site of its plates and
            shape, or else is listed with rows of its own.
        """
        title = "Log likelihood" if self._progress_bar else None
        with self._running():
            return left_out(self._fitted_model, self._draws.each(self._device, title))

    @takes_turn
    def cross_validate(self, groups: Groups) -> CrossValidation:
        """Each row's log density with its whole group left out, with no further fit.

        The latent Gaussians are conditioned afresh without each group, and the hyperparameters' draws are
        reweighted. A mode's hyperparameters, and any ``params``, stay as they were fitted to all the rows.

        Args:
            groups: A label for each row, such as its block, its subject or its year; or a dict of such labels
                by the site's name. A row whose label is None or NaN is never left out.

        Returns:
            A dict with a tensor (rows,) for each observed site, which is NaN in rows that are missing or were
            not left out. Its attribute ``effective_share`` has, for each group, the share of the draws that
            the weights leave.

        Warns:
            ConvergenceWarning: If that is under a fifth for some groups, which then need fits of their own.
        """
        with self._running():
            return cross_validate(self._fitted_model, self._draws, groups, self._device, self._progress_bar)

    @takes_turn
    def residuals(self) -> dict[str, Tensor]:
        """Each observed site's randomised quantile residuals, for :mod:`pyrogp.plots`.

        They are given one posterior draw of every latent value, so if the model is right they are
        independent and standard normal, whatever the likelihood. A missing or masked row is NaN.
        """
        draw = next(self._draws.middle().each(self._device))
        with self._running():
            return residuals.of_run(replay.run_fitted(self._fitted_model, draw))

    def _predictions(self, new_model: BoundModel) -> Iterator[dict[str, Tensor]]:
        """The sites of each run at the new arguments. Only the first run validates its distributions."""
        repeats = Draws.spacing(self._num_draws, len(self._draws))
        draws = self._draws.each(self._device, "Predicting" if self._progress_bar else None)
        is_first = True
        for draw, count in zip(draws, repeats.bincount().tolist(), strict=True):
            with pyro.validation_enabled(False):
                fitted = replay.run_fitted(self._fitted_model, draw)
            for _ in range(count):
                with pyro.validation_enabled(is_first and pyro.distributions.is_validation_enabled()):
                    run, signals = replay.run_extended(new_model, draw, fitted, self._redraw)
                if is_first and _inputs_differ(self._fitted_model, new_model):
                    _warn_of_stale_values(fitted, run, self._redraw)
                is_first = False
                values = {
                    name: run.value(name) for name, site in run.sites.items() if not replay.is_factor(site)
                }
                yield {name + _SIGNAL: signal for name, signal in signals.items()} | values

    def _allocate(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        names = choose_sites(self._sites, list(values))
        size = self._num_draws * sum(values[name].numel() for name in names)
        check_memory(size, f"Storing {self._num_draws:,} predictions", "Lower num_draws, or choose sites.")
        return {name: values[name].new_empty(self._num_draws, *values[name].shape) for name in names}


def _read_draws(fit: Fit | Mapping[str, Tensor]) -> Draws:
    if isinstance(fit, Fit):
        return draws_of(fit)
    if not isinstance(fit, Mapping) or not fit:
        raise ValueError(
            f"fit must be a pyrogp.Fit, a guide or a dict of draws, but is {type(fit).__name__}."
        )
    values = {name: torch.as_tensor(value).detach() for name, value in fit.items()}
    counts = {name: tuple(value.shape[:1]) for name, value in values.items()}
    if len(set(counts.values())) > 1 or () in counts.values():
        raise ValueError(f"Each site in fit needs the same leading axis of draws, but they have {counts}.")
    return Draws.unsigned(values)


def _check_redraw(redraw: str | Sequence[str], fitted: Replayed) -> list[str]:
    names = [redraw] if isinstance(redraw, str) else list(redraw)
    latent = [name for name, site in fitted.sites.items() if not site["is_observed"]]
    if unknown := [name for name in names if name not in latent]:
        raise ValueError(f"redraw has the unknown names {unknown}; the latent sites are {latent}.")
    return names


def _warn_of_other_data(fitted: Replayed) -> None:
    """Hyperparameters may be used with other data, but a value for each row or site belongs to its own."""
    for name, site in fitted.sites.items():
        if not site["is_observed"] and fitted.value(name).numel() >= _LEAST_ROWS:
            warn_at_user(
                f"The arguments are not those that were fitted, so the draws of {name!r} may belong to other "
                "rows. Give Predictive the fitted arguments in their fitted order, and call it with new ones."
            )
            return


def _inputs_differ(fitted: BoundModel, new: BoundModel) -> bool:
    """Whether any argument that both calls were given has other contents."""
    pairs = [*zip(fitted.args, new.args, strict=False)]
    pairs += [(value, new.keywords.get(name)) for name, value in fitted.keywords.items()]
    return any(now is not None and stream_for(before) != stream_for(now) for before, now in pairs)


def _fields_moved(run: Replayed) -> bool:
    """Whether a sampled field is at other sites. With none in the model, nothing says that it is not."""
    names = [name for name in run.conditionals if isinstance(run.distribution(name), GaussianField)]
    return not names or any(run.conditionals[name].variance.max() > 0 for name in names)


def _warn_of_stale_values(fitted: Replayed, run: Replayed, redraw: Sequence[str]) -> None:
    """Warn of values for each row that reach new rows only because those are as many as the old."""
    row_shapes = {fitted.value(name).shape for name in [*fitted.observed, *run.conditionals]}
    for name, site in run.sites.items():
        value = run.value(name)
        if name not in fitted.sites or name in run.conditionals or name in redraw:
            continue
        if value.shape not in row_shapes or value.numel() < _LEAST_ROWS:
            continue
        if name in run.observed and torch.equal(value.nan_to_num(), fitted.value(name).nan_to_num()):
            warn_at_user(
                f"The site {name!r} still observes the fitted data, so it is not predicted. "
                "Pass None for the observations, and do not wrap the model in pyro.condition."
            )
        elif not site["is_observed"] and not fitted.sites[name]["is_observed"] and _fields_moved(run):
            warn_at_user(
                f"The site {name!r} has a value for each row or site, and keeps its fitted values although "
                f"the inputs have changed. If it is an independent effect, pass redraw=[{name!r}]. If it is "
                "a Gaussian process, sample it from a field of pyrogp.distributions."
            )
