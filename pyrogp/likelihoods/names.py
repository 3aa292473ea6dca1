"""Likelihoods by name: the shorthand that models accept, and the form in which files hold them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NoReturn

import numpy as np
from torch import Tensor

from pyrogp._util.inputs import warn_at_user
from pyrogp.likelihoods.amounts import GammaLikelihood, LogNormalLikelihood, TweedieLikelihood
from pyrogp.likelihoods.base import Likelihood
from pyrogp.likelihoods.continuous import GaussianLikelihood, StudentTLikelihood, VolatilityLikelihood
from pyrogp.likelihoods.counts import (
    NegativeBinomialLikelihood,
    PoissonLikelihood,
    ZeroInflatedNegativeBinomialLikelihood,
    ZeroInflatedPoissonLikelihood,
)
from pyrogp.likelihoods.labels import (
    BernoulliLikelihood,
    BetaLikelihood,
    BinomialLikelihood,
    OrdinalLikelihood,
)

SHORTHAND: dict[str, type[Likelihood]] = {
    "gaussian": GaussianLikelihood,
    "student_t": StudentTLikelihood,
    "volatility": VolatilityLikelihood,
    "gamma": GammaLikelihood,
    "lognormal": LogNormalLikelihood,
    "tweedie": TweedieLikelihood,
    "poisson": PoissonLikelihood,
    "negative_binomial": NegativeBinomialLikelihood,
    "zero_inflated_poisson": ZeroInflatedPoissonLikelihood,
    "zero_inflated_negative_binomial": ZeroInflatedNegativeBinomialLikelihood,
    "bernoulli": BernoulliLikelihood,
    "binomial": BinomialLikelihood,
    "beta": BetaLikelihood,
    "ordinal": OrdinalLikelihood,
}

#: The shorthands that give a ready-made model two fields, each with the likelihood of its positive rows.
DELTA = {"delta_gamma": "gamma", "delta_lognormal": "lognormal"}

#: A shorthand, or for a user's likelihood the "module" and "class" that define it, and its "attributes".
SavedLikelihood = str | Mapping[str, object]


def positive_part(likelihood: str | Likelihood) -> str | None:
    """If this is a delta model's shorthand, that of its positive rows."""
    return DELTA.get(likelihood.replace("-", "_")) if isinstance(likelihood, str) else None


def as_likelihood(likelihood: str | Likelihood) -> Likelihood:
    """Accept a likelihood or its shorthand."""
    if isinstance(likelihood, str) and likelihood.replace("-", "_") in SHORTHAND:
        return SHORTHAND[likelihood.replace("-", "_")]()
    if positive_part(likelihood):
        raise ValueError(
            f"{likelihood!r} has a field for each of its two parts, and here there is only one. Use a model "
            "of pyrogp.models, or observe pyrogp.likelihoods.Hurdle in your own."
        )
    if isinstance(likelihood, type) and issubclass(likelihood, Likelihood):
        raise ValueError(f"likelihood must be an instance: write {likelihood.__name__}().")
    if not isinstance(likelihood, Likelihood):
        names = ", ".join(map(repr, [*SHORTHAND, *DELTA]))
        raise ValueError(
            f"likelihood must be one of {names}, or a pyrogp.likelihoods.Likelihood, but is {likelihood!r}."
        )
    if not hasattr(likelihood, "forward"):
        raise ValueError(f"{likelihood} needs a method forward(self, f), which returns y's distribution.")
    return likelihood


class UndefinedLikelihood(Likelihood):
    """Stands in a loaded fit for a user's likelihood whose class has not been defined."""

    def __init__(self, saved: Mapping[str, object]) -> None:
        self.saved = saved

    def refuse(self) -> NoReturn:
        raise ValueError(
            f"This was saved with the likelihood {self.saved['class']} from {self.saved['module']}. "
            "Loading runs no code, so import or define that class, and then load the file again."
        )

    def forward(self, f: Tensor) -> NoReturn:
        self.refuse()

    def signal(self, f: Tensor) -> NoReturn:
        self.refuse()

    def priors(self, y: Tensor, scale: float) -> NoReturn:
        self.refuse()


def _is_plain(value: object) -> bool:
    """Whether a file can hold a value."""
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biuf"
    return value is None or isinstance(value, bool | int | float | str | Tensor)


def save_likelihood(likelihood: Likelihood) -> SavedLikelihood:
    """Describe a likelihood without any code."""
    if isinstance(likelihood, UndefinedLikelihood):
        return likelihood.saved
    kind = type(likelihood)
    for name, built_in in SHORTHAND.items():
        if kind is built_in:
            return name
    attributes = {}
    for name, value in vars(likelihood).items():
        value = value.item() if isinstance(value, np.generic) else value
        if _is_plain(value):
            attributes[name] = value
        else:
            warn_at_user(
                f"A file holds only numbers, strings and arrays, so {likelihood}'s attribute {name!r} is not "
                "saved. Make it a class attribute or a method, so that the loaded fit can predict."
            )
    return {"module": kind.__module__, "class": kind.__qualname__, "attributes": attributes}


def _descendants(kind: type) -> Iterator[type[Likelihood]]:
    children: Sequence[type[Likelihood]] = kind.__subclasses__()
    for child in children:
        yield child
        yield from _descendants(child)


def load_likelihood(saved: SavedLikelihood) -> Likelihood:
    """The likelihood that was described. A user's is looked for among the classes already defined."""
    if isinstance(saved, str):
        return SHORTHAND[saved]()
    # A user's class may share its name with a built-in one, and yet have other parameters.
    users = [kind for kind in _descendants(Likelihood) if kind not in SHORTHAND.values()]
    named = [kind for kind in users if kind.__qualname__ == saved["class"]]
    # A script's class is in the module __main__ when the script runs, and in another when it is imported.
    candidates = [kind for kind in named if kind.__module__ == saved["module"]] or named
    if not candidates:
        return UndefinedLikelihood(saved)
    latest = candidates[-1]  # A notebook's cell may have defined it several times.
    likelihood = latest.__new__(latest)
    attributes = saved["attributes"]
    assert isinstance(attributes, dict)
    vars(likelihood).update(attributes)
    return likelihood
