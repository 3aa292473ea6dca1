import math

import numpy as np
import pandas as pd
import pytest
import torch

import pyrogp
from examples import emulator, surface, trees
from examples.signals import accuracy
from pyrogp.models import AdditiveGP, TwoLevelGP
from tests.data import data_file
from tests.models.test_spatial import BRIEF, QUICK

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")


def truth_at(x):
    return torch.sin(4 * x[:, 0]) + x[:, 1] ** 2 + 2 * x[:, 0] * x[:, 1]


def table(layout):
    x = (
        torch.rand(90, 2)
        if layout == "scattered"
        else torch.cartesian_prod(torch.linspace(0, 1, 12) ** 1.5, torch.linspace(0, 1, 9))
    )
    x = x[torch.randperm(len(x))[: 80 if layout == "gaps" else None]]
    return x, truth_at(x) + 0.05 * torch.randn(len(x))


def mode(x, y, *args, **settings):
    return AdditiveGP(*args, **{"grid_size": 24} | settings).fit(x, y, method="map", seed=0)


@pytest.mark.parametrize("layout", ["complete", "gaps", "scattered"])
def test_an_interaction_is_found_on_any_layout(layout):
    (x, y), x_new = table(layout), 0.1 + 0.8 * torch.rand(100, 2)
    errors = [
        (mode(x, y, terms, stationary=True).predict(x_new).mean - truth_at(x_new)).abs().mean()
        for terms in ([], [(0, 1)])
    ]
    assert errors[1] < 0.04 < errors[0]


def test_one_input_is_the_two_level_model():
    x, y = table("scattered")
    fits = (
        mode(x[:, 0], y, stationary=True),
        TwoLevelGP(stationary=True, grid_size=24).fit(x[:, 0], y, "map", 0),
    )
    torch.testing.assert_close(*(fit.predict(x[:, 0]).mean for fit in fits), rtol=0, atol=1e-4)


def test_row_order_units_and_offsets_do_not_matter():
    x, y = table("complete")
    frame = pd.DataFrame({"a": 1e3 * x[:, 0] + 1e6, "b": 1e-3 * x[:, 1]})
    plain, moved = mode(x, y, stationary=True), mode(frame[::-1], 50 * y.flip(0) - 3, stationary=True)
    torch.testing.assert_close(
        (moved.predict(frame[["b", "a"]]).mean + 3) / 50, plain.predict(x).mean, rtol=0, atol=1e-4
    )


@pytest.mark.parametrize(
    "settings", [{"hyperprior": "se"}, {"impute": True, "priors": {"hyper_scale": 0.5}}], ids=str
)
def test_fits_plot_and_save(settings, tmp_path):
    x, y = table("gaps")
    fit = AdditiveGP([(0, 1)], grid_size=12, **settings).fit(x, y, seed=0, **BRIEF)
    fit.save(tmp_path / "fit.npz")
    torch.testing.assert_close(
        pyrogp.load(tmp_path / "fit.npz").predict(x, True).samples, fit.predict(x, True).samples
    )
    titles = {ax.get_title() for ax in fit.plot().axes}
    assert {"surface: mean", "x0: effect"} <= titles
    assert ("x0:x1: length scale" in titles) == ("range" in fit.program.vary)
    assert math.isfinite(fit.dic())


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda x, y: AdditiveGP((0, 1)), r"as \[\(0, 1\)\]"),
        (lambda x, y: mode(x, y, [(0, 2)]), "but the inputs are"),
        (lambda x, y: mode(x * torch.tensor([1, 0]), y), "x1 is constant"),
        (lambda x, y: mode(x, y, impute=True), "some cells missing"),
        (lambda x, y: mode(x, y, priors={"x7.scale": 1.0}), "unknown name"),
        (
            lambda x, y: mode(x, y, stationary=True).predict([[0.5, 0.5], [0.5, 9.0]]),
            "x1 lies outside .* row 1. Refit",
        ),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises(ValueError, match=message):
        act(*table("complete"))


@pytest.mark.slow
def test_imputing_and_integrating_give_one_posterior():
    x, y = table("gaps")
    fits = [
        AdditiveGP([(0, 1)], stationary=True, grid_size=12, impute=k).fit(x, y, **QUICK)
        for k in (False, True)
    ]
    first, second = (fit.summary().loc[["noise_scale", "x0:x1.scale"]] for fit in fits)
    error = np.hypot(first["std"] / first.ess**0.5, second["std"] / second.ess**0.5)
    assert ((first["mean"] - second["mean"]).abs() < 4.5 * error).all()


@pytest.mark.slow
def test_accuracy_on_the_papers_subset():
    runs = [surface.simulate(21, seed) for seed in range(5)]
    assert np.mean([accuracy(AdditiveGP().fit(x, y, **QUICK), x, truth)[0] for x, y, truth in runs]) < 0.075


@pytest.mark.slow
def test_examples(tmp_path):
    assert surface.main(tmp_path).summary().r_hat.max() < 1.05
    scores = emulator.main("map", tmp_path)
    assert scores["with interaction"]["rmse"] < 0.015 < scores["main effects"]["rmse"]
    assert 50 < trees.main(data_file("bci_tachve.csv"), tmp_path).samples["length_scale"].median() < 70


def test_merged_levels_are_reported_and_interactions_may_be_an_iterator():
    x = torch.cartesian_prod(torch.logspace(-3, 1, 12), torch.arange(5.0))
    with pytest.warns(UserWarning, match="grid_size"):
        assert AdditiveGP(iter([(0, 1)])).prepare(x, torch.randn(60)).interactions == [[0, 1]]
