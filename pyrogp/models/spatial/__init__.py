"""A spatial field whose range, scale and noise may vary."""

from pyrogp.models.spatial import maps as maps  # It registers the model's figure.
