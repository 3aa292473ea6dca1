"""The base of the ready-made models: their common settings, and the way from a table to a fit."""

import contextlib
import copy
import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor

import pyrogp.fitting
from pyrogp._defaults import checks
from pyrogp._defaults import priors as defaults
from pyrogp._tables import as_device, check_offset, read_table
from pyrogp._util.devices import device_route
from pyrogp._util.inputs import ArrayLike, check_choice, warn_at_user
from pyrogp._util.isolation import resolve_seed
from pyrogp._util.priors import Prior
from pyrogp._util.torch_modes import default_device, with_autograd
from pyrogp._util.turns import takes_turn
from pyrogp.fitting.checkpoint import OtherModelError
from pyrogp.fitting.methods import METHODS
from pyrogp.fitting.reporting import as_stats
from pyrogp.geometry.degrees import warn_of_degrees
from pyrogp.likelihoods import BernoulliLikelihood, Likelihood
from pyrogp.likelihoods.base import arguments_of
from pyrogp.likelihoods.names import as_likelihood, positive_part
from pyrogp.models.base import delta
from pyrogp.models.base.methods import Options, Plan
from pyrogp.models.base.priors import check_kinds
from pyrogp.models.base.program import Program
from pyrogp.models.base.variation import LEAST_VARIATION
from pyrogp.results import ConvergenceWarning, Fit
from pyrogp.results.delta import amount_seed, join_fits, split_names
from pyrogp.results.fit import add_held, add_problems, attach, probabilities_above

VARYING = ("range", "scale", "noise")
_COLUMNS = ("covariates", "offset", "trials", "groups", "errors")
_OPTIMIZERS = ("map", "laplace", "svi")

ProgramType = TypeVar("ProgramType", bound=Program)

#: Each gives a model's program under an earlier release's defaults, with which a checkpoint may have begun.
EARLIER_DEFAULTS: list[Callable[["ReadyMade", Any], Any]] = []


class ReadyMade(ABC, Generic[ProgramType]):
    """Reads a table, builds the model's ``Program`` from it, and fits that."""

    #: The model's own samplers, besides the methods of ``pyrogp.fit``.
    _samplers: ClassVar[tuple[str, ...]] = ()
    #: The model's own columns, besides the common ones.
    _own_columns: ClassVar[tuple[str, ...]] = ()
    #: How many inputs it takes, if that is fixed.
    _num_inputs: ClassVar[int | None] = None
    #: Whether it is fitted twice, for presence and for the amounts, whose likelihood is ``_likelihood``.
    _is_delta = False
    #: Whether it is one of those two. Then a group that has only zeros still needs an effect on the amounts.
    _is_part = False

    def __init__(
        self,
        likelihood: str | Likelihood,
        vary: str | Sequence[str] | None,
        priors: Mapping[str, Prior] | None,
        device: torch.device | str | None,
    ) -> None:
        self._is_delta = positive_part(likelihood) is not None
        self._likelihood = as_likelihood(positive_part(likelihood) or likelihood)
        names = (vary,) if isinstance(vary, str) else tuple(vary or ())
        for name in names:
            check_choice(name, "each of vary", VARYING)
        self._vary = [name for name in VARYING if name in names]
        if "noise" in self._vary and "noise_scale" not in self._likelihood.parameters:
            raise ValueError(f"vary has 'noise', but {self._likelihood} has no noise scale.")
        self._priors = check_kinds(priors)
        self._device = as_device(device)

    @abstractmethod
    def _program(self, **shared: Any) -> ProgramType:
        """The model's program, from the fields that all programs have."""

    @abstractmethod
    def _plan(self, program: ProgramType, method: str, options: Options) -> Plan:
        """The form of the program that suits a method, and the options with the model's defaults."""

    def _route(self, program: ProgramType) -> dict[str, str]:
        """What ``_program`` chose from the data, and why."""
        return {}

    def _check_x(self, x: Tensor) -> None:
        """Refuse inputs that the model cannot take, while they are still in the user's order."""
        return

    def fit(
        self,
        x: ArrayLike,
        y: ArrayLike,
        method: str = "nuts",
        seed: int | None = None,
        *,
        covariates: ArrayLike = None,
        offset: ArrayLike = None,
        trials: ArrayLike = None,
        groups: ArrayLike = None,
        errors: ArrayLike = None,
        **options: Any,
    ) -> Fit:
        """Fit the model. ``fit.predict`` takes the same columns, by the same names.

        Args:
            x: Inputs of shape (n,) or (n, d), in any order and with repeats. A single one may be datetimes.
            y: The observations; NaN is missing.
            method: Any of :func:`pyrogp.fit`'s, or one of the model's own samplers.
            seed: The same seed gives the same fit.
            covariates: Of shape (n, p), for a linear trend. Categories become contrasts, and an intercept is
                always included.
            offset: A known part of the trend, such as the log exposure of a count.
            trials: For counts of successes, the number of trials in each row.
            groups: A label for each row. Each group gets a normal effect, whose sd is ``group_scale``.
            errors: Each row's known standard deviation, which adds to ``noise_scale`` in quadrature.
            **options: The method's, as for :func:`pyrogp.fit`.
        """
        columns = {
            "covariates": covariates,
            "offset": offset,
            "trials": trials,
            "groups": groups,
            "errors": errors,
        }
        return self._fit(x, y, columns, method, seed, options)

    @takes_turn
    def prepare(self, x: ArrayLike, y: ArrayLike, **columns: ArrayLike) -> ProgramType:
        """The model's Pyro program and its arguments for a table, given as to ``fit``, without fitting it."""
        if self._is_delta:
            raise ValueError(
                "A delta model has a program for each part. Prepare one with likelihood='bernoulli' for "
                "y > 0, and one with 'gamma' or 'lognormal' for the positive rows."
            )
        given = {name: value for name, value in columns.items() if value is not None}
        self._check_columns(list(given))
        with default_device("cpu"):
            schema, table = read_table(
                x, y, given, self._device, self._num_inputs, self._check_y, self._check_x, self._is_part
            )
            self._check_classes(schema.levels.get("y"))
            defaults.check_support(table, self._likelihood, self._priors)
            checks.warn_of_stray_values(table, self._likelihood)
            program = self._program(
                table=table,
                schema=schema,
                likelihood=self._likelihood,
                vary=self._vary,
                given_priors=self._priors,
            )
            if not program._is_on_sphere:
                warn_of_degrees(x, "x", table.x)
            program._warn_of_inputs()
            return program

    def _check_columns(self, names: list[str]) -> None:
        known = (*_COLUMNS, *self._own_columns)
        if unknown := [name for name in names if name not in known]:
            raise ValueError(
                f"{type(self).__name__} has no column {unknown[0]!r}; it takes {', '.join(known)}."
            )
        if "trials" in names and "trials" not in arguments_of(self._likelihood):
            raise ValueError(
                f"trials is given, but {self._likelihood} takes none. Use likelihood='binomial'."
            )
        if "errors" in names and "noise_scale" not in self._likelihood.parameters:
            raise ValueError(
                f"errors is given, but {self._likelihood} has no noise scale for them to add to."
            )

    def _check_classes(self, classes: Sequence[str] | None) -> None:
        if classes is not None and self._likelihood.in_units_of_y:
            raise ValueError(
                f"y holds the classes {list(classes)}, but {self._likelihood} is for measurements. "
                "Use likelihood='bernoulli' for two classes, or 'ordinal' for ordered ones."
            )

    def _check_y(self, y: Tensor, columns: Mapping[str, Tensor]) -> None:
        self._likelihood.check(y, **defaults.known_columns(columns))
        if "offset" in columns:
            signals = self._likelihood.signal(y.new_tensor([0.0, 1.0]))
            check_offset(y, columns["offset"], log_link=torch.allclose(signals, y.new_tensor([1.0, math.e])))

    @with_autograd
    def _fit(
        self,
        x: ArrayLike,
        y: ArrayLike,
        columns: Mapping[str, ArrayLike],
        method: str,
        seed: int | None,
        options: Options,
    ) -> Fit:
        check_choice(method, "method", (*METHODS, *self._samplers))
        if "device" in options:
            name = type(self).__name__
            raise ValueError(f"device is a setting of the model, as in {name}(device='cuda'), not of fit.")
        with default_device("cpu"):
            if self._is_delta:
                return self._fit_parts(x, y, columns, method, resolve_seed(seed), options)
            program = self.prepare(x, y, **columns)
            held = _with_noise_held(program) if method in _OPTIMIZERS else program
            try:
                return self._run(held, method, seed, options)
            except OtherModelError:
                for earlier in EARLIER_DEFAULTS:
                    with contextlib.suppress(OtherModelError):
                        return self._run(earlier(self, program), method, seed, options)
                raise

    def _fit_parts(
        self,
        x: ArrayLike,
        y: ArrayLike,
        columns: Mapping[str, ArrayLike],
        method: str,
        seed: int,
        options: Options,
    ) -> Fit:
        """Fit this model to whether each row is positive, and again to the positive amounts."""
        self._check_columns([name for name, value in columns.items() if value is not None])
        is_positive, amounts = delta.split_response(y)
        presence_priors, amount_priors = split_names(self._priors)
        presence_options, amount_options = delta.split_options(options)
        for_presence = self._part(BernoulliLikelihood(), presence_priors)
        for_amounts = self._part(self._likelihood, amount_priors)
        amount = for_amounts._fit(x, amounts, columns, method, amount_seed(seed), amount_options)
        without_offset = {**columns, "offset": None}
        presence = for_presence._fit(x, is_positive, without_offset, method, seed, presence_options)
        return join_fits(presence, amount)

    def _part(self, likelihood: Likelihood, priors: dict[str, Prior]) -> Self:
        part = copy.copy(self)
        part._is_delta = False
        part._is_part = True
        part._likelihood = likelihood
        part._priors = priors
        return part

    def _run(self, program: ProgramType, method: str, seed: int | None, options: Options) -> Fit:
        plan = self._plan(program, method, dict(options))
        default_start = None
        if plan.options.get("init_strategy") is None:
            default_start = plan.options["init_strategy"] = program._init_strategy(method in _OPTIMIZERS)
        run = plan.run or functools.partial(pyrogp.fitting.fit, method=method)
        with device_route() as on_devices:
            fit = run(plan.model, seed=seed, **plan.options)
        attach(fit, program)
        fit.route |= self._route(program) | dict(plan.route) | on_devices
        if default_start is not None:
            fit.route["start"] = program._describe_start()
        self._record(fit, program)
        problems = [] if fit.program is None else program._problems(fit)
        if problems:
            add_problems(fit, problems)
            warn_at_user(" ".join(problems), ConvergenceWarning)
        return fit

    def _record(self, fit: Fit, program: ProgramType) -> None:
        """Record a noise that was held, and for a mode whether each variation is supported."""
        if "noise_scale" in program.given_priors.keys() - self._priors.keys():
            add_held(
                fit,
                f"noise_scale at {program.given_priors['noise_scale']:.3g}, which the data's short scales "
                "show, since this kernel's optimum would take the noise for signal",
            )
        for site, probability in probabilities_above(fit, LEAST_VARIATION).items():
            if site.endswith("_variation"):
                fit.stats |= as_stats(**{site.removesuffix("_variation") + "_support": probability})


def _with_noise_held(program: ProgramType) -> ProgramType:
    """Fix the noise at what the data's short scales show, if the model's own optimum would lose it."""
    noise_scale = program._absorbed_noise
    if noise_scale is None:
        return program
    return dataclasses.replace(program, given_priors={**program.given_priors, "noise_scale": noise_scale})


def common_plan(program: Program, options: Options) -> Plan:
    """The plan for a method of ``pyrogp.fit`` on the program itself."""
    return Plan(functools.partial(program.model, *program.arguments), options)


def check_smoothness(nu: float) -> float:
    """Check a Matérn smoothness, which is infinite for the RBF kernel."""
    if not nu > 0:
        raise ValueError(f"nu must be positive, but is {nu}.")
    return float(nu)
