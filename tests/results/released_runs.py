"""The runs and objects that releases saved in ``saved``. Never change them, nor regenerate their files."""

import functools

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyrogp
from pyrogp.distributions import DenseGP
from pyrogp.kernels import Matern
from pyrogp.models import AdditiveGP, LatentGP, SparseGP, SpatialGP, TwoLevelGP

rng = np.random.default_rng(0)
X = rng.random((24, 2))
F = np.sin(4 * X[:, 0]) + X[:, 1]
Y = F + 0.2 * rng.standard_normal(24)
COUNTS = rng.poisson(np.exp(F + 1))
COVARIATES = rng.standard_normal((24, 2))
POINTS = X[2:6]
STRAY_X = np.vstack([[300.0, 200.0], X[1:]])
STRAY_Y = np.append(Y[:-1], -999.0)
PLOTS = X + 100.0 * (np.arange(24) % 2)[:, None]
SWAMPED_Y = Y + 500 * COVARIATES[:, 0]
ARGUMENTS = (torch.tensor(X[:10]), torch.tensor(COUNTS[:10]).double())


def counts_model(x, counts):
    scale = pyro.sample("scale", dist.LogNormal(x.new_zeros(()), 0.5))
    loc = pyro.sample("loc", dist.Normal(x.new_zeros(()), 2.0))
    f = pyro.sample("f", DenseGP(x, Matern(1.5, 0.5, scale)))
    pyro.sample("y", dist.Poisson((loc + f).exp()).to_event(1), obs=counts)


def run(fit, *data, **options):
    return functools.partial(fit, *data, seed=0, progress_bar=False, **options)


GIBBS = {"num_chains": 1, "warmup_steps": 8}
NUTS = GIBBS | {"max_tree_depth": 3}
SVI = {"method": "svi", "max_steps": 7}
ALL = ("range", "scale", "noise")

#: Each takes a ``checkpoint`` and ``num_samples``. Those of format 2 took their defaults from all the data.
RUNS = {
    "v3_joint": run(pyrogp.fit, counts_model, *ARGUMENTS, **NUTS),
    "v3_handlers": run(pyrogp.fit, counts_model, *ARGUMENTS, full_mass=[("scale", "loc")], **NUTS),
    "v3_svi": run(pyrogp.fit, counts_model, *ARGUMENTS, **SVI),
    "v3_spatial_plots": run(
        SpatialGP(vary="scale", num_basis=3, num_neighbors=5).fit, PLOTS, Y, covariates=COVARIATES, **NUTS
    ),
    "v3_two_level_counts": run(
        TwoLevelGP("se", likelihood="poisson", grid_size=16).fit, X[:, 0], COUNTS, **NUTS
    ),
    "v2_spatial_strays": run(
        SpatialGP(vary=ALL, anisotropic=True, num_basis=3, num_neighbors=5).fit, STRAY_X, STRAY_Y, **NUTS
    ),
    "v2_spatial_plots": run(
        SpatialGP(vary="range", anisotropic=True, num_basis=3, num_neighbors=5).fit,
        PLOTS * [1, 20],
        Y,
        **NUTS,
    ),
    "v2_spatial_swamped": run(SpatialGP(num_neighbors=5).fit, X, SWAMPED_Y, COVARIATES, **NUTS),
    "v2_two_level_strays": run(TwoLevelGP("se", grid_size=16).fit, STRAY_X[:, 0], STRAY_Y, **NUTS),
    "v2_additive_strays": run(AdditiveGP(grid_size=8).fit, STRAY_X, STRAY_Y, **NUTS),
    "v2_latent_plots": run(LatentGP("student_t").fit, PLOTS, STRAY_Y, **SVI),
    "v2_sparse_plots": run(
        SparseGP("gaussian", 4, True, inducing=POINTS).fit, PLOTS, STRAY_Y, "nuts", **NUTS
    ),
    "v2_sparse_strays": run(SparseGP("gaussian", 4).fit, STRAY_X, STRAY_Y, "nuts", **NUTS),
}
