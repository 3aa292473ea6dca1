"""GPBoost's iterative Vecchia-Laplace: fit counts or labels, and predict the latent field."""

import sys
import time

import gpboost
import numpy as np

given = np.load(sys.argv[1])
began = time.perf_counter()
model = gpboost.GPModel(
    gp_coords=given["x"],
    cov_function="matern",
    cov_fct_shape=1.5,
    gp_approx="vecchia",
    num_neighbors=int(given["num_neighbors"]),
    likelihood={"poisson": "poisson", "bernoulli": "bernoulli_logit"}[str(given["likelihood"])],
    matrix_inversion_method="iterative",
)
model.fit(y=given["y"], X=np.ones((len(given["y"]), 1)))
new = given["x_new"]
latent = model.predict(
    gp_coords_pred=new, X_pred=np.ones((len(new), 1)), predict_var=True, predict_response=False
)
seconds = time.perf_counter() - began
variance = np.asarray(model.get_cov_pars(format_pandas=False)).ravel()[0]
np.savez(sys.argv[2], mean=latent["mu"], std=latent["var"] ** 0.5, scale=variance**0.5, seconds=seconds)
