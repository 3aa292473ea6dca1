import functools
import math
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, Predictive
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.util import initialize_model
from pyro.infer.reparam import LocScaleReparam

import pyrogp
from pyrogp import Grid
from pyrogp.distributions import NonstationaryGMRF, OrnsteinUhlenbeck
from pyrogp.distributions.transport import Surrogate
from pyrogp.reparam import SurrogateReparam, WhitenReparam, auto_reparam
from pyrogp.reparam.surrogate import handler_for
from tests import oracles
from tests.distributions.cases import CASES
from tests.distributions.test_contract import LENGTH, LOC, SCALE, close
from tests.monte_carlo import assert_moments

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
QUICK = {"num_chains": 1, "warmup_steps": 200, "num_samples": 1000, "progress_bar": False, "seed": 0}


@pytest.fixture(params=CASES, ids=lambda kind: kind.__name__)
def case(request):
    return request.param(6)


def observed(case, y, length_scale=LENGTH):
    f = pyro.sample("f", field := case.field(length_scale, SCALE, LOC))
    pyro.sample("y", dist.Normal(f, 0.5).to_event(field.event_dim), obs=y)


def exact(case, y):
    n = y.numel()
    prior = case.covariance(LENGTH, SCALE)[:n, :n]
    gain = prior @ torch.inverse(prior + 0.25 * torch.eye(n))
    evidence = oracles.log_density(y.flatten(), torch.full((n,), LOC), prior + 0.25 * torch.eye(n))
    return LOC + gain @ (y.flatten() - LOC), prior - gain @ prior, evidence


def test_any_surrogate_leaves_the_posterior_and_evidence_unchanged(case):
    """The density of the noise is Gaussian, so its normaliser and moments follow from its gradients."""
    field = case.field(LENGTH, SCALE)
    y, size = torch.randn(field.event_shape), field.noise_shape.numel()
    bad = SurrogateReparam(30 * torch.rand_like(y) * (y > 0), 9 * torch.randn_like(y))

    def at(noise):
        noise = noise.clone().requires_grad_()
        model = pyro.condition(
            pyro.poutine.reparam(observed, {"f": bad}), {"f_surrogate": noise.view(field.noise_shape)}
        )
        trace = pyro.poutine.trace(model).get_trace(case, y)
        log_prob = trace.log_prob_sum()
        return trace.nodes["f"]["value"].flatten(), torch.autograd.grad(log_prob, noise)[0], log_prob

    (origin, slope, _), units = at(torch.zeros(size)), [at(unit) for unit in torch.eye(size)]
    root = torch.stack([u[0] - origin for u in units], 1)
    covariance = torch.stack([slope - u[1] for u in units]).inverse()
    mode, _, peak = at(covariance @ slope)
    found = mode, root @ covariance @ root.T, peak + 0.5 * torch.logdet(2 * math.pi * covariance)
    torch.testing.assert_close(found, exact(case, y), rtol=1e-7, atol=1e-8)


def test_the_tuned_surrogate_of_gaussian_noise_makes_the_noise_standard(case):
    field = case.field(LENGTH, SCALE, LOC)
    y, noise = torch.randn(field.event_shape), torch.randn(3, *field.noise_shape)
    handler = handler_for(field._tune(torch.zeros_like(y), 4 * y, torch.full_like(y, 4.0)))
    distribution, color, whiten = handler._maps(field)
    joint = distribution.log_prob(noise) + dist.Normal(color(noise), 0.5).log_prob(y).flatten(1).sum(1)
    close(joint - dist.Normal(0.0, 1.0).log_prob(noise).flatten(1).sum(1), exact(case, y)[2].expand(3))
    close(color(whiten(color(noise))), color(noise))


def test_gradients_and_batches(case):
    field = case.field(LENGTH, SCALE)
    precision = 1 + torch.rand(field.event_shape)
    shift = torch.randn(field.event_shape)
    noise = torch.randn(field.noise_shape)

    def pull_back(length_scale, loc, precision, shift):
        field = case.field(length_scale, SCALE, loc)
        return field.make_transport(Surrogate(precision, shift)).pull_back(noise)

    inputs = [
        value.requires_grad_() for value in (torch.tensor([0.5, 0.9]), torch.tensor(LOC), precision, shift)
    ]
    assert torch.autograd.gradcheck(pull_back, inputs, fast_mode=True)
    torch.testing.assert_close([part[1] for part in pull_back(*inputs)], pull_back(inputs[0][1], *inputs[1:]))


GRID = Grid(12, 0.5)
Y = torch.sin(torch.arange(24.0, dtype=torch.float64)).reshape(2, 12)


def plated(y=Y):
    loc = pyro.sample("loc", dist.Normal(1.0, 2.0))
    with pyro.plate("replicates", 2):
        f = pyro.sample("f", OrnsteinUhlenbeck(GRID, 2.0, loc=loc))
        return pyro.sample("y", dist.Normal(f, 0.1).to_event(1), obs=y)


def test_sample_reparameterises_and_reports_the_original_sites():
    fit, one = pyrogp.sample(plated, **QUICK), torch.ones(24)
    prior = 4 + torch.block_diag(*[oracles.covariance_of(OrnsteinUhlenbeck(GRID, 2.0))] * 2)
    gain = prior @ torch.inverse(prior + 0.01 * torch.eye(24))
    assert set(fit.samples) == {"loc", "f"} and fit.stats["n_steps"].double().mean() < 10
    assert_moments(
        fit.samples["f"].flatten(2), one + gain @ (Y.flatten() - one), (prior - gain @ prior).diag()
    )


@pytest.fixture(params=["surrogate", "whiten"])
def handled(request):
    if request.param == "whiten":
        return pyro.poutine.reparam(plated, {"f": WhitenReparam()})
    return pickle.loads(pickle.dumps(auto_reparam(plated, seed=0)))


def test_handlers_compose_with_pyro(handled):
    value = torch.randn(2, 12)
    _, _, _, trace = initialize_model(handled, init_strategy=init_to_value(values={"f": value}))
    close(trace.nodes["f"]["value"], value)
    densities = [
        pyro.poutine.trace(pyro.condition(m, {"f": value, "loc": value[0, 0]})).get_trace().log_prob_sum()
        for m in (handled, plated)
    ]
    close(*densities)

    prior = Predictive(handled, num_samples=2000, parallel=True)(None)["y"]
    assert_moments(prior[None, :, 0, 0], 1.0, 5.01)
    mcmc = MCMC(
        pyro.infer.NUTS(pyro.poutine.reparam(handled, {"loc": LocScaleReparam(0.0)}), max_tree_depth=4),
        5,
        25,
        disable_progbar=True,
    )
    mcmc.run()
    assert "loc_decentered" in mcmc.get_samples()
    draws = {name: v for name, v in mcmc.get_samples().items() if name != "loc_decentered"} | {
        "loc": torch.zeros(5)
    }
    assert Predictive(handled, draws)(None)["y"].shape == (5, 2, 12)


def nested(y):
    log_length_scale = pyro.sample("u", OrnsteinUhlenbeck(GRID, 3.0, 0.5))
    f = pyro.sample("f", NonstationaryGMRF(GRID, log_length_scale))
    pyro.sample("y", dist.Normal(f, 0.05).to_event(1), obs=y)


def test_nested_fields_match_importance_sampling():
    assert {type(h) for h in auto_reparam(nested, Y[0], seed=0).config.values()} == {SurrogateReparam}
    u = OrnsteinUhlenbeck(GRID, 3.0, 0.5).sample((100_000,))
    weights = NonstationaryGMRF(GRID, u).marginal(0.05).log_prob(Y[0]).softmax(0)
    assert_moments(
        pyrogp.sample(nested, Y[0], **QUICK).samples["u"], weights @ u, weights @ u**2 - (weights @ u) ** 2
    )


def test_a_failed_pilot_whitens_and_says_so(monkeypatch):
    def fail(*args):
        raise ArithmeticError("no curvature")

    monkeypatch.setattr("pyrogp.reparam.pilot.fit_surrogates", fail)
    with pytest.warns(RuntimeWarning, match=r"failed \(no curvature\), so the fields are whitened"):
        assert isinstance(auto_reparam(plated).config["f"], WhitenReparam)


def test_the_pilot_is_seeded_and_leaves_global_state_alone():
    state = torch.get_rng_state()
    first, second = (
        auto_reparam(functools.partial(nested, Y[0]), seed=1).config["u"]._surrogate[:2] for _ in range(2)
    )
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert torch.equal(state, torch.get_rng_state())


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="negative in row 1"):
        SurrogateReparam([1.0, -1.0])
    with pytest.raises(ValueError, match=r"the field has \(2, 12\)"):
        pyro.poutine.reparam(plated, {"f": SurrogateReparam(torch.ones(5))})()
    with pytest.raises(ValueError, match="needs a GaussianField"):
        pyro.poutine.reparam(plated, {"loc": SurrogateReparam(1.0)})()
