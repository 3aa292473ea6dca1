"""Chains give the same draws however they run: with any threads, and where forking would fail."""

import functools
import multiprocessing
import os
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp.fitting import chain, workers
from tests import scripts
from tests.fitting.test_long_runs import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
needs_two_cores = pytest.mark.skipif(chain.num_cores() < 2, reason="There is one core.")
SHORT = {"num_samples": 4, "warmup_steps": 4, "max_tree_depth": 2, "seed": 0, "progress_bar": False}
LOC = 0.0


def long_sum():
    """Its sum is shared among threads, and so rounds differently with each number of them."""
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.factor("sum", (x * torch.linspace(0, 1, 100_001)).sin().sum() / 1e5)
    pyro.deterministic("threads", torch.tensor(torch.get_num_threads()))


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@needs_two_cores
def test_several_chains_take_one_thread_each_wherever_they_run(two_threads):
    run = functools.partial(pyrogp.sample, long_sum, num_chains=2, **SHORT)
    forked = run(parallel=True)
    assert_same(run(parallel=False), forked)
    with ThreadPoolExecutor(1) as executor:
        assert_same(run(executor=executor), forked)
    assert forked.samples["threads"].eq(1).all()
    assert torch.get_num_threads() == 2


@needs_two_cores
def test_a_lone_chain_keeps_the_callers_threads_even_in_a_fork(two_threads):
    run = functools.partial(pyrogp.sample, long_sum, num_chains=1, **SHORT)
    here = run()
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        assert_same(run(executor=executor), here)
    assert here.samples["threads"].eq(2).all()


UNGUARDED_SCRIPT = """
    import os, torch, pyro, pyro.distributions as dist, pyrogp
    from pyrogp.fitting import workers

    torch.utils.backend_registration._setup_privateuseone_for_python_backend()
    print("ran")

    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.deterministic("process", torch.tensor(os.getpid()))

    def run():
        options = dict(num_samples=10, warmup_steps=10, num_chains=2, seed=0, progress_bar=False)
        samples = pyrogp.sample(model, **options).samples
        print(samples["process"].eq(os.getpid()).all().item())
        return samples["x"]

    workers._TRIAL_SECONDS = float("inf")  # The run counts as short however busy the machine is.
    short = run()
    workers._TRIAL_SECONDS = workers._SECONDS_WORTH_SHARING = 0.0
    print(torch.equal(run(), short))
"""


@needs_two_cores
def test_a_script_with_no_guard_runs_in_parallel_after_autograd_has_started_threads(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(textwrap.dedent(UNGUARDED_SCRIPT))
    environment = os.environ | {"PYTHONPATH": str(scripts.ROOT)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    output = scripts.finish(subprocess.Popen([sys.executable, script], env=environment, **pipes))
    assert output.split() == ["ran", "True", "False", "True"]


def reads_a_global(*unused):
    pyro.sample("x", dist.Normal(LOC, 1.0))


@needs_two_cores
@pytest.mark.parametrize("obstacle", ["lock", pytest.param("changed global", marks=pytest.mark.slow)])
def test_a_model_that_fresh_processes_cannot_run_stays_here(obstacle, monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "LOC", 50.0)
    argument = threading.Lock() if obstacle == "lock" else None
    run = functools.partial(pyrogp.sample, reads_a_global, argument, num_chains=2, **SHORT)
    expected = run(parallel=False)
    monkeypatch.setattr(workers, "_can_fork", lambda: False)
    monkeypatch.setattr(workers, "_TRIAL_SECONDS", 0.0)
    monkeypatch.setattr(workers, "_SECONDS_WORTH_SHARING", 0.0)
    assert_same(run(), expected)
    with pytest.raises(ValueError, match=r"cannot be sent|another density"):
        run(parallel=True)
