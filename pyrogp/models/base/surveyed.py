"""A ready-made model's program that looks at its data, to start its fits and to check them."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from torch import Tensor

from pyrogp._defaults import checks, scales, starts
from pyrogp._defaults import priors as defaults
from pyrogp._program.start import InitStrategy
from pyrogp.models.base.program import Program
from pyrogp.results import Fit


@dataclass(frozen=True, eq=False, kw_only=True)
class SurveyedProgram(Program):
    """A program with a ``starts.Survey`` of its table. Only fitting uses it; predictions do not."""

    #: What to try if a fit takes part of the signal for noise.
    _finer_fit: ClassVar[str] = "Try a prior that favours a shorter length scale."

    # What each model supplies.

    def _init_strategy(self) -> InitStrategy:
        """Where a fit starts unless the user says otherwise."""
        return starts.init_around(self._start())

    def _survey_frame(self) -> tuple[Tensor, float]:
        """The inputs in the units in which the field is nearest to isotropic, and its smoothness."""
        return self.table.x, 1.5

    def _warn_of_inputs(self) -> None:
        """Warn of inputs that the model cannot fit well."""
        return

    # What they share.

    @cached_property
    def _spreads(self) -> scales.Spreads:
        return scales.axis_spreads(self.table.x)

    @cached_property
    def _survey(self) -> starts.Survey:
        points, nu = self._survey_frame()
        covariates = self.table.columns.get("covariates")
        return starts.Survey.of(
            points, self._level.targets, covariates, nu, defaults.is_robust(self.likelihood)
        )

    @property
    def _has_plain_noise(self) -> bool:
        """Whether the noise is a single free number, under its default prior."""
        is_even = "noise" not in self.vary and "errors" not in self.table.columns
        is_free = "noise_scale" in self.likelihood.parameters and "noise_scale" not in self.given_priors
        return self.likelihood.in_units_of_y and is_even and is_free

    @property
    def _absorbed_noise(self) -> float | None:
        """The noise's sd, if the field would take much of the noise for signal."""
        if self._has_plain_noise and self.likelihood.is_gaussian and "groups" not in self.table.columns:
            return self._survey.absorbed_noise
        return None

    def _problems(self, fit: Fit) -> list[str]:
        """Reasons to doubt a fit that its own diagnostics cannot see."""
        if not self._has_plain_noise:
            return []
        effects: dict[str, Tensor] = {
            name: fit.samples[name].mean((0, 1)).to(self._y)
            for name in ("coefficients", "group_effects")
            if name in fit.samples
        }
        residual = self._y - self._rows(self.table).trend(effects)
        noise_scale = fit.samples["noise_scale"]
        inflated = checks.residual_problems(self._survey_frame()[0], residual, noise_scale, self._finer_fit)
        return inflated + checks.collapse_problems(self._absorbed_noise, noise_scale)
