"""Dense finite elements, a triangle at a time."""

import math

import torch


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
