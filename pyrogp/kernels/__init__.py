"""Covariance functions over plain tensors, so that sampled values flow through them."""

from pyrogp.kernels.base import FunctionKernel, Kernel
from pyrogp.kernels.nonstationary import Nonstationary
from pyrogp.kernels.stationary import RBF, Matern, Periodic, Stationary

__all__ = ["RBF", "FunctionKernel", "Kernel", "Matern", "Nonstationary", "Periodic", "Stationary"]
