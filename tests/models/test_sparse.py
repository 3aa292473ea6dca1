import math

import numpy as np
import pytest
import torch

import pyrogp
from examples import sparse_two_level, terrain
from pyrogp.kernels import RBF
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


def test_a_mode_predicts_with_the_dense_processes_uncertainty():
    x = torch.linspace(0, 1, 30, dtype=torch.float64)[:, None]
    y = (4 * x[:, 0]).sin()
    priors = {"loc": 0.0, "scale": 1.0, "length_scale": 0.3}
    fit = SparseGP(inducing=x[::2], priors=priors).fit(x, y + 0.2 * torch.randn(30), "map", seed=0)
    covariance = RBF(0.3)(x)
    noise = fit.samples["noise_scale"].item() ** 2 * torch.eye(30)
    exact = covariance - covariance @ torch.linalg.solve(covariance + noise, covariance)
    # The sd of 200 independent pairs has a relative error of 5%.
    np.testing.assert_allclose(fit.predict(x).std, exact.diagonal().sqrt(), rtol=0.2)


def test_the_smallest_adequate_size_is_chosen():
    x, y, _ = simulate("gaussian", 200)
    table = SparseGP().compare_sizes(x[:, 0], y, [2, 8], "nuts", progress_bar=False, **OPTIONS["nuts"])
    assert table.chosen.tolist() == [False, True] and table.lpml[8] > table.lpml[2] + table.se[2]


@pytest.mark.slow
def test_examples(tmp_path):
    assert sparse_two_level.main(tmp_path).mae < 0.06
    assert terrain.main(300, tmp_path) > -5.9
