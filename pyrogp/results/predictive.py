"""Predictions and leave-one-out densities from any Pyro model."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pyro
import torch
from torch import Tensor

from pyrogp._program.arguments import checksums, have_changed, warn_of_row_orders
from pyrogp._program.calls import named, with_arguments, with_fitted_columns
from pyrogp._program.observations import BoundModel
from pyrogp._program.parameters import GivenParameters
from pyrogp._program.plates import whole_plates
from pyrogp._program.sites import choose_sites
from pyrogp._util.inputs import as_count, check_memory, device_of
from pyrogp._util.isolation import isolated, resolve_seed
from pyrogp._util.streams import stream_for
from pyrogp._util.turns import takes_turn
from pyrogp.results import replay, residuals
from pyrogp.results.draws import Draws
from pyrogp.results.fit import Fit, draws_of
from pyrogp.results.guards import Guards, warn_of_other_settings
from pyrogp.results.guides import draw_from_guide
from pyrogp.results.left_out import CrossValidation, Groups, cross_validate, left_out
from pyrogp.results.replay import Replayed
from pyrogp.results.trials import Trials

_SIGNAL = "_signal"  # The ending of the entry for the noise-free signal behind a marginal.
_GUIDE_STREAM = 0x67756964  # Apart from the streams of the calls.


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
        grow: Latent sites that may be longer than fitted, such as an effect for old and new groups. The
            fitted members come first and keep their values, and the rest are drawn from the prior.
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
        grow: str | Sequence[str] = (),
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
        if isinstance(fit, Fit):
            warn_of_other_settings(fit._settings, self._fitted_model)
        draw = next(self._draws.each(self._device))
        with self._running():
            first = replay.run_fitted(self._fitted_model, draw)
        self._redraw = _latent_names(redraw, "redraw", first)
        self._grow = _latent_names(grow, "grow", first)
        if both := [name for name in self._grow if name in self._redraw]:
            raise ValueError(f"{both} cannot be in both grow, which keeps fitted values, and redraw.")
        from_prior = self._redraw + self._grow
        self._guards = Guards(Trials(self._fitted_model, draw, first, from_prior, self._running), from_prior)
        if isinstance(fit, Fit) and have_changed(fit._checksums, checksums([args, model_kwargs])):
            self._guards.warn_of_other_data()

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

        Warns:
            UserWarning: If a row's prediction depends on the other rows, a fitted argument is left out,
                observations are passed in, or new rows inherit the fitted rows' effects.
        """
        warn_of_row_orders([*args, *kwargs.values()])
        fitted = named(self._fitted_model)
        new_model = BoundModel(self._model, *args, **kwargs)
        ordered = {name: with_fitted_columns(fitted.get(name), new) for name, new in named(new_model).items()}
        new_model = with_arguments(new_model, ordered)
        found: dict[str, Tensor] = {}
        with self._running(stream_for(new_model.args, new_model.keywords)):
            for row, (run, values) in enumerate(self._predictions(new_model)):
                if row == 0:
                    found = self._allocate(values)
                for name, column in found.items():
                    column[row] = values[name]
                last = run
        self._guards.check(new_model, last, found)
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

    def _predictions(self, new_model: BoundModel) -> Iterator[tuple[Replayed, dict[str, Tensor]]]:
        """Each run at the new arguments, and its sites. Only the first validates its distributions."""
        repeats = Draws.spacing(self._num_draws, len(self._draws))
        draws = self._draws.each(self._device, "Predicting" if self._progress_bar else None)
        is_first = True
        for draw, count in zip(draws, repeats.bincount().tolist(), strict=True):
            with pyro.validation_enabled(False):
                fitted = replay.run_fitted(self._fitted_model, draw)
            for _ in range(count):
                with pyro.validation_enabled(is_first and pyro.distributions.is_validation_enabled()):
                    run, signals = replay.run_extended(new_model, draw, fitted, self._redraw, self._grow)
                is_first = False
                values = {
                    name: run.value(name) for name, site in run.sites.items() if not replay.is_factor(site)
                }
                yield run, {name + _SIGNAL: signal for name, signal in signals.items()} | values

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


def _latent_names(given: str | Sequence[str], option: str, fitted: Replayed) -> list[str]:
    names = [given] if isinstance(given, str) else list(given)
    latent = [name for name, site in fitted.sites.items() if not site["is_observed"]]
    if unknown := [name for name in names if name not in latent]:
        raise ValueError(f"{option} has the unknown names {unknown}; the latent sites are {latent}.")
    return names
