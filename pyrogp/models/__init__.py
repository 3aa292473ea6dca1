"""Ready-made models. Each is a short Pyro program, meant to be read and copied."""

from pyrogp.models.two_level import TwoLevelGP

__all__ = ["TwoLevelGP"]
