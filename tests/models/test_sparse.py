import math

import numpy as np
import pytest

import pyrogp
from examples import sparse_two_level, terrain
from pyrogp.models import SparseGP
from tests.models.test_latent import LIKELIHOODS, simulate

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
OPTIONS = {
    "svi": {"max_steps": 250, "num_samples": 30, "batch_size": 100, "learning_rate": 0.05},
    "nuts": {"num_chains": 1, "warmup_steps": 40, "num_samples": 30, "max_tree_depth": 4},
    "pseudo-marginal": {"num_chains": 1, "warmup_steps": 40, "num_samples": 30},
}
CASES = [
    pytest.param(
        name, method, False, marks=[pytest.mark.slow] * (name not in ("bernoulli", "poisson", "volatility"))
    )
    for name, method in zip(LIKELIHOODS, [*OPTIONS] * 2, strict=True)
]


@pytest.mark.parametrize(
    ("likelihood", "method", "nonstationary"),
    CASES + [pytest.param("gaussian", k, True, marks=[pytest.mark.slow] * (k != "svi")) for k in OPTIONS],
)
def test_each_likelihood_and_method_finds_the_signal(likelihood, method, nonstationary, tmp_path):
    x, y, f = simulate(likelihood, 400)
    fit = SparseGP(likelihood, 10, nonstationary).fit(
        x[:300], y[:300], method, 0, progress_bar=False, **OPTIONS[method]
    )
    fit.save(tmp_path / "fit.npz")
    prediction = pyrogp.load(tmp_path / "fit.npz").predict(x[300:], noise=True, num_draws=30)
    assert np.corrcoef(getattr(prediction, "latent", prediction).mean, f[300:])[0, 1] > 0.9
    assert prediction.score(y[300:]).coverage > 0.85 and math.isfinite(fit.dic())
    assert fit.plot().axes[0].get_xlabel() == "x0"


def test_the_smallest_adequate_size_is_chosen():
    x, y, _ = simulate("gaussian", 200)
    table = SparseGP().compare_sizes(x[:, 0], y, [2, 8], "nuts", progress_bar=False, **OPTIONS["nuts"])
    assert table.chosen.tolist() == [False, True] and table.lpml[8] > table.lpml[2] + table.se[2]


@pytest.mark.slow
def test_examples(tmp_path):
    assert sparse_two_level.main(tmp_path).mae < 0.06
    assert terrain.main(300, tmp_path) > -5.9
