"""What every method does before and after its own work: checking the model, and telling of doubts."""

import contextlib
import warnings
from collections.abc import Callable, Iterator

import torch
from pyro import poutine
from torch import Tensor

from pyrogp._program.parameters import Parameters
from pyrogp._program.sites import Model, Params, is_data, subsampling
from pyrogp._program.strategies import InitStrategy
from pyrogp._program.survey import Survey, masked_fields, survey_model
from pyrogp._util.inputs import warn_at_user
from pyrogp._util.isolation import isolated
from pyrogp._util.progress import Bar, progress
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.results import ConvergenceWarning, Fit

_ROWS_FOR_EACH_WEIGHT = 4  # With fewer, a fitted noise variance may be a quarter too small.
_STEP_SHARE = 0.06  # Each step takes this share of what is left of its stage, so 40 steps all but end it.


def begin_fit(model: Model, method: str, init_strategy: InitStrategy | None) -> Survey:
    """Survey a model, and refuse one that has bad data or nothing to infer."""
    survey = survey_model(model, init_strategy)
    has_unknowns = (survey.parameters and method != "nuts") or (survey.discrete and method == "svi")
    if not survey.latent and not has_unknowns:
        raise ValueError("The model has no continuous latent site: there is nothing to infer.")
    if method == "laplace" and (masked := masked_fields(survey)):
        raise ValueError(
            f"The latent field {masked[0]!r} is masked, so it has no Gaussian prior to be integrated out "
            "under. Sample it outside the mask, and mask only its observations."
        )
    return survey


def overfitting_notes(survey: Survey, parameters: Parameters) -> list[str]:
    """A sentence if a model's modules have enough weights to follow the noise in its data."""
    weights = sum(parameters.leaves[name].numel() for name in parameters.weights)
    data = [site for site in survey.sites.values() if is_data(site)]
    rows = sum(torch.as_tensor(site["value"]).numel() * subsampling(site) for site in data)
    if not 0 < rows < _ROWS_FOR_EACH_WEIGHT * weights:
        return []
    return [
        f"The model's modules have {weights:,} weights, with no priors, for {rows:,.0f} observations. They "
        "may have followed the noise, which makes intervals too narrow. Check on held-out rows, or use fewer."
    ]


class Stages:
    """A progress bar in per cent, for stages whose numbers of steps are not known in advance."""

    def __init__(self, bar: Bar) -> None:
        self._bar = bar
        self._done = 0.0
        self._end = 0.0

    def stage(self, end: float) -> Callable[[], None]:
        """Begin the stage that ends at this share of the work. Returns what to call after each step."""
        self._show(self._end)
        self._end = end
        return lambda: self._show(self._done + _STEP_SHARE * (self._end - self._done))

    def _show(self, share: float) -> None:
        self._done = share
        self._bar.update(int(100 * share) - self._bar.n)


@contextlib.contextmanager
def searching(title: str, seed: int, progress_bar: bool) -> Iterator[Stages]:
    """Isolate a search from the caller's state, and show its progress."""
    bar = progress(title, progress_bar, total=100, unit="%")
    with isolated(seed), warnings.catch_warnings(), bar:
        warnings.simplefilter("ignore", PaddingWarning)  # Only the fitted length scale matters.
        stages = Stages(bar)
        yield stages
        stages.stage(1.0)


def as_stats(**values: float | bool) -> dict[str, Tensor]:
    """Numbers as the statistics of a single draw."""
    dtypes = {
        name: torch.bool if isinstance(value, bool) else torch.float64 for name, value in values.items()
    }
    return {name: torch.tensor([[value]], dtype=dtypes[name], device="cpu") for name, value in values.items()}


def report(fit: Fit, padding: str | None = None) -> Fit:
    """Warn of a fit's ``padding`` and its problems, and return it."""
    if padding:
        warn_at_user(padding, PaddingWarning)
    if fit.problems:
        warn_at_user(" ".join(fit.problems), ConvergenceWarning)
    return fit


def padding_complaint(model: Model) -> str | None:
    """What a field has to say about its padding, in a model whose sites are fixed."""
    with warnings.catch_warnings(record=True) as caught, torch.no_grad(), torch.random.fork_rng([]):
        warnings.simplefilter("always", PaddingWarning)
        model()
    complaints = (str(warning.message) for warning in caught if warning.category is PaddingWarning)
    return next(complaints, None)


def padding_at(survey: Survey, values: Params) -> str | None:
    """The ``padding_complaint`` at some values of the latent sites."""
    given = {name: values[name].to(site.value.device) for name, site in survey.latent.items()}
    return padding_complaint(poutine.condition(survey.model, given))
