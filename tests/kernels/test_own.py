"""A user's kernel, as a function or a subclass, against the built-in kernel that has the same formula."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import pyrogp
from pyrogp import Grid, NeighborGraph, SpaceTimeGraph, sparse
from pyrogp.distributions import NNGP, RFFTGP, DenseGP, LowRankGP, SpaceTimeGP, SpatialBasis, StateSpaceGP
from pyrogp.kernels import RBF, FunctionKernel, Kernel, Matern, Stationary

X = torch.rand(14, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
NEW = X[:4].flip(1)
GRAPH = NeighborGraph(X, 4)


def as_function(length_scale):
    return lambda x1, x2: torch.exp(-torch.cdist(x1, x2) / length_scale)


class Subclass(Kernel):
    def __init__(self, length_scale):
        self.length_scale = length_scale
        self.batch_shape = length_scale.shape

    def forward(self, x1, x2):
        return torch.exp(-(x1[:, None] - x2[None]).norm(dim=-1) / self.length_scale[..., None, None])


class Correlation(Stationary):
    def correlation(self, square):
        return torch.exp(-square.clamp(min=1e-300).sqrt())


class FormerName(RBF):
    def _correlation(self, square):
        return super()._correlation(2 * square.clamp(min=1e-300).sqrt())


def built_in(length_scale):
    return Matern(0.5, length_scale)


def results_of(field, new=NEW):
    y = X[:, 0].sin()
    noisy = field.marginal(0.3)
    prediction = noisy.posterior(y).predict(new)
    return torch.cat([noisy.log_prob(y)[..., None], field.variance, prediction.mean, prediction.variance], -1)


USES = {
    "dense": lambda kernel: results_of(DenseGP(X, kernel)),
    "nngp": lambda kernel: results_of(NNGP(GRAPH, kernel)),
    "sum": lambda kernel: results_of(NNGP(GRAPH, kernel + RBF(0.5) + kernel)),
    "product": lambda kernel: results_of(DenseGP(X, kernel * RBF(0.5) * kernel)),
    "space and time": lambda kernel: results_of(
        SpaceTimeGP(SpaceTimeGraph(X, [0, 1] * 7), kernel, "ar1", 0.5), [[0.5, 0.5, 2.0]]
    ),
    "inducing": lambda kernel: sparse.Conditional(X, kernel, X[:, 0])(NEW).variance,
}


@pytest.mark.parametrize("own", [as_function, Subclass, Correlation, FormerName])
@pytest.mark.parametrize("use", USES)
def test_values_and_gradients(own, use):
    length_scale = torch.tensor(0.4, requires_grad=True)
    found, expected = (USES[use](kernel(length_scale)) for kernel in (own, built_in))
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(each.sum(), length_scale) for each in (found, expected)))


@pytest.mark.parametrize("use", ["dense", "nngp"])
def test_a_batch(use):
    length_scale = torch.tensor([[0.2, 0.4, 0.5]])
    assert_close(USES[use](Subclass(length_scale)), USES[use](built_in(length_scale)))


def test_a_basis_and_a_grid():
    kernels = (FunctionKernel(as_function(0.4), is_stationary=True), built_in(0.4))
    assert_close(*(LowRankGP(SpatialBasis(X, kernel, rank=5)).variance for kernel in kernels))
    assert_close(*(RFFTGP(Grid(14, spacing=0.2), kernel).log_prob(X[:, 0]) for kernel in kernels))


def test_a_subclass_with_the_same_formula_keeps_the_closed_forms():
    class Rough(Matern):
        def __init__(self, length_scale):
            super().__init__(0.5, length_scale)

    expected = dist.MultivariateNormal(torch.zeros(14), as_function(0.4)(X[:, :1], X[:, :1]))
    assert_close(StateSpaceGP(X[:, 0], Rough(0.4)).log_prob(X[:, 1]), expected.log_prob(X[:, 1]))


def test_a_prediction_follows_what_a_function_closes_over():
    length_scale = torch.tensor(0.4)
    kernel = as_function(length_scale)
    results_of(NNGP(GRAPH, kernel))
    length_scale.fill_(0.1)
    assert_close(results_of(NNGP(GRAPH, kernel)), results_of(NNGP(GRAPH, built_in(0.1))))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: RFFTGP(Grid(8), as_function(1.0)), "needs a stationary kernel"),
        (lambda: StateSpaceGP(X[:, 0], as_function(1.0)), "use NNGP or DenseGP"),
        (lambda: StateSpaceGP(X[:, 0], FormerName()), "use NNGP or DenseGP"),
        (lambda: DenseGP(X, lambda a, b: (a * b).sum(-1)).sample(), r"to a tensor of shape \(14, 14\)"),
        (lambda: NNGP(GRAPH, as_function(torch.ones(3, 1, 1))).sample(), "set batch_shape"),
        (lambda: DenseGP(X, RBF), "a function of two inputs"),
    ],
)
def test_refusals(use, message):
    with pytest.raises(ValueError, match=message):
        use()


def test_a_forward_that_would_be_ignored_is_refused():
    with pytest.raises(TypeError, match="Subclass Kernel"):
        type("Scaled", (Matern,), {"forward": lambda self, x1, x2: x1 @ x2.T})


SETTINGS = {
    "map": {},
    "laplace": {},
    "nuts": {"num_chains": 1, "warmup_steps": 150, "num_samples": 300},
    "svi": {"max_steps": 300},
}


@pytest.mark.slow
@pytest.mark.parametrize("method", SETTINGS)
@pytest.mark.parametrize("family", ["dense", "nngp"])
@pytest.mark.parametrize("is_marginal", [False, True])
def test_fits_and_predictions(method, family, is_marginal):
    graphs = {len(x): NeighborGraph(x, 4) for x in (X, NEW)}

    def run(kernel_of):
        def model(x, y=None):
            kernel = kernel_of(pyro.sample("length_scale", dist.LogNormal(-1.0, 0.3)))
            field = DenseGP(x, kernel) if family == "dense" else NNGP(graphs[len(x)], kernel)
            rows = (
                field.marginal(0.3)
                if is_marginal
                else dist.Poisson(pyro.sample("f", field).exp()).to_event(1)
            )
            pyro.sample("y", rows, obs=y)

        data = (X, (4 * X[:, 0]).round())
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always")
            fit = pyrogp.fit(model, *data, method=method, seed=0, **SETTINGS[method])
        assert not [notice for notice in notices if "eager" in str(notice.message)]
        drawn = pyrogp.Predictive(model, fit, *data, num_draws=200, seed=0)(NEW)
        return fit.samples["length_scale"].log().mean(), drawn["y" if is_marginal else "f"].reshape(
            -1, 4
        ).mean(0)

    tolerance = 1e-3 if method == "map" else 0.25  # Three standard errors of a difference of means.
    assert_close(run(as_function), run(built_in), atol=tolerance, rtol=0)
