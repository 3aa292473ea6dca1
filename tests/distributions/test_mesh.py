"""The finite-element field against the Matérn covariance, dense algebra and a coast."""

import numpy as np
import pytest
import torch

from pyrogp import Mesh
from pyrogp.distributions import MeshGP
from tests import oracles
from tests.distributions.mesh_cases import finite_element_covariance

SQUARE = np.array([(-1.0, -1.0), (1.0, -1.0), (1.0, 1.0), (-1.0, 1.0)])


def covariances(field, point):
    """The vertex nearest a point, and its covariance with every vertex."""
    vertex = int((field.mesh.points - torch.tensor(point)).norm(dim=1).argmin())
    noise = torch.zeros(field.noise_shape, requires_grad=True)
    (row,) = torch.autograd.grad(field.color(noise)[vertex], noise)
    return vertex, field.color(row)


def test_a_fine_mesh_has_the_matern_covariance():
    mesh = Mesh.around(2 * SQUARE, spacing=0.08)
    vertex, found = covariances(MeshGP(mesh, 1.0, 1.5), (0.0, 0.0))
    distance = (mesh.points - mesh.points[vertex]).norm(dim=1)
    near = distance < 2
    torch.testing.assert_close(found[near], 1.5**2 * oracles.matern(distance[near], 1.0), rtol=0.02, atol=0)


def test_the_sparse_precision_is_that_of_dense_finite_elements():
    mesh = Mesh.around(SQUARE, spacing=0.9, margin=0)
    form = MeshGP(mesh, 1.2, 0.7).sparse_precision()
    metrics = 1.2**2 * torch.eye(2).expand(len(mesh.triangles), 2, 2)
    expected = (0.7**2 * finite_element_covariance(mesh, metrics)).inverse()
    lower = torch.zeros_like(expected)
    lower[form.pattern.rows, form.pattern.columns] = form.values
    torch.testing.assert_close(lower, expected.tril())
    torch.testing.assert_close(form.log_det(), expected.logdet())


@pytest.mark.parametrize("width", [0.2, 0.6])
def test_correlation_does_not_cross_a_barrier(width):
    mesh = Mesh.around(2 * SQUARE, spacing=0.1)
    field = MeshGP(mesh, 1.0, barrier=SQUARE * (width / 2, 20))
    vertex, found = covariances(field, (-0.5, 0.0))
    correlation = found / (field.stddev * field.stddev[vertex])
    across, at_sea = mesh.interpolate(correlation, [(0.5, 0.0), (-0.5, 1.0)])
    assert at_sea > 0.4 and across.abs() < 0.01 * at_sea
