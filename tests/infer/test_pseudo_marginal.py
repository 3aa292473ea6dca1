import functools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp import Fit, Prediction, sparse
from pyrogp.infer import EllipticalSlice, PseudoMarginal, RandomWalk
from pyrogp.infer.pseudo_marginal import block_poisson
from pyrogp.kernels import RBF
from pyrogp.results.diagnostics import diagnose
from pyrogp.sparse.internal import control_terms, estimate_terms
from tests.sparse.test_layer import two_level

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")


def simulate(mean, variance, bound, blocks, count=400_000):
    active = torch.arange(8 * blocks) < torch.poisson(torch.full((count, 1), float(blocks)))
    return block_poisson.log_estimate(mean + variance**0.5 * torch.randn(active.shape), active, bound, blocks)


@pytest.mark.parametrize("bound", [-5.0, -2.5])
def test_the_estimator_is_unbiased(bound):
    log_size, sign = simulate(-2.0, 1.0, bound, 3)
    values = sign * log_size.exp()
    assert abs(values.mean() - math.exp(-2)) < 4.5 * values.std() / len(values) ** 0.5
    assert ((sign < 0).double().mean() > 0.3) == (bound > -3)


@pytest.mark.parametrize(("blocks", "variance"), [(3, 9.0), (10, 30.0), (5, 1e-3)])
def test_the_tuning_formulas_match_simulation(blocks, variance):
    log_size, sign = simulate(0.0, variance, -blocks, blocks, 100_000)
    assert block_poisson.log_variance(blocks, variance) == pytest.approx(log_size.var().item(), rel=0.04)
    assert block_poisson.positive_probability(blocks, variance) == pytest.approx(
        (sign > 0).double().mean().item(), abs=0.007
    )


def test_the_acceptance_formula_matches_simulation():
    variance, correlation, errors = 4.0, 0.9, np.array([-1.0, 2.0, 5.0])
    noise = np.random.default_rng(0).standard_normal((200_000, 1)) * math.sqrt(
        variance * (1 - correlation**2)
    )
    proposals = -variance / 2 + correlation * (errors + variance / 2) + noise
    np.testing.assert_allclose(
        block_poisson.acceptance(errors, variance, correlation),
        np.exp(proposals - errors).clip(max=1).mean(0),
        atol=0.004,
    )
    assert block_poisson.best_blocks(1.0, 0.1) < block_poisson.best_blocks(400.0, 0.1)


@pytest.mark.parametrize("cheap", [False, True])
def test_two_level_differences_are_unbiased(cheap):
    expected, y = sparse.ExpectedNormal(two_level(torch.randn(4))(torch.rand(5, 2)), 0.5), torch.randn(5)
    rows, control = torch.randint(5, (100_000,)), control_terms(expected, y, cheap)
    differences = 5 * (estimate_terms(expected, y, rows, torch.randn(100_000)) - control[rows])
    exact = (expected.log_prob(y) - control).sum()
    assert abs(differences.mean() - exact) < 4.5 * differences.std() / 100_000**0.5


X = torch.linspace(0, 1, 12).double()
COUNTS = torch.tensor([0, 1, 0, 2, 3, 1, 4, 2, 2, 5, 3, 6]).double()


def model(kind):
    scale = pyro.sample("scale", dist.LogNormal(-0.5, 0.4))
    values = pyro.sample("u", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    f = sparse.Conditional(torch.tensor([[0.2], [0.8]]), RBF(0.35, scale), values)(X)
    pyro.sample(
        "y",
        (sparse.ExpectedPoisson(f) if kind == "poisson" else sparse.ExpectedNormal(f, 1.5)).to_event(1),
        obs=COUNTS,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "settings"),
    [("poisson", {}), ("gaussian", {}), ("poisson", {"num_blocks": 3, "bound": -2.7, "batch_size": 2})],
    ids=["poisson", "gaussian", "negative signs"],
)
def test_the_sign_corrected_posterior_is_the_exact_one(kind, settings):
    grid = torch.cartesian_prod(torch.linspace(-2.5, 2.0, 50), *[torch.linspace(-4, 6, 60)] * 2)
    values = {"scale": grid[:, 0].exp(), "u": grid[:, 1:]}
    with pyro.plate("grid", len(grid)):
        trace = pyro.poutine.trace(pyro.condition(model, values)).get_trace(kind)
    trace.compute_log_prob()
    nodes = trace.nodes
    weights = (grid[:, 0] + sum(nodes[name]["log_prob"] for name in ("scale", "u", "y"))).softmax(0)
    blocks = [("u", EllipticalSlice()), ("scale", RandomWalk())] if settings else []
    kernel = PseudoMarginal(functools.partial(model, kind), blocks, **settings)
    fit = pyrogp.sample(
        kernel,
        num_chains=1,
        warmup_steps=200,
        num_samples=6000 if settings else 1500,
        seed=0,
        progress_bar=False,
    )
    sign, summary = fit.stats["sign"], fit.summary()
    assert ((sign < 0).double().mean() > 0.03) == bool(settings)
    for name, draws, exact in [
        ("scale", fit.samples["scale"], nodes["scale"]["value"]),
        ("u[0]", fit.samples["u"][..., 0], nodes["u"]["value"][:, 0]),
    ]:
        residual = sign * (draws - weights @ exact) / sign.mean()
        assert (
            abs(summary["mean"][name] - weights @ exact) < 4.5 * residual.std() / diagnose(residual)[1].sqrt()
        )


def test_more_estimates_than_a_trace_holds_change_nothing():
    """So low a bound draws the number of estimates far above κ."""

    def run(slots):
        blocks = [("u", RandomWalk()), ("scale", RandomWalk())]
        kernel = PseudoMarginal(functools.partial(model, "poisson"), blocks, num_blocks=3, bound=-12.0)
        kernel.setup(0)
        params = kernel.sample(kernel.initial_params) | {"scale": torch.tensor(0.0), "u": torch.zeros(2)}
        kernel._rng = np.random.default_rng(0)
        numbers = {name: np.resize(values, 30 * slots) for name, values in kernel._draw(3).items()}
        kernel._install(numbers | {" owner": np.append(np.arange(3), np.full(slots - 3, -1.0))})
        return torch.stack([(params := kernel.sample(params))["u"] for _ in range(40)]), kernel._slots

    (draws, grown), (expected, ample) = run(3), run(40)
    torch.testing.assert_close(draws, expected)
    assert 3 < grown < ample == 40 and len(draws.unique()) > 10


def test_negative_draws_cancel_their_twins():
    kept, twins, signs = torch.randn(2000), 3 + torch.randn(500), torch.tensor([1.0] * 2500 + [-1.0] * 500)
    draws, settings = torch.cat([kept, twins, twins]), {"method": "test", "seed": 0, "seconds": 0.0}
    signed = Fit({"a": draws[None]}, {"sign": signs[None]}, **settings)
    plain = Fit({"a": kept[None]}, {}, **settings)
    np.testing.assert_allclose(signed.summary().iloc[:, :5], plain.summary().iloc[:, :5], atol=0.02)
    assert "17% of the estimator's signs" in " ".join(signed.problems)
    first, second = (
        Prediction(torch.zeros(1, 1), v[:, None], 0 * v[:, None] + 0.5, v[:, None]) for v in (draws, kept)
    )
    for member in (lambda p: p.std, lambda p: p.quantile(0.9), lambda p: p.log_prob([2.0])):
        torch.testing.assert_close(member(first._signed(signs)), member(second))


def test_a_model_without_an_expected_site_is_refused():
    with pytest.raises(ValueError, match=r"one observed sparse\.Expected site"):
        pyrogp.sample(
            PseudoMarginal(lambda: pyro.sample("a", dist.Normal(0.0, 1.0))), num_chains=1, progress_bar=False
        )
