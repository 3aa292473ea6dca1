"""Deciding which of a model's latent sites are latent Gaussians, and which are hyperparameters.

Gaussian sites qualify together if no covariance and no other prior depends on them, and the likelihood reads
them through linear predictors, of which each observation has one, or a few in which it is concave. The
largest sites have the first claim: in ``exp(log_scale) * f``, it is f that is integrated out.
"""

import dataclasses

import pyro
import torch
from torch import Tensor

from pyrogp._latent.curvature import Coupling, Curvature
from pyrogp._latent.dependencies import Dependencies
from pyrogp._latent.linearization import Linearization, Reading
from pyrogp._latent.loadings import DenseLoadingsError, Loadings, varying_loadings
from pyrogp._latent.rows import RowRun
from pyrogp._latent.runs import Objection, SplitModel, UnsuitableModelError, probing, tiny
from pyrogp._latent.taps import gradient_of
from pyrogp._program.sites import site_log_prob, total
from pyrogp._program.survey import FEWEST_EFFECTS, Survey
from pyrogp._util.inputs import ParameterError
from pyrogp.distributions.roots import GaussianPrior, root_of


class _DisqualifiedError(Exception):
    """Why some sites cannot be integrated out together."""


def _off_limits(linearization: Linearization) -> dict[str, Tensor]:
    """What must not depend on a latent Gaussian: by its description, a scalar with the same graph."""
    run = linearization.run
    found = {f"the covariance of {name!r}": _covariance_summary(prior) for name, prior in run.priors.items()}
    densities = [site.centered_log_density(site.error.detach()) for site in linearization.correlated]
    found["the covariance of the observations"] = total(densities)
    found["the prior of a hyperparameter"] = run.log_prior
    return found


def _parameters(model: SplitModel) -> dict[str, Objection]:
    """Those of a split model's latent Gaussians that set a covariance or another prior."""
    linearization = Linearization(model, model.start)
    found: dict[str, Objection] = {}
    for what, summary in _off_limits(linearization).items():
        if linearization.dependencies.is_constant(summary):
            continue
        for name, source in linearization.run.sources.items():
            if not Dependencies([source]).is_constant(summary):
                found.setdefault(name, Objection(f"{what} depends on it", is_parameter=True))
    return found


def _check_dependencies(linearization: Linearization) -> None:
    for what, summary in _off_limits(linearization).items():
        if not linearization.dependencies.is_constant(summary):
            raise _DisqualifiedError(f"{what} depends on it")
    if not all(linearization.dependencies.is_affine(site.mean) for site in linearization.correlated):
        raise _DisqualifiedError("the mean of the observations is not linear in it")


def _covariance_summary(prior: GaussianPrior) -> Tensor:
    """A scalar whose graph reaches whatever a prior's covariance depends on."""
    root = root_of(prior)
    left = torch.ones(root.size, 1, dtype=torch.float64)
    return root.paired(left, left.new_ones(root.noise_size, 1))


def _coupling(model: SplitModel, reading: Reading) -> Coupling:
    size = sum(tap.size for tap in reading.taps)
    if size == 0:
        return Coupling.none(0)
    run = RowRun(model, reading.taps, model.start, tiny(size))
    coupling = Coupling.find(run.curvature_times, size, model.resolution)
    if coupling is None:
        raise _DisqualifiedError(
            "the likelihood is not a sum over rows that each read a few linear predictors"
        )
    curvature = Curvature(run.blocks(coupling), coupling)
    if coupling.width > 1 and len(reading.taps) > 1 and not curvature.is_concave:
        raise _DisqualifiedError("it does not enter the likelihood linearly")
    if not curvature.blocks.any():
        raise _DisqualifiedError("the likelihood has no curvature in it")
    return coupling


def find_structure(model: SplitModel) -> tuple[Reading, Coupling]:
    """A split model's predictors, and which of them share an observation."""
    with pyro.validation_enabled(False):
        reading = Linearization(model, model.start).reading
        return reading, _coupling(model, reading)


def _objection(model: SplitModel) -> Objection | None:
    """Why a split model's latent Gaussians cannot be integrated out together, if they cannot."""
    try:
        linearization = Linearization(model, model.start)
        _check_dependencies(linearization)
        _coupling(model, linearization.reading)
        Loadings.read(linearization, model.resolution)
    except (_DisqualifiedError, DenseLoadingsError) as error:
        return Objection(str(error))
    except NotImplementedError:
        return Objection("it passes through an operation with no second derivative, such as a field's color")
    return None


def _with_workable_dtypes(promoted: SplitModel) -> SplitModel:
    """The model in float64, unless it cannot mix that with its own tensors."""
    if all(site.value.dtype == torch.float64 for site in promoted.sites.values()):
        return promoted
    try:
        with torch.no_grad():
            run = promoted.run(promoted.start, tiny(0))
            _ = run.log_prior + total([site_log_prob(site) for site in run.observed])
    except (RuntimeError, ParameterError):
        return dataclasses.replace(promoted, promoted=False)
    return promoted


def split_model(survey: Survey) -> SplitModel:
    """Split a model's latent sites into latent Gaussians and hyperparameters.

    Raises:
        UnsuitableModelError: If the model has discrete latent sites or minibatches.
    """
    if survey.subsampled:
        raise UnsuitableModelError(
            f"The plate {survey.subsampled[0]!r} is subsampled, and Laplace's method needs all the data at "
            "once. Remove subsample_size, or use method='svi'."
        )
    if survey.discrete:
        raise UnsuitableModelError(
            f"The latent site {survey.discrete[0]!r} is discrete, and Laplace's method needs continuous "
            "ones. Give it its data, sum it out, or use method='nuts'."
        )
    return choose_gaussians(
        SplitModel(survey.model, survey.latent, survey.has_given_start, dtypes=survey.dtypes)
    )


@probing()
def choose_gaussians(whole: SplitModel) -> SplitModel:
    """Split a model in which every site is still a hyperparameter."""
    sites = whole.sites
    candidates = [name for name, site in sites.items() if site.is_gaussian]
    candidates.sort(key=lambda name: (sites[name].is_field, sites[name].value.numel()), reverse=True)
    with pyro.validation_enabled(False):
        split = _with_workable_dtypes(dataclasses.replace(whole, promoted=True))
        objections = _parameters(split.with_gaussians(candidates))
        candidates = [name for name in candidates if name not in objections]
        if _objection(split.with_gaussians(candidates)) is None:
            return dataclasses.replace(split.with_gaussians(candidates), objections=objections)
        for name in candidates:
            trial = split.with_gaussians([*split.integrated, name])
            objection = _objection(trial)
            if objection is None:
                split = trial
            else:
                objections[name] = objection
    return dataclasses.replace(split, objections=objections)


def misplaced_fields(model: SplitModel) -> dict[str, str]:
    """The fields that the likelihood reads but that cannot be integrated out, each with the reason."""
    return {
        name: objection.reason
        for name, objection in model.objections.items()
        if model.sites[name].is_field and not objection.is_parameter
    }


def _has_scaled_predictors(model: SplitModel, reading: Reading) -> bool:
    """Whether a hyperparameter is idle while the predictors are zero, and only then, as in ``scale * z``."""
    size = sum(tap.size for tap in reading.taps)
    if size == 0:
        return False
    position = model.start.detach().requires_grad_()
    at_zero, nearby = (
        gradient_of(RowRun(model, reading.taps, position, share * tiny(size)).value, position)
        for share in (0.0, 1.0)
    )
    return bool(((at_zero == 0) & (nearby != 0)).any())


def has_random_effects(model: SplitModel) -> bool:
    """Whether the latent Gaussians include a field, or effects whose scale is a hyperparameter."""
    names = list(model.gaussians.sites)
    if any(model.sites[name].is_field for name in names):
        return True
    if not names:
        return False
    with pyro.validation_enabled(False):
        linearization = Linearization(model, model.start.requires_grad_())
        scaled = [name for name in names if _covariance_summary(linearization.run.priors[name]).requires_grad]
        scaled += varying_loadings(linearization)
        if not scaled and _has_scaled_predictors(model, linearization.reading):
            scaled = names
    return sum(model.sites[name].value.numel() for name in set(scaled)) >= FEWEST_EFFECTS
