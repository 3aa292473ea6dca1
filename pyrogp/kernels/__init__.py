"""Covariance functions over plain tensors, so that sampled values flow through them."""

from pyrogp.kernels.base import Kernel
from pyrogp.kernels.nonstationary import Nonstationary
from pyrogp.kernels.stationary import RBF, Matern, Periodic

__all__ = ["RBF", "Kernel", "Matern", "Nonstationary", "Periodic"]
