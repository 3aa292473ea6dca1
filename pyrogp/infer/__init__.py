"""Kernels for ``pyro.infer.MCMC``, and a guide for ``pyro.infer.SVI``."""

from pyrogp.infer.auto_field import AutoField
from pyrogp.infer.nuts import NUTS

__all__ = ["NUTS", "AutoField"]
