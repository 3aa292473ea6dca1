"""Checkpoints, Ctrl-C, failed chains and bounded memory."""

import functools
import itertools
import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp import infer
from pyrogp.distributions import OrnsteinUhlenbeck
from pyrogp.fitting import chain, checkpoint
from pyrogp.infer.svi.training import Training
from pyrogp.models import AdditiveGP, LatentGP, SparseGP, SpatialGP, TwoLevelGP
from pyrogp.results import storage
from tests import scripts

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
SHORT = {"num_samples": 20, "warmup_steps": 20, "num_chains": 2, "progress_bar": False}
X = np.array(list(itertools.product(range(5), range(4))), float)[1:]
Y = np.round(2 + 2 * np.sin(X[:, 0] + X[:, 1] ** 2))


def model(y, spread=1.0):
    length_scale = pyro.sample("length_scale", dist.LogNormal(1.0, spread))
    f = pyro.sample("f", OrnsteinUhlenbeck(pyrogp.Grid(len(y)), length_scale))
    pyro.sample("y", dist.Poisson(f.exp()).to_event(1), obs=y)


def assert_same(fit, other):
    torch.testing.assert_close((fit.samples, fit.stats), (other.samples, other.stats), rtol=0, atol=0)


def interrupt_every(monkeypatch, owner, name, period):
    """Press Ctrl-C at every so many calls of a method, and return the list that counts the calls."""
    original, calls = getattr(owner, name), []

    def method(*args):
        calls.append(None)
        if len(calls) % period == 0:
            raise KeyboardInterrupt
        return original(*args)

    monkeypatch.setattr(owner, name, method)
    return calls


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("subject", "method"),
    [
        (TwoLevelGP(grid_size=12), "nuts"),
        (LatentGP("poisson"), "surrogate"),
        (SparseGP("poisson", 4), "svi"),
        *(slow(TwoLevelGP(grid_size=12), k) for k in ("svi", "mwg", "whitened-slice", "marginal-slice")),
        *(slow(LatentGP("poisson"), k) for k in ("nuts", "svi", "centered", "whitened", "asis", "khr")),
        slow(SpatialGP(vary="range", num_basis=2), "interweave"),
        slow(SpatialGP(likelihood="poisson"), "nuts"),
        slow(AdditiveGP([(0, 1)], grid_size=6, stationary=True), "block-slice"),
        slow(AdditiveGP([(0, 1)], grid_size=6, stationary=True), "termwise-slice"),
        slow(SparseGP("poisson", 4), "pseudo-marginal"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_every_method_resumes_to_the_draws_of_an_unbroken_run(subject, method, tmp_path, monkeypatch):
    """The breaks fall in warm-up and after it, and before and after the density is compiled."""
    if method == "svi":
        options, steps, stepper = {"max_steps": 210, "num_samples": 5}, 210, (Training, "_step")
    else:
        options = {"num_chains": 1, "warmup_steps": 60, "num_samples": 20, "thinning": 2}
        options |= {"max_tree_depth": 3} if method == "nuts" else {}
        steps, stepper = 100, (infer.NUTS if method == "nuts" else infer.Gibbs, "sample")
    x = X[:, 0] if isinstance(subject, TwoLevelGP) else X
    run = functools.partial(subject.fit, x, Y, method=method, seed=3, progress_bar=False, **options)
    unbroken = run()
    monkeypatch.setattr(checkpoint, "LEAST_INTERVAL", 0.0)
    monkeypatch.setattr(checkpoint, "PATIENCE", 1)
    calls = interrupt_every(monkeypatch, *stepper, int(0.45 * steps))
    for _ in range(6):
        try:
            fit = run(checkpoint=tmp_path / "run")
        except KeyboardInterrupt:
            continue
        if not fit._notes:
            break
    assert_same(fit, unbroken)
    assert steps + 1 < len(calls) < 1.8 * steps
    count = len(calls)
    assert_same(run(checkpoint=tmp_path / "run"), unbroken)
    assert len(calls) == count


@pytest.mark.slow
@pytest.mark.parametrize(
    "step", [infer.NUTSStep(3), infer.ManifoldMALA(), infer.HMCStep("curvature"), infer.CrankNicolson()]
)
def test_a_finished_run_can_be_extended(step, tmp_path):
    kernel = infer.Gibbs(model, [("f", step), ("length_scale", infer.RandomWalk())])
    run = functools.partial(pyrogp.sample, kernel, Y, seed=0, **SHORT)
    run(checkpoint=tmp_path / "run")
    assert_same(run(checkpoint=tmp_path / "run", num_samples=50), run(num_samples=50))


LONG_RUN = """
    import sys, torch, pyrogp
    from tests.fitting.test_long_runs import Y, model
    torch.set_default_dtype(torch.float64)
    options = dict(num_chains=2, warmup_steps=50, num_samples=int(sys.argv[2]), thinning=10, seed=0)
    fit = pyrogp.sample(model, Y, checkpoint=sys.argv[1], parallel=True, progress_bar=False, **options)
    fit.save(sys.argv[1] + ".fit")
"""


def wait_for_draws(path, process):
    for _ in range(2000):
        assert process.poll() is None, process.communicate()[1]
        if path.exists() and min(saved["step"] for saved in storage.read(path)[1]["state"]["chains"]) > 100:
            return
        time.sleep(0.1)
    raise TimeoutError


@pytest.mark.parametrize("sent", [signal.SIGKILL, slow(signal.SIGINT)], ids=["SIGKILL", "Ctrl-C"])
def test_a_real_signal_loses_nothing(sent, tmp_path):
    path = tmp_path / "run"
    process = scripts.start(LONG_RUN, path, 10**6, start_new_session=True)
    try:
        wait_for_draws(path, process)
    finally:
        os.killpg(process.pid, sent)
    process.communicate(timeout=100)
    count = max(saved["step"] for saved in storage.read(path)[1]["state"]["chains"]) // 10 + 10
    options = SHORT | {"warmup_steps": 50, "num_samples": count, "thinning": 10, "seed": 0}
    unbroken = pyrogp.sample(model, Y, **options)
    assert_same(pyrogp.sample(model, Y, checkpoint=path, **options), unbroken)
    if sent == signal.SIGINT:
        partial = pyrogp.load(f"{path}.fit")
        assert "was interrupted" in partial.problems[0]
        assert any(torch.equal(partial.samples["f"][0, :5], draws[:5]) for draws in unbroken.samples["f"])


def test_a_checkpoint_of_anything_else_is_refused(tmp_path):
    path, other = tmp_path / "run", Y.copy()
    other[3] += 1
    run = functools.partial(pyrogp.sample, checkpoint=path, reparam="whiten", **SHORT | {"num_chains": 1})
    first, before = run(model, Y), path.read_bytes()
    for call, message in [
        (lambda: run(model, other), "other data"),
        (lambda: run(model, Y[1:]), "another model or other data: its sites"),
        (lambda: run(model, Y, 1.001), "other arguments"),
        (lambda: run(lambda y: model(y, 1.001), Y), "the site 'length_scale' differs"),
        (lambda: run(model, Y, checkpoint=True), "the path of a file"),
        (lambda: run(model, Y, seed=first.seed + 1), "a run with seed="),
        (lambda: run(model, Y, warmup_steps=21), "warmup_steps=20, not 21"),
        (lambda: run(model, Y, num_samples=5), "a longer run"),
        (lambda: run(infer.NUTS(model), Y), "kernel=None"),
        (lambda: run(pyro.infer.NUTS(model), Y), "a kernel from pyrogp.infer"),
        (lambda: pyrogp.load(path), "is a checkpoint"),
        (lambda: run(model, Y, checkpoint=tmp_path), "is a folder"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert path.read_bytes() == before
    assert_same(run(model, Y), first)
    first.save(path)
    with pytest.raises(ValueError, match="holds a fit, not a checkpoint"):
        run(model, Y)
    path.write_bytes(before[:-100])
    with pytest.raises(ValueError, match="truncated"):
        run(model, Y)


def test_tables_and_deterministic_sites_are_compared_too(tmp_path):
    def regression(table, factor=1.0):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        pyro.deterministic("scaled", factor * slope)

    table = pd.DataFrame({"x": [1.0, 2.0], "label": ["a", "b"]})
    run = functools.partial(pyrogp.sample, checkpoint=tmp_path / "run", **SHORT | {"num_chains": 1})
    run(regression, table)
    for other in (table.assign(x=[1.0, 2.001]), table.assign(label=["a", "c"])):
        with pytest.raises(ValueError, match="other data"):
            run(regression, other)
    with pytest.raises(ValueError, match="'scaled' differs"):
        run(lambda table: regression(table, 2.0), table)


def test_slow_chains_keep_their_last_state(tmp_path, monkeypatch):
    """Every step is reported, and there are more chains than cores."""
    monkeypatch.setattr(chain, "_REPORT_INTERVAL", 0.0)
    pyrogp.sample(model, Y, reparam=None, checkpoint=tmp_path / "run", **SHORT | {"num_chains": 5})
    assert [saved["step"] for saved in storage.read(tmp_path / "run")[1]["state"]["chains"]] == [40] * 5


def test_rows_outside_a_minibatch_are_compared_too(tmp_path):
    options = {"method": "svi", "batch_size": 2, "max_steps": 1, "num_samples": 1, "progress_bar": False}
    run = functools.partial(SpatialGP(num_neighbors=1).fit, checkpoint=tmp_path / "run", **options)
    run(X, Y)
    with pytest.raises(ValueError, match="other data"):
        run(X, np.r_[Y[:-2], Y[:-3:-1]])


@pytest.mark.parametrize("method", ["nuts", "marginal-slice", "svi"])
def test_checkpoints_of_each_release_still_resume(method, tmp_path):
    """Never regenerate these files: they stand for what users have on disk."""
    path = shutil.copy(Path(__file__).parents[1] / f"results/saved/v2_{method}.checkpoint.npz", tmp_path)
    saved = storage.read(path)[1]["state"]
    options = {"max_steps": 12} if method == "svi" else {"num_chains": 1, "warmup_steps": 20, "thinning": 1}
    fit = TwoLevelGP(grid_size=12).fit(
        X[:, 0], Y, method, checkpoint=path, num_samples=8, progress_bar=False, **options
    )
    if method == "svi":
        assert torch.equal(fit.stats["elbo"][0, :-2], saved["elbo"])
    else:
        assert torch.equal(fit.samples["scale"][0, :-3], saved["chains"][0]["samples"]["scale"])


def make_early(path):
    """Take the marker out of a checkpoint, and change its hash of the arguments."""
    content = storage.read(path)[1]
    del content["revision"]
    content["model"]["data"] = "of other arguments"
    storage.write(path, "checkpoint", content)


def test_only_an_early_checkpoint_of_a_ready_made_model_is_known_by_its_densities(tmp_path):
    options = {
        "checkpoint": tmp_path / "run",
        "reparam": "whiten",
        "max_tree_depth": 1,
        "progress_bar": False,
    }
    options |= {"num_chains": 1, "warmup_steps": 0, "num_samples": 2}
    run = functools.partial(LatentGP("poisson").fit, X, **options)
    first = run(Y)
    make_early(tmp_path / "run")
    assert_same(run(Y), first)
    with pytest.raises(ValueError, match="differs"):
        run(Y[::-1])
    (tmp_path / "run").unlink()
    pyrogp.sample(model, Y, **options)
    make_early(tmp_path / "run")
    with pytest.raises(ValueError, match="other data"):
        pyrogp.sample(model, Y, **options)


def test_a_kernels_transforms_and_rule_of_choice_are_settings(tmp_path):
    options = SHORT | {"checkpoint": tmp_path / "run", "num_chains": 1, "warmup_steps": 0, "num_samples": 1}
    pyrogp.sample(infer.NUTS(model), Y, **options)
    softplus = {"length_scale": dist.transforms.SoftplusTransform().inv}
    for name, value in {"transforms": softplus, "use_multinomial_sampling": False}.items():
        with pytest.raises(ValueError, match=f"a run with {name}="):
            pyrogp.sample(infer.NUTS(model, **{name: value}), Y, **options)


def test_a_full_disk_does_not_end_the_run(tmp_path, monkeypatch):
    def full_disk(*args, **arrays):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.warns(RuntimeWarning, match="No space"):
        fit = pyrogp.sample(model, Y, reparam=None, checkpoint=tmp_path / "run", **SHORT)
    assert fit.samples["f"].shape[:2] == (2, 20) and not list(tmp_path.iterdir())


def test_ctrl_c_returns_the_draws_so_far(monkeypatch):
    run = functools.partial(pyrogp.sample, model, Y, reparam=None, seed=0, parallel=False, **SHORT)
    whole = run().samples["f"]
    interrupt_every(monkeypatch, infer.NUTS, "sample", 76)
    with pytest.warns(pyrogp.ConvergenceWarning, match=r"interrupted when its chains had \[20, 15\] draws"):
        assert torch.equal(run().samples["f"], whole[:, :15])
    with pytest.raises(KeyboardInterrupt, match="during warm-up"):
        run(warmup_steps=100)


@pytest.mark.parametrize(("parallel", "how"), [(False, "raises"), (True, "raises"), (True, "dies")])
def test_a_failed_chain_loses_no_other(parallel, how, monkeypatch, tmp_path):
    run = functools.partial(pyrogp.sample, model, Y, reparam=None, seed=0, **SHORT | {"num_chains": 4})
    whole, original = run().samples["f"], infer.NUTS.sample

    def sample(kernel, params):
        if torch.equal(params["f"], whole[1, 5]):
            os.kill(os.getpid(), signal.SIGKILL) if how == "dies" else {}["the cause"]
        return original(kernel, params)

    monkeypatch.setattr(infer.NUTS, "sample", sample)
    message = "Chain 1 failed.*" + ("code -9" if how == "dies" else "KeyError: 'the cause'")
    with pytest.warns(pyrogp.ConvergenceWarning, match=message):
        fit = run(parallel=parallel)
    fit.save(tmp_path / "fit")
    assert (
        torch.equal(fit.samples["f"], whole[[0, 2, 3]])
        and pyrogp.load(tmp_path / "fit").problems == fit.problems
    )


def test_only_the_chosen_sites_are_stored():
    run = functools.partial(pyrogp.sample, model, Y, reparam="whiten", seed=0, **SHORT)
    chosen = run(sites="length_scale", thinning=2, num_samples=10).samples
    assert list(chosen) == ["length_scale"]
    assert torch.equal(chosen["length_scale"], run().samples["length_scale"][:, 1::2])
    with pytest.raises(ValueError, match=r"unknown names \['g'\]"):
        run(sites=["g"])
    with pytest.raises(ValueError, match="thinning, or choose sites"):
        run(num_samples=10**10)
    options = {"max_steps": 2, "num_samples": 3, "progress_bar": False}
    fit = SpatialGP(vary="range", num_basis=2).fit(X, Y, method="svi", sites=["scale"], **options)
    assert list(fit.samples) == ["scale"]
    with pytest.raises(ValueError, match="stores all its sites"):
        fit.predict(X)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_draws_of_a_field_that_is_not_stored():
    """Storing the field's 100,000 sites would add 1.4 GB."""
    script = """
        import resource, sys, torch, pyrogp
        from tests.fitting.test_long_runs import model
        torch.set_default_dtype(torch.float64)
        options = dict(num_chains=1, warmup_steps=10, max_tree_depth=1, reparam="whiten", progress_bar=False)
        for count in (200, 2000):
            pyrogp.sample(model, torch.ones(100_000), num_samples=count, sites="length_scale", **options)
            print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
    """
    short, long = map(float, scripts.run_script(script).split())
    assert long < short + 0.15
