"""Chains on executors, and SVI on several ranks. All traffic stays on loopback."""

import functools
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp.fitting import workers
from pyrogp.models import SparseGP, SpatialGP
from tests import scripts
from tests.fitting.test_long_runs import SHORT, X, Y, assert_same, model

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")


def test_threads_give_the_same_draws_and_leave_no_trace():
    run = functools.partial(pyrogp.sample, model, Y, reparam="whiten", seed=0, **SHORT)
    expected, before = run(), torch.get_rng_state()
    with ThreadPoolExecutor(2) as executor:
        assert_same(run(executor=executor), expected)
    assert torch.equal(torch.get_rng_state(), before)
    with pytest.raises(ValueError, match="get_executor"):
        run(executor=4)


def test_ctrl_c_stops_threads_and_keeps_their_draws(monkeypatch):
    def wait(*args):
        time.sleep(2)
        raise KeyboardInterrupt

    monkeypatch.setattr(workers, "wait", wait)
    with ThreadPoolExecutor(1) as executor:
        fit = pyrogp.sample(
            model, Y, reparam=None, executor=executor, **SHORT | {"warmup_steps": 0, "num_samples": 10**6}
        )
    assert "interrupted" in fit.problems[0] and fit.samples["f"].shape[0] == 1


def test_a_broken_executor_keeps_the_draws_so_far():
    class Breaks(ThreadPoolExecutor):
        def submit(self, task, packed, chain, *rest):
            failed = Future()
            failed.set_exception(BrokenExecutor())
            return failed if chain else super().submit(task, packed, chain, *rest)

    with Breaks(1) as executor:
        fit = pyrogp.sample(model, Y, reparam=None, executor=executor, **SHORT)
    assert "interrupted by BrokenExecutor" in fit.problems[0] and fit.samples["f"].shape[:2] == (1, 20)


def cell():
    """A model as a notebook defines it: plain pickle cannot find it, and it uses the parameter store."""
    namespace = {"__name__": "__main__", "pyro": pyro, "dist": dist}
    exec("def model():\n    pyro.sample('x', dist.Normal(pyro.param('known'), 1.0))", namespace)
    pyro.param("known", torch.tensor(50.0))
    return namespace["model"]


@pytest.mark.parametrize("how", ["fork", "executor", pytest.param("spawn", marks=pytest.mark.slow)])
def test_a_model_from_a_cell_runs_on_other_processes(how, monkeypatch):
    run = functools.partial(pyrogp.sample, cell(), seed=0, **SHORT)
    monkeypatch.setattr(workers, "_can_fork", lambda: how == "fork")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        fit = run(parallel=True, executor=executor if how == "executor" else None)
    assert_same(fit, run(parallel=False))
    assert fit.samples["x"].mean() == pytest.approx(50, abs=1)


def test_a_model_that_cannot_travel_is_named():
    lock = threading.Lock()
    with ThreadPoolExecutor(1) as executor, pytest.raises(ValueError, match="cannot be sent"):
        pyrogp.sample(lambda lock: model(Y), lock, reparam=None, executor=executor, **SHORT)


@pytest.mark.slow
def test_dask_survives_a_killed_worker(monkeypatch, tmp_path):
    from distributed import Client, LocalCluster

    monkeypatch.setenv("PYTHONPATH", str(scripts.ROOT))
    monkeypatch.setattr(workers, "SPELL", 0.0)
    options = SHORT | {"num_chains": 3, "num_samples": 300, "thinning": 30}
    run = functools.partial(pyrogp.sample, model, Y, seed=0, **options)
    cluster = LocalCluster(n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        processes, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            for _ in range(600):
                time.sleep(0.1)
                if busy := [address for address, tasks in client.processing().items() if tasks]:
                    time.sleep(3)
                    return killed.append(os.kill(processes[busy[0]], signal.SIGKILL))

        threading.Thread(target=kill_a_busy_worker, daemon=True).start()
        fit = run(executor=client.get_executor(), checkpoint=tmp_path / "run")
    assert killed
    assert_same(fit, run())


def gradient(optimizer, rows):
    """The parameters after plain gradient descent. The length scale has no gradient until the second step."""
    x, y = torch.tensor(X), torch.tensor(Y)
    layer = pyrogp.sparse.SparseLayer(x[::4], name="layer")

    def regression():
        kernel = pyrogp.kernels.RBF(pyro.param("length_scale", torch.tensor(2.0)))
        process = layer.model(kernel)
        with pyro.plate("rows", len(x), subsample=rows):
            pyro.sample("y", pyrogp.sparse.ExpectedPoisson(process(x[rows])), obs=y[rows])

    svi = pyro.infer.SVI(regression, layer.guide, optimizer, pyro.infer.Trace_ELBO())
    svi.step()
    svi.step()
    return {name: value.detach().clone() for name, value in pyro.get_param_store().items()}


def fits(folder=None, **options):
    """With a ``folder``, each goes by way of a checkpoint."""
    options |= {"method": "svi", "seed": 0, "batch_size": 8, "num_samples": 3, "progress_bar": False}
    found = []
    for k, subject in enumerate((SparseGP("poisson", 4), SpatialGP())):
        run = functools.partial(subject.fit, X, Y, checkpoint=folder and f"{folder}/run{k}", **options)
        found.append([run(max_steps=steps) for steps in (10, 30)][-1].samples)
    return found


def on_a_rank(folder):
    torch.set_default_dtype(torch.float64)
    torch.distributed.init_process_group("gloo")
    rank = torch.distributed.get_rank()
    optimizer = pyrogp.infer.DataParallel(pyro.optim.SGD({"lr": 0.01}))
    torch.save(
        (gradient(optimizer, torch.arange(8)[rank::2]), fits(folder, distributed=True)), f"{folder}/{rank}.pt"
    )
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_two_gloo_ranks_give_the_single_process_gradient(tmp_path):
    (tmp_path / "train.py").write_text(
        f"from tests.fitting.test_clusters import *; on_a_rank({str(tmp_path)!r})"
    )
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
    ]
    env = os.environ | {"PYTHONPATH": str(scripts.ROOT), "GLOO_SOCKET_IFNAME": "lo"}
    scripts.finish(
        subprocess.Popen([*torchrun, tmp_path / "train.py"], env=env, stderr=subprocess.PIPE, text=True)
    )
    expected = gradient(pyro.optim.SGD({"lr": 0.01}), torch.arange(8)), fits()
    assert expected[0]["length_scale"] != 2
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), expected, rtol=1e-7, atol=1e-9)


def test_distributed_needs_a_process_group():
    with pytest.raises(ValueError, match="torchrun"):
        SpatialGP().fit(X, Y, method="svi", distributed=True)
