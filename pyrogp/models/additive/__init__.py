"""A sum of two-level effects, one for each input and for each chosen interaction."""

from pyrogp.models.additive import plot as plot  # It registers the model's figure.
