"""The Matérn-3/2 Markov field whose length scale varies along a line."""

import math

import torch

from pyrogp._util.inputs import ArrayLike, as_parameter, device_of, float_dtype
from pyrogp._util.shapes import per_site
from pyrogp.distributions.banded.field import BandedField, check_line
from pyrogp.geometry import Grid


class NonstationaryGMRF(BandedField):
    """The finite-difference solution of ``(1 - ρ(x)² Δ) f = 2 scale √ρ(x) · white noise``, where ℓ = √3 ρ.

    A constant length scale ℓ gives the Matérn-3/2 kernel. The field is pinned to ``loc`` one step beyond
    each end, so pad the grid by two length scales. Every member costs O(n) in time and memory.

    Args:
        grid: A grid with one axis of n points.
        log_length_scale: log ℓ, a scalar or of shape (..., n). It may be another field.
        scale: The standard deviation, of the batch shape.
        loc: The mean, a scalar or of shape (..., n).

    Reference:
        Monterrubio-Gómez et al., "Posterior inference for sparse hierarchical non-stationary models".
    """

    def __init__(
        self, grid: Grid, log_length_scale: ArrayLike, scale: ArrayLike = 1.0, loc: ArrayLike = 0.0
    ) -> None:
        check_line(grid, "NonstationaryGMRF")
        device = device_of(log_length_scale, scale, loc, grid)
        self.scale = as_parameter(scale, "scale", positive=True).to(device)
        self.log_length_scale = per_site(
            as_parameter(log_length_scale, "log_length_scale").to(device),
            "log_length_scale",
            grid.shape,
            self.scale.shape,
        )
        # Row j of L is √(h/ρ) / (2 scale) · [-a, 1 + 2a, -a], with a = (ρ/h)².
        root = torch.exp(0.5 * (self.log_length_scale - math.log(math.sqrt(3) * grid.spacing[0])))
        half = 0.5 / self.scale[..., None]
        side = half * root**3
        super().__init__(grid, (side, half / root, side), loc, float_dtype(log_length_scale, scale))
