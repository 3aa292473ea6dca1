"""What inference returns, and how it is saved."""

from pyrogp.results.diagnostics import ConvergenceWarning
from pyrogp.results.fit import Fit
from pyrogp.results.loading import load
from pyrogp.results.prediction import Prediction
from pyrogp.results.predictive import Predictive

__all__ = ["ConvergenceWarning", "Fit", "Prediction", "Predictive", "load"]
