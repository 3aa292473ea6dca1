"""GPBoost's Vecchia approximation: the cost of its likelihood, or a fit and predictions."""

import sys
import time

import gpboost
import numpy as np

data = np.load(sys.argv[1])
x, y = data["x"], data["y"]
began = time.perf_counter()
model = gpboost.GPModel(
    gp_coords=x,
    cov_function="matern",
    cov_fct_shape=float(data["nu"]),
    gp_approx="vecchia",
    num_neighbors=int(data["num_neighbors"]),
)
result = {"setup": time.perf_counter() - began}
if "x_new" in data:
    model.fit(y=y, X=np.column_stack([np.ones(len(x)), x - x.mean(0)]))
    trend = np.column_stack([np.ones(len(data["x_new"])), data["x_new"] - x.mean(0)])
    prediction = model.predict(gp_coords_pred=data["x_new"], X_pred=trend, predict_var=True)
    result |= {
        "seconds": time.perf_counter() - began,
        "mean": prediction["mu"],
        "variance": prediction["var"],
    }
else:
    times = []
    for k in range(8):
        began = time.perf_counter()
        value = model.neg_log_likelihood(cov_pars=data["parameters"] * (1 + 1e-9 * k), y=y)
        times.append(time.perf_counter() - began)
    result |= {"seconds": np.median(times[1:]), "log_prob": -value}
np.savez(sys.argv[2], **result)
