"""Runs that a release began still resume, and objects that it pickled still load."""

import pickle
import shutil
from pathlib import Path

import pyro
import pytest
import torch

from pyrogp.results import storage
from tests.results.released_runs import ARGUMENTS, COVARIATES, RUNS, X

SAVED = Path(__file__).parent / "saved"
QUICK = ("v3_joint", "v3_handlers", "v3_svi", "v3_spatial_plots", "v2_two_level_strays")


@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning", "ignore::pyrogp.DataWarning")
@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in RUNS]
)
def test_a_run_is_resumed_and_then_resumed_again(name, tmp_path):
    path = shutil.copy(SAVED / f"{name}.checkpoint.npz", tmp_path)
    saved = storage.read(path)[1]["state"]
    for num_samples in (5, 6):
        fit = RUNS[name](checkpoint=path, num_samples=num_samples)
        if fit.method == "svi":
            assert torch.equal(fit.stats["elbo"][0, : len(saved["elbo"])], saved["elbo"])
            continue
        for site, draws in saved["chains"][0]["samples"].items():
            assert fit.samples[site].shape[1] == num_samples
            assert torch.equal(fit.samples[site][0, :4].flatten(), draws.flatten())


@pytest.mark.filterwarnings("ignore::pyrogp.DataWarning")
def test_a_run_under_earlier_defaults_is_refused_for_the_true_reason(tmp_path):
    path = shutil.copy(SAVED / "v2_two_level_strays.checkpoint.npz", tmp_path)
    run = RUNS["v2_two_level_strays"]
    with pytest.raises(ValueError, match="num_chains=1"):
        run(checkpoint=path, num_chains=2)
    x, y = run.args
    with pytest.raises(ValueError, match="other data"):
        run.func(x, 2 * y, checkpoint=path, **run.keywords)


def test_pickles_load_though_their_modules_have_moved():
    saved = torch.load(SAVED / "v3_guide.pt", weights_only=False)
    torch.testing.assert_close(saved["guide"].median(*ARGUMENTS), saved["median"])
    assert saved["guide"](*ARGUMENTS)["f"].shape == (10,)

    model = pickle.loads((SAVED / "v3_auto_reparam.pickle").read_bytes())
    trace = pyro.poutine.trace(model).get_trace(*ARGUMENTS)
    assert "f" not in trace.stochastic_nodes
    assert trace.log_prob_sum().isfinite()

    saved = pickle.loads((SAVED / "v3_fit.pickle").read_bytes())
    prediction = saved["fit"].predict(X[:3] + 0.01, covariates=COVARIATES[:3])
    torch.testing.assert_close(prediction.mean, saved["mean"])
    assert "SpatialGP" in repr(saved["fit"])
