"""Rows' densities given the others: draw by draw for leave-one-out, and by the core for whole groups."""

from pyrogp.results.left_out.densities import left_out
from pyrogp.results.left_out.folds import Groups
from pyrogp.results.left_out.groups import CrossValidation, cross_validate

__all__ = ["CrossValidation", "Groups", "cross_validate", "left_out"]
