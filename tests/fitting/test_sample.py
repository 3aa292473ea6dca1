import os
import random
import re

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import init_to_value

import pyrogp
from pyrogp.fitting import maximize
from pyrogp.reparam import WhitenReparam
from tests.infer.test_nuts import Y, conjugate_model, exact_field
from tests.monte_carlo import assert_moments
from tests.scripts import run_script

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
SHORT = {"num_samples": 20, "warmup_steps": 20, "num_chains": 2, "progress_bar": False}


@pytest.mark.filterwarnings("error::pyrogp.ConvergenceWarning")
def test_reparameterised_sites_keep_their_names():
    fit = pyrogp.sample(pyro.poutine.reparam(conjugate_model, {"f": WhitenReparam()}), Y, seed=0)
    assert fit.samples["f"].shape == (4, 500, 6) and "y" not in fit.samples
    assert_moments(fit.samples["f"], *exact_field())
    assert_moments(fit.samples["rate"], 5 / 2000, 5 / 2000**2)


def test_the_seed_alone_decides_the_draws():
    def draws(seed, **options):
        return pyrogp.sample(conjugate_model, model_kwargs={"y": Y}, seed=seed, **SHORT, **options).samples[
            "f"
        ]

    first = draws(1, parallel=True)
    assert torch.equal(first, draws(1, parallel=False))
    assert not torch.equal(first[0], first[1]) and not torch.equal(first, draws(2))


def test_global_state_is_untouched(default_float32):
    def model():
        pyro.sample("x", dist.Normal(pyro.param("known") + pyro.param("new", torch.tensor(1.0)), 0.01))

    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        settings = torch.get_default_dtype(), torch.get_num_threads(), dist.is_validation_enabled()
        return generators, settings, list(pyro.get_param_store())

    pyro.param("known", torch.tensor(5.0))
    before = state()
    draws = pyrogp.sample(model, parallel=False, **SHORT).samples["x"]
    assert state() == before and draws.dtype == torch.float32 and draws.mean() == pytest.approx(6, abs=0.1)


def test_chains_start_on_the_scale_of_the_prior():
    def model():
        pyro.sample("far", dist.Normal(1e9, 1e6))
        pyro.sample("vague", dist.Gamma(1e-3, 1e-3))
        pyro.sample("flat", dist.ImproperUniform(dist.constraints.positive, (), ()))

    still = SHORT | {"warmup_steps": 0, "num_samples": 1, "max_tree_depth": 1}
    samples = pyrogp.sample(model, seed=0, **still).samples
    assert (samples["far"] - 1e9).abs().max() < 1e7 and samples["far"].std() > 100
    values = {"far": torch.tensor(5e8), "flat": torch.tensor(1.0)}
    chosen = pyrogp.sample(model, seed=0, init_strategy=init_to_value(values=values), **still)
    assert (chosen.samples["far"] - 5e8).abs().max() < 1e7


def test_discrete_sites_are_drawn_from_their_posterior():
    def model():
        z = pyro.sample("z", dist.Bernoulli(pyro.sample("p", dist.Beta(1.0, 1.0))))
        pyro.sample("y", dist.Normal(10 * z, 1.0), obs=torch.tensor(10.0))

    assert pyrogp.sample(model, seed=0, **SHORT).samples["z"].eq(1).all()


def test_chains_that_disagree_are_reported():
    def two_modes():
        pyro.sample(
            "y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 5.0)) ** 2, 0.1), obs=torch.tensor(9.0)
        )

    with pytest.warns(pyrogp.ConvergenceWarning, match=r"R-hat is .* for 'x'.* Raise warmup_steps"):
        pyrogp.sample(two_modes, seed=0, **SHORT | {"num_chains": 12})


def test_parallel_chains_give_one_message_and_show_progress(capsys):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("numpy", torch.tensor(np.sign(x.detach().numpy())))

    with pytest.warns(RuntimeWarning, match="NumPy") as caught:
        pyrogp.sample(model, seed=0, parallel=True, **SHORT | {"progress_bar": True})
    assert sum(warning.category is RuntimeWarning for warning in caught) == 1
    assert re.search("80/80.*2 of 2 chains past warm-up", capsys.readouterr().err)


def test_an_error_in_a_worker_reaches_the_caller():
    parent = os.getpid()

    def model():
        if os.getpid() != parent:
            raise KeyError("only in the worker")
        pyro.sample("x", dist.Normal(0.0, 1.0))

    with pytest.raises(KeyError, match="only in the worker"):
        pyrogp.sample(model, parallel=True, **SHORT)


def test_the_mode_of_a_gaussian_is_its_mean():
    fit = maximize(lambda: conjugate_model(Y), seed=0)
    torch.testing.assert_close(fit.samples["f"][0, 0], exact_field()[0], rtol=0, atol=1e-4)
    assert not fit.problems and "max_steps" in maximize(lambda: conjugate_model(Y), max_steps=1).problems[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_samples": 0}, "num_samples must be an integer of at least 1"),
        ({"num_chains": 1.5}, "num_chains must be an integer"),
        ({"seed": -1}, "seed must be an integer"),
        ({"target_accept_prob": 1.0}, "between 0 and 1"),
        ({"full_mass": [("g",)]}, "full_mass must list"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        pyrogp.sample(conjugate_model, Y, **SHORT | options)


@pytest.mark.parametrize("num_fields", [4, pytest.param(None, marks=pytest.mark.slow)])
def test_stock_parallel_chains_work_twice_after_the_loops_have_run(num_fields):
    output = run_script(f"""
        import pyro, torch, pyrogp
        from tests.distributions.cases import CASES
        from tests.distributions.test_contract import hierarchical_model

        torch.set_default_dtype(torch.float64), torch.set_num_threads(2)
        torch.multiprocessing.cpu_count = lambda: 3  # Pyro keeps one core back, and would not fork on two.
        def model(cases):
            for k, case in enumerate(cases):
                with pyro.contrib.autoname.scope(prefix=str(k)):
                    hierarchical_model(case, torch.ones(case.field(1.0, 1.0).event_shape), True)

        import pyro.contrib.autoname
        cases = [kind(6) for kind in CASES[:{num_fields}]]
        pyro.poutine.trace(model).get_trace(cases).log_prob_sum()
        for kernel in (pyro.infer.NUTS, pyrogp.infer.NUTS):
            mcmc = pyro.infer.MCMC(kernel(model, max_tree_depth=2), 3, 3, num_chains=2, disable_progbar=True)
            mcmc.run(cases)
            print(len(mcmc.get_samples()["0/scale"]))
    """)
    assert output.split() == ["6", "6"]


def test_heavy_dependencies_load_on_first_use():
    heavy = {"numba", "arviz", "matplotlib", "gpytorch", "pandas", "cloudpickle"}
    assert run_script(f"import sys, pyrogp; print(sorted({heavy} & set(sys.modules)))").strip() == "[]"


def test_observations_may_be_numpy_and_inputs_may_leave_the_grid():
    def model(y):
        at = torch.linspace(0, 1, 5) + pyro.sample("shift", dist.Normal(0.0, 0.3))
        field = pyrogp.distributions.OrnsteinUhlenbeck(pyrogp.Grid(21, 0.1, -0.5), 1.0)
        pyro.sample("y", field.marginal(0.3, at=at), obs=y)

    start = init_to_value(values={"shift": torch.tensor(0.0)})
    with pytest.warns(RuntimeWarning, match="eagerly"):
        fit = pyrogp.sample(model, np.zeros(5), seed=0, init_strategy=start, **SHORT)
    assert fit.samples["shift"].abs().max() <= 0.5 and fit.stats["diverging"].any()
