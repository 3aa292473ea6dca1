"""A table's columns as the arguments of a user's own model."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp import NeighborGraph
from pyrogp.distributions import NNGP
from pyrogp.kernels import Matern

TABLE = pd.DataFrame({"x": np.linspace(0, 1, 20), "y": np.arange(20) % 3 / 2, "present": np.arange(20) // 10})
MODE = {"method": "map", "seed": 0}


def presence(places, present=None):
    f = pyro.sample("f", NNGP(NeighborGraph(places), Matern(1.5)))
    pyro.sample("present", dist.Bernoulli(logits=f).to_event(1), obs=present)


def test_integer_labels_are_observed_as_floats_are():
    whole, real = (
        pyrogp.fit(presence, TABLE[["x"]], y, **MODE) for y in (TABLE.present, 1.0 * TABLE.present)
    )
    torch.testing.assert_close(whole.samples["f"], real.samples["f"])


def test_rows_and_columns_in_another_order_are_not_passed_over():
    places = TABLE[["x", "y"]]
    with pytest.warns(pyrogp.DataWarning, match="same index in different orders"):
        pyrogp.fit(presence, places, TABLE.present[::-1], **MODE)

    def model(graph):
        pyro.sample("f", NNGP(graph, Matern(1.5)))

    predictive = pyrogp.Predictive(model, {"f": torch.zeros(1, 20)}, NeighborGraph(places))
    with pytest.raises(ValueError, match=r"\['x', 'y'\], and these are \['y', 'x'\]"):
        predictive(NeighborGraph(TABLE[["y", "x"]]))


@pytest.mark.parametrize(
    ("covariates", "advice"),
    [(TABLE[["x"]], "to_numpy"), (torch.tensor(TABLE[["x"]].to_numpy()), "set_default_dtype")],
)
def test_a_slip_with_a_column_gets_advice(covariates, advice, default_float32):
    def model(covariates):
        slopes = pyro.sample("slopes", dist.Normal(0.0, 1.0).expand([1]).to_event(1))
        pyro.sample("y", dist.Normal(torch.matmul(covariates, slopes), 1.0).to_event(1), obs=torch.zeros(20))

    with pytest.raises((TypeError, RuntimeError), match=advice):
        pyrogp.fit(model, covariates, **MODE)
