"""Refusing a model that Laplace's method does not suit, and saying when its answer is in doubt."""

import math
from collections.abc import Collection

from torch import Tensor
from torch.distributions import biject_to

from pyrogp._latent.approximation import Approximation, Approximator
from pyrogp._latent.discovery import has_random_effects, misplaced_fields
from pyrogp._latent.integration import Design
from pyrogp._latent.runs import SplitModel
from pyrogp._latent.survey import UnsuitableModelError
from pyrogp._optimize.multistart import TOWARDS_BOUND, PlacedSite, is_bounded, prior_tail

_MOST_HYPERPARAMETERS = 500  # Their Hessian takes a gradient for each.
# The first-order correction of the mean is good while it is a fraction of a standard deviation.
_LARGEST_SHIFT = 0.75


def check_has_gaussians(split: SplitModel) -> None:
    """Refuse a model in which nothing can be integrated out."""
    if not split.gaussians.sites:
        reasons = [f"{name!r} is not one, because {each.reason}. " for name, each in split.objections.items()]
        raise UnsuitableModelError(
            f"The model has no latent Gaussian for Laplace's method to integrate out. {''.join(reasons)}"
            "Use method='nuts' or 'svi'."
        )


def check_suitable(split: SplitModel) -> None:
    """Refuse a model whose hyperparameters cannot be integrated over."""
    if not split.sites:
        raise UnsuitableModelError("The model has no continuous latent site: there is nothing to infer.")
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


def _constrained_density(approximation: Approximation | None, model: SplitModel, name: str) -> float:
    """The objective without the Jacobian of one site, which is all that holds a mode off a bound."""
    if approximation is None:
        return -math.inf
    site = approximation.run.constrained[name]
    free = model.hyperparameters.unflatten(approximation.position)[name]
    log_jacobian: Tensor = biject_to(site["fn"].support).log_abs_det_jacobian(free, site["value"])
    return approximation.log_density - float(log_jacobian.detach().sum())


def boundary_notes(approximator: Approximator, best: Approximation, skipped: Collection[str]) -> list[str]:
    """A sentence for each scalar hyperparameter that the data press against a bound of its prior."""
    model = approximator.model
    notes = []
    for name, site in best.run.constrained.items():
        placed = PlacedSite(site["fn"], site["value"])
        side = prior_tail(placed) if placed.value.numel() == 1 and is_bounded(placed) else 0
        if side == 0 or name in skipped:
            continue
        position = best.position.detach().clone()
        position[model.hyperparameters.slices[name]] += side * TOWARDS_BOUND
        nearer = approximator.at(position, best.residuals, rough=True)
        if _constrained_density(nearer, model, name) > _constrained_density(best, model, name):
            edge = "lower" if side < 0 else "upper"
            notes.append(
                f"{name!r} ended at {site['value'].item():.3g}, against the {edge} boundary of its prior. "
                "If that is not plausible, change the prior or the model."
            )
    return notes
