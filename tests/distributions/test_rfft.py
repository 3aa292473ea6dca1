import math
import warnings

import gpytorch
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch

import pyrogp
from pyrogp import Grid
from pyrogp.distributions import RFFTGP, DenseGP
from pyrogp.kernels import RBF, Matern, Nonstationary, Periodic
from tests import oracles
from tests.distributions.test_contract import close


def kernel_of(nu, lengths):
    return RBF(lengths, ard=True) if nu == math.inf else Matern(nu, lengths, ard=True)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1.0, 2.5, 30.0, math.inf])
@pytest.mark.parametrize(
    ("shape", "lengths"),
    [
        *(((size,), [length]) for size in (9, 300) for length in (0.01, 0.7, 5.0, 400.0)),
        ((4, 5), [0.6, 3.0]),
        ((3, 2, 4), [0.3, 0.4, 0.9]),
    ],
    ids=str,
)
def test_the_covariance_is_the_wrapped_kernel(nu, shape, lengths):
    grid = Grid(shape, [1.0, 0.7, 1.2][: len(shape)])
    field, expected = RFFTGP(grid, kernel_of(nu, lengths), jitter=0.0), oracles.wrapped(grid, lengths, nu)
    torch.testing.assert_close(oracles.covariance_of(field), expected, rtol=1e-9, atol=1e-11)
    if torch.linalg.cond(expected) < 1e6:
        y = torch.randn(shape)
        close(field.log_prob(y), oracles.log_density(y.flatten(), torch.zeros(y.numel()), expected))


@pytest.mark.parametrize("size", [64, 1000])
@pytest.mark.parametrize("length", [0.3, 30.0, 3000.0])
def test_the_smallest_eigenvalues_are_accurate_too(size, length):
    """The exponential kernel's are those of an AR(1) process."""
    beta, frequency = math.exp(-1 / length), 2 * math.pi * torch.arange(size // 2 + 1) / size
    expected = -math.expm1(-2 / length) / (
        math.expm1(-1 / length) ** 2 + 4 * beta * (frequency / 2).sin() ** 2
    )
    torch.testing.assert_close(RFFTGP(Grid(size), Matern(0.5, length))._spectrum, expected, rtol=1e-8, atol=0)


def test_gradient_on_a_long_line():
    y, length = torch.randn(300), torch.tensor([0.4, 3.0], requires_grad=True)
    assert torch.autograd.gradcheck(lambda length: RFFTGP(Grid(300), Matern(1.2, length)).log_prob(y), length)


@pytest.mark.parametrize("shape", [(5,), (4, 3), (2, 3, 4)])
def test_operators(shape):
    x = torch.randn(2, *shape, requires_grad=True)
    spectrum = torch.fft.rfftn(torch.randn(2, *shape), dim=tuple(range(1, x.dim()))).abs().requires_grad_()
    torch.library.opcheck(torch.ops.pyrogp.hartley, (x,))
    torch.library.opcheck(torch.ops.pyrogp.circulant_density, (x, spectrum))


def test_large_grids_agree_with_plain_transforms():
    grid = Grid((96, 101))
    inputs = [torch.randn(96, 101, requires_grad=True), torch.tensor(2.0, requires_grad=True)]
    field = RFFTGP(grid, Matern(0.5, inputs[1]))
    values = (
        field.log_prob(inputs[0]),
        field.log_jacobian + dist.Normal(0.0, 1.0).log_prob(field.whiten(inputs[0])).sum(),
    )
    torch.testing.assert_close(*((v, torch.autograd.grad(v, inputs, retain_graph=True)) for v in values))


def test_other_kernels():
    grid, peer = Grid((24, 6), 0.5), gpytorch.kernels.MaternKernel(2.5)
    torch.testing.assert_close(
        *(RFFTGP(grid, k)._spectrum for k in (peer, Matern(2.5, peer.lengthscale.item()))),
        rtol=1e-6,
        atol=1e-7,
    )
    for kernel in (
        Periodic(3.0),
        Periodic(1.7, active_dims=0) * RBF(0.3),
        Periodic(4.0, active_dims=0) + RBF(0.2, active_dims=1),
    ):
        covariance = oracles.covariance_of(RFFTGP(grid, kernel))
        torch.testing.assert_close(covariance[0, :2], kernel(grid.points)[0, :2], rtol=0, atol=1e-7)


def test_from_spectrum_takes_the_transform_of_the_first_row():
    grid, y = Grid((4, 5)), torch.randn(4, 5)
    mixing = torch.randn(4, 5)  # A moving average that is not symmetric in either axis alone.
    root = torch.stack([mixing.roll((i, j), (0, 1)).flatten() for i in range(4) for j in range(5)])
    field = RFFTGP.from_spectrum(grid, np.fft.rfft2((root @ root.T)[0].reshape(4, 5).numpy()), loc=1.0)
    close(oracles.covariance_of(field), root @ root.T)
    close(field.log_prob(y), oracles.log_density(y.flatten(), torch.ones(20), root @ root.T))


def test_padding_separates_the_edges():
    grid = Grid((25, 50), 20.0).padded([100.0, 0.0])
    assert grid.shape == (40, 50) and grid.crop(torch.zeros(3, 40, 50)).shape == (3, 25, 50)
    line = Grid(50).padded(10.0)
    covariance = oracles.covariance_of(RFFTGP(line, RBF(10.0)))[:50, :50]
    assert (covariance - RBF(10.0)(torch.arange(50.0))).abs().max() < 0.01


@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
@pytest.mark.parametrize("truth", [2.0, 20.0])
def test_a_fit_warns_only_if_its_length_scale_outgrows_the_padding(truth):
    grid = Grid(200).padded(5.0)
    with warnings.catch_warnings(record=True) as caught:
        y = RFFTGP(grid, RBF(truth)).marginal(0.1).sample()
        warnings.simplefilter("always")
        del caught[:]

        def model():
            pyro.sample(
                "y", RFFTGP(grid, RBF(pyro.sample("length", dist.LogNormal(2.5, 1.0)))).marginal(0.1), obs=y
            )

        pyrogp.sample(model, num_chains=1, warmup_steps=60, num_samples=30, seed=0, progress_bar=False)
    assert sum(w.category is pyrogp.PaddingWarning for w in caught) == (truth > 5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: RFFTGP(Grid(4), Nonstationary(RBF(), torch.zeros(4))), "stationary kernel"),
        (lambda: RFFTGP(Grid(4), gpytorch.kernels.LinearKernel()), "stationary kernel"),
        (lambda: RFFTGP(Grid(10), Periodic(3.0)), "whole periods"),
        (lambda: RFFTGP(Grid(4), RBF(), num_modes=[1, 2]), "num_modes"),
        (lambda: RFFTGP.from_spectrum(Grid(4), torch.ones(4)), r"shape \(3,\)"),
        (lambda: RFFTGP.from_spectrum(Grid(4), [1.0, -1.0, 1.0]), "negative"),
        (lambda: RFFTGP.from_spectrum(Grid(4), [1.0, 1.0, 0.0]).log_prob(torch.ones(4)), "positive floor"),
        (lambda: RFFTGP.from_spectrum(Grid((3, 2)), [[1, 1], [9, 9], [1, 1]]), "symmetric"),
        (lambda: Grid(4).padded(1e15), "shorter length scale"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def calibration(grid, datasets):
    """Appendix A of Hoffmann and Onnela: the last of 128 points is held out, under the exact GP's data."""
    exact, ranks = DenseGP(torch.arange(128.0), Matern(1.5, 16.0)), []
    covariance = oracles.covariance_of(RFFTGP(grid, Matern(1.5, 16.0)))[:128, :128]
    noisy = covariance + torch.diag((torch.arange(128) < 127).double())
    for f in exact.sample((datasets,)):
        mean, joint = oracles.condition(
            torch.zeros(128), noisy, torch.arange(127), f[:127] + torch.randn(127)
        )
        ranks.append(torch.special.ndtr((f[-1] - mean[-1]) / joint[-1, -1].sqrt()).item())
    return scipy.stats.kstest(ranks, "uniform").pvalue


def test_calibration_needs_padding():
    assert calibration(Grid(128).padded(16.0), 400) > 1e-3 > calibration(Grid(128), 400)


def whitened_precision(field, precision):
    """T, and Tᵀ H T for the noise's precision H, as dense matrices."""
    root = field.square_root()
    identity = torch.eye(root.noise_size)
    factor = field.color(identity.reshape(-1, *field.noise_shape)).flatten(1).T
    torch.testing.assert_close(root.transposed_times(torch.eye(root.size)), factor.T)
    whitener = root.whitener(precision.flatten())
    matrix = whitener.times(identity)
    torch.testing.assert_close(whitener.transposed_times(identity), matrix.T)
    assert whitener.log_det == pytest.approx(matrix.slogdet()[1].item(), abs=1e-8)
    return matrix.T @ (identity + factor.T @ (precision.reshape(-1, 1) * factor)) @ matrix


@pytest.mark.parametrize("num_modes", [None, 2])
@pytest.mark.parametrize("shape", [(9,), (6, 5), (4, 3, 6)])
def test_the_whitener_of_a_small_grid_is_exact(shape, num_modes):
    field = RFFTGP(Grid(shape), Matern(1.5, 2.0), num_modes=num_modes)
    product = whitened_precision(field, 10 * torch.rand(shape) ** 4)
    torch.testing.assert_close(product, torch.eye(len(product)))


def test_the_whitener_of_a_padded_grid_is_near_exact():
    precision = torch.zeros(30, 30)
    precision[:20, :20] = torch.randn(20, 20).exp()
    values = torch.linalg.eigvalsh(whitened_precision(RFFTGP(Grid((30, 30)), Matern(1.5, 4.0)), precision))
    assert values[-1] / values[0] < 4
