"""Refusing a model that Laplace's method does not suit, and saying when its answer is in doubt."""

from pyrogp._latent.approximation import Approximation
from pyrogp._latent.discovery import has_random_effects, misplaced_fields
from pyrogp._latent.integration import Design
from pyrogp._latent.runs import SplitModel, UnsuitableModelError

_MOST_HYPERPARAMETERS = 500  # Their Hessian takes a gradient for each.
# The first-order correction of the mean is good while it is a fraction of a standard deviation.
_LARGEST_SHIFT = 0.75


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


def shift_notes(approximation: Approximation) -> list[str]:
    """A sentence if the latent Gaussians' posterior is far from normal."""
    if approximation.shift_size <= _LARGEST_SHIFT:
        return []
    return [
        "The latent values' posterior is far from normal: their means lie "
        f"{approximation.shift_size:.2g} standard deviations from their mode, as when labels are nearly "
        "separable or most counts are zero. Laplace's method is then rough; check it with method='nuts'."
    ]


def design_notes(design: Design) -> list[str]:
    """A sentence if the hyperparameters' posterior is far from normal."""
    if not design.is_tempered:
        return []
    return [
        f"The {len(design.points[0].position)} hyperparameters' posterior is far from normal: "
        f"{len(design.weights)} weighted points were worth {design.effective_points:.1f}, so the draws lean "
        "on the normal at its mode. Raise num_points, or check the fit with method='nuts'."
    ]
