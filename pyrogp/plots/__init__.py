"""Plots of a fit and its checks. Each draws on ``ax``, or on a new figure, and returns the axes."""

from pyrogp.plots.checks import calibration, residuals, variogram
from pyrogp.plots.fields import field
from pyrogp.plots.priors import prior_and_posterior

__all__ = ["calibration", "field", "prior_and_posterior", "residuals", "variogram"]
