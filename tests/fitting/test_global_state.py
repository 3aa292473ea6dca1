"""Fits under PyTorch's global modes, and observations that are not tensors."""

import contextlib
import functools

import numpy as np
import pandas as pd
import polars as pl
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC

import pyrogp
from pyrogp._program.observations import BoundModel
from pyrogp.distributions import NNGP, OrnsteinUhlenbeck
from pyrogp.infer import NUTS, EllipticalSlice, Gibbs, NUTSStep
from pyrogp.kernels import Matern

pytestmark = [
    pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
SHORT = {"num_samples": 3, "warmup_steps": 10, "num_chains": 1, "seed": 0, "progress_bar": False}


def make_model():
    """A model whose tensors, graph and grid all hide in its closure."""
    x = torch.linspace(0, 1, 8)
    graph = pyrogp.NeighborGraph(x, 3)
    grid = pyrogp.Grid(8)
    y = (5 * x).sin()

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        f = pyro.sample("f", NNGP(graph, Matern(1.5, scale)))
        pyro.sample("y", OrnsteinUhlenbeck(grid, scale, loc=x * f).marginal(0.5), obs=y)

    return model


def by_nuts(model):
    return pyrogp.sample(model, reparam="whiten", max_tree_depth=2, **SHORT).samples["f"]


def by_gibbs(model):
    return pyrogp.sample(Gibbs(model, [("f", EllipticalSlice()), ("scale", NUTSStep(2))]), **SHORT).samples[
        "f"
    ]


@pytest.mark.parametrize("run", [by_nuts, by_gibbs])
def test_the_draws_do_not_depend_on_autograds_mode(run):
    expected = run(make_model())
    with torch.no_grad():
        assert torch.equal(run(make_model()), expected)
        assert not torch.is_grad_enabled()
    with torch.inference_mode():
        model = make_model()
        assert torch.equal(run(model), expected)
    assert torch.equal(run(model), expected)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_stock_mcmc_works_without_gradients_too(mode):
    def draws(context):
        pyro.set_rng_seed(0)
        mcmc = MCMC(NUTS(lambda: pyro.sample("x", dist.Gamma(2.0, 1.0))), 5, 10, disable_progbar=True)
        with context():
            mcmc.run()
        return mcmc.get_samples()["x"]

    assert torch.equal(draws(mode), draws(contextlib.nullcontext))


@pytest.mark.parametrize("parallel", [False, True])
def test_the_default_device_is_the_models_alone(parallel, tmp_path):
    zeros = torch.zeros(2)
    seen = set()

    def model():
        seen.add(torch.get_default_device().type)
        pyro.sample("x", dist.Normal(zeros, 1.0).to_event(1))

    run = functools.partial(pyrogp.sample, model, full_mass=True, **SHORT | {"num_chains": 2})
    expected = run().samples["x"]
    seen.clear()
    torch.set_default_device("meta")
    try:
        draws = run(parallel=parallel, checkpoint=tmp_path / "run").samples["x"]
        assert torch.get_default_device().type == "meta"
    finally:
        torch.set_default_device(None)
    assert torch.equal(draws, expected)
    assert seen == {"meta"}


def observed(values, mask=None):
    def model():
        with pyro.poutine.mask(mask=mask) if mask is not None else contextlib.nullcontext():
            return pyro.sample("y", dist.Normal(0.0, 1.0), obs=values)

    return BoundModel(model)()


@pytest.mark.parametrize(
    "values",
    [
        [1, 0, 1],
        np.array([1.0, 0.0, 1.0])[::-1],
        np.array([True, False, True]),
        np.ma.masked_array([1, 0, 1]),
        pd.Series([1, 0, 1], dtype="Int64"),
        pd.Series([1, 0, 1], dtype="Float32"),
        pd.Series([True, False, True], dtype="boolean"),
        pl.Series([1, 0, 1]),
        pl.Series([True, False, True]),
    ],
    ids=lambda values: f"{type(values).__module__} {getattr(values, 'dtype', '')}",
)
def test_observations_may_be_any_column(values):
    assert observed(values).tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    "values",
    [
        np.ma.masked_array([1, -9999, 1], [False, True, False]),
        pd.Series([1, None, 1], dtype="Int64"),
        pd.Series([True, None, True], dtype="boolean"),
        pl.Series([1, None, 1]),
        pl.Series([True, None, True]),
    ],
    ids=lambda values: f"{type(values).__module__} {values.dtype}",
)
def test_missing_observations_are_nan_or_named(values):
    present = torch.tensor([True, False, True])
    assert torch.equal(observed(values, present).isnan(), ~present)

    def model():
        pyro.sample("y", dist.Normal(pyro.sample("level", dist.Normal(0.0, 1.0)), 1.0), obs=values)

    with pytest.raises(ValueError, match="site 'y' are missing in row 1"):
        pyrogp.fit(model)


def test_observations_must_be_numbers():
    with pytest.raises(ValueError, match="site 'y' must be numbers"):
        observed(pd.Series(["1", "2"]))
