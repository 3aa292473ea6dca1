"""Calls from several threads take turns, and nothing waits for ever."""

import contextlib
import functools
import multiprocessing
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp._util.isolation import isolated
from pyrogp._util.turns import turn
from pyrogp.models import LatentGP, SpatialGP

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
SHORT = {"num_samples": 4, "warmup_steps": 4, "max_tree_depth": 2, "num_chains": 2, "progress_bar": False}
PATIENCE = 60.0
X = np.linspace(0, 1, 20)
Y = np.sin(6 * X) + 0.1 * np.cos(1e3 * X)


def model(y=None):
    level = pyro.sample("level", dist.Normal(pyro.param("prior_mean", lambda: torch.randn(())), 1.0))
    time.sleep(1e-4)  # Another thread would take over here.
    pyro.sample("y", dist.Normal(level, 1.0).expand([3]).to_event(1), obs=y)


def draws(seed, **options):
    options = {"parallel": False} | SHORT | options
    return pyrogp.sample(model, torch.ones(3), seed=seed, **options).samples["level"]


def assert_threads_change_nothing(calls):
    expected = [call() for call in calls]
    random_state = torch.get_rng_state()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(len(calls)) as pool:
            found = [future.result(PATIENCE) for future in [pool.submit(call) for call in calls]]
    finally:
        sys.setswitchinterval(interval)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert pyro.distributions.is_validation_enabled()
    assert not pyro.get_param_store().keys()


@contextlib.contextmanager
def held_by_another_thread():
    has_begun = threading.Event()
    may_end = threading.Event()

    def hold():
        with isolated(0):
            has_begun.set()
            may_end.wait(PATIENCE)

    thread = threading.Thread(target=hold)
    thread.start()
    has_begun.wait(PATIENCE)
    try:
        yield may_end
    finally:
        may_end.set()
        thread.join()


def press_ctrl_c_soon():
    threading.Timer(0.1, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)).start()


@pytest.mark.filterwarnings("ignore:method='map' does not learn")
def test_a_users_model_gives_the_same_in_threads():
    y = torch.ones(3)
    predictive = functools.partial(
        pyrogp.Predictive, model, {"level": torch.randn(20)}, y, seed=0, num_draws=20
    )
    assert_threads_change_nothing(
        [
            lambda: draws(0),
            lambda: draws(1, parallel=True),
            lambda: pyrogp.fit(model, y, method="map", seed=0).samples,
            lambda: predictive()(),
            lambda: predictive().log_likelihood(),
            lambda: predictive().residuals(),
            lambda: len(pyro_sites(pyrogp.reparam.auto_reparam(model, y, seed=0))),
        ]
    )


def pyro_sites(function):
    with isolated(0):
        return pyro.poutine.trace(function).get_trace().stochastic_nodes


def test_a_ready_made_model_gives_the_same_in_threads():
    fit = SpatialGP().fit(X, Y, method="laplace", num_samples=8, seed=0)
    assert_threads_change_nothing(
        [
            lambda: SpatialGP().fit(X, 2 * Y, method="map", seed=0).samples,
            lambda: LatentGP("poisson").prepare(X, np.arange(20) % 3).table.y,
            lambda: fit.predict([0.3, 0.6], num_draws=8).samples,
            lambda: fit.to_arviz().log_likelihood["y"].values,
            fit.residuals,
            fit.dic,
        ]
    )


def test_plots_and_predictions_of_counts_give_the_same_in_threads():
    fit = LatentGP("poisson").fit(X, np.arange(20) % 3, method="map", seed=0)
    calls = [
        lambda: fit.plot().axes[0].lines[0].get_xydata(),
        lambda: fit.predict([0.3, 0.6], noise=True).quantile(0.9),
    ]
    assert_threads_change_nothing(2 * calls)
    plt.close("all")


def test_fits_in_threads_may_share_an_executor():
    with ThreadPoolExecutor(2) as executor:
        assert_threads_change_nothing(
            [functools.partial(draws, seed, executor=executor) for seed in range(3)]
        )


def test_a_fit_that_is_queued_ahead_of_the_chains_runs_first_and_sees_nothing_of_theirs():
    queued = []

    class Busy(ThreadPoolExecutor):
        def submit(self, *task):
            if not queued:
                queued.append(super().submit(draws, 1))
            return super().submit(*task)

    with Busy(1) as executor:
        assert torch.equal(draws(0, executor=executor), draws(0))
    assert torch.equal(queued[0].result(), draws(1))


def test_a_fork_does_not_wait_for_its_parents_threads():
    child = multiprocessing.get_context("fork").Process(target=draws, args=(0,))
    with held_by_another_thread():
        child.start()
        child.join(PATIENCE / 2)
    child.kill()
    assert child.exitcode == 0


def test_ctrl_c_ends_a_wait_and_leaves_the_turn_free():
    with held_by_another_thread(), pytest.raises(KeyboardInterrupt):
        press_ctrl_c_soon()
        draws(0)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(draws, 0).result(PATIENCE)


def test_ctrl_c_does_not_take_a_lent_turn_back_early():
    with contextlib.ExitStack() as stack:
        with pytest.raises(KeyboardInterrupt), turn(lent=True):
            may_end = stack.enter_context(held_by_another_thread())
            press_ctrl_c_soon()
            threading.Timer(0.3, may_end.set).start()
        assert may_end.is_set()
