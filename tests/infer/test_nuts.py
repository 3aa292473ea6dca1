import pickle
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc import ArrowheadMassMatrix, BlockMassMatrix

import pyrogp
from pyrogp import Grid
from pyrogp._hamiltonian.metric import Metric
from pyrogp._hamiltonian.tree import State, transition
from pyrogp._hamiltonian.warmup import Warmup
from pyrogp.distributions import OrnsteinUhlenbeck
from pyrogp.infer import NUTS
from pyrogp.ops.loops import trajectory
from tests import oracles
from tests.distributions.cases import CASES
from tests.distributions.test_contract import hierarchical_model
from tests.monte_carlo import assert_moments, z_scores

Y = torch.tensor([0.3, -1.0, 0.8, 2.0, 1.5, 0.1], dtype=torch.float64)


def conjugate_model(y):
    """Two independent parts with known posteriors, on very different scales."""
    f = pyro.sample("f", OrnsteinUhlenbeck(Grid(6), 8.0))
    pyro.sample("y", dist.Normal(f, 1.5).to_event(1), obs=y)
    rate = pyro.sample("rate", dist.Gamma(2.0, 1000.0))
    pyro.sample("count", dist.Poisson(1000 * rate), obs=torch.tensor(3.0))


def exact_field():
    prior = torch.exp(-oracles.distances(*[torch.arange(6.0)[:, None]] * 2) / 8)
    covariance = torch.inverse(torch.inverse(prior) + torch.eye(6) / 1.5**2)
    return covariance @ Y / 1.5**2, covariance.diag()


def run(kernel, *args, draws=3000, warmup=300, **options):
    mcmc = MCMC(kernel, draws, warmup, disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc.get_samples(group_by_chain=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [{}, {"full_mass": True}, {"full_mass": [("f",)]}, {"use_multinomial_sampling": False}],
    ids=str,
)
def test_exact_posterior(options):
    samples = run(NUTS(conjugate_model, **options), Y)
    assert_moments(samples["f"], *exact_field())
    assert_moments(samples["rate"], 5 / 2000, 5 / 2000**2)


def test_that_check_fails_for_a_broken_sampler(monkeypatch):
    finish = trajectory.finish_step
    monkeypatch.setattr(trajectory, "finish_step", lambda *args: finish(*args[:-2], 1e9, args[-1]))
    kernel = NUTS(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), step_size=1.6, adapt_step_size=False)
    assert z_scores(run(kernel, warmup=0)["x"], 0.0, 1.0).max() > 10  # Every state was given equal weight.


def test_a_coarse_step_is_still_exact():
    kernel = NUTS(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), step_size=1.6, adapt_step_size=False)
    assert_moments(run(kernel, warmup=0)["x"], 0.0, 1.0)


def test_a_least_trajectory_length_is_still_exact(monkeypatch):
    monkeypatch.setattr(Warmup, "shortest", 16)
    samples = run(NUTS(conjugate_model, full_mass=True), Y)
    assert_moments(samples["f"], *exact_field())
    assert_moments(samples["rate"], 5 / 2000, 5 / 2000**2)


@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
def test_a_least_trajectory_length_near_the_period_still_stops(monkeypatch):
    """32 steps of 0.205 come just past full circle, so neither 64 nor their halves show a turn."""
    monkeypatch.setattr(Warmup, "shortest", 64)
    normal = dist.Normal(torch.zeros(2000), 1.0).to_event(1)
    kernel = NUTS(lambda: pyro.sample("x", normal), step_size=0.205, adapt_step_size=False)
    fit = pyrogp.sample(kernel, num_samples=20, warmup_steps=0, num_chains=1, seed=0, progress_bar=False)
    assert (fit.stats["n_steps"] == 63).all()


@pytest.mark.parametrize("multinomial", [True, False])
def test_the_moves_of_a_large_model_are_exact(monkeypatch, multinomial):
    """On few parameters, where a fault in the momentum's length would show most."""
    monkeypatch.setattr("pyrogp.infer.nuts.kernel._MANY_PARAMETERS", 0)
    gamma = dist.Gamma(torch.tensor([2.0, 0.7], dtype=torch.float64), 1.0).to_event(1)
    kernel = NUTS(lambda: pyro.sample("x", gamma), use_multinomial_sampling=multinomial)
    logs = run(kernel, draws=4000)["x"].log()
    shape = gamma.base_dist.concentration
    assert_moments(logs, shape.digamma(), shape.polygamma(1))


class HalfStiff:
    """A normal of sd 1 to the right of zero, and of sd 1 / 4 to the left, which has a fifth of the mass."""

    def __init__(self):
        self.point = np.zeros(1)

    def __call__(self):
        (x,) = self.point
        gradient = 16 * x if x < 0 else x
        return np.array([gradient * x / 2, gradient])


def test_split_steps_are_exact_where_whole_ones_are_unstable():
    potential, rng = HalfStiff(), np.random.default_rng(0)
    state, metric = State.at(np.ones(1), potential), Metric.diagonal(np.ones(1))
    draws = []
    for _ in range(10000):
        state, statistics = transition(state, potential, metric, 1.2, 4, rng, curvature=1.0, splits=True)
        assert not statistics.diverging
        draws.append(state.position)
    draws = torch.from_numpy(np.array(draws))[None]
    mean = 0.75 * np.sqrt(2 / np.pi)
    assert_moments(draws, mean, 0.8 + 0.2 / 16 - mean**2)
    assert_moments((draws < 0).double(), 0.2, 0.16)


def test_a_large_normal_takes_long_steps_and_its_energy_mixes():
    """Leapfrog trees would have 15 steps, and fresh momenta would correlate successive energies by 0.5."""
    normal = dist.Normal(torch.zeros(2000, dtype=torch.float64), 3.0).to_event(1)
    kernel = NUTS(lambda: pyro.sample("x", normal))
    fit = pyrogp.sample(kernel, num_samples=600, warmup_steps=150, num_chains=1, seed=0, progress_bar=False)
    energy = fit.stats["energy"][0]
    assert fit.stats["n_steps"].double().mean() < 8
    assert np.corrcoef(energy[1:], energy[:-1])[0, 1] < 0.25
    assert_moments(fit.samples["x"].square().sum(-1) / 9, 2000.0, 4000.0)


@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
def test_a_large_model_resumes_with_its_kinetic_energy(tmp_path):
    normal = dist.Normal(torch.zeros(150), 1.0).to_event(1)
    kernel = NUTS(lambda: pyro.sample("x", normal))
    options = {"warmup_steps": 20, "num_chains": 1, "seed": 0, "progress_bar": False}
    pyrogp.sample(kernel, num_samples=5, checkpoint=tmp_path / "run", **options)
    resumed = pyrogp.sample(kernel, num_samples=10, checkpoint=tmp_path / "run", **options)
    assert torch.equal(resumed.samples["x"], pyrogp.sample(kernel, num_samples=10, **options).samples["x"])


def test_the_mass_matrix_of_a_gaussian_is_learned():
    covariance = torch.tensor([[1e-4, 0.99], [0.99, 1e4]])
    kernel = NUTS(
        lambda: pyro.sample("x", dist.MultivariateNormal(torch.zeros(2), covariance)), full_mass=True
    )
    run(kernel, draws=1, warmup=150)
    torch.testing.assert_close(kernel.inverse_mass_matrix["x",], covariance, rtol=0.05, atol=0)


@pytest.mark.parametrize("collapse", [False, True])
@pytest.mark.parametrize("kind", CASES)
def test_every_field_is_traced_and_compiled(kind, collapse):
    case, kernel = kind(6), NUTS(hierarchical_model)
    kernel.setup(5, case, case.field(1.0, 1.0).sample(), collapse)
    kernel.sample(kernel.initial_params)
    kernel._potential.compile()
    assert kernel._potential.mode == "compiled"


def test_a_model_that_branches_is_right_and_warns_once():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("tilt", -1.5 * x**2 if x > 0 else 0 * x)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        draws = run(NUTS(model), draws=500, warmup=100)["x"]
    assert len(caught) == 1 and "runs eagerly" in str(caught[0].message)
    mean = -np.sqrt(2 / np.pi) / 2  # Half-normals of scale 1 and 1/2, with weights 2/3 and 1/3.
    assert_moments(draws, mean, 0.75 - mean**2)


def test_discrete_sites_are_summed_out():
    def model():
        p = pyro.sample("p", dist.Beta(1.0, 1.0))
        z = pyro.sample("z", dist.Bernoulli(p))
        pyro.sample("y", dist.Bernoulli(0.001 + 0.998 * z), obs=torch.tensor(1.0))

    assert_moments(run(NUTS(model), draws=1000)["p"], 0.666, 0.0558)


def test_divergences_are_counted():
    def funnel():
        pyro.sample("x", dist.Normal(0.0, pyro.sample("v", dist.Normal(0.0, 3.0)).exp()))

    mcmc = MCMC(NUTS(funnel, step_size=1.0, adapt_step_size=False), 100, 0, disable_progbar=True)
    mcmc.run()
    assert len(mcmc.diagnostics()["divergences"]["chain 0"]) > 0


def test_potential_fn_in_float32(default_float32):
    kernel = NUTS(potential_fn=lambda z: 0.5 * (z["x"] - 3).square().sum())
    draws = run(kernel, draws=1000, initial_params={"x": torch.zeros(2)})["x"]
    assert draws.dtype == torch.float32
    assert_moments(draws, 3.0, 1.0)
    with pytest.raises(ValueError, match="not finite at initial_params"):
        run(kernel, initial_params={"x": torch.full((2,), torch.inf)})


def test_a_custom_mass_matrix_is_left_to_pyro():
    kernel = NUTS(conjugate_model, max_tree_depth=2, full_mass=[("rate",)])
    kernel.mass_matrix_adapter = ArrowheadMassMatrix()
    assert run(kernel, Y, draws=3, warmup=3)["f"].shape == (1, 3, 6)


def test_a_kernel_can_be_reused_with_other_data_and_pickled():
    mcmc = MCMC(NUTS(conjugate_model), 50, 100, disable_progbar=True)
    mcmc.run(Y)
    mcmc.run(Y + 100)
    assert mcmc.get_samples()["f"].mean() > 50
    assert pickle.loads(pickle.dumps(mcmc.kernel)).step_size == mcmc.kernel.step_size


@pytest.mark.parametrize(
    "escape",
    [
        lambda a: torch.Tensor([a]),
        lambda a: torch.tensor(data=[a]),
        lambda a: torch.ones(9).tensor_split(a.abs().long()[None])[0],
    ],
    ids=["legacy constructor", "keyword", "tensor_split"],
)
def test_unusual_ways_out_of_pytorch_are_noticed(escape):
    def model():
        pyro.factor("wall", -20.0 * (escape(pyro.sample("a", dist.Normal(0.0, 1.0))).sum() > 1.5))

    with pytest.warns(RuntimeWarning, match="NumPy|shape depends"):
        MCMC(NUTS(model, max_tree_depth=2), 1, 1, disable_progbar=True).run()


def test_a_trace_that_goes_stale_restarts_warm_up_or_stops():
    state = {"loc": 0.0}

    def run(change_at):
        def hook(kernel, params, stage, step):
            state["loc"] = 50.0 if (stage, step) == change_at else state["loc"]

        state["loc"] = 0.0
        kernel = NUTS(lambda: pyro.sample("a", dist.Normal(state["loc"], 1.0)))
        mcmc = MCMC(kernel, 3000, 300, hook_fn=hook, disable_progbar=True)
        with pytest.warns(RuntimeWarning, match="eagerly"):
            mcmc.run()
        return mcmc.get_samples(group_by_chain=True)["a"]

    assert_moments(run(("Warmup", 0)), 50.0, 1.0)
    with pytest.raises(RuntimeError, match="in doubt"):
        run(("Sample", 0))


def test_the_learned_mass_matrix_is_where_pyro_keeps_it():
    scales = torch.tensor([0.1, 10.0])
    kernel = NUTS(lambda: pyro.sample("x", dist.Normal(0.0, scales).to_event(1)))
    adapter = kernel.mass_matrix_adapter
    run(kernel, draws=1, warmup=50)
    torch.testing.assert_close(adapter.inverse_mass_matrix, {("x",): scales**2})
    assert adapter.mass_matrix_size == {("x",): 2}
    torch.testing.assert_close(adapter.scale({("x",): scales}, {"x": scales}), {"x": torch.ones(2)})


@pytest.mark.parametrize("how", ["init_scale", "set"])
def test_a_mass_matrix_can_be_given(how):
    """With the identity, a step of 0.5 would diverge at once."""
    covariance = 1e-6 * (torch.eye(2) if how == "init_scale" else torch.tensor([[1.0, 99.9], [99.9, 1e4]]))
    normal = dist.MultivariateNormal(torch.zeros(2), covariance)
    fixed = {"step_size": 0.5, "adapt_step_size": False, "adapt_mass_matrix": False, "full_mass": True}
    kernel = NUTS(lambda: pyro.sample("x", normal), **fixed)
    kernel.initial_params = {"x": torch.zeros(2)}
    if how == "init_scale":
        kernel.mass_matrix_adapter = BlockMassMatrix(init_scale=1e-6)
    kernel.setup(0)
    if how == "set":
        kernel.mass_matrix_adapter.inverse_mass_matrix = {("x",): covariance}
    draws = torch.stack([kernel.sample(kernel.initial_params)["x"] for _ in range(1000)])
    assert_moments(draws[None], 0.0, covariance.diag())
    torch.testing.assert_close(kernel.inverse_mass_matrix["x",], covariance, atol=0, rtol=1e-9)


def test_validation_is_on_if_mcmc_asks_for_it():
    def model():
        scale = pyro.sample("scale", dist.Normal(0.2, 1.0))
        pyro.sample("y", dist.Normal(0.0, scale), obs=torch.tensor(0.001))

    options = {"draws": 100, "warmup": 20}
    start = init_to_value(values={"scale": torch.tensor(0.2)})
    assert (run(NUTS(model, init_strategy=start), **options)["scale"] > 0).all()
    with pytest.raises(ValueError, match="Expected parameter scale"):
        run(NUTS(model, init_strategy=start), disable_validation=False, **options)


def test_enumeration_adds_no_axis_to_any_site():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5))
        x = pyro.sample("x", dist.Normal(z, 1.0))
        pyro.deterministic("twice", 2 * z)
        with pyro.plate("rows", 3):
            pyro.sample("w", dist.Bernoulli(logits=x))

    assert_moments(run(NUTS(model), draws=1000, warmup=100)["x"], 0.5, 1.25)
    with pytest.warns(pyrogp.ConvergenceWarning):
        fit = pyrogp.sample(model, num_chains=1, warmup_steps=0, num_samples=5, progress_bar=False)
    shapes = {name: draws.shape[2:] for name, draws in fit.samples.items()}
    assert shapes == {"z": (), "x": (), "twice": (), "w": (3,)}


@pytest.mark.parametrize("full_mass", [[()], ["f"], [("f",), ("f",)], "f"])
def test_a_malformed_full_mass_is_refused(full_mass):
    with pytest.raises(ValueError, match="full_mass must list"):
        NUTS(conjugate_model, full_mass=full_mass, adapt_mass_matrix=False).setup(0, Y)


def test_initial_params_must_cover_the_model():
    with pytest.raises(ValueError, match=r"must have the sites \['f', 'rate'\]"):
        run(NUTS(conjugate_model), Y, initial_params={"rate": torch.tensor(0.0)})
