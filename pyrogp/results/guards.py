"""Warnings of predictions that are not what their caller takes them for."""

from collections.abc import Collection, Mapping

import torch

from pyrogp._program.calls import DATA, defaults, named, settings
from pyrogp._program.observations import BoundModel
from pyrogp._program.overwriting import begins_with, lengths
from pyrogp._util.inputs import warn_at_user
from pyrogp._util.streams import stream_for
from pyrogp.distributions import GaussianField
from pyrogp.results.replay import Replayed
from pyrogp.results.trials import Trials

_MANY = 10  # A shorter site may have as many elements as the data has rows by chance.


def warn_of_other_settings(fitted: Mapping[str, str], model: BoundModel) -> None:
    """Warn if a model lacks an argument that its fit had, or has another value for a setting."""
    for name, now in settings(model).items():
        before = fitted.get(name, now)
        if before != now:
            warn_at_user(
                f"The arguments are not those that were fitted: {name!r} was {before}, and is {now} here. "
                "Give Predictive every fitted argument, with the keywords in model_kwargs."
            )


def _fields_moved(run: Replayed) -> bool:
    """Whether a sampled field is at other sites. With none in the model, nothing says that it is not."""
    names = [name for name in run.conditionals if isinstance(run.distribution(name), GaussianField)]
    return not names or any(run.conditionals[name].variance.max() > 0 for name in names)


class Guards:
    """Compares each call of a model with the fitted one.

    Args:
        trials: Those of the fitted call.
        from_prior: The latent sites that the user has asked to draw, wholly or in part.
    """

    def __init__(self, trials: Trials, from_prior: Collection[str]) -> None:
        self._trials = trials
        self._fitted = trials.fitted
        self._from_prior = from_prior
        self._mixing: dict[tuple[str, bool, bool], str | None] = {}

    def warn_of_other_data(self) -> None:
        """Hyperparameters may serve other data, but a value for each row or site belongs to its own."""
        for name, site in self._fitted.sites.items():
            is_field = isinstance(self._fitted.distribution(name), GaussianField)
            if not site["is_observed"] and (is_field or self._belongs_to_rows(name)):
                warn_at_user(
                    f"The arguments are not those that were fitted, so the draws of {name!r} may belong to "
                    "other rows. Give Predictive the fitted arguments in their fitted order, and call it "
                    "with new ones."
                )
                return

    def check(self, model: BoundModel, run: Replayed, returned: Collection[str]) -> None:
        """Warn of whatever is amiss with a run at new arguments, of which some sites are returned."""
        before = named(self._trials.model)
        given = {name: value for name, value in named(model).items() if name in before and value is not None}
        changed = {
            name: value for name, value in given.items() if stream_for(value) != stream_for(before[name])
        }
        self._warn_of_defaults(model)
        self._warn_of_observations(run, returned)
        for name, value in changed.items():
            self._warn_of_mixed_rows(name, value, before[name])
        if changed:
            self._warn_of_inherited_effects(run)

    def _belongs_to_rows(self, name: str) -> bool:
        size = self._fitted.value(name).numel()
        return size >= _MANY or (size > 1 and self._trials.is_local(name))

    def _warn_of_defaults(self, model: BoundModel) -> None:
        given = named(model)
        taken = defaults(model)
        fitted = settings(self._trials.model)
        for name, value in named(self._trials.model).items():
            default = taken.get(name)
            if name in given or value is default:
                continue
            is_default = settings(model).get(name) == fitted[name] != DATA
            if not is_default and not self._trials.serves_likelihood(name, default):
                warn_at_user(
                    f"The fit had the argument {name!r}, which this call leaves out, so it takes its "
                    "default. Pass it in the call, even if the default is what you mean."
                )

    def _warn_of_observations(self, run: Replayed, returned: Collection[str]) -> None:
        for name in run.observed:
            if name not in self._fitted.observed or name not in returned:
                continue
            before = self._fitted.value(name).nan_to_num()
            is_same = torch.equal(run.value(name).nan_to_num().to(before), before)
            if is_same and before.numel() == 1 and len(self._fitted.observed) > 1:
                continue  # A constraint, such as a sum that is observed to be zero.
            warn_at_user(
                f"The site {name!r} still observes {'the fitted data' if is_same else 'data'}, so it is not "
                "predicted: each of its draws is a copy. Pass None for the observations, and do not wrap the "
                "model in pyro.condition; or leave it out of sites."
            )

    def _warn_of_mixed_rows(self, argument: str, new: object, fitted: object) -> None:
        """Rows that follow the fitted ones may depend on those, as in a running sum, but not the reverse."""
        is_continued = begins_with(new, fitted)
        is_resized = lengths(new) != lengths(fitted)
        key = (argument, is_continued, is_resized)
        if key not in self._mixing:
            site = self._trials.site_that_mixes_rows(argument, only_last=is_continued)
            if site is None and is_resized:
                site = self._trials.site_that_counts_rows(argument)
            self._mixing[key] = site
        if site := self._mixing[key]:
            warn_at_user(
                f"The prediction of {site!r} in one row depends on the other rows of {argument!r}, so new "
                "rows are not treated as the fitted ones were. This happens when a model centres, "
                "standardises or ranks an input, or builds a basis or a grid from it or its length. Compute "
                "such means, scales and knots once, from the fitted rows, outside the model."
            )

    def _warn_of_inherited_effects(self, run: Replayed) -> None:
        """Warn of values for each row that reach new rows only because those are as many as the old."""
        fitted = self._fitted
        row_shapes = {fitted.value(name).shape for name in [*fitted.observed, *run.conditionals]}
        for name, site in run.sites.items():
            if name not in fitted.sites or name in run.conditionals or name in self._from_prior:
                continue
            if site["is_observed"] or fitted.sites[name]["is_observed"]:
                continue
            if run.value(name).shape in row_shapes and self._belongs_to_rows(name) and _fields_moved(run):
                warn_at_user(
                    f"The site {name!r} has a value for each row or site, and keeps its fitted values "
                    "although the inputs have changed. If it is an independent effect, pass "
                    f"redraw=[{name!r}]. If it is a Gaussian process, sample it from a field of "
                    "pyrogp.distributions."
                )
