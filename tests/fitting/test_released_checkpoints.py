"""Checkpoints that a release wrote for each ready-made model still resume. Never regenerate those files."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import pyrogp
from pyrogp.models import AdditiveGP, LatentGP, SparseGP, SpatialGP, TwoLevelGP

SAVED = Path(__file__).parents[1] / "results/saved"
rng = np.random.default_rng(0)
X = rng.random((24, 2))
X[-1] = X[0]
F = np.sin(4 * X[:, 0]) + X[:, 1]
Y = F + 0.2 * rng.standard_normal(24)
COVARIATES = rng.standard_normal((24, 2))
COUNTS = rng.poisson(np.exp(F))
POINTS = (0.8 * rng.random((5, 2)) + 0.1)[:4]
rng.standard_normal((5, 2))
CELLS = np.array([(a, b) for a in np.linspace(0, 1, 5) for b in np.linspace(0, 1, 5)])[2:]
SURFACE = np.sin(3 * CELLS[:, 0] * CELLS[:, 1]) + 0.1 * rng.standard_normal(23)

GIBBS = {"num_chains": 1, "warmup_steps": 8}
NUTS = GIBBS | {"max_tree_depth": 3}
ALL = ("range", "scale", "noise")
VARYING = {"range_covariates": COVARIATES[:, 0], "noise_covariates": COVARIATES, "offset": COVARIATES[:, 1]}
RUNS = {
    "two_level_se": (TwoLevelGP("se", grid_size=16), (X[:, 0], Y), NUTS),
    "two_level_mwg": (TwoLevelGP(grid_size=16), (X[:, 0], Y, "mwg"), GIBBS),
    "spatial_covariates": (
        SpatialGP(vary=ALL, anisotropic=True, num_basis=3, num_neighbors=5),
        (X, Y, COVARIATES),
        NUTS | VARYING,
    ),
    "spatial_full_rank": (
        SpatialGP(vary=("range", "noise"), anisotropic=True, field_prior="nngp", num_neighbors=5),
        (X, Y),
        NUTS | {"range_covariates": COVARIATES[:, 0]},
    ),
    "spatial_interweave": (
        SpatialGP(vary="scale", likelihood="poisson", num_basis=3, num_neighbors=5),
        (X, COUNTS, COVARIATES, "interweave"),
        GIBBS,
    ),
    "spatial_labels": (SpatialGP(likelihood="bernoulli", num_neighbors=5), (X, Y > 1), NUTS),
    "additive_imputed": (AdditiveGP([(0, 1)], impute=True, grid_size=7), (CELLS, SURFACE), NUTS),
    "latent_gaussian": (LatentGP("gaussian", nu=2.5), (X, Y), NUTS),
    "latent_ordinal": (LatentGP("ordinal"), (X, COUNTS.clip(max=2), "asis"), GIBBS),
    "sparse_two_level": (SparseGP("gaussian", 4, True, inducing=POINTS), (X, Y, "nuts"), NUTS),
    "sparse_counts": (
        SparseGP("poisson", 4, inducing=POINTS),
        (X, COUNTS, "pseudo-marginal"),
        GIBBS | {"warmup_steps": 20},
    ),
    "additive_stationary": (AdditiveGP(stationary=True, grid_size=8), (X, Y, "svi"), {"max_steps": 7}),
    "latent_student": (LatentGP("student_t"), (X, Y, "svi"), {"max_steps": 7}),
    "sparse_svi": (SparseGP("bernoulli", 4, inducing=POINTS), (X, Y > 1, "svi"), {"max_steps": 7}),
}


@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_is_extended(name, tmp_path):
    model, data, options = RUNS[name]
    path = shutil.copy(SAVED / f"v2_{name}.checkpoint.npz", tmp_path)
    released = pyrogp.load(SAVED / f"v2_{name}.fit.npz")
    fit = model.fit(*data, checkpoint=path, num_samples=6, progress_bar=False, **options)
    if fit.method == "svi":
        assert torch.equal(fit.stats["elbo"][:, :-2], released.stats["elbo"])
    else:
        torch.testing.assert_close(
            {site: draws[:, :4] for site, draws in fit.samples.items()}, released.samples
        )
