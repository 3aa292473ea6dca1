"""Dense covariances written straight from the formulas, sharing no code with the package."""

import math

import numpy as np
import scipy.special
import torch


def matern(r, nu):
    z = math.sqrt(2 * nu) * np.asarray(r)
    with np.errstate(invalid="ignore"):
        value = 2 ** (1 - nu) / math.gamma(nu) * z**nu * scipy.special.kv(nu, z)
    return torch.as_tensor(np.where(z == 0, 1.0, value))


def distances(x1, x2):
    return (x1[:, None] - x2[None]).norm(dim=-1)


def paciorek(x, metrics, nu):
    """The correlation matrix for a positive definite matrix at each input."""
    mean, steps = (metrics[:, None] + metrics) / 2, x[:, None] - x
    r = (steps[..., None, :] @ mean.inverse() @ steps[..., None])[..., 0, 0].sqrt()
    shape = torch.exp(-(r**2) / 2) if nu == math.inf else matern(r, nu)
    return torch.outer(metrics.det(), metrics.det()) ** 0.25 / mean.det().sqrt() * shape


def vecchia_covariance(covariance, edges):
    """The covariance under which each site has its exact conditional given its parents, and no more."""
    root = torch.zeros_like(covariance)
    for i in range(len(covariance)):
        block = torch.cat([edges[edges[:, 1] == i, 0], torch.tensor([i])])
        row = covariance[block][:, block].inverse()[-1]
        root[i, block] = row / row[-1].sqrt()
    return torch.inverse(root.T @ root)


def wrapped(grid, lengths, nu, reach=45):
    """The correlation matrix of a grid, summed over all periods within ``reach`` length scales."""
    axes = []
    for size, step, length in zip(grid.shape, grid.spacing, lengths, strict=True):
        images = math.ceil(reach * length / (size * step))
        axes.append((np.arange(-images * size, (images + 1) * size) * step / length) ** 2)
    r = np.sqrt(sum(np.ix_(*axes)))
    values = torch.as_tensor(np.exp(-(r**2) / 2)) if nu == math.inf else matern(r, nu)
    row = values.reshape(
        [k for total, size in zip(r.shape, grid.shape, strict=True) for k in (total // size, size)]
    )
    row = row.sum(tuple(range(0, row.dim(), 2)))
    index = np.indices(grid.shape).reshape(len(grid.shape), -1)
    return row[tuple(torch.as_tensor(index[:, :, None] - index[:, None]))]


def gmrf_covariance(log_length_scale, scale, step):
    rho = log_length_scale.exp() / math.sqrt(3)
    n = len(rho)
    second_difference = (
        torch.diag(torch.ones(n - 1), 1) + torch.diag(torch.ones(n - 1), -1) - 2 * torch.eye(n)
    )
    operator = torch.eye(n) - (rho[:, None] / step) ** 2 * second_difference
    root = (step / rho[:, None]).sqrt() / (2 * scale) * operator
    return torch.inverse(root.T @ root)


def interpolation_matrix(x, points):
    return torch.as_tensor(np.stack([np.interp(x, points, unit) for unit in np.eye(len(points))], 1))


def condition(mean, covariance, known, values):
    """The mean and covariance of a Gaussian, given its entries at the indices ``known``."""
    gain = (torch.linalg.pinv(covariance[known][:, known], rtol=1e-13, hermitian=True) @ covariance[known]).T
    return mean + gain @ (values - mean[known]), covariance - gain @ covariance[known]


def log_density(value, mean, covariance):
    return torch.distributions.MultivariateNormal(mean, covariance, validate_args=False).log_prob(value)


def singular_log_density(value, mean, covariance):
    """The density on the span of a singular covariance, in orthonormal coordinates."""
    variances, directions = torch.linalg.eigh(covariance)
    kept = variances > 1e-10 * variances.max()
    along = (value - mean) @ directions[:, kept]
    return torch.distributions.Normal(0.0, variances[kept].sqrt()).log_prob(along).sum(-1)


def covariance_of(gaussian):
    """The covariance that a distribution's ``color`` implies."""
    size = gaussian.noise_shape.numel()
    root = (gaussian.color(torch.eye(size).reshape(size, *gaussian.noise_shape)) - gaussian.mean).reshape(
        size, -1
    )
    return root.T @ root


def left_out(residual, covariance):
    """The log density of each row given the others, by conditioning on them afresh."""
    densities = []
    for row in range(len(residual)):
        others = torch.arange(len(residual)) != row
        gain = torch.linalg.solve(covariance[others][:, others], covariance[others, row])
        variance = covariance[row, row] - gain @ covariance[others, row]
        normal = torch.distributions.Normal(gain @ residual[others], variance.sqrt())
        densities.append(normal.log_prob(residual[row]))
    return torch.stack(densities)
