"""The Tweedie log density by the ``tweedie`` package."""

import sys

import numpy as np
from tweedie import tweedie

given = np.load(sys.argv[1])
distribution = tweedie(p=given["power"], mu=given["mean"], phi=given["dispersion"])
np.savez(sys.argv[2], log_density=distribution.logpdf(given["y"]))
