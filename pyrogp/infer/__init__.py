"""Kernels for ``pyro.infer.MCMC``."""

from pyrogp.infer.nuts import NUTS

__all__ = ["NUTS"]
