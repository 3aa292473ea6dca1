"""The maps from standard normal noise to the latent Gaussians' residuals, which are values less prior means.

Let δ be the hyperparameters' ``offset`` from their mode, and β the coefficients. A block is placed by its own
prior at δ, given pseudo-observations with the precision w and the shift η:

    w = g n w₀
    η = g / a · (η₀(δ) + B β + (n - 1) (η₁ + B₁ β) - n w₀ Σ O f)

- The *loading* a is the factor by which the model scales the block on its way to the likelihood, as ``scale``
  does in ``scale * noise``. The *growth* g follows the likelihood's curvature. Both are 1 at the mode.
- log a, log g and η₀ are linear in δ. The *response* B keeps the block on its ridge with the coefficients.
- Later independent effects are a *nugget*, which leaves a share 1 / (1 + r) of the data's precision. n is
  that share over its value at the mode. What is regained has the shift η₁ + B₁ β of the data themselves.
- Each earlier block f has explained a part O f of the data already, by its *overlap* O.

The coefficients have the same map, with no nugget or overlap, along the principal axes of their data.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Normal

from pyrogp.distributions import GaussianField
from pyrogp.distributions.internal import measured_by
from pyrogp.distributions.roots import GaussianPrior
from pyrogp.distributions.transport import Surrogate
from pyrogp.infer.nuts.joint.factored import pull_back_by_factor
from pyrogp.infer.nuts.joint.local import LocalFilter
from pyrogp.infer.nuts.joint.tangent import Tangent
from pyrogp.ops import dense

Priors = Mapping[str, GaussianPrior]


class Mapped(NamedTuple):
    """What some noise maps to, and the log density, without its 2π, that the prior gives that noise."""

    value: Tensor
    log_density: Tensor


def prior_spread(priors: Priors, names: Sequence[str]) -> Tensor:
    """The standard deviations of some small sites, as one vector."""
    return torch.cat([priors[name].stddev.double().flatten() for name in names])


class Coefficients(NamedTuple):
    """The small latent Gaussians together, in terms of their priors' standard normal noise.

    Attributes:
        log_loading: With the priors' standard deviations, it gives the ``loading``.
        directions: Orthonormal columns, along each of which there is one pseudo-observation.
        precision: Of those, at the mode.
        log_growth: Of the factor by which their precisions and shifts have grown.
        shift: Their shifts, less that factor.
        is_diagonal: Whether the loading is taken to be 1, so that the directions stay independent.
    """

    names: list[str]
    log_loading: Tangent
    directions: Tensor
    precision: Tensor
    log_growth: Tangent
    shift: Tangent
    is_diagonal: bool

    def loading(self, offset: Tensor, priors: Priors) -> Tensor:
        """How far each one's noise moves the predictors, as a multiple of how far it does at the mode."""
        if self.is_diagonal:
            return torch.ones_like(self.precision)
        return self.log_loading.at(offset).exp() * prior_spread(priors, self.names).to(offset.device)

    def place(self, noise: Tensor, offset: Tensor, loading: Tensor) -> Mapped:
        """The priors' noise."""
        growth = self.log_growth.at(offset).exp()
        precision = growth * self.precision
        shift = growth * self.shift.at(offset)
        if self.is_diagonal:
            along = _standard_given(noise, precision, shift)
            return Mapped(along.value @ self.directions.T, along.log_density)
        design = loading[:, None] * self.directions
        identity = torch.eye(len(noise), dtype=noise.dtype, device=noise.device)
        lower = dense.cholesky(identity + (design * precision) @ design.T)
        center = dense.solve(lower, shift @ design.T)
        standard = dense.solve(lower.T, center + noise, upper=True)
        return Mapped(standard, -0.5 * standard.square().sum() - dense.log_diagonal(lower))

    def residuals(self, standard: Tensor, priors: Priors) -> dict[str, Tensor]:
        """Each site's residual, from the priors' noise."""
        residuals = {}
        parts = standard.split([priors[name].loc.numel() for name in self.names])
        for name, part in zip(self.names, parts, strict=True):
            prior = priors[name]
            noise = part.reshape(prior.loc.shape).to(prior.loc.device)
            if isinstance(prior, Normal):
                residuals[name] = prior.scale * noise
            else:
                residuals[name] = dense.multiply(prior.scale_tril.double(), noise)
        return residuals


def _standard_given(noise: Tensor, precision: Tensor, shift: Tensor) -> Mapped:
    """Independent standard normals, given a pseudo-observation of each."""
    deviation = torch.rsqrt(1 + precision)
    standard = deviation * (noise + deviation * shift)
    return Mapped(standard, (deviation.log() - 0.5 * standard.square()).sum())


class Overlap(NamedTuple):
    """How much of an earlier block is in a later one's pseudo-observations, as a sparse matrix."""

    rows: Tensor
    columns: Tensor
    shares: Tensor


class Nugget(NamedTuple):
    """Later blocks of independent effects, which weaken a block's pseudo-observations.

    Under high counts the precision grows for decades as their scale falls and then levels off, which no
    tangent follows.

    Attributes:
        ratios: The noise r that each later block adds at the mode, as a multiple of the likelihood's own.
        variances: Each one's ``effect_variance`` there.
        shift: That of the data themselves, if the coefficients and earlier blocks are zero.
        response: Its change with each coefficient, or None.
    """

    ratios: dict[str, Tensor]
    variances: dict[str, Tensor]
    shift: Tensor
    response: Tensor | None

    def growth(self, variances: Mapping[str, Tensor]) -> Tensor:
        """The factor by which the precisions have grown since the mode, at these variances of the effects."""
        now = [ratio * (variances[name] / self.variances[name]) for name, ratio in self.ratios.items()]
        return (1 + sum(self.ratios.values())) / (1 + sum(now[1:], now[0]))


def effect_variance(prior: GaussianPrior, log_loading: Tensor) -> Tensor:
    """The mean variance with which independent effects reach the predictors."""
    return prior.stddev.double().square().mean() * (2 * log_loading).exp()


def responded(shift: Tensor, response: Tensor | None, coefficients: Tensor | None) -> Tensor:
    """A shift at some values of the coefficients."""
    if response is None or coefficients is None:
        return shift
    return shift + (coefficients @ response).reshape(shift.shape)


class GaussianBlock(NamedTuple):
    """A field, or a site of independent effects, given pseudo-observations of each value.

    Attributes:
        precision: Of the pseudo-observations, at the mode.
        log_growth: Of the factor by which their precisions and shifts have grown, besides the nugget.
        nugget: That by later blocks, if there is any.
        links: Those of the field's ``Surrogate``, if it has any.
        shift: Their shifts at that factor and loading of 1, if the coefficients and earlier blocks are zero.
        response: The change (coefficients, values) in the shifts with each coefficient, or None.
        overlaps: By the name of each earlier block.
        local: What an FFT field's noise passes through first, if anything.
        is_factored: Whether a field is placed by a complete sparse factor, and not by its own transport.
    """

    name: str
    log_loading: Tangent
    precision: Tensor
    log_growth: Tangent
    nugget: Nugget | None
    links: Tensor | None
    shift: Tangent
    response: Tensor | None
    overlaps: dict[str, Overlap]
    local: LocalFilter | None
    is_factored: bool = False

    def surrogate(
        self,
        prior: GaussianPrior,
        offset: Tensor,
        coefficients: Tensor | None,
        earlier: Mapping[str, Tensor],
        variances: Mapping[str, Tensor],
    ) -> Surrogate:
        """The pseudo-observations, given the coefficients and the earlier blocks, each times its loading.

        Args:
            variances: The ``effect_variance`` of each block that is a nugget to this one.
        """
        precision = self.precision
        shift = responded(self.shift.at(offset), self.response, coefficients)
        if self.nugget is not None:
            of_nugget = self.nugget.growth(variances)
            precision = of_nugget * precision
            of_data = responded(self.nugget.shift, self.nugget.response, coefficients)
            shift = shift + (of_nugget - 1) * of_data
        if self.overlaps:
            taken = measured_by(prior, self.links, explained(self.overlaps, earlier, shift))
            shift = shift - precision * taken
        growth = self.log_growth.at(offset).exp()
        precision = (growth * precision).expand(shift.shape)
        return Surrogate(precision, growth / self.log_loading.at(offset).exp() * shift, self.links)

    def place(self, prior: GaussianPrior, surrogate: Surrogate, noise: Tensor) -> Mapped:
        """The block's residual."""
        if not isinstance(prior, GaussianField):
            scale = prior.stddev.double()
            pull = surrogate.shift - surrogate.precision * prior.loc
            standard, log_density = _standard_given(noise, scale.square() * surrogate.precision, scale * pull)
            return Mapped(scale * standard, log_density)
        if self.is_factored:
            return Mapped(*pull_back_by_factor(prior, surrogate, noise))
        filtered = noise if self.local is None else self.local.times(noise)
        residual, log_density = prior.make_transport(surrogate).pull_back(filtered)
        return Mapped(residual.expand(prior.shape()), log_density.expand(prior.batch_shape).sum())


def explained(overlaps: Mapping[str, Overlap], earlier: Mapping[str, Tensor], like: Tensor) -> Tensor:
    """The part of a block's pseudo-observations that the earlier blocks account for."""
    total = like.new_zeros(like.numel())
    for name, (rows, columns, shares) in overlaps.items():
        total = total.index_add(0, rows, shares * earlier[name].flatten().index_select(0, columns))
    return total.reshape(like.shape)


class Geometry(NamedTuple):
    """All that is frozen of the map from noise to a model's latent sites.

    Attributes:
        hyperparameters: Their names.
        mode: Theirs, as one vector in unconstrained space.
        root: Of their covariance there.
        blocks: In the order in which they are placed.
    """

    hyperparameters: list[str]
    mode: Tensor
    root: Tensor
    coefficients: Coefficients | None
    blocks: list[GaussianBlock]

    @property
    def gaussians(self) -> list[str]:
        """The names of the latent Gaussians."""
        small = [] if self.coefficients is None else self.coefficients.names
        return [*small, *(block.name for block in self.blocks)]


_PARTS: dict[str, Any] = {
    part.__name__: part
    for part in (Tangent, Coefficients, Nugget, Overlap, LocalFilter, GaussianBlock, Geometry)
}


def to_state(part: object) -> object:
    """A geometry, or a part of one, as a checkpoint holds it. The names of the parts' members are format."""
    if isinstance(part, tuple):
        members = part._asdict()  # type: ignore[attr-defined]
        return {"part": type(part).__name__, "members": {k: to_state(v) for k, v in members.items()}}
    if isinstance(part, dict):
        return {"part": "dict", "members": {name: to_state(member) for name, member in part.items()}}
    if isinstance(part, list):
        return [to_state(member) for member in part]
    return part.detach().cpu().contiguous() if isinstance(part, Tensor) else part


def from_state(state: object, device: torch.device) -> object:
    """The inverse of ``to_state``, with every tensor on a device."""
    if isinstance(state, dict):
        members = {name: from_state(member, device) for name, member in state["members"].items()}
        return members if state["part"] == "dict" else _PARTS[state["part"]](**members)
    if isinstance(state, list):
        return [from_state(member, device) for member in state]
    return state.to(device) if isinstance(state, Tensor) else state
