"""The contract again, for the paths that fields take off the CPU. They are run on it."""

import contextlib

import pytest
import torch

import pyrogp
from pyrogp._util.devices import cpu_as_a_device
from pyrogp.distributions import NonstationaryGMRF, OrnsteinUhlenbeck
from tests.distributions import cases
from tests.distributions import test_contract as contract
from tests.distributions import test_contract_derivatives as derivatives

QUICK = [cases.GMRF, cases.CirculantPlane]
SLOW = [cases.Ornstein, cases.Circulant, cases.Truncated, cases.Kronecker, cases.MainEffects, cases.Additive]
SLOW += [cases.Neighbors, cases.Varying, cases.Yearly]
KINDS = [*QUICK, *(pytest.param(kind, marks=pytest.mark.slow) for kind in SLOW)]


@pytest.fixture(params=KINDS, ids=lambda kind: kind.__name__)
def kind(request):
    with cpu_as_a_device():
        yield request.param


sized = contract.sized
case = contract.case

test_prior = contract.test_prior
test_marginal_and_posterior = contract.test_marginal_and_posterior
test_everything_missing_leaves_the_prior = contract.test_everything_missing_leaves_the_prior
test_predict = contract.test_predict
test_batches_match_their_members = contract.test_batches_match_their_members
test_float32_in_gives_float32_out = contract.test_float32_in_gives_float32_out
test_extreme_parameters_never_give_a_high_density = contract.test_extreme_parameters_never_give_a_high_density


@pytest.mark.slow
def test_gradients(kind):
    contract.test_gradients(kind)


@pytest.mark.slow
def test_derivatives(case):
    derivatives.test_every_result_in_every_way(case, tuple(derivatives.START))


def test_float32_arithmetic_is_used_and_close_and_ends_with_its_block(case):
    inputs = contract.arguments(case)
    exact = contract.members(case, *inputs)
    with pyrogp.float32_arithmetic():
        rough = contract.members(case, *inputs)
    torch.testing.assert_close(rough, exact, rtol=1e-4, atol=1e-4)
    assert not torch.equal(rough["posterior mean"], exact["posterior mean"])
    torch.testing.assert_close(contract.members(case, *inputs), exact, rtol=0, atol=0)


@pytest.mark.parametrize("is_smooth", [True, False], ids=["GMRF", "chain"])
@pytest.mark.parametrize(("steps", "noise_scale"), [(0.1, 0.1), (10.0, 1e-5), (1e4, 0.1), (3e5, 0.01)])
def test_scans_match_the_loops_at_long_ranges_and_small_noise(is_smooth, steps, noise_scale):
    grid = pyrogp.Grid(3001)
    at = 3000 * torch.rand(500)
    y = (at / steps).sin() + noise_scale * torch.randn(500)
    noise = torch.randn(grid.shape)

    def results(context):
        log_length = (torch.tensor(steps).log() + (grid.points / 300).sin()).requires_grad_()
        with context:
            field = (
                NonstationaryGMRF(grid, log_length)
                if is_smooth
                else OrnsteinUhlenbeck(grid, log_length[0].exp())
            )
            log_prob = field.marginal(noise_scale, at).log_prob(y)
            posterior = field.marginal(noise_scale, at).posterior(y)
            moments = [field.color(noise), posterior.color(noise), posterior.variance]
        return [log_prob, *torch.autograd.grad(log_prob, log_length), *moments]

    for scanned, looped in zip(results(cpu_as_a_device()), results(contextlib.nullcontext()), strict=True):
        assert (scanned - looped).abs().max() < 1e-9 * looped.abs().max()
