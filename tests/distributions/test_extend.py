"""Extensions that only some fields have, and the defaults that serve a user's own field."""

import math

import pytest
import torch

from pyrogp import Grid
from pyrogp.distributions import (
    RFFTGP,
    DenseGP,
    GaussianField,
    KroneckerAdditive,
    KroneckerGP,
    Marginal,
    NonstationaryGMRF,
    OrnsteinUhlenbeck,
)
from pyrogp.distributions.internal import building_targets
from pyrogp.kernels import RBF, Matern
from tests import oracles
from tests.distributions.test_contract import agrees, close


def given_first(joint, y, noise_scale=0.0):
    """The mean and covariance of the later entries, given noisy values of the first."""
    n = len(y)
    noisy = joint + torch.diag(noise_scale**2 * (torch.arange(len(joint)) < n))
    mean, covariance = oracles.condition(torch.zeros(len(joint)), noisy, torch.arange(n), y)
    return mean[n:], covariance[n:, n:]


class Walk(GaussianField):
    def __init__(self, size, scale, loc=0.0):
        self.scale = scale[..., None]
        super().__init__(loc, scale.shape, (size,), scale.dtype, scale.device)

    def _color(self, noise):
        return self.scale * noise.cumsum(-1)

    def _whiten(self, residual):
        return residual.diff(prepend=torch.zeros_like(residual[..., :1])) / self.scale


class ExtensibleWalk(Walk):
    def _cross_covariance(self, onto):
        old, new = (torch.arange(1, walk.event_shape[0] + 1) for walk in (self, onto))
        return self.scale[..., None] ** 2 * torch.minimum(old[:, None], new)


def test_a_users_field_is_replayed_or_told_what_to_add():
    walk = Walk(4, torch.tensor(2.0))
    value = walk.sample()
    assert torch.equal(walk.extend(value, Walk(4, torch.tensor(2.0), loc=1.0)).sample(), value + 1)
    close(walk.precision_diagonal, torch.tensor([0.5, 0.5, 0.5, 0.25]))
    for other in (Walk(6, torch.tensor(2.0)), Walk(4, torch.tensor(3.0))):
        with pytest.raises(ValueError, match=r"Add the method cross_covariance\(self, onto\) to Walk"):
            walk.extend(value, other)


def test_a_cross_covariance_is_enough_to_extend():
    scale = torch.tensor([1.0, 2.0])
    value = torch.randn(2, 3)
    longer = ExtensibleWalk(3, scale).extend(value, ExtensibleWalk(5, scale))
    close(longer.mean, value[:, [0, 1, 2, 2, 2]])
    close(longer.variance, scale[:, None] ** 2 * torch.tensor([0.0, 0, 0, 1, 2]))
    close(longer.color(torch.ones(5)) - longer.mean, scale[:, None] * torch.tensor([0.0, 0, 0, 1, 2]))


@pytest.mark.parametrize("at", [None, torch.tensor([0.3, 0.9, 2.0])])
def test_a_marginal_needs_only_its_density_and_posterior(at):
    x = torch.tensor([0.0, 0.5, 1.5])
    marginal = DenseGP(x, RBF(), jitter=0.0, loc=1.0).marginal(0.3, at, offset=x)
    onto = DenseGP(x + 0.2, RBF(), jitter=0.0, loc=1.0).marginal(0.3, None if at is None else x + 0.2)
    y = torch.tensor([0.5, math.nan, -1.0])
    rows = marginal._split(y)
    close(Marginal._left_out(marginal, *rows)[::2], marginal.left_out(y)[::2])
    expected = marginal.extend(y, onto)
    agrees(
        Marginal.extend_residual(marginal, *rows, onto), expected.mean - 1, oracles.covariance_of(expected)
    )


def test_fitted_points_among_new_ones_keep_their_values():
    x = torch.rand(6, 2)
    field = DenseGP(x, Matern(1.5))
    value = field.sample()
    extended = field.extend(value, DenseGP(torch.cat([x[[4, 1]], x[:2] + 0.1]), Matern(1.5)))
    assert torch.equal(extended.sample()[:2], value[[4, 1]])
    close(extended.variance, torch.cat([torch.zeros(2), field.predict(value, x[:2] + 0.1).variance]))

    def mean(x_new):
        return field.extend(value, DenseGP(x_new, Matern(1.5))).mean

    assert torch.autograd.gradcheck(mean, (x + 0.05).requires_grad_())
    at_sites = x.clone().requires_grad_()
    slopes = [
        torch.autograd.grad(m.sum(), at_sites)[0]
        for m in (mean(at_sites), field.predict(value, at_sites).mean)
    ]
    close(*slopes)


def test_a_dense_field_too_large_for_a_density_can_be_a_target():
    field = DenseGP([0.0, 1.0], RBF(), jitter=0.0)
    x = torch.linspace(0, 1, 10**6)
    with building_targets():
        onto = DenseGP(x, RBF())
    assert field.extend([2.0, 3.0], onto).mean[[0, -1]].tolist() == [2.0, 3.0]
    assert field.marginal(0.1).extend([2.0, 3.0], field.marginal(0.1, x)).mean.shape == (10**6,)
    with pytest.raises(ValueError, match="1,000,000 points needs about"):
        onto.log_prob(x)


@pytest.mark.parametrize("kernel", [RBF(0.1), Matern(1.5, 0.1), Matern(0.5, 0.3)], ids=repr)
def test_many_dense_draws_are_joint_whatever_the_units(kernel):
    x = torch.rand(30, 2)
    x_new = torch.rand(700, 2)
    _, exact = given_first(kernel(torch.cat([x, x_new])) + 1e-6 * torch.eye(730), torch.zeros(30))
    units = torch.tensor([1.0, 1e4])
    lengths = kernel.length_scale * units
    in_units = RBF(lengths, ard=True) if isinstance(kernel, RBF) else Matern(kernel.nu, lengths, ard=True)
    drawn = oracles.covariance_of(DenseGP(x * units, in_units).predict(torch.zeros(30), x_new * units))
    close(drawn.diag(), exact.diag())
    assert drawn.sum().item() == pytest.approx(exact.sum().item(), rel=0.03)
    assert (drawn - exact).norm() < 0.05 * exact.norm()


def test_a_grid_field_is_not_extended_where_it_is_undefined():
    def fields(grid):
        line = NonstationaryGMRF(grid, 1.0)
        return [
            line,
            RFFTGP(grid.padded(5.0), RBF(2.0)),
            KroneckerGP([line] * 2),
            KroneckerAdditive([line] * 2),
        ]

    for field, longer in zip(fields(Grid(10)), fields(Grid(14)), strict=True):
        with pytest.raises(ValueError, match="one grid that covers the new inputs"):
            field.extend(field.sample(), longer)
        with pytest.raises(ValueError, match="one grid that covers the new inputs"):
            field.marginal(0.5).extend(field.sample(), longer.marginal(0.5))
    coarse, fine = (KroneckerAdditive([OrnsteinUhlenbeck(Grid(3, step), 1.0)] * 2) for step in (1.0, 0.5))
    with pytest.raises(ValueError, match="Sample each component"):
        coarse.extend(coarse.sample(), fine)


def test_a_finer_periodic_grid_wraps_around():
    field = RFFTGP(Grid(3), RBF())
    extended = field.extend([0.0, 2.0, 6.0], RFFTGP(Grid(6, 0.5), RBF()))
    assert extended.sample().tolist() == [0.0, 1.0, 2.0, 4.0, 6.0, 3.0]


@pytest.mark.parametrize("product", [False, True])
def test_ornstein_uhlenbeck_rows_extend_onto_another_grid_and_beyond(product):
    grid = Grid(4)
    new_grid = Grid(5, 0.7, 2.0)
    x = torch.tensor([0.2, 1.0, 2.6])
    x_new = torch.tensor([2.5, 4.4, 7.0, -1.0, 7.0])

    def marginal(grid, at):
        field = OrnsteinUhlenbeck(grid, 2.0)
        return (KroneckerGP([field]) if product else field).marginal(0.3, at)

    with building_targets():
        onto = marginal(new_grid, x_new)
    points = torch.cat([grid.points, new_grid.points, x_new[2:]])
    reads = (
        oracles.interpolation_matrix(x, grid.points),
        oracles.interpolation_matrix(x_new[:2], new_grid.points),
    )
    design = torch.block_diag(*reads, torch.eye(3))
    joint = design @ torch.exp(-(points[:, None] - points).abs() / 2) @ design.T
    y = torch.randn(3)
    agrees(marginal(grid, x).extend(y, onto), *given_first(joint, y, 0.3))


def test_a_dense_factor_observed_off_its_sites_predicts_exactly():
    kernel = Matern(1.5, 0.5)
    field = KroneckerGP([DenseGP([0.0, 1.0], kernel, jitter=0.0)] * 2)
    x = torch.rand(9, 2)
    y = torch.randn(5)
    joint = kernel(x[:, 0]) * kernel(x[:, 1])
    mean, covariance = given_first(joint, y, 0.3)
    prediction = field.marginal(0.3, x[:5]).posterior(y).predict(x[5:])
    torch.testing.assert_close((prediction.mean, oracles.covariance_of(prediction)), (mean, covariance))


def test_draws_on_a_new_lattice_never_form_its_covariance():
    field = KroneckerGP([DenseGP(torch.linspace(0, 1, 5), Matern(1.5), jitter=0.0)] * 2)
    value = field.sample()
    prediction = field.predict(value, torch.cartesian_prod(*[torch.linspace(0, 1, 401)] * 2))
    torch.testing.assert_close(prediction.sample().reshape(401, 401)[::100, ::100], value, rtol=0, atol=1e-5)
    near = field.predict(value, torch.cartesian_prod(*[torch.tensor([0.1, 0.3, 0.6, 0.9])] * 2))
    x = torch.cat(
        [
            torch.cartesian_prod(*[torch.linspace(0, 1, 5)] * 2),
            torch.cartesian_prod(*[torch.tensor([0.1, 0.3, 0.6, 0.9])] * 2),
        ]
    )
    agrees(near, *given_first(Matern(1.5)(x[:, 0]) * Matern(1.5)(x[:, 1]), value.flatten()))


def test_log_amplitude_divides_the_rows_of_the_operator():
    log_length_scale, log_amplitude = torch.randn(2, 7) / 2
    field = NonstationaryGMRF(Grid(7, 0.3), log_length_scale, 1.3, log_amplitude=log_amplitude)
    agrees(
        field,
        torch.zeros(7),
        oracles.gmrf_covariance(log_length_scale, 1.3 * log_amplitude.exp()[:, None], 0.3),
    )


def test_a_forecast_is_the_matern_process_given_the_value_and_slope_at_each_edge():
    grid = Grid(30, 0.1)
    log_length_scale = -0.5 + 0.2 * grid.points
    field = NonstationaryGMRF(grid, log_length_scale, 1.3, loc=2.0, log_amplitude=0.1 * grid.points)
    x = torch.tensor([0.1, 0.83, 1.2, 1.7, 2.14])
    y = torch.tensor([math.nan, 1.0, 2.5, 3.0, 2.0])
    x_new = torch.tensor([3.5, 1.5, 2.2, -1.0, 2.2, 0.6, 2.7])
    marginal = field.marginal(0.2, x, forecast=True)

    # Each row is a linear map of the posterior on the grid, plus the process given its value and slope.
    design = oracles.interpolation_matrix(x_new, grid.points)
    added = torch.zeros(7, 7)
    for edge, inner, rows in [(0.83, 0.9, [3, 5]), (2.14, 2.1, [0, 2, 4, 6])]:
        rho = math.exp(-0.5 + 0.2 * edge) / math.sqrt(3)
        t = (x_new[rows] - edge).abs() / rho
        on_value = (1 + t) * torch.exp(-t)
        on_slope = t * torch.exp(-t)
        at_edge, at_inner = oracles.interpolation_matrix(torch.tensor([edge, inner]), grid.points)
        design[rows] = on_value.outer(at_edge) + on_slope.outer(
            (at_edge - at_inner) * rho / abs(edge - inner)
        )
        prior = oracles.matern((t[:, None] - t).abs() / math.sqrt(3), 1.5)
        left = prior - on_value.outer(on_value) - on_slope.outer(on_slope)
        added[torch.tensor(rows)[:, None], rows] = (1.3 * math.exp(0.1 * edge)) ** 2 * left
    posterior = marginal.posterior(y)
    forecast = marginal.extend(y, field.marginal(0.2, x_new, forecast=True))
    agrees(
        forecast,
        2 + design @ (posterior.mean - 2),
        design @ oracles.covariance_of(posterior) @ design.T + added,
    )

    def moments(x_new):
        forecast = marginal.extend(y, field.marginal(0.2, x_new, forecast=True))
        return forecast.mean, forecast.variance

    assert torch.autograd.gradcheck(moments, (x_new + 0.01).requires_grad_())
    with pytest.raises(ValueError, match="at lies outside the grid"):
        field.marginal(0.2, x_new, forecast=True).log_prob(x_new)
