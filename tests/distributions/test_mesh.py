"""The finite-element field against the Matérn covariance, dense algebra and a coast."""

import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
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


def test_the_length_scale_and_the_scale_are_local():
    mesh = Mesh.around(SQUARE * (5, 2), spacing=0.08)
    is_east = mesh.points[:, 0] > 0
    field = MeshGP(mesh, torch.where(is_east, 1.0, 0.5), torch.where(is_east, 2.0, 0.7))
    for point, length_scale, scale in [((3.5, 0.0), 1.0, 2.0), ((-3.5, 0.0), 0.5, 0.7)]:
        vertex, found = covariances(field, point)
        distance = (mesh.points - mesh.points[vertex]).norm(dim=1)
        expected = scale**2 * oracles.matern(distance[distance < 1] / length_scale, 1.0)
        torch.testing.assert_close(found[distance < 1], expected, rtol=0.04, atol=0)


def test_an_ellipse_has_the_stretched_matern_covariance():
    mesh = Mesh.around(2 * SQUARE, spacing=0.08)
    log_metric = torch.tensor([[0.2, 0.6], [0.6, -0.5]])
    vertex, found = covariances(MeshGP.elliptic(mesh, log_metric), (0.0, 0.0))
    distance = ((mesh.points - mesh.points[vertex]) @ torch.linalg.matrix_exp(-log_metric / 2)).norm(dim=1)
    near = distance < 1.2
    torch.testing.assert_close(found[near], oracles.matern(distance[near], 1.0), rtol=0.02, atol=0)


def test_an_unused_vertex_is_independent():
    mesh = Mesh.around(SQUARE, spacing=0.9, margin=0)
    padded = Mesh(np.concatenate([[(0, 0)], mesh.vertices]), mesh.triangles + 1)
    expected = torch.block_diag(torch.tensor([[4.0]]), oracles.covariance_of(MeshGP(mesh, 1.0, 2.0)))
    torch.testing.assert_close(oracles.covariance_of(MeshGP(padded, 1.0, 2.0)), expected)


def test_sampled_scalars_follow_their_plate():
    mesh = Mesh.around(SQUARE, spacing=0.9, margin=0)
    lengths = torch.tensor([0.7, 1.0, 2.0])
    value = torch.randn(mesh.num_vertices)
    expected = torch.stack([MeshGP(mesh, length, 1 / length).log_prob(value) for length in lengths])
    with pyro.plate("species", 3):
        torch.testing.assert_close(MeshGP(mesh, lengths, 1 / lengths).log_prob(value), expected)
        log_metric = 2 * lengths.log()[:, None, None] * torch.eye(2)
        torch.testing.assert_close(MeshGP.elliptic(mesh, log_metric, 1 / lengths).log_prob(value), expected)


def test_a_barrier_is_polygons_or_flags():
    mesh = Mesh.around(SQUARE, spacing=0.3)
    flags = (np.abs(mesh.vertices[mesh.triangles].mean(1)) < 0.47).all(1)
    island = 0.47 * SQUARE
    for polygons in (island, [island], island.tolist(), pd.DataFrame(island), torch.tensor(island)[None]):
        assert np.array_equal(MeshGP(mesh, 1.0, barrier=polygons).barrier, flags)
    for given in (flags, flags.tolist(), pd.Series(flags), torch.tensor(flags), flags.astype(int)):
        assert np.array_equal(MeshGP(mesh, 1.0, barrier=given).barrier, flags)
    with pytest.raises(ValueError, match="True or False for each"):
        MeshGP(mesh, 1.0, barrier=np.flatnonzero(flags))
    with pytest.warns(pyrogp.DataWarning, match="covers none"):
        MeshGP(mesh, 1.0, barrier=island + 100)


def test_a_mesh_that_does_not_suit_is_named():
    mesh = Mesh.around(SQUARE, spacing=0.3)
    with pytest.warns(pyrogp.PaddingWarning, match="too coarse"):
        MeshGP(mesh, 0.1)
    with pytest.warns(pyrogp.PaddingWarning, match="margin of 1.41"):
        MeshGP(mesh, 2.0)
    with pytest.raises(ValueError, match="length_scale has shape"):
        MeshGP(mesh, torch.ones(len(mesh.triangles)))
    with pytest.raises(ValueError, match="another mesh"):
        MeshGP(mesh, 1.0).extend(torch.zeros(mesh.num_vertices), MeshGP(Mesh.around(SQUARE, 0.4), 1.0))


def survey(mesh, x, y=None, typical=0.7, collapse=False):
    length_scale = pyro.sample("length_scale", dist.LogNormal(math.log(typical), 0.2))
    field = MeshGP(mesh, length_scale)
    if collapse:
        return pyro.sample("y", field.marginal(0.3, at=x), obs=y)
    signal = mesh.interpolate(pyro.sample("f", field), x)
    return pyro.sample("y", dist.Normal(signal, 0.3).to_event(1), obs=y)


def test_a_fit_warns_only_of_its_fitted_range():
    mesh = Mesh.around(SQUARE, spacing=0.4)
    x = 2 * torch.rand(30, 2) - 1
    with pytest.warns(pyrogp.PaddingWarning, match="too coarse") as caught:
        pyrogp.fit(survey, mesh, x, torch.randn(30), 0.08, method="map", progress_bar=False)
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pyrogp.PaddingWarning")
@pytest.mark.parametrize("collapse", [False, True])
@pytest.mark.parametrize("method", ["map", "laplace", "svi", "nuts"])
def test_every_method_predicts_as_dense_algebra_does(method, collapse, tmp_path):
    mesh = Mesh.around(SQUARE, spacing=0.6)
    x = 2 * torch.rand(45, 2) - 1
    reading = mesh.interpolate(torch.eye(mesh.num_vertices), x)
    y = (3 * x[:40, 0]).sin() + 0.3 * torch.randn(40)
    lengths = 0.7 * torch.linspace(-0.8, 0.8, 11).exp()
    log_weights = -0.5 * torch.linspace(-4, 4, 11).square()
    means = []
    for k, length in enumerate(lengths):
        metrics = length**2 * torch.eye(2).expand(len(mesh.triangles), 2, 2)
        joint = reading.T @ finite_element_covariance(mesh, metrics) @ reading + 0.09 * torch.eye(45)
        log_weights[k] += oracles.log_density(y, torch.zeros(40), joint[:40, :40])
        means.append(joint[40:, :40] @ joint[:40, :40].inverse() @ y)
    weights = log_weights.softmax(0)

    settings = {"num_chains": 1} if method == "nuts" else {}
    fit = pyrogp.fit(survey, mesh, x[:40], y, 0.7, collapse, method=method, seed=0, **settings)
    if collapse or method != "svi":  # The guide's field is only approximate between the vertices.
        assert abs(fit.samples["length_scale"].mean() - weights @ lengths) < 0.04
    fit.save(tmp_path / "fit")
    predictive = pyrogp.Predictive(survey, pyrogp.load(tmp_path / "fit"), mesh, x[:40], y, 0.7, collapse)
    draws = predictive(mesh, x[40:], None, 0.7, collapse)["y"].reshape(-1, 5)
    torch.testing.assert_close(draws.mean(0), weights @ torch.stack(means), atol=0.07, rtol=0)
