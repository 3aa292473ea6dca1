"""A likelihood that Pyro lacks."""

from pyrogp.likelihoods.ordered_probit import OrderedProbit

__all__ = ["OrderedProbit"]
