"""Refusing a model that Laplace's method does not suit, and saying when its answer is in doubt."""

from pyrogp._latent.check import Verdict
from pyrogp._latent.discovery import has_random_effects, misplaced_fields
from pyrogp._latent.integration import Design
from pyrogp._latent.refinement import Refinement
from pyrogp._latent.runs import SplitModel, UnsuitableModelError

_MOST_HYPERPARAMETERS = 500  # Their Hessian takes a gradient for each.
_LARGEST_ERROR = 0.1  # In standard deviations. The check finds less than the whole of an error.
_LARGEST_SHORTFALL = 0.2  # Of a standard deviation. Quadrature finds nearly the whole of it.
_LARGEST_BIAS = 0.5
_LARGEST_CHANGE = 1.0  # Sharp boundaries between labels reach half of it, and their refined means are right.


def check_suitable(split: SplitModel) -> None:
    """Refuse a model whose hyperparameters cannot be integrated over."""
    for name, reason in misplaced_fields(split).items():
        if not has_random_effects(split):
            raise UnsuitableModelError(
                f"Laplace's method cannot integrate out the field {name!r}, because {reason}. "
                "Use method='nuts' or 'svi'."
            )
    layout = split.hyperparameters
    if layout.size > _MOST_HYPERPARAMETERS:
        name = max(layout.sites, key=lambda name: split.sites[name].start.numel())
        objection = split.objections.get(name)
        reason = objection.reason if objection else "its prior is not Gaussian"
        raise UnsuitableModelError(
            f"The model has {layout.size:,} hyperparameters, and Laplace's method can integrate over "
            f"{_MOST_HYPERPARAMETERS}. The largest is {name!r}, which counts as one because {reason}. "
            "Give it fewer values, as a LowRankGP does, or use method='nuts' or 'svi'."
        )


def check_notes(verdict: Verdict | None) -> list[str]:
    """A sentence if the model's own density moves a latent Gaussian from where the approximation has it."""
    if verdict is None or verdict.error <= _LARGEST_ERROR:
        return []
    return [
        f"The posterior of {verdict.site!r} is far from normal: under the model's own density it is off by "
        f"{verdict.error:.2g} standard deviations or more, as when labels are separable, a level's counts "
        "are all zero, or an observation sums over many values. The fit should not be trusted; use "
        "method='nuts'."
    ]


def shortfall_notes(verdict: Verdict | None) -> list[str]:
    """A sentence if a predictor has a tail that the approximation lacks."""
    if verdict is None or verdict.error <= _LARGEST_SHORTFALL:
        return []
    return [
        f"The posterior of {verdict.site!r} is far from normal: it has a long tail, and a standard deviation "
        f"is about {verdict.error:.0%} too small, as when labels are separable or a level's counts are all "
        "zero. Its intervals should not be trusted; use method='nuts'."
    ]


def refinement_notes(refinement: Refinement) -> list[str]:
    """A sentence if refinement shows that no normal suits, or if it was needed and could not be made."""
    if refinement.change is not None and refinement.change.error > _LARGEST_CHANGE:
        return [
            f"The posterior of {refinement.change.site!r} is far from normal: two normal approximations of "
            f"it differ by {refinement.change.error:.2g} standard deviations, as when labels are separable "
            "or a level's counts are all zero. Its intervals should not be trusted; use method='nuts'."
        ]
    if refinement.bias <= _LARGEST_BIAS:
        return []
    return [
        f"The data say little about each latent value, so the hyperparameters may be off by about "
        f"{refinement.bias:.2g} standard deviations, with scales too small. The fit is by "
        f"{refinement.reason}. Check it with method='nuts'."
    ]


def design_notes(design: Design) -> list[str]:
    """A sentence if the hyperparameters' posterior is far from normal."""
    if design.is_too_narrow:
        return [
            "The hyperparameters' posterior is far wider than its curvature at the mode, as when a density "
            "has kinks. The intervals are too narrow; use method='nuts'."
        ]
    if not design.is_tempered:
        return []
    return [
        f"The {len(design.points[0].position)} hyperparameters' posterior is far from normal: "
        f"{len(design.weights)} weighted points were worth {design.effective_points:.1f}, so the draws lean "
        "on the normal at its mode. Raise num_points, or check the fit with method='nuts'."
    ]
