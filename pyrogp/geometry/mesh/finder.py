"""Finding the triangle that holds each point, on a mesh that may be graded, concave or have holes."""

import numpy as np

from pyrogp.geometry.mesh.triangles import radii, slopes

_BLOCK_PAIRS = 2**18  # Of a point and a triangle, which are tested at once.


class Finder:
    """A k-d tree of centroids for each class of triangles, whose radii are within a factor of two.

    A triangle can hold only points within its radius, so a class offers a point few candidates.
    """

    def __init__(self, corners: np.ndarray) -> None:
        from scipy.spatial import KDTree

        self.centroids = corners.mean(1)
        self.slopes = slopes(corners)
        self._first_corners = corners[:, 0]
        self._inverse_heights = np.linalg.norm(self.slopes, axis=-1)
        self.radii = radii(corners)
        sizes = np.log2(self.radii / np.median(self.radii)).round()
        classes = sorted((np.flatnonzero(sizes == size) for size in np.unique(sizes)), key=len, reverse=True)
        self._classes = [(members, KDTree(self.centroids[members])) for members in classes]

    def shares(self, points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        """The barycentric coordinates (..., 3) of points (..., 2) in these triangles."""
        steps = points - self._first_corners[triangles]
        return np.einsum("...cd,...d->...c", self.slopes[triangles], steps) + np.array([1.0, 0.0, 0.0])

    def find(self, points: np.ndarray, slack: float) -> np.ndarray:
        """For each point, a triangle that holds it to within the distance ``slack``, or -1."""
        found = np.full(len(points), -1)
        for members, tree in self._classes:
            radius = self.radii[members].max() + 2 * slack
            pending = np.flatnonzero(found < 0)
            ranks = np.array([1])
            while len(pending):
                unsettled = []
                for block in np.array_split(pending, 1 + len(pending) * len(ranks) // _BLOCK_PAIRS):
                    _, nearest = tree.query(points[block], ranks, distance_upper_bound=radius)
                    rows, columns = np.nonzero(nearest < len(members))
                    candidates = members[nearest[rows, columns]]
                    shares = self.shares(points[block[rows]], candidates)
                    holds = (shares >= -slack * self._inverse_heights[candidates]).all(-1)
                    found[block[rows[holds]]] = candidates[holds]
                    unsettled.append(block[(found[block] < 0) & (nearest[:, -1] < len(members))])
                pending = np.concatenate(unsettled)
                ranks = np.arange(ranks[-1] + 1, 4 * ranks[-1] + 1)
        return found
