"""A signal on a line whose length scale is itself a Gaussian process."""

from pyrogp.models.two_level import plot as plot  # It registers the model's figure.
