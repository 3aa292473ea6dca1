"""Chains that run on until they have converged, beside runs whose length is given."""

from concurrent.futures import ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp import infer
from pyrogp.models import LatentGP
from pyrogp.models.base import methods
from tests.fitting.test_long_runs import assert_same, interrupt_every

SHORT = {"num_samples": 151, "warmup_steps": 50, "num_chains": 2, "seed": 0, "progress_bar": False}


def normal():
    pyro.sample("a", dist.Normal(torch.zeros(3).double(), 1.0).to_event(1))


def walk(**options):
    kernel = infer.Gibbs(normal, [("a", infer.RandomWalk())])
    return pyrogp.sample(kernel, **{"parallel": False} | SHORT | options)


def thinning_of(fit):
    return int(fit.route["length"].split("thinned by ")[1].split()[0])


@pytest.fixture(scope="module")
def converged():
    return walk(max_steps=100_000)


def test_a_run_stops_at_the_first_doubling_that_has_converged(converged):
    assert not converged.problems
    assert_same(converged, walk(thinning=thinning_of(converged)))
    with pytest.warns(pyrogp.ConvergenceWarning):
        assert "length" not in walk(thinning=thinning_of(converged) // 2).route


def test_a_spent_budget_is_reported():
    with pytest.warns(pyrogp.ConvergenceWarning, match="not converged within max_steps"):
        fit = walk(max_steps=3 * 151)
    assert thinning_of(fit) == 2
    assert "budget ran out" in fit.route["length"]
    with pytest.raises(ValueError, match="max_steps"):
        walk(max_steps=150)


@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
def test_a_lengthened_run_resumes_and_extends(converged, monkeypatch, tmp_path):
    path = tmp_path / "run.npz"
    walk(max_steps=2 * 151, checkpoint=path)
    with monkeypatch.context() as patch:
        interrupt_every(patch, infer.Gibbs, "sample", 400)
        assert "interrupted" in walk(max_steps=100_000, checkpoint=path).route["length"]
    assert_same(converged, walk(max_steps=100_000, checkpoint=path))
    longer = walk(num_samples=160, checkpoint=path)
    assert torch.equal(longer.samples["a"][:, :151], converged.samples["a"])


@pytest.mark.slow
def test_the_draws_are_the_same_wherever_the_chains_run(converged):
    assert_same(converged, walk(max_steps=100_000, parallel=True))
    with ThreadPoolExecutor(2) as executor:
        assert_same(converged, walk(max_steps=100_000, executor=executor))


@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
def test_a_papers_sampler_runs_on_only_if_it_is_given_no_length(monkeypatch):
    monkeypatch.setattr(methods, "GIBBS_SCHEDULE", methods.Schedule(4, 4, 1))
    x = torch.linspace(0, 1, 8)
    options = {"num_chains": 1, "progress_bar": False}
    fit = LatentGP().fit(x, x > 0.5, "whitened", 0, **options)
    assert "max_steps=256" in fit.route["length"]
    assert "length" not in LatentGP().fit(x, x > 0.5, "whitened", 0, num_samples=4, **options).route
