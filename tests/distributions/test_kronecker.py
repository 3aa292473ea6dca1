"""More axes, every solver, and the components; the contract suite has the rest."""

import math

import pytest
import torch

from pyrogp import Grid
from pyrogp.distributions import (
    NNGP,
    RFFTGP,
    DenseGP,
    KroneckerAdditive,
    KroneckerGP,
    OrnsteinUhlenbeck,
)
from pyrogp.distributions.kronecker import bases
from pyrogp.geometry import NeighborGraph
from pyrogp.kernels import Matern
from tests import oracles
from tests.distributions.test_contract import agrees, close


def test_any_fields_on_any_number_of_axes():
    x, kernel = torch.rand(3), Matern(0.5)
    factors = [
        DenseGP(x, kernel),
        RFFTGP(Grid(2), kernel),
        NNGP(NeighborGraph(x), kernel),
        OrnsteinUhlenbeck(Grid(4), 2.0),
    ]
    covariance = torch.ones(1, 1)
    for factor in factors:
        covariance = torch.kron(covariance, oracles.covariance_of(factor).contiguous())
    field, y = KroneckerGP(factors), torch.randn(3, 2, 3, 4)
    close(oracles.covariance_of(field), covariance)
    close(field.log_prob(y), oracles.log_density(y.flatten(), torch.zeros(72), covariance))
    close(
        field.marginal(0.5).log_prob(y),
        oracles.log_density(y.flatten(), torch.zeros(72), covariance + torch.eye(72) / 4),
    )


def test_any_factors_extend_each_along_its_axis():
    x = torch.rand(3)
    x_new = torch.tensor([x[1], 1.5])
    kernel = Matern(0.5)

    def product(x, grid):
        factors = [DenseGP(x, kernel, jitter=0.0), NNGP(NeighborGraph(x), kernel, jitter=0.0)]
        return KroneckerGP([*factors, RFFTGP(Grid(2), kernel), OrnsteinUhlenbeck(grid, 1.0)])

    field = product(x, Grid(2))
    value = field.sample()
    axes = [
        (x, x, torch.arange(2.0), torch.arange(2.0)),
        (x_new, x_new, torch.arange(2.0), torch.arange(3.0)),
    ]
    cells = torch.cat([torch.cartesian_prod(*axis) for axis in axes])
    periodic = oracles.wrapped(Grid(2), [1.0], 0.5)[cells[:, 2].long()][:, cells[:, 2].long()]
    joint = periodic * math.prod(kernel(cells[:, axis]) for axis in (0, 1, 3))
    mean, covariance = oracles.condition(torch.zeros(60), joint, torch.arange(36), value.flatten())
    agrees(field.extend(value, product(x_new, Grid(3))), mean[36:], covariance[36:, 36:])


def additive(lengths, shape, keys):
    """The field, and for rows x each component's covariance between them."""
    lines = [[OrnsteinUhlenbeck(Grid(n), length) for n in shape] for length in lengths]
    field = KroneckerAdditive(lines[0], {axes: KroneckerGP([lines[1][k] for k in axes]) for axes in keys})

    def covariances(x):
        reads = [
            oracles.interpolation_matrix(column, torch.arange(n))
            for column, n in zip(x.T, shape, strict=True)
        ]
        main, joint = (
            [a @ oracles.covariance_of(f) @ a.T for a, f in zip(reads, fs, strict=True)] for fs in lines
        )
        return dict(enumerate(main)) | {axes: math.prod(joint[k] for k in axes) for axes in keys}

    return field, covariances


@pytest.mark.parametrize(
    ("base", "shape", "keys", "missing", "noise_shape"),
    [
        ("EigenBase", (9, 8), [(0, 1)], 7, ()),
        ("EigenBase", (5, 4, 6), [(0, 2), (0, 1, 2)], 5, ()),
        ("DenseBase", (9, 8), [(0, 1)], 50, (72,)),
        ("NoiseBase", (3, 4, 6), [(0, 1)], 5, (72,)),
        ("NoiseBase", (3, 4, 6), [], 0, ()),
    ],
)
def test_each_solver_on_an_uneven_lattice(base, shape, keys, missing, noise_shape):
    x = torch.cartesian_prod(*((n - 1) * torch.rand(n) for n in shape))
    x, y, noise = x[torch.randperm(len(x))], torch.randn(len(x)), 0.3 + torch.rand(noise_shape)
    y[:missing], sites, count = math.nan, Grid(shape).points, math.prod(shape)
    lengths = torch.tensor([3.0, 1.5], requires_grad=True)
    field, covariances = additive(lengths, shape, keys)
    posterior, parts = field.marginal(noise, at=x).posterior(y), covariances(torch.cat([sites, x[missing:]]))
    assert isinstance(posterior._solver.base, getattr(bases, base))

    observed = sum(parts.values())[count:, count:] + torch.diag(noise.expand(count)[missing:] ** 2)
    actual = field.marginal(noise, at=x).log_prob(y)
    expected = oracles.log_density(y[missing:], 0 * y[missing:], observed)
    close(actual, expected)
    close(*(torch.autograd.grad(value, lengths, retain_graph=True)[0] for value in (actual, expected)))
    left_out = oracles.left_out(y[missing:], observed)
    with torch.no_grad():
        close(field.marginal(noise, at=x).left_out(y)[missing:], left_out)
    totals = field.marginal(noise, at=x).left_out(y).nansum(), left_out.sum()
    close(*(torch.autograd.grad(total, lengths, retain_graph=True)[0] for total in totals))
    for key, prior in [*parts.items(), ("all", sum(parts.values()))]:
        axes = range(len(shape)) if key == "all" else key if isinstance(key, tuple) else (key,)
        rows = (sites[:, [k for k in range(len(shape)) if k not in axes]] == 0).all(1).nonzero()[:, 0]
        gain = prior[rows, count:] @ observed.inverse()
        moments = gain @ y[missing:], prior[rows][:, rows] - gain @ prior[count:, rows]
        for mode in (torch.enable_grad, torch.no_grad):
            with mode():
                again = field.marginal(noise, at=x).posterior(y)
                agrees(again if key == "all" else again.components[key], *moments)


def test_gradients_survive_repeated_eigenvalues():
    y = torch.randn(6, 6)
    y[2, 3] = math.nan

    def results(length, noise):
        marginal = KroneckerGP([RFFTGP(Grid(6), Matern(1.5, length))] * 2).marginal(noise)
        assert isinstance(marginal.posterior(y)._solver.base, bases.EigenBase)
        return marginal.log_prob(y), marginal.posterior(y).mean, marginal.posterior(y).variance

    assert torch.autograd.gradcheck(
        results, [torch.tensor(v, requires_grad=True) for v in ([1.0, 2.0], [0.5, 0.3])]
    )


def test_a_million_cells_never_form_the_product():
    field = KroneckerGP([OrnsteinUhlenbeck(Grid(100), 10.0)] * 3)
    y = field.marginal(0.1).sample()
    assert field.marginal(0.1).log_prob(y) > field.marginal(0.11).log_prob(y)
    y[::2] = math.nan
    with pytest.raises(ValueError, match="Impute the missing cells"):
        field.marginal(0.1).log_prob(y)


def test_bad_input_is_named():
    line = OrnsteinUhlenbeck(Grid(3), 1.0)
    with pytest.raises(ValueError, match=r"factors\[1\] must be a field with one axis"):
        KroneckerGP([line, KroneckerGP([line, line])])
    with pytest.raises(ValueError, match="rising axes below 2"):
        KroneckerAdditive([line, line], {(0, 2): KroneckerGP([line, line])})
    with pytest.raises(ValueError, match=r"KroneckerGP of shape \(3, 3\)"):
        KroneckerAdditive([line, line], {(0, 1): KroneckerGP([line, OrnsteinUhlenbeck(Grid(4), 1.0)])})
