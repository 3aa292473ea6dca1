"""The log likelihood of one run, and its derivatives in the predictors.

Most observed sites are plain PyTorch, which autograd differentiates three times. A field or a marginal that
is observed is compiled and has first derivatives only. But its log density is quadratic in its mean, so its
mean is its predictor, and differences give the rest exactly.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from pyrogp._latent.curvature import Coupling, Curvature
from pyrogp._latent.predictors import Dependencies
from pyrogp._latent.runs import SplitRun
from pyrogp._program.sites import Site, as_site, is_tempered, site_log_prob, total, unwrap
from pyrogp.distributions import GaussianField, Marginal
from pyrogp.distributions.roots import centered_log_density

_Correlated = GaussianField | Marginal | torch.distributions.MultivariateNormal


def flatten(parts: Sequence[Tensor]) -> Tensor:
    """Some tensors as one float64 vector on the CPU."""
    vectors = [part.flatten().to("cpu", torch.float64) for part in parts]
    return torch.cat(vectors) if vectors else torch.zeros(0, dtype=torch.float64)


def gradient_of(value: Tensor, leaf: Tensor) -> Tensor:
    """A scalar's gradient, which is zero if it does not depend on the leaf. The graph is kept."""
    if not value.requires_grad:
        return torch.zeros_like(leaf)
    return torch.autograd.grad(value, leaf, retain_graph=True, materialize_grads=True)[0]


class CorrelatedSite:
    """Observations that are jointly Gaussian, with the precision W. Columns have a row for each of them."""

    def __init__(self, site: Site, gaussian: _Correlated) -> None:
        self._gaussian = gaussian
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

    def clipped(self) -> "JointCurvature":
        return JointCurvature(self.plain.clipped(), self.correlated)

    def detach(self) -> "JointCurvature":
        return JointCurvature(self.plain.detach(), self.correlated)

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

    def paired(self, left: Tensor, right: Tensor) -> Tensor:
        pieces = zip(self._parts, left.split(self._sizes), right.split(self._sizes), strict=True)
        return total([part.paired(one, other) for part, one, other in pieces])


class LogLikelihood:
    """The log density of a run's observed sites.

    Attributes:
        value: A scalar, with its graph.
        correlated: The jointly Gaussian sites that depend on the latent Gaussians.
    """

    def __init__(self, run: SplitRun) -> None:
        self.run = run
        self.dependencies = Dependencies(run.sources.values())
        self.correlated: list[CorrelatedSite] = []
        plain_terms = []
        other_terms = []
        for message in run.observed:
            site = as_site(message)
            term = site_log_prob(message)
            distribution = unwrap(site["fn"])
            if not isinstance(distribution, _Correlated) or is_tempered(message):
                plain_terms.append(term)
                continue
            other_terms.append(term)
            if not self.dependencies.is_constant(term):
                self.correlated.append(CorrelatedSite(site, distribution))
        self._plain_value = total(plain_terms)
        self.value = self._plain_value + total(other_terms)

    @functools.cached_property
    def gradient(self) -> Tensor:
        """The gradient in the residuals."""
        return gradient_of(self.value, self.run.residuals)

    @functools.cached_property
    def _plain_predictors(self) -> list[GradientEdge]:
        return self.dependencies.predictors(self._plain_value)

    @functools.cached_property
    def _plain_slopes(self) -> Sequence[Tensor]:
        if not self._plain_predictors:
            return []
        return torch.autograd.grad(self._plain_value, self._plain_predictors, create_graph=True)

    @property
    def num_plain_tensors(self) -> int:
        """How many tensors the plain sites' predictors are spread over."""
        return len(self._plain_predictors)

    @functools.cached_property
    def plain_slope(self) -> Tensor:
        """The gradient in the plain sites' predictors, with its graph."""
        return flatten(self._plain_slopes)

    def plain_curvature_times(self, vector: Tensor, create_graph: bool = False) -> Tensor:
        """Minus the Hessian in the plain sites' predictors, times a vector."""
        if not self.plain_slope.requires_grad:
            return torch.zeros_like(vector)
        products = torch.autograd.grad(
            self.plain_slope,
            self._plain_predictors,
            -vector,
            retain_graph=True,
            create_graph=create_graph,
            allow_unused=True,
        )
        pairs = zip(products, self._plain_slopes, strict=True)
        return flatten([torch.zeros_like(like) if product is None else product for product, like in pairs])

    def curvature(self, coupling: Coupling, create_graph: bool = False) -> JointCurvature:
        """Minus the Hessian in all the predictors."""
        if len(self.plain_slope) != coupling.size:
            raise ValueError(
                "The likelihood's shapes change with the latent values, which Laplace's method cannot "
                "follow. Write it with torch.where in place of a mask, or use method='nuts'."
            )
        blocks = coupling.read(functools.partial(self.plain_curvature_times, create_graph=create_graph))
        return JointCurvature(Curvature(blocks, coupling), self.correlated)

    def slope(self) -> Tensor:
        """The gradient in all the predictors."""
        return flatten([self.plain_slope.detach(), *(site.times(site.error) for site in self.correlated)])

    def slope_along(self, direction: Tensor) -> Tensor:
        """The derivative along a fixed direction in the predictors, with its graph."""
        plain, *rest = direction.split([len(self.plain_slope), *(site.size for site in self.correlated)])
        pairs = zip(self.correlated, rest, strict=True)
        terms = [site.paired(part[:, None], site.error) for site, part in pairs]
        return total([self.plain_slope @ plain, *terms])

    @property
    def num_predictors(self) -> int:
        return len(self.plain_slope) + sum(site.size for site in self.correlated)

    def pull_back(self, vector: Tensor, create_graph: bool = False) -> dict[str, Tensor]:
        """Aᵀ times a vector over the predictors, as a flat vector for each latent Gaussian."""
        means = [site.mean for site in self.correlated]
        edges = self._plain_predictors + [get_gradient_edge(mean) for mean in means]
        likes = [*self._plain_slopes, *means]
        pieces = zip(vector.split([like.numel() for like in likes]), likes, strict=True)
        seeds = [piece.reshape(like.shape).to(like) for piece, like in pieces]
        sources = self.run.sources
        if not edges:
            return {name: flatten([torch.zeros_like(source)]) for name, source in sources.items()}
        pulled = torch.autograd.grad(
            edges, list(sources.values()), seeds, True, create_graph, allow_unused=True
        )
        return {
            name: flatten([torch.zeros_like(source) if part is None else part])
            for (name, source), part in zip(sources.items(), pulled, strict=True)
        }
