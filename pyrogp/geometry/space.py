"""The space that a graph's inputs lie in, and how they become the coordinates that kernels see."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_points
from pyrogp._util.maps import check_same_crs, crs_of
from pyrogp._util.transforms import is_mapped, needs_derivative, to_numpy
from pyrogp.geometry import sphere


def carries_gradient(x: Tensor | None) -> bool:
    """Whether a result that is computed from ``x`` now must be differentiable in it, or mapped over it."""
    return x is not None and (needs_derivative(x) or is_mapped(x))


class Space(NamedTuple):
    """Inputs with ``dim`` columns, of which the first two may be longitude and latitude."""

    dim: int
    on_sphere: bool
    crs: str | None = None

    @property
    def kernel_dim(self) -> int:
        """The number of columns that kernels see."""
        return self.dim + self.on_sphere

    def search_scale(self, axis_scale: np.ndarray) -> np.ndarray:
        """A length for each column that kernels see. On the sphere, three stand for the first two."""
        return np.append(axis_scale[0], axis_scale) if self.on_sphere else axis_scale

    def check_same(self, new: "Space") -> None:
        """Check that new inputs have the columns of these, the fitted ones."""
        check_same_crs(self.crs, new.crs, "The new graph")
        if (new.dim, new.on_sphere) != (self.dim, self.on_sphere):
            raise ValueError(
                f"The fitted inputs have {self.dim} columns and sphere={self.on_sphere}, but the new ones "
                f"have {new.dim} and sphere={new.on_sphere}. Build both graphs alike."
            )

    def points(self, x: ArrayLike, name: str) -> Tensor:
        """A user's inputs (n, dim), checked to lie in this space."""
        check_same_crs(self.crs, crs_of(x), name)
        return as_points(x, name, self.dim)

    def read(self, x: ArrayLike, name: str) -> np.ndarray:
        """A user's inputs, checked, and written so that equal places have equal rows."""
        points = to_numpy(self.points(x, name))
        return sphere.canonical(points, name) if self.on_sphere else points

    def embed(self, points: np.ndarray, name: str) -> np.ndarray:
        """Inputs as kernels see them."""
        return sphere.embed(points, name) if self.on_sphere else points

    def embed_smoothly(self, x: Tensor) -> Tensor:
        """Inputs as kernels see them, to rounding, by PyTorch alone."""
        return sphere.embed_smoothly(x) if self.on_sphere else x

    def coordinates(self, x: ArrayLike, name: str) -> Tensor:
        """A user's inputs as kernels see them, differentiable in ``x``."""
        points = self.points(x, name)
        if not self.on_sphere:
            return points
        embedded = torch.from_numpy(self.embed(self.read(points, name), name)).to(points.device)
        return self.attach(embedded, points)

    def attach(self, coordinates: Tensor, x: Tensor) -> Tensor:
        """The ``coordinates`` of the inputs ``x``, to the last bit, with their gradient in ``x``."""
        if not carries_gradient(x):
            return coordinates
        smooth = self.embed_smoothly(x)
        return coordinates + (smooth - smooth.detach()).to(coordinates.device)
