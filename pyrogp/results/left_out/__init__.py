"""Each observed row's density with its own latent value integrated out, for leave-one-out."""

from pyrogp.results.left_out.densities import left_out

__all__ = ["left_out"]
