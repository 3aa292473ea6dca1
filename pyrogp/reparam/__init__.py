"""Handlers for ``pyro.poutine.reparam``."""

from pyrogp.reparam.whiten import WhitenReparam

__all__ = ["WhitenReparam"]
