"""Coordinates for NUTS in which a model's whole posterior is near a standard normal.

Laplace's method splits the latent sites into hyperparameters θ and latent Gaussians, and says what the data
know of each. Standard normal noise is then mapped to the sites in turn (``maps``):

1. to θ, by its mode and covariance;
2. to the *coefficients*, which are the small latent Gaussians, given θ and with the rest integrated out;
3. to each *block*, which is a field or a large site of independent effects, given all that came before.

Each step combines the sites' own prior at the current θ with Gaussian pseudo-observations, which follow θ
along a ``tangent`` that is measured once (``measurement``). The map is triangular and its Jacobian is exact,
so the posterior is the same whatever the pseudo-observations are (``model``).
"""

from pyrogp.infer.nuts.joint.measurement import measure_geometry
from pyrogp.infer.nuts.joint.model import JointModel
from pyrogp.infer.nuts.joint.start import joint_start

__all__ = ["JointModel", "joint_start", "measure_geometry"]
