"""The contract for joint draws: the sd of a total is within 5% of dense algebra's, beyond every switch."""

import pytest
import torch

from pyrogp import Grid, NeighborGraph, SpaceTimeGraph
from pyrogp.distributions import NNGP, DenseGP, SpaceTimeGP
from pyrogp.kernels import RBF, Matern
from tests import oracles
from tests.distributions import cases
from tests.distributions.test_contract import LENGTH, SCALE
from tests.distributions.test_space_time import DYNAMICS, YEARS, separable

SIZE = 300
TOO_FEW_SITES = pytest.mark.xfail(reason="kriging from the default number of sites is off by 5 to 7%")


def agrees_in_totals(gaussian, covariance, regions):
    """Compare the total of each row of ``regions``. Its sd is the length of its gradient in the noise."""
    noise = torch.zeros(len(regions), *gaussian.noise_shape, requires_grad=True)
    totals = (gaussian.color(noise).flatten(1) * regions).sum() + 0 * noise.sum()  # A known value reads none.
    (slopes,) = torch.autograd.grad(totals, noise)
    expected = ((regions @ covariance) * regions).sum(1).clamp(min=0).sqrt()
    torch.testing.assert_close(slopes.flatten(1).norm(dim=1), expected, rtol=0.05, atol=1e-4)


def all_and_half(key):
    return torch.stack([torch.ones(len(key)), key <= key.median()])


def given_first(joint, count, noise_scale):
    """The covariance of all the points, given noisy values of the first ``count``."""
    noisy = joint[:count, :count] + noise_scale**2 * torch.eye(count)
    lower, is_singular = torch.linalg.cholesky_ex(noisy)
    if is_singular or lower.diag().min() < 1e-5:
        return oracles.condition(joint[0], joint, torch.arange(count), joint[0, :count])[1]
    explained = torch.linalg.solve_triangular(lower, joint[:count], upper=False)
    return joint - explained.T @ explained


def check_priors(field, joint, key, noise_scale):
    n = field.event_shape.numel()
    regions = all_and_half(key[:n])
    agrees_in_totals(field, joint[:n, :n], regions)
    agrees_in_totals(field.marginal(noise_scale), joint[:n, :n] + noise_scale**2 * torch.eye(n), regions)


def check_conditionals(field, onto, joint, key, noise_scale):
    """``joint`` is the covariance of both fields' sites, and ``key`` their order along some axis."""
    n = field.event_shape.numel()
    old = all_and_half(key[:n])
    new = all_and_half(key[n:])
    value = field.sample()
    marginal = field.marginal(noise_scale)
    given_y = given_first(joint, n, noise_scale)
    agrees_in_totals(marginal.posterior(value), given_y[:n, :n], old)
    agrees_in_totals(marginal.extend(value, onto.marginal(noise_scale)), given_y[n:, n:], new)
    agrees_in_totals(field.extend(value, onto), given_first(joint, n, 0.0)[n:, n:], new)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [kind for kind in cases.CASES if kind is not cases.Yearly], ids=lambda kind: kind.__name__
)
def test_every_field(kind):
    """The years' case is of a fixed size, and has the test below."""
    case = kind(SIZE)
    is_scattered = isinstance(case, cases.Dense)
    if is_scattered:
        case.x_new = 3.5 * case.rand(2 * SIZE, 2)
    joint = case.with_moved(LENGTH, SCALE)
    key = torch.cat([case.x, case.x_new])[:, 0] if is_scattered else torch.arange(len(joint))
    check_priors(case.field(LENGTH, SCALE), joint, key, 0.5)
    check_conditionals(case.field(LENGTH, SCALE), case.moved().field(LENGTH, SCALE), joint, key, 0.5)


@pytest.mark.parametrize(("dynamics", "correlation", "in_time"), DYNAMICS)
@pytest.mark.parametrize(
    "places", ["gappy", *(pytest.param(name, marks=pytest.mark.slow) for name in ("repeated", "fresh"))]
)
def test_forecasts(dynamics, correlation, in_time, places):
    x = torch.rand(600, 2) if places == "fresh" else torch.rand(100, 2).repeat(6, 1)
    years = torch.cat([YEARS, torch.tensor([2012.0])]).repeat_interleave(100)
    is_past = (years < 2012) & (torch.rand(600) < (0.8 if places == "gappy" else 1))
    graphs = [SpaceTimeGraph(x[rows], years[rows]) for rows in (is_past, years == 2012)]
    field, onto = (SpaceTimeGP(graph, Matern(1.5, 0.3, 1.3), dynamics, correlation) for graph in graphs)
    points = torch.cat([graph.points for graph in graphs])
    joint = separable(points, in_time)
    joint += 1e-6 * joint.diag().diag()
    check_priors(field, joint, points[:, 0], 0.3)
    check_conditionals(field, onto, joint, points[:, 0], 0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("nu", "length_scale", "noise_scale"),
    [
        *[(0.5, 0.3, 0.05), (0.5, 0.3, 0.5), (1.5, 0.3, 0.05), (1.5, 0.3, 0.25), (2.5, 0.2, 0.05)],
        pytest.param(1.5, 0.3, 0.5, marks=TOO_FEW_SITES),
        pytest.param(2.5, 0.2, 0.25, marks=TOO_FEW_SITES),
    ],
)
def test_maps_from_many_noisy_sites(nu, length_scale, noise_scale):
    kernel = Matern(nu, length_scale)
    x = torch.rand(1500, 2)
    cells = Grid((40, 40), 1 / 40, 1 / 80).points
    points = torch.cat([x, cells])
    joint = kernel(points) + 1e-6 * torch.eye(len(points))
    field, onto = (NNGP(NeighborGraph(each), kernel) for each in (x, cells))
    check_conditionals(field, onto, joint, points[:, 0], noise_scale)
    # Before any data, strong noise needs more neighbours than the default.
    check_priors(
        field if noise_scale < 0.5 else NNGP(NeighborGraph(x, 30), kernel), joint, points[:, 0], noise_scale
    )


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2, 5])
@pytest.mark.parametrize("kernel", [Matern(0.5, 0.05), Matern(1.5, 0.3), RBF(0.2)], ids=["1/2", "3/2", "RBF"])
def test_dense_draws_through_several_cuts(kernel, dim):
    points = torch.rand(2000, dim)
    joint = kernel(points) + 1e-6 * torch.eye(len(points))
    field, onto = (DenseGP(each, kernel) for each in points.split([400, 1600]))
    check_conditionals(field, onto, joint, points[:, 0], 0.2)
