"""celerite2's Matérn-3/2 log likelihood: the value alone."""

import sys
import time

import celerite2
import numpy as np

given = dict(np.load(sys.argv[1]))
times = []
for _ in range(9):
    began = time.perf_counter()
    kernel = celerite2.terms.Matern32Term(sigma=1.0, rho=float(given["length_scale"]))
    process = celerite2.GaussianProcess(kernel)
    process.compute(given["x"], yerr=float(given["noise_scale"]), check_sorted=False)
    value = process.log_likelihood(given["y"])
    times.append(time.perf_counter() - began)
np.savez(sys.argv[2], seconds=np.median(times[2:]), log_prob=value)
