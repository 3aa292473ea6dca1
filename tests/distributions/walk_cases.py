"""The random walks under contract."""

import copy

import torch

from pyrogp.distributions import RandomWalkGP


def differences(knots, order):
    """The matrix that makes a walk's values independent, for a rate of 1."""
    gaps = knots.diff()[:, None]
    steps = torch.eye(len(knots)).diff(dim=0)
    return (
        steps / gaps.sqrt()
        if order == 1
        else (steps / gaps).diff(dim=0) / ((gaps[1:] + gaps[:-1]) / 2).sqrt()
    )


def walk_covariance(x, x_new, order):
    """That of the rows and then the new inputs, from a pseudo-inverse and generalised covariances."""
    knots = x.unique()
    root = torch.linalg.pinv(differences(knots, order))
    every = torch.cat([x, x_new])
    read_at = every.clamp(knots[0], knots[-1]) if order == 1 else every
    cells = (torch.searchsorted(knots, read_at) - 1).clamp(0, len(knots) - 2)
    share = ((read_at - knots[cells]) / knots.diff()[cells])[:, None]
    identity = torch.eye(len(knots))
    reading = (1 - share) * identity[cells] + share * identity[cells + 1]

    points = torch.cat([every, knots])
    distances = (points[:, None] - points).abs()
    contrasts = torch.cat([torch.eye(len(every)), -reading], 1)
    missed = contrasts @ (-distances / 2 if order == 1 else distances**3 / 12) @ contrasts.T
    if order == 2:
        for beyond, gap in [(knots[0] - every, knots.diff()[0]), (every - knots[-1], knots.diff()[-1])]:
            beyond = beyond.clamp(min=0)
            missed += gap / 6 * beyond.outer(beyond) + gap**2 / 6 * torch.minimum(beyond[:, None], beyond)
    return (reading @ root @ root.T @ reading.T + missed) / root.square().sum(1).log().mean().exp()


class Walk:
    """Two inputs more than n, out of order and with a repeat. The length scale scales it too."""

    lacks = ("full support",)
    order = 1

    def __init__(self, n):
        self.n = n
        self.x = torch.tensor([2.0, 0.25, 3.0, 2.0, 1.0, 0.5, 2.5, 4.25, 3.5, 0.25, 1.5])[: n + 2]
        self.x_new = torch.tensor([0.7, 5.0, 2.2, -0.4, 1.3])

    def at_new(self, length_scale, scale):
        return {}

    def moved(self):
        moved = copy.copy(self)
        moved.x = self.x_new
        return moved

    def field(self, length_scale, scale, loc=0.0):
        return RandomWalkGP(self.x, scale * length_scale**0.1, self.order, loc)

    def covariance(self, length_scale, scale):
        return (scale * length_scale**0.1) ** 2 * walk_covariance(self.x, self.x_new, self.order)

    with_moved = covariance


class SmoothWalk(Walk):
    order = 2
