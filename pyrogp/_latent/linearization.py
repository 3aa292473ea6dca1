"""A run of a model at its latent Gaussians' prior means, for their priors and the map to the predictors.

Most observed sites are *plain* PyTorch, which autograd differentiates three times (``rows``). A field or a
marginal that is observed is *correlated*: it is compiled and has first derivatives only. But its log density
is quadratic in its mean, so its mean is its predictor, and differences give the rest exactly.
"""

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import torch
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from pyrogp._latent.curvature import Curvature
from pyrogp._latent.dependencies import Dependencies
from pyrogp._latent.runs import SplitModel, SplitRun, tiny
from pyrogp._latent.taps import Tap, Tapping, flatten, gradient_of
from pyrogp._program.layout import TensorType
from pyrogp._program.sites import Site, as_site, is_tempered, site_log_prob, total, unwrap
from pyrogp.distributions import GaussianField, Marginal
from pyrogp.distributions.roots import centered_log_density

_Correlated = GaussianField | Marginal | torch.distributions.MultivariateNormal


class CorrelatedSite:
    """Observations that are jointly Gaussian, with the precision W. Columns have a row for each of them."""

    def __init__(self, site: Site) -> None:
        self._gaussian = cast(_Correlated, unwrap(site["fn"]))
        self._value = site["value"]
        self.mean = self._gaussian.mean.expand(torch.broadcast_shapes(site["fn"].shape(), self._value.shape))
        self.size = self.mean.numel()
        self._present = ~self._value.isnan()

    def centered_log_density(self, columns: Tensor) -> Tensor:
        """The sum of -½ xᵀ W x + ½ log |W| over the columns x."""
        residual = columns.T.reshape(-1, *self.mean.shape).to(self.mean.device)
        return total([centered_log_density(self._gaussian, residual, self._present)])

    @property
    def error(self) -> Tensor:
        """The observations less their mean, as one column."""
        return flatten([torch.where(self._present, self._value - self.mean, 0.0)])[:, None]

    @property
    def diagonal(self) -> Tensor:
        """A lower bound on the diagonal of W."""
        return flatten([(self._present / self._gaussian.variance.detach()).expand(self.mean.shape)])

    def log_prob(self, predictors: Tensor) -> Tensor:
        """The log density when a vector is added to the mean."""
        shift = predictors.reshape(self.mean.shape).to(self.mean.device)
        value = self._value - shift
        if isinstance(self._gaussian, torch.distributions.MultivariateNormal):
            value = value.to(self.mean.dtype)
        return total([self._gaussian.log_prob(value)])

    def times(self, columns: Tensor) -> Tensor:
        columns = columns.detach().requires_grad_()
        return -gradient_of(self.centered_log_density(columns), columns)

    def draw(self, count: int) -> Tensor:
        """Normal columns that have the covariance W."""
        with torch.no_grad():
            draws = self._gaussian.expand(self.mean.shape[: -len(self._gaussian.event_shape)]).sample(
                (count,)
            )
            columns = flatten([draws - self.mean]).reshape(count, -1).T
        return self.times(columns)

    def paired(self, left: Tensor, right: Tensor) -> Tensor:
        """The trace of leftᵀ W right, differentiable in all three."""
        return 0.5 * (self.centered_log_density(left - right) - self.centered_log_density(left + right))


class JointCurvature:
    """The curvature in all the predictors: a part for the plain sites, then one for each correlated site."""

    def __init__(self, plain: Curvature, correlated: Sequence[CorrelatedSite]) -> None:
        self.plain = plain
        self.correlated = correlated
        self._parts: list[Curvature | CorrelatedSite] = [plain, *correlated]
        self._sizes = [plain.coupling.size, *(site.size for site in correlated)]

    @property
    def is_diagonal(self) -> bool:
        return self.plain.coupling.width == 1 and not self.correlated

    @functools.cached_property
    def diagonal(self) -> Tensor:
        return torch.cat([part.diagonal for part in self._parts])

    def times(self, columns: Tensor) -> Tensor:
        if not self.correlated:
            return self.plain.times(columns)
        pieces = zip(self._parts, columns.split(self._sizes), strict=True)
        return torch.cat([part.times(piece) for part, piece in pieces])

    def draw(self, count: int) -> Tensor:
        return torch.cat([part.draw(count) for part in self._parts])


def _is_correlated(message: Message) -> bool:
    return isinstance(unwrap(as_site(message)["fn"]), _Correlated) and not is_tempered(message)


def plain_log_likelihood(run: SplitRun) -> Tensor:
    return total([site_log_prob(site) for site in run.observed if not _is_correlated(site)])


class Reading(NamedTuple):
    """How the likelihood reads the latent Gaussians: by plain sites' ``taps``, and ``correlated`` sites."""

    taps: list[Tap]
    correlated: list[str]


class Linearization:
    """One run with a graph from the hyperparameters and the residuals to the predictors.

    Args:
        reading: That of an earlier run. Without one it is found from the graph.

    Attributes:
        leaves: What the objective's gradient is taken in, if it is wanted.
        values: The data of each jointly Gaussian site.
        correlated: The jointly Gaussian sites that depend on the latent Gaussians.
    """

    def __init__(self, model: SplitModel, position: Tensor, reading: Reading | None = None) -> None:
        self.leaves = [position, *model.learned] if position.requires_grad else []
        size = model.gaussians.size
        residuals = tiny(size) if reading is None else torch.zeros(size, dtype=torch.float64)
        tapping = Tapping(residuals, None if reading is None else reading.taps)
        with tapping:
            self.run = model.run(position, residuals)
            plain = None if tapping.is_done else plain_log_likelihood(self.run)
        sites = {as_site(site)["name"]: site for site in self.run.observed if _is_correlated(site)}
        if reading is None:
            reading = self._find_reading(cast(Tensor, plain), tapping, sites)
        else:
            tapping.check_done()
        self.reading = reading
        self._edges = [tapping.edges[tap] for tap in reading.taps]
        self._observe(sites)

    def _observe(self, sites: Mapping[str, Message]) -> None:
        self._sites = sites
        self.values = {name: as_site(site)["value"] for name, site in sites.items()}
        self.correlated = [CorrelatedSite(as_site(sites[name])) for name in self.reading.correlated]
        self._unrelated = [site for name, site in sites.items() if name not in self.reading.correlated]
        self._sizes = [site.size for site in self.correlated]
        vars(self).pop("_unrelated_value", None)

    def without(self, rows: Mapping[str, Tensor]) -> "Linearization":
        """The same run, with some rows of its marginals missing."""
        sites = dict(self._sites)
        for name, is_missing in rows.items():
            value = self.values[name]
            is_missing = is_missing.reshape(value.shape).to(value.device)
            sites[name] = sites[name].copy()
            sites[name]["value"] = torch.where(is_missing, torch.nan, value)
        other = copy.copy(self)
        other._observe(sites)
        return other

    def predictors_of(self, name: str) -> slice | None:
        """Where a jointly Gaussian site's mean lies among the predictors, if it reads a latent Gaussian."""
        if name not in self.reading.correlated:
            return None
        index = self.reading.correlated.index(name)
        start = self.num_predictors - sum(self._sizes[index:])
        return slice(start, start + self._sizes[index])

    @functools.cached_property
    def dependencies(self) -> Dependencies:
        return Dependencies(self.run.sources.values())

    def _find_reading(self, plain: Tensor, tapping: Tapping, sites: Mapping[str, Message]) -> Reading:
        first_taps = {edge: tap for tap, edge in reversed(tapping.edges.items())}
        taps = [first_taps[edge] for edge in self.dependencies.predictors(plain, first_taps)]
        varying = [
            name for name, site in sites.items() if not self.dependencies.is_constant(site_log_prob(site))
        ]
        return Reading(taps, varying)

    @property
    def num_predictors(self) -> int:
        return sum(tap.size for tap in self.reading.taps) + sum(self._sizes)

    @functools.cached_property
    def _unrelated_value(self) -> Tensor:
        """The log density of the jointly Gaussian sites that read no latent Gaussian."""
        return total([site_log_prob(site) for site in self._unrelated])

    def _log_prob(self, predictors: Tensor) -> Tensor:
        pieces = zip(self.correlated, predictors.split(self._sizes) if self.correlated else (), strict=True)
        return total([site.log_prob(piece) for site, piece in pieces])

    def expand(self, predictors: Tensor) -> tuple[Tensor, Tensor]:
        """The log density of the sites that are not plain, and its gradient in their predictors."""
        predictors = predictors.detach().requires_grad_()
        value = self._log_prob(predictors)
        return (value + self._unrelated_value).detach(), gradient_of(value, predictors)

    def direct_terms(self, predictors: Tensor, direction: Tensor) -> Tensor:
        """That log density plus its derivative along a direction, with their graph to the hyperparameters."""
        terms = [self._unrelated_value, self._log_prob(predictors)]
        if self.correlated and direction.any():
            pieces = zip(
                self.correlated, predictors.split(self._sizes), direction.split(self._sizes), strict=True
            )
            terms += [site.paired(along[:, None], site.error - at[:, None]) for site, at, along in pieces]
        return total(terms)

    def paired(self, left: Tensor, right: Tensor) -> Tensor:
        """The trace of leftᵀ W right over the correlated sites, for columns of their predictors."""
        if not self.correlated:
            return total([])
        pieces = zip(self.correlated, left.split(self._sizes), right.split(self._sizes), strict=True)
        return total([site.paired(one, other) for site, one, other in pieces])

    def pull_back(self, vector: Tensor, create_graph: bool = False) -> dict[str, Tensor]:
        """Aᵀ times a vector over the predictors, as a flat vector for each latent Gaussian."""
        sources = self.run.sources
        edges = self._edges + [get_gradient_edge(site.mean) for site in self.correlated]
        if not edges:
            return {name: flatten([torch.zeros_like(source)]) for name, source in sources.items()}
        kinds = [tap.kind for tap in self.reading.taps]
        kinds += [TensorType(site.mean.shape, site.mean.dtype, site.mean.device) for site in self.correlated]
        pieces = zip(vector.split([kind.shape.numel() for kind in kinds]), kinds, strict=True)
        seeds = [piece.reshape(shape).to(device, dtype) for piece, (shape, dtype, device) in pieces]
        pulled = torch.autograd.grad(
            edges, list(sources.values()), seeds, True, create_graph, allow_unused=True
        )
        return {
            name: flatten([torch.zeros_like(source) if part is None else part])
            for (name, source), part in zip(sources.items(), pulled, strict=True)
        }
