"""Every derivative of every field is the dense oracle's, or is refused clearly.

Arguments move along a line, so each result is a function of one ``step``. The oracle's derivatives are its
central differences.
"""

import copy
import functools

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.inspect import get_model_relations
from torch.autograd import forward_ad
from torch.func import grad, hessian, jvp, vmap

from pyrogp import Grid, NeighborGraph
from pyrogp.distributions import NNGP, DenseGP, KroneckerGP
from pyrogp.kernels import RBF, Matern
from pyrogp.likelihoods import Tweedie
from tests import oracles
from tests.distributions.cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")

START = {"length_scale": 0.8, "scale": 1.3, "loc": 0.4, "noise_scale": 0.5, "value": 1.0}
SPACING = 1e-3


@pytest.fixture(params=CASES, ids=lambda kind: kind.__name__)
def case(request):
    return request.param(4)


def reverse(function, step, create_graph=False):
    step = step if step.requires_grad else step.clone().requires_grad_()
    result = function(step) + 0 * step**2  # The result itself need not depend on the step.
    return torch.autograd.grad(result, step, create_graph=create_graph)[0]


def forward(function, step):
    return jvp(function, (step,), (torch.ones(()),))[1]


def dual(function, step):
    with forward_ad.dual_level():
        step = forward_ad.make_dual(step, torch.ones(()))
        return forward_ad.unpack_dual(function(step) + 0 * step).tangent


#: Each way to differentiate, with its order.
OFFERED = {
    "backward": (1, reverse),
    "grad": (1, lambda function, step: grad(function)(step)),
    "vmap of grad": (1, lambda function, step: vmap(grad(function))(torch.stack([step + 0.01, step]))[1]),
    "grad of vmap": (1, lambda function, step: grad(lambda s: vmap(function)(s)[1])(step.repeat(2))[1]),
}
MAY_BE_REFUSED = {
    "jvp": (1, forward),
    "dual": (1, dual),
    "double backward": (2, lambda function, step: reverse(lambda s: reverse(function, s, True), step)),
    "grad of grad": (2, lambda function, step: grad(grad(function))(step)),
    "hessian": (2, lambda function, step: hessian(function)(step)),
    "jvp of jvp": (2, lambda function, step: forward(functools.partial(forward, function), step)),
}


def check(ways, function, oracle):
    """Hold each way's derivative at zero to the oracle's differences of fourth order."""
    with torch.no_grad():
        values = torch.stack([oracle(torch.tensor(k * SPACING)) for k in range(-2, 3)])
    first = values @ torch.tensor([1.0, -8, 0, 8, -1]) / (12 * SPACING)
    second = values @ torch.tensor([-1.0, 16, -30, 16, -1]) / (12 * SPACING**2)
    for way in ways:
        order, differentiate = (OFFERED | MAY_BE_REFUSED)[way]
        try:
            found = differentiate(function, torch.zeros(()))
        except NotImplementedError as refusal:
            if way in MAY_BE_REFUSED and "first derivatives only" in str(refusal):
                continue
            raise
        expected, tolerance = (first, 1e-7) if order == 1 else (second, 1e-5)
        torch.testing.assert_close(
            found, expected, rtol=tolerance, atol=tolerance, msg=lambda text, way=way: f"{way}: {text}"
        )


def total(tensor):
    """A sum with uneven weights, so that errors do not cancel."""
    return tensor.flatten() @ torch.arange(1.0, tensor.numel() + 1).cos()


def scatter(gaussian):
    """The variance of the ``total`` of a joint draw."""
    return total(oracles.covariance_of(gaussian))


class Line:
    """A case's results by name, and the oracle's, when the arguments that are ``moving`` take a step."""

    def __init__(self, case, moving=tuple(START)):
        self.case = case
        self.moving = moving
        self.y = case.field(0.8, 1.3).sample()
        self.names = ["color", "marginal", "posterior mean", "posterior variance", "posterior draws"]
        if not {"density", "full support"} & set(case.lacks):
            self.names += ["log_prob", "whiten", "predict"]
        self.names += [name for name in ("missing", "at") if name not in case.lacks]

    def arguments(self, step):
        *parameters, value = (
            torch.tensor(at) + step if k in self.moving else torch.tensor(at) for k, at in START.items()
        )
        return *parameters, value * self.y

    def result(self, name, step):
        length_scale, scale, loc, noise_scale, y = self.arguments(step)
        field = self.case.field(length_scale, scale, loc)
        gap = torch.arange(y.numel()).view(y.shape) == 1
        x_new = self.case.x_new
        return {
            "color": lambda: scatter(field),
            "log_prob": lambda: field.log_prob(y),
            "whiten": lambda: field.whiten(y).square().sum(),
            "predict": lambda: total(field.predict(y, x_new, **self.case.at_new(length_scale, scale)).mean),
            "marginal": lambda: field.marginal(noise_scale).log_prob(y),
            "missing": lambda: field.marginal(noise_scale).log_prob(y.masked_fill(gap, torch.nan)),
            "at": lambda: field.marginal(noise_scale, x_new).log_prob(total(y) * torch.arange(5.0).sin()),
            "posterior mean": lambda: total(field.marginal(noise_scale).posterior(y).mean),
            "posterior variance": lambda: total(field.marginal(noise_scale).posterior(y).variance),
            "posterior draws": lambda: scatter(field.marginal(noise_scale).posterior(y)),
        }[name]()

    def oracle(self, name, step):
        length_scale, scale, loc, noise_scale, y = self.arguments(step)
        n = y.numel()
        residual = y.flatten() - loc
        joint = self.case.covariance(length_scale.item(), scale.item())
        prior = joint[:n, :n]
        noisy = joint + noise_scale**2 * torch.eye(len(joint))
        gain = prior @ noisy[:n, :n].inverse()

        def density(residual, covariance, rows):
            return oracles.log_density(residual, torch.zeros_like(residual), covariance[rows][:, rows])

        seen = torch.arange(n)[torch.arange(n) != 1]
        return {
            "color": lambda: total(prior),
            "log_prob": lambda: density(residual, joint, slice(n)),
            "whiten": lambda: residual @ prior.inverse() @ residual,
            "predict": lambda: total(loc + joint[n:, :n] @ prior.inverse() @ residual),
            "marginal": lambda: density(residual, noisy, slice(n)),
            "missing": lambda: density(residual[seen], noisy, seen),
            "at": lambda: density(total(y) * torch.arange(5.0).sin() - loc, noisy, slice(n, None)),
            "posterior mean": lambda: total(loc + gain @ residual),
            "posterior variance": lambda: total((prior - gain @ prior).diag()),
            "posterior draws": lambda: total(prior - gain @ prior),
        }[name]()

    def check(self, ways, name):
        check(ways, functools.partial(self.result, name), functools.partial(self.oracle, name))


def test_a_marginal_and_a_draw(case):
    line = Line(case)
    line.check(["vmap of grad", "jvp", "double backward"], "marginal")
    line.check(["grad of vmap"], "color")


@pytest.mark.slow
@pytest.mark.parametrize("moving", [tuple(START), ("scale",), ("noise_scale",), ("value",)], ids="+".join)
def test_every_result_in_every_way(case, moving):
    line = Line(case, moving)
    for name in line.names:
        line.check(OFFERED | MAY_BE_REFUSED, name)


def test_draws_can_be_mapped(case):
    def draw(scale):
        return case.field(0.8, scale).marginal(0.5).rsample()

    scales = torch.tensor([1.0, 2.0])
    with torch.random.fork_rng():
        mapped = vmap(draw, randomness="same")(scales)
    torch.testing.assert_close(mapped[1], draw(scales[1]))


def test_a_model_can_be_drawn(case):
    y = case.field(0.8, 1.3).sample()

    def model():
        length_scale, scale, noise_scale = (pyro.sample(name, dist.LogNormal(0.0, 0.1)) for name in "abc")
        field = case.field(length_scale, scale)
        pyro.sample("y", field.marginal(noise_scale), obs=y)
        if "density" not in case.lacks:
            pyro.sample("f", field)

    parents = get_model_relations(model)["sample_sample"]
    assert set(parents["y"]) == set("abc")
    assert "density" in case.lacks or set(parents["f"]) == set("ab")


def of_inputs(case, name, step):
    """A result when the new inputs move. They are drawn in, since a grid's ends are kinks."""
    centre = case.x_new.mean(0)
    direction = torch.arange(case.x_new.numel()).sin().view(case.x_new.shape)
    x = centre + 0.87 * (case.x_new - centre) + 0.1 * step * direction
    y = torch.arange(5.0).cos()
    if name.startswith("sites"):
        case = copy.copy(case)
        case.x_new = x
        field = case.moved().field(0.8, 1.3)
        return scatter(field) if name == "sites of a draw" else field.marginal(0.5).log_prob(y)
    field = case.field(0.8, 1.3)
    if name == "at":
        return field.marginal(0.5, x).log_prob(y)
    if name == "at, posterior":
        posterior = field.marginal(0.5, x).posterior(y)
        return total(posterior.mean + posterior.variance)
    value = field.color(torch.arange(field.noise_shape.numel()).cos().view(field.noise_shape))
    if name == "predict":
        prediction = field.predict(value, x, **case.at_new(0.8, 1.3))
    else:
        prediction = field.marginal(0.5).posterior(value).predict(x, **case.at_new(0.8, 1.3))
    return total(prediction.mean + prediction.variance)


def check_inputs(ways, case, name):
    """The rest of the contract holds the values to the oracle's, so their differences stand for its."""
    is_on_grid = name.startswith("sites") and not hasattr(case, "x")
    if is_on_grid or "coordinates" in case.lacks or name.split(",")[0] in case.lacks:
        pytest.skip("the field has no such inputs")
    function = functools.partial(of_inputs, case, name)
    check(ways, function, function)


@pytest.mark.parametrize("name", ["sites", "at"])
def test_gradients_reach_the_inputs(case, name):
    check_inputs(["backward"], case, name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["sites", "sites of a draw", "at", "at, posterior", "predict", "posterior predict"]
)
def test_every_derivative_in_the_inputs(case, name):
    check_inputs(["backward", "grad", *MAY_BE_REFUSED], case, name)


SITES = torch.linspace(0, 1, 6, dtype=torch.float64)
TABLE = torch.arange(36.0, dtype=torch.float64).sin().view(6, 6)


def product(length_scale, noise_scale):
    return KroneckerGP([DenseGP(SITES, RBF(length_scale), jitter=1e-3)] * 2).marginal(noise_scale)


def at_its_sites(nu, step):
    posterior = DenseGP(SITES, Matern(nu, 0.5)).marginal(0.3).posterior(TABLE[0])
    return total(posterior.predict(SITES + 0.1 * step).mean)


#: What the contract's cases do not reach.
OTHERS = {
    "Bessel": lambda step: DenseGP(SITES, Matern(0.8, 0.5 + step)).log_prob(TABLE[0]),
    "Tweedie": lambda step: total(Tweedie(1 + step, 1.2 + step, 1.5 + step).log_prob(SITES)),
    "eigenbasis": lambda step: product(0.3 + step, 0.3).log_prob(TABLE),
    "eigenbasis, in the noise": lambda step: product(0.3, 0.3 + step).log_prob(TABLE),
    "eigenbasis, left out": lambda step: total(product(0.3 + step, 0.3).left_out(TABLE)),
    "interpolation": lambda step: total(Grid((6, 6)).interpolate(TABLE, 2.5 + TABLE[:, :2] + step)),
    "coincident inputs": functools.partial(at_its_sites, 2.5),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_hand_written_derivatives(name):
    check(OFFERED | MAY_BE_REFUSED, OTHERS[name], OTHERS[name])


def test_a_dense_field_refuses_nothing():
    def density(step):
        return DenseGP(SITES, Matern(1.5, 0.5 + step)).marginal(0.3).log_prob(TABLE[0])

    for _, differentiate in MAY_BE_REFUSED.values():
        assert differentiate(density, torch.zeros(())) != 0


def test_a_kronecker_marginal_has_a_hessian_in_its_values():
    marginal = product(torch.tensor(0.3, requires_grad=True), 0.3)
    found = torch.autograd.functional.hessian(marginal.log_prob, TABLE).reshape(36, 36)
    torch.testing.assert_close(found, -oracles.covariance_of(marginal).inverse())


def test_a_bad_member_of_a_vmap_is_named():
    with pytest.raises(ValueError, match=r"length_scale must be positive and finite, but is -2\.0"):
        vmap(lambda length_scale: DenseGP(SITES, RBF(length_scale)).mean)(torch.tensor([1.0, -2.0]))


def test_members_of_a_vmap_may_have_their_own_gaps():
    y = TABLE.masked_fill(torch.eye(6).bool(), torch.nan)
    marginal = DenseGP(SITES, RBF(0.3)).marginal(0.3)
    torch.testing.assert_close(vmap(marginal.log_prob)(y), torch.stack([marginal.log_prob(row) for row in y]))


def test_a_graph_keeps_nothing_of_a_transform():
    """A wrapper that outlived its transform would have no storage, which the tracer needs."""
    graph = NeighborGraph(SITES, 3)
    grad(lambda scale: NNGP(graph, RBF(0.3, scale)).marginal(0.3).log_prob(TABLE[0]))(torch.ones(()))
    assert all(tensor.data_ptr() for tensor in graph.structure.blocks.tiles)
