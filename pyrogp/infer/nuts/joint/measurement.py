"""Measuring a model's geometry: Laplace's method at the hyperparameters' mode, and a step to each side of it.

At each of those points the pseudo-observations are given the shift that centres their map on the mode of the
latent Gaussians. So a map that is only approximate, as that of an NNGP or an FFT field is, still follows the
ridges.
"""

import functools
import warnings
from collections.abc import Callable, Iterable, Mapping

import pyro
import torch
from torch import Tensor

from pyrogp._latent import Approximation, Approximator, UnsuitableModelError
from pyrogp._latent.integration import posterior_root
from pyrogp._latent.objective import LaplaceObjective
from pyrogp._latent.solvers import SolverChooser
from pyrogp._optimize.search import find_joint_mode
from pyrogp._program.sites import Model
from pyrogp._program.strategies import InitStrategy
from pyrogp.distributions import GaussianField
from pyrogp.distributions.internal import centering_shift, exact_centering_shift, measured_by
from pyrogp.distributions.transport import Surrogate
from pyrogp.infer.nuts.joint import maps
from pyrogp.infer.nuts.joint.by_site import SiteApproximation
from pyrogp.infer.nuts.joint.factored import is_worth_factoring
from pyrogp.infer.nuts.joint.model import JointModel
from pyrogp.infer.nuts.joint.roles import Roles, assign_roles, suitable_split
from pyrogp.infer.nuts.joint.start import joint_start
from pyrogp.infer.nuts.joint.tangent import Tangent, offsets_of

_MAX_STEPS = 60
_NUM_PROBES = 8  # They find the mode to a third of a standard deviation, which is near enough.
# A step is this share of a hyperparameter's standard deviation, or less if that leaves its ridge.
_STEP = 0.5
_LONGEST_STEP_OFF_RIDGE = 2.0  # In standard deviations given the other hyperparameters.
_NEGLIGIBLE = 1e-3  # A change in a step that is not worth following, for what has no units.
_ROUNDING = 1e-7
_TINY = 1e-300
_PRECISION_FLOOR = 0.02  # As a share of a block's mean. The ratio of two smaller precisions is mostly noise.
_COEFFICIENT_FLOOR = 0.01  # Likewise, as a share of the prior's precision.


def _steps(root: Tensor) -> Tensor:
    marginal = root.norm(dim=1)
    conditional = 1 / torch.linalg.inv(root).norm(dim=0)
    return torch.minimum(_STEP * marginal, _LONGEST_STEP_OFF_RIDGE * conditional)


def _approximations_around(
    approximator: Approximator, center: Approximation, steps: Tensor, roles: Roles
) -> list[SiteApproximation]:
    """The approximations at the points that ``Tangent.through`` takes."""
    points = [SiteApproximation(approximator.model, center, *roles)]
    for offset in offsets_of(steps)[1:]:
        approximation = approximator.at(center.position.detach() + offset, center.pseudo)
        if approximation is None:
            raise UnsuitableModelError("The latent Gaussians have no mode near the peak.")
        points.append(SiteApproximation(approximator.model, approximation, *roles))
    return points


def _measure_coefficients(
    names: list[str], points: list[SiteApproximation], steps: Tensor
) -> tuple[maps.Coefficients, Tensor]:
    """The coefficients' map, and at each point their noise's mode times its loading."""
    norms = [torch.cat([point.column_norms(name) for name in names]) for point in points]
    spreads = [maps.prior_spread(point.priors, names).detach().cpu() for point in points]
    loadings = [norm * spread / (norms[0] * spreads[0]) for norm, spread in zip(norms, spreads, strict=True)]
    log_loadings = [(norm / (norms[0] * spreads[0])).log() for norm in norms]

    identity = torch.eye(len(norms[0]), dtype=torch.float64)
    precision, directions = torch.linalg.eigh(points[0].coefficient_precision - identity)
    precision = precision.clamp(min=0)
    log_growths = []
    shifts = []
    loaded = []
    for point, loading in zip(points, loadings, strict=True):
        along = directions / loading[:, None]
        measured = (along * ((point.coefficient_precision - identity) @ along)).sum(0).clamp(min=0)
        growth = (measured + _COEFFICIENT_FLOOR) / (precision + _COEFFICIENT_FLOOR)
        mode = point.coefficient_mode
        log_growths.append(growth.log())
        shifts.append(mode @ along / growth + precision * ((loading * mode) @ directions))
        loaded.append(loading * mode)
    coefficients = maps.Coefficients(
        names,
        Tangent.through(log_loadings, steps, _ROUNDING),
        directions,
        precision,
        Tangent.through(log_growths, steps, _NEGLIGIBLE),
        Tangent.through(shifts, steps, 0.0),
        is_diagonal=Tangent.through([loading.log() for loading in loadings], steps, _ROUNDING).is_constant,
    )
    return coefficients, torch.stack(loaded)


def _loading(name: str, point: SiteApproximation, center: SiteApproximation) -> Tensor:
    return point.column_norms(name).norm() / center.column_norms(name).norm()


def _effect_variances(
    names: Iterable[str], point: SiteApproximation, center: SiteApproximation
) -> dict[str, Tensor]:
    return {
        name: maps.effect_variance(point.priors[name], _loading(name, point, center).log()).detach().cpu()
        for name in names
    }


def _log_growths(precisions: list[Tensor], shape: torch.Size) -> list[Tensor]:
    """The log of each precision over the first, pooled to the shape of a surrogate's precision."""
    pooled = [precision.sum_to_size(shape) for precision in precisions]
    logs = [(each + _PRECISION_FLOOR * each.mean()).clamp(min=_TINY).log() for each in pooled]
    return [log - logs[0] for log in logs]


class _BlockMeasurement:
    """The steps that measure one block. Its links stay those of the mode, since they are not smooth."""

    def __init__(self, name: str, center: SiteApproximation) -> None:
        self._name = name
        self._center = center
        self._device = center.priors[name].loc.device
        self._surrogate = center.surrogate(name)
        prior = center.priors[name]
        precision = center.marginal_precision(name).to(self._device)
        self._is_factored = isinstance(prior, GaussianField) and is_worth_factoring(
            prior, self._surrogate, precision
        )
        if self._is_factored:
            self._surrogate = Surrogate(precision, torch.zeros_like(precision))
        self._overlaps = center.overlaps(name)

    def _centering_shift(
        self, point: SiteApproximation, growth: Tensor | float, residual: Tensor, slope: Tensor
    ) -> Tensor:
        precision, shift, links = self._surrogate
        grown = Surrogate((growth * precision.cpu()).to(self._device), shift, links)
        prior = point.priors[self._name]
        center = exact_centering_shift if self._is_factored else centering_shift
        return center(prior, grown, residual.to(self._device), slope.to(self._device)).cpu()

    def _taken_by(self, earlier: Mapping[str, Tensor]) -> Tensor:
        """What the earlier blocks take from the shift."""
        precision, _, links = self._surrogate
        explained = maps.explained(self._overlaps, earlier, self._center.residuals[self._name])
        return (
            precision * measured_by(self._center.priors[self._name], links, explained.to(self._device))
        ).cpu()

    def _shift_of_data(self, residual: Tensor, slope: Tensor) -> Tensor:
        """The shift of the pseudo-observations that Newton's method would take at the mode."""
        precision, _, links = self._surrogate
        prior = self._center.priors[self._name]
        data = residual + slope / self._center.marginal_precision(self._name).clamp(min=_TINY)
        return (precision * measured_by(prior, links, prior.mean + data.to(self._device))).cpu()

    def _response(self, shift_of: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """The change with each coefficient in a shift that is a function of the residual and the slope."""
        moves, slopes = self._center.ridges
        zero = torch.zeros_like(self._center.residuals[self._name])
        rows = shift_of(moves[self._name], slopes[self._name]) - shift_of(zero, zero)
        for index in range(len(rows)):
            rows[index] += self._taken_by({name: moves[name][index] for name in self._overlaps})
        return rows.reshape(len(rows), -1)

    def _nugget(self, coefficients: Tensor | None) -> maps.Nugget | None:
        """That by independent effects, pooled to the shape of the surrogate's precision."""
        center = self._center
        shape = self._surrogate.precision.shape
        weights = center.marginal_precision(self._name).clamp(min=_TINY)
        ratios = {
            later: (weights * ratio).sum_to_size(shape) / weights.sum_to_size(shape)
            for later, ratio in center.nugget_ratios(self._name).items()
            if not isinstance(center.priors[later], GaussianField)
        }
        if not ratios:
            return None
        shift = self._shift_of_data(center.residuals[self._name], center.slopes[self._name])
        shift = shift + self._taken_by(center.residuals)
        response = None
        if coefficients is not None:
            response = self._response(self._shift_of_data)
            shift = maps.responded(shift, response, -coefficients)
        return maps.Nugget(ratios, _effect_variances(ratios, center, center), shift, response)

    def _own_shift(self, point: SiteApproximation, growth: Tensor) -> Tensor:
        """The shift at a growth and a loading of 1, if the earlier blocks were zero."""
        name = self._name
        shift = self._centering_shift(point, growth, point.residuals[name], point.slopes[name])
        earlier = {k: _loading(k, point, self._center) * point.residuals[k] for k in self._overlaps}
        return shift * _loading(name, point, self._center) / growth + self._taken_by(earlier)

    def block(
        self, points: list[SiteApproximation], steps: Tensor, loaded_coefficients: Tensor | None
    ) -> maps.GaussianBlock:
        name = self._name
        precision, _, links = self._surrogate
        log_loadings = [_loading(name, point, self._center).log() for point in points]
        log_growths = _log_growths([point.marginal_precision(name) for point in points], precision.shape)
        coefficients = [None] * len(points) if loaded_coefficients is None else list(loaded_coefficients)
        nugget = self._nugget(coefficients[0])
        of_nugget = [torch.ones_like(log) for log in log_growths]
        if nugget is not None:
            of_nugget = [
                nugget.growth(_effect_variances(nugget.ratios, each, self._center)) for each in points
            ]
        unexplained = [log - factor.log() for log, factor in zip(log_growths, of_nugget, strict=True)]
        log_growth = Tangent.through(unexplained, steps, _NEGLIGIBLE)

        response = None
        if loaded_coefficients is not None:
            response = self._response(functools.partial(self._centering_shift, self._center, 1.0))
        shifts = []
        for point, offset, factor, at in zip(points, offsets_of(steps), of_nugget, coefficients, strict=True):
            shift = factor * self._own_shift(point, factor * log_growth.at(offset).exp())
            if nugget is not None:
                shift = shift - (factor - 1) * maps.responded(nugget.shift, nugget.response, at)
            shifts.append(maps.responded(shift, response, None if at is None else -at))
        return maps.GaussianBlock(
            name,
            Tangent.through(log_loadings, steps, _ROUNDING),
            precision,
            log_growth,
            nugget,
            links,
            Tangent.through(shifts, steps, _ROUNDING),
            response,
            self._overlaps,
            self._center.local_filter(name),
            self._is_factored,
        )


def _measure(model: Model, init_strategy: InitStrategy | None) -> maps.Geometry:
    split = suitable_split(model, init_strategy)
    approximator = Approximator(split, SolverChooser(num_probes=_NUM_PROBES))
    objective = LaplaceObjective(approximator)
    peak = find_joint_mode(objective, split, _MAX_STEPS)
    if not peak.converged:
        raise UnsuitableModelError("The hyperparameters have no clear mode.")
    roles = assign_roles(split, peak.point.state)
    mode = peak.point.state.position.detach()
    root = posterior_root(objective, peak) if len(mode) else mode.diag()
    root = torch.linalg.cholesky(root @ root.T)
    steps = _steps(root)
    points = _approximations_around(approximator, peak.point.state, steps, roles)
    coefficients = None
    loaded = None
    if roles.coefficients:
        coefficients, loaded = _measure_coefficients(roles.coefficients, points, steps)
    blocks = [_BlockMeasurement(name, points[0]).block(points, steps, loaded) for name in roles.blocks]
    return maps.Geometry(list(split.hyperparameters.sites), mode, root, coefficients, blocks)


def measure_geometry(model: Model, init_strategy: InitStrategy | None = None) -> object:
    """The geometry of a model of no arguments, as ``JointModel`` takes it.

    Raises:
        UnsuitableModelError: Or another of ``_latent.UNSUITABLE``, if the model has none.
    """
    with warnings.catch_warnings(action="ignore"), pyro.validation_enabled(False):
        state = maps.to_state(_measure(model, init_strategy))
        joint_start(JointModel(model, state), 1, None)  # It raises unless the density is finite.
    return state
