"""The fields on meshes under contract. The oracle is dense finite elements, a triangle at a time."""

import math

import scipy.linalg
import torch

from pyrogp import Mesh
from pyrogp.distributions import MeshGP


def finite_element_covariance(mesh, metrics):
    """That of the field of unit scale, whose squared length scales on each triangle are ``metrics``."""
    n = mesh.num_vertices
    operator, noise = torch.zeros(n, n), torch.zeros(n)
    for corners, metric in zip(torch.tensor(mesh.triangles), metrics, strict=True):
        affine = torch.column_stack([torch.ones(3), mesh.points[corners]])
        area, gradients = affine.det().abs() / 2, affine.inverse()[1:]
        pick = torch.eye(n)[corners]
        operator = operator + area * pick.T @ (torch.eye(3) / 3 + gradients.T @ metric @ gradients / 2) @ pick
        determinant = metric[0, 0] * metric[1, 1] - metric[0, 1] * metric[1, 0]
        noise = noise + 2 * math.pi * determinant.sqrt() * area / 3 * pick.sum(0)
    root = operator.inverse() * noise.sqrt()
    return root @ root.T


class OnMesh:
    """A strip of uneven triangles, with three vertices at least."""

    lacks = ()

    def __init__(self, n):
        self.n = max(n, 3)
        steps = torch.arange(self.n)
        vertices = 0.4 * torch.stack([steps / 2 + 0.2 * steps.sin(), steps % 2 + 0.1 * steps.cos()], 1)
        self.mesh = Mesh(vertices, steps[:-2, None] + torch.arange(3))
        shares = (0.5 + torch.rand(5, 3, generator=torch.Generator().manual_seed(n))).softmax(1)
        corners = torch.tensor(self.mesh.triangles)[torch.tensor([3, 0, 2, 3, 5]) % (self.n - 2)]
        self.design = torch.cat([torch.eye(self.n), torch.zeros(5, self.n).scatter(1, corners, shares)])
        self.x_new = self.design[self.n :] @ vertices

    def at_new(self, length_scale, scale):
        return {}

    def moved(self):
        return self

    def field(self, length_scale, scale, loc=0.0):
        return MeshGP(self.mesh, by_member(length_scale), by_member(scale), loc=loc)

    def at_vertices(self, length_scale, scale):
        metrics = length_scale**2 * torch.eye(2).expand(self.n - 2, 2, 2)
        return scale**2 * finite_element_covariance(self.mesh, metrics)

    def covariance(self, length_scale, scale):
        return self.design @ self.at_vertices(length_scale, scale) @ self.design.T

    def with_moved(self, length_scale, scale):
        return self.at_vertices(length_scale, scale).repeat(2, 2)


def by_member(value):
    return torch.as_tensor(value)[..., None]


class Coastal(OnMesh):
    """The ellipse and the scale vary, and the second triangle is land."""

    def __init__(self, n):
        super().__init__(n)
        x, y = self.mesh.points.T
        self.ellipses = torch.stack([(3 * x).sin(), y, y, (x / 3).sin()], -1).reshape(-1, 2, 2)
        self.scales = 1 + x
        self.is_land = torch.arange(self.n - 2) == 1

    def field(self, length_scale, scale, loc=0.0):
        scale = by_member(scale)
        size = 2 * by_member(length_scale).log()[..., None, None] * torch.eye(2).to(scale)
        barrier = self.is_land if self.n > 3 else None
        log_metric = size + self.ellipses.to(scale)
        return MeshGP.elliptic(self.mesh, log_metric, scale * self.scales.to(scale), barrier, loc)

    def at_vertices(self, length_scale, scale):
        ellipses = torch.tensor(scipy.linalg.expm(self.ellipses.numpy()[self.mesh.triangles].mean(1)))
        lengths = length_scale * torch.where(self.is_land, 0.01, 1.0)
        unit = finite_element_covariance(self.mesh, lengths[:, None, None] ** 2 * ellipses)
        return scale**2 * torch.outer(self.scales, self.scales) * unit
