"""The fit of a delta model: one ready-made model for whether a row is positive, and another for its amount.

The two share no site, so the posterior is the product of theirs, and each is fitted by itself.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike
from pyrogp.results import panels
from pyrogp.results.delta_prediction import DeltaPrediction
from pyrogp.results.draws import Draws
from pyrogp.results.fit import Fit, attach, draws_of
from pyrogp.results.left_out import CrossValidation
from pyrogp.results.prediction import Prediction
from pyrogp.results.predictor import Observations, Predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: What begins the names of the first part's sites. Those of the amounts' part have their usual names.
PRESENCE = "presence."
_PLOTTED_DRAWS = 200
_PANEL_SIZE = (5.0, 3.8)

T = TypeVar("T")


def split_names(named: Mapping[str, T]) -> tuple[dict[str, T], dict[str, T]]:
    """The entries of each part, under the names that it knows."""
    presence = {
        name.removeprefix(PRESENCE): each for name, each in named.items() if name.startswith(PRESENCE)
    }
    return presence, {name: each for name, each in named.items() if not name.startswith(PRESENCE)}


def _join_names(presence: Mapping[str, T], amount: Mapping[str, T]) -> dict[str, T]:
    return dict(amount) | {PRESENCE + name: each for name, each in presence.items()}


def amount_seed(seed: int) -> int:
    """The seed of the amounts' part, whose draws must be independent of the other's."""
    return seed ^ 0x5BD1E995


def _split_draws(draws: Draws) -> tuple[Draws, Draws]:
    presence, amount = split_names(draws.values)
    return dataclasses.replace(draws, values=presence), dataclasses.replace(draws, values=amount)


@dataclasses.dataclass(frozen=True, eq=False)
class DeltaProgram(Predictor):
    """The programs of the two parts: ``presence`` has every row, and ``amount`` the positive ones."""

    name = "Delta"

    presence: Predictor
    amount: Predictor

    @property
    def _positive(self) -> Tensor:
        """Where each of the amounts' rows is among all the rows."""
        rows, order = self.presence.observations.rows.sort()
        return order[torch.searchsorted(rows, self.amount.observations.rows)]

    @property
    def observations(self) -> Observations:
        rows, is_positive = self.presence.observations
        return Observations(rows, is_positive.index_copy(0, self._positive, self.amount.observations.y))

    @property
    def axis_labels(self) -> panels.AxisLabels:
        return self.amount.axis_labels

    def predict(
        self,
        draws: Draws,
        x_new: ArrayLike,
        columns: Mapping[str, ArrayLike],
        noise: bool,
        count: int,
        seed: int,
    ) -> Prediction:
        of_presence, of_amount = _split_draws(draws)
        without_offset = {name: column for name, column in columns.items() if name != "offset"}
        amount = self.amount.predict(of_amount, x_new, columns, noise, count, amount_seed(seed))
        presence = self.presence.predict(of_presence, x_new, without_offset, noise, count, seed)
        presence._labels = amount._labels = self.axis_labels
        return DeltaPrediction(presence, amount)

    def predict_fitted(self, draws: Draws, noise: bool, seed: int) -> Prediction:
        raise NotImplementedError("The parts have different rows. Use fit.predict at the table's inputs.")

    def residuals(self, draw: Draws, seed: int) -> Tensor:
        of_presence, of_amount = _split_draws(draw)
        scores = self.presence.residuals(of_presence, seed)  # A zero has the same rank in the whole.
        positive = self._positive.to(scores.device)
        chance = self.presence.predict_fitted(of_presence, False, seed).samples[0, positive]
        above = torch.special.ndtr(-self.amount.residuals(of_amount, amount_seed(seed)))
        return scores.index_copy(0, positive, -torch.special.ndtri(chance * above))

    def left_out(self, draws: Draws) -> Tensor:
        of_presence, of_amount = _split_draws(draws)
        return self.presence.left_out(of_presence).index_add(
            1, self._positive, self.amount.left_out(of_amount)
        )

    def cross_validate(self, draws: Draws, groups: np.ndarray) -> CrossValidation:
        of_presence, of_amount = _split_draws(draws)
        found = self.presence.cross_validate(of_presence, groups)
        further = self.amount.cross_validate(of_amount, groups[self._positive.numpy()])
        found["y"] = found["y"].index_add(0, self._positive, further["y"])
        for label, share in further.effective_share.items():
            found.effective_share[label] = min(found.effective_share[label], share)
        return found

    def log_likelihood(self, draws: Draws) -> Tensor:
        of_presence, of_amount = _split_draws(draws)
        return self.presence.log_likelihood(of_presence) + self.amount.log_likelihood(of_amount)

    def labels(self) -> dict[str, list[str]]:
        return _join_names(self.presence.labels(), self.amount.labels())

    def support(self, samples: Mapping[str, Tensor], stats: Mapping[str, Tensor]) -> dict[str, float]:
        of_presence, of_amount = zip(split_names(samples), split_names(stats), strict=True)
        return _join_names(self.presence.support(*of_presence), self.amount.support(*of_amount))

    def plot(self, draws: Draws) -> "Figure":
        figure, axes = panels.figure(1, 2, _PANEL_SIZE)
        parts = {"probability of a positive row": self.presence, "mean of a positive row": self.amount}
        few = _split_draws(draws.without_signs().thinned(_PLOTTED_DRAWS))
        for (title, part), own, ax in zip(parts.items(), few, axes, strict=True):
            prediction = part.predict_fitted(own, False, 0)
            prediction._labels = self.axis_labels._replace(response=None)
            prediction.plot(ax)
            ax.set_title(title)
        return figure

    def state(self) -> dict[str, object]:
        return {"model": self.amount.name, "presence": self.presence.state(), "amount": self.amount.state()}

    @classmethod
    def restore(cls, state: dict) -> "DeltaProgram":
        kind = Predictor.named(state["model"])
        return cls(kind.restore(state["presence"]), kind.restore(state["amount"]))


def _with_runs_shuffled(fit: Fit) -> dict[str, Tensor]:
    """Laplace's draws visit the hyperparameters in a fixed order, which would correlate two fits'."""
    changes = [
        (value[0, 1:] != value[0, :-1]).reshape(value.shape[1] - 1, -1) for value in fit.samples.values()
    ]
    slowest = min((each.any(1) for each in changes if each.any()), key=lambda each: int(each.sum()))
    runs = torch.cat([slowest.new_zeros(1), slowest]).cumsum(0)
    places = torch.randperm(len(runs), generator=torch.Generator().manual_seed(fit.seed))
    order = places[runs].argsort(stable=True)
    return {name: value[:, order] for name, value in fit.samples.items()}


def join_fits(presence: Fit, amount: Fit) -> Fit:
    """One fit with the sites of both parts, and as many draws as the shorter has."""
    count = min(presence._shape[1], amount._shape[1])

    def shortened(fit: Fit, named: Mapping[str, Tensor]) -> dict[str, Tensor]:
        kept = Draws.spacing(count, fit._shape[1])
        return {name: each[:, kept] if each.shape[:2] == fit._shape else each for name, each in named.items()}

    is_in_runs = presence.method == "laplace" and count > 1
    samples = _with_runs_shuffled(presence) if is_in_runs else presence.samples
    first = shortened(presence, presence.stats)
    second = shortened(amount, amount.stats)
    stats = _join_names(first, second)
    rules: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
        "converged": torch.logical_and,
        "diverging": torch.logical_or,
        "sign": torch.mul,
        "log_marginal_likelihood": torch.add,
    }
    stats |= {name: rule(first[name], second[name]) for name, rule in rules.items() if name in first}

    conditional = None
    if presence._conditional is not None or amount._conditional is not None:
        parts = [draws_of(presence), draws_of(amount)]
        most = max(map(len, parts))
        conditional = _join_names(
            *(
                {name: each[Draws.spacing(most, len(part))] for name, each in part.values.items()}
                for part in parts
            )
        )
    fit = Fit(
        _join_names(shortened(presence, samples), shortened(amount, amount.samples)),
        stats,
        method=amount.method,
        seed=presence.seed,
        seconds=presence.seconds + amount.seconds,
        notes=[*amount._notes, *(f"In the part for presence: {note}" for note in presence._notes)],
        left_out=[*amount._left_out, *(PRESENCE + name for name in presence._left_out)],
        conditional=conditional,
        route=_join_names(presence.route, amount.route),
        params=_join_names(presence.params, amount.params),
    )
    if presence.program is not None and amount.program is not None:
        attach(fit, DeltaProgram(presence.program, amount.program))
    return fit
