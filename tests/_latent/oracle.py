"""Laplace's method by dense algebra, for a log likelihood of standard normal noise."""

from typing import NamedTuple

import torch
from torch.func import grad, jacrev

from pyrogp import _latent
from pyrogp._program.survey import survey_model


class Dense(NamedTuple):
    log_evidence: float
    mode: torch.Tensor
    mean: torch.Tensor
    covariance: torch.Tensor


def dense_laplace(log_likelihood, covariance):
    """For a vector with mean zero and this covariance, which may be singular."""
    values, vectors = torch.linalg.eigh(covariance)
    root = vectors * values.clamp(min=0).sqrt()

    def log_joint(noise):
        return log_likelihood(root @ noise) - 0.5 * noise @ noise

    def precision(noise):
        return -jacrev(grad(log_joint))(noise)

    noise = torch.full((len(root),), 1e-3)
    for _ in range(100):
        step = torch.linalg.solve(precision(noise), grad(log_joint)(noise))
        noise = noise + step / (root @ step).abs().max().clamp(min=1)
        if step.norm() < 1e-9:
            break
    inverse = torch.linalg.inv(precision(noise))
    shift = -0.5 * inverse @ grad(lambda at: torch.logdet(precision(at)))(noise)
    log_evidence = log_joint(noise) + 0.5 * torch.logdet(inverse)
    return Dense(float(log_evidence), root @ noise, root @ (noise + shift), root @ inverse @ root.T)


def split_model(model):
    return _latent.split_model(survey_model(model))
