"""Handlers for ``pyro.poutine.reparam``."""

from pyrogp.reparam.auto import auto_reparam
from pyrogp.reparam.surrogate import SurrogateReparam
from pyrogp.reparam.whiten import WhitenReparam

__all__ = ["SurrogateReparam", "WhitenReparam", "auto_reparam"]
