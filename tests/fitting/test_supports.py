"""Supports that depend on other sites, and kernels with transforms or a potential of their own."""

import math
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, SVI, RandomWalkKernel, Trace_ELBO
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.util import initialize_model

import pyrogp
from pyrogp import infer, sparse
from pyrogp._program.start import find_start
from pyrogp.fitting import maximize
from pyrogp.infer import NUTS, Gibbs, RandomWalk
from pyrogp.kernels import RBF
from tests.monte_carlo import assert_moments

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
ONE_CHAIN = {"num_chains": 1, "warmup_steps": 200, "num_samples": 1500, "seed": 0, "progress_bar": False}


def change_points():
    """Its posterior is that of two ordered uniform draws, since the factor cancels the second's density."""
    first = pyro.sample("first", dist.Uniform(0.0, 1.0))
    pyro.sample("second", dist.Uniform(first, 1.0))
    pyro.factor("ordered", torch.log1p(-first))


def assert_ordered_uniforms(samples):
    assert (samples["first"] < samples["second"]).all()
    assert_moments(samples["first"], 1 / 3, 1 / 18)
    assert_moments(samples["second"], 2 / 3, 1 / 18)


def gibbs(model=change_points):
    return Gibbs(model, [("first", infer.NUTSStep()), ("second", RandomWalk())])


def stock_run(kernel, *args, draws=1500, **options):
    mcmc = MCMC(kernel, draws, 200, disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc.get_samples(group_by_chain=True)


@pytest.mark.parametrize("subject", [change_points, gibbs()], ids=["model", "Gibbs"])
def test_sample_follows_a_moving_support(subject):
    assert_ordered_uniforms(pyrogp.sample(subject, **ONE_CHAIN).samples)


@pytest.mark.slow
def test_pyros_own_kernel_follows_it_too():
    options = ONE_CHAIN | {"num_samples": 600}
    assert_ordered_uniforms(pyrogp.sample(pyro.infer.NUTS(change_points), **options).samples)


def test_a_kernel_that_cannot_follow_it_is_refused():
    with pytest.raises(ValueError, match=r"\['second'\] depend on other sites"):
        pyrogp.sample(RandomWalkKernel(change_points), **ONE_CHAIN)


@pytest.mark.parametrize("kernel", [NUTS(change_points), gibbs()], ids=["NUTS", "Gibbs"])
def test_stock_mcmc_follows_a_moving_support(kernel):
    assert_ordered_uniforms(stock_run(kernel))
    pickle.dumps(kernel)


def test_a_dependence_without_a_gradient_is_followed():
    def model():
        switch = pyro.sample("switch", dist.Normal(0.0, 1.0))
        pyro.sample("x", dist.Uniform(0.0, torch.where(switch > 0, 3.0, 1.0)))

    assert_moments(stock_run(NUTS(model))["x"], 1.0, 2 / 3)


def test_a_dependence_that_shows_late_is_an_error_under_stock_mcmc():
    def model():
        switch = pyro.sample("switch", dist.Normal(100.0, 1.0))
        pyro.sample("x", dist.Uniform(0.0, torch.where(switch > 100, 3.0, 1.0)))

    with pytest.raises(RuntimeError, match=r"'x' has begun to change.*pyrogp\.sample"):
        stock_run(NUTS(model))


def test_a_support_may_depend_on_a_discrete_site():
    def model():
        wide = pyro.sample("wide", dist.Bernoulli(0.5))
        pyro.sample("x", dist.Uniform(0.0, 1 + 2 * wide))

    samples = pyrogp.sample(model, **ONE_CHAIN | {"warmup_steps": 100, "num_samples": 600}).samples
    assert (samples["x"] < 1 + 2 * samples["wide"]).all()
    assert_moments(samples["x"], 1.0, 2 / 3)


def test_a_reused_kernel_takes_the_support_of_its_new_data():
    mcmc = MCMC(NUTS(lambda high: pyro.sample("x", dist.Uniform(0.0, high))), 800, 100, disable_progbar=True)
    mcmc.run(1.0)
    mcmc.run(12.0)
    assert_moments(mcmc.get_samples(group_by_chain=True)["x"], 6.0, 12.0)


def test_a_step_goes_on_from_parameters_that_the_caller_has_changed():
    kernel = Gibbs(change_points, [("first", RandomWalk(1e-9)), ("second", RandomWalk(1e-9))])
    kernel.setup(0)
    kernel.sample(kernel.initial_params)
    moved = kernel.sample({"first": torch.tensor(0.0), "second": torch.tensor(0.9)})
    assert kernel.transforms["second"].inv(moved["second"]).item() == pytest.approx(0.9)


def test_an_exact_draw_leaves_the_value_of_a_site_that_it_bounds():
    def model():
        low = pyro.sample("low", dist.Exponential(1.0))
        high = pyro.sample("high", dist.Pareto(low, 1.0))
        pyro.factor("flat", -low.log() + low + 2 * high.log() - high)  # The density is exp(-high).

    draw = infer.GaussianDraw(lambda values: dist.Uniform(0.0, values["high"]))
    kernel = Gibbs(model, [("low", draw), ("high", RandomWalk())])
    samples = pyrogp.sample(kernel, **ONE_CHAIN | {"num_samples": 2500}).samples
    assert_moments(samples["low"], 1.0, 1.0)
    assert_moments(samples["high"], 2.0, 2.0)


@pytest.mark.slow
def test_the_pseudo_marginal_sampler_follows_a_moving_support():
    def model():
        change_points()
        values = pyro.sample("u", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        f = sparse.Conditional(torch.tensor([[0.2], [0.8]]), RBF(0.35), values)(torch.linspace(0, 1, 12))
        pyro.sample("y", sparse.ExpectedNormal(f, 1.5).to_event(1), obs=torch.ones(12))

    assert_ordered_uniforms(pyrogp.sample(infer.PseudoMarginal(model), **ONE_CHAIN).samples)


def test_the_mode_follows_a_moving_support():
    """With its Jacobians the density is a (1 - a)² b (1 - b), where b is the share of the interval."""
    samples = maximize(change_points, seed=0).samples
    assert samples["first"].item() == pytest.approx(1 / 3, abs=1e-3)
    assert samples["second"].item() == pytest.approx(2 / 3, abs=1e-3)


def test_the_guide_follows_a_moving_support():
    guide = infer.AutoField(change_points)
    svi = SVI(
        change_points, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO(64, 0, vectorize_particles=True)
    )
    for _ in range(150):
        svi.step()
    with pyro.plate("draws", 4000):
        draws = guide()
    assert (draws["first"] < draws["second"]).all()
    assert draws["first"].mean().item() == pytest.approx(1 / 3, abs=0.04)
    assert draws["second"].mean().item() == pytest.approx(2 / 3, abs=0.04)


def test_points_and_values_map_to_each_other():
    values = {"first": torch.tensor(0.5), "second": torch.tensor(0.875)}
    start = find_start(change_points, 1)
    point = start.transforms.unconstrain(start.model, values)
    assert point["second"].item() == pytest.approx(math.log(3))
    torch.testing.assert_close(start.constrain(point), values)
    torch.testing.assert_close(find_start(change_points, 1, init_to_value(values=values)).points[0], point)


def gamma():
    pyro.sample("s", dist.Gamma(50.0, 10.0))
    pyro.sample("p", dist.Beta(2.0, 2.0))


def test_a_kernels_own_transforms_are_used():
    kernel = NUTS(gamma, transforms={"s": dist.transforms.SoftplusTransform().inv})
    samples = pyrogp.sample(kernel, **ONE_CHAIN).samples
    assert_moments(samples["s"], 5.0, 0.5)
    assert_moments(samples["p"], 0.5, 0.05)


def test_a_bare_potential_is_sampled_and_resumed(tmp_path):
    point, potential_fn, transforms, _ = initialize_model(gamma)
    kernel = NUTS(potential_fn=potential_fn, transforms=transforms)
    with pytest.raises(ValueError, match="initial_params"):
        pyrogp.sample(kernel)
    kernel.initial_params = point
    short = pyrogp.sample(kernel, checkpoint=tmp_path / "run", **ONE_CHAIN | {"num_samples": 10}).samples
    samples = pyrogp.sample(kernel, checkpoint=tmp_path / "run", **ONE_CHAIN).samples
    assert set(samples) == {"s", "p"}
    assert torch.equal(samples["s"][:, :10], short["s"])
    assert_moments(samples["s"], 5.0, 0.5)


def test_a_kernels_own_start_is_used():
    still = ONE_CHAIN | {"warmup_steps": 0, "num_samples": 1}
    options = {"step_size": 1e-9, "adapt_step_size": False, "max_tree_depth": 1}
    kernel = NUTS(gamma, init_strategy=init_to_value(values={"s": torch.tensor(9.0)}), **options)
    assert pyrogp.sample(kernel, **still).samples["s"].item() == pytest.approx(9)
    kernel.initial_params = {"s": torch.tensor(0.0), "p": torch.tensor(0.0)}
    assert pyrogp.sample(kernel, **still).samples["s"].item() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:num_chains")
def test_stock_parallel_chains_follow_a_moving_support(monkeypatch):
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 3)  # Pyro keeps one core back.
    assert_ordered_uniforms(stock_run(NUTS(change_points), draws=400, num_chains=2))
