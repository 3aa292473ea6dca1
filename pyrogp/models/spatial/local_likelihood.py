"""The spatial model under Gaussian noise, as a function of each site's own parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyro
import torch
from scipy import sparse
from torch import Tensor

from pyrogp.distributions.nngp.conditionals import Conditionals
from pyrogp.distributions.nngp.field import JITTER
from pyrogp.geometry.blocks import Blocks
from pyrogp.models.spatial.model import covariance

#: The rows of the local values. All but the first are logarithms, and an ellipse's shape takes the rest.
ROWS = {"loc": slice(0, 1), "range": slice(1, 2), "scale": slice(2, 3), "noise": slice(3, 4)}
ROWS["anisotropy"] = slice(4, None)


@dataclass(frozen=True, eq=False)
class SiteLikelihood:
    """The Vecchia likelihood of the sites' means, and of their rows' scatter about them.

    Attributes:
        blocks: Each site with its neighbours.
        y: Each site's mean.
        known_variance: The part of that mean's noise that is known.
        counts: Each site's number of rows.
        scatter: Their sum of squares about the mean.
        dim: The number of inputs.
        frames: As for ``spatial_model``.
    """

    blocks: Blocks
    y: Tensor
    known_variance: Tensor
    counts: Tensor
    scatter: Tensor
    nu: float
    dim: int
    frames: Tensor | None

    def _conditionals(self, local: Tensor, sites: Tensor | slice) -> Conditionals:
        """Those of some sites, whose ``local`` values are (rows, sites)."""
        _, log_range, log_scale, log_noise = local[:4]
        overall = dict.fromkeys(["length_scale", "scale"], local.new_ones(()))
        deviations = {"range": log_range, "scale": log_scale}
        if len(shape := local[ROWS["anisotropy"]]):
            overall["anisotropy"] = local.new_zeros(len(shape))
            deviations["anisotropy"] = shape
        frames = None if self.frames is None else self.frames[sites]
        kernel = covariance(self.nu, overall, deviations, self.dim, frames)
        noise_variance = (2 * log_noise).exp() / self.counts[sites] + self.known_variance[sites]
        return Conditionals(kernel, JITTER, noise_variance, self.blocks.points.shape[1])

    def _local(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).reshape(-1, len(self.y))

    @pyro.validation_enabled(False)
    def energy(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        local = self._local(values).requires_grad_()
        log_density = self._conditionals(local, slice(None)).log_density(self.blocks, self.y - local[0])
        log_noise = local[ROWS["noise"]]
        of_scatter = (self.counts - 1) * log_noise + self.scatter * (-2 * log_noise).exp() / 2
        energy = of_scatter.sum() - log_density
        return energy.item(), torch.autograd.grad(energy, local)[0].numpy().ravel()

    @cached_property
    def _apart(self) -> Blocks:
        """The blocks, each with copies of its own of its sites, so that one gradient tells them all apart."""
        members = self.blocks.members
        labels = np.where(members < 0, -1, np.arange(members.size).reshape(members.shape))
        return Blocks(self.blocks.points[members.clip(min=0).ravel()], labels[:, 0], labels[:, 1:])

    @pyro.validation_enabled(False)
    def _innovations(self, values: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """The copies' local values, and from them each site's error given its neighbours, and its sd."""
        members = torch.from_numpy(self.blocks.members).long()
        sites = members.clamp(min=0).flatten()
        local = self._local(values)[:, sites].requires_grad_()
        conditionals = self._conditionals(local, sites)
        weights, variance = conditionals.factor(self._apart)
        amplitude = conditionals.amplitude.expand(len(sites)).reshape(members.shape)
        scaled = (members >= 0) * (self.y[sites] - local[0]).reshape(members.shape) / amplitude
        error = scaled[:, 0] - (weights * scaled[:, 1:]).sum(1)
        return local, amplitude[:, 0] * error, amplitude[:, 0] * variance.sqrt()

    def standard_errors(self, values: np.ndarray) -> np.ndarray:
        _, error, sd = self._innovations(values)
        return (error / sd).numpy(force=True)

    def information_root(self, values: np.ndarray) -> sparse.csr_array:
        """A normal's information is (∇ mean / sd)² + 2 (∇ log sd)². Each is one row for each site."""
        local, error, sd = self._innovations(values)
        count, width = self.blocks.members.shape
        columns = self.blocks.members.clip(min=0)[:, None] + count * np.arange(len(local))[:, None]
        starts = width * len(local) * np.arange(count + 1)
        parts = []
        for term in (error / sd.detach(), 2**0.5 * sd.log()):
            slopes = torch.autograd.grad(term.sum(), local, retain_graph=True)[0].nan_to_num()
            by_block = slopes.reshape(-1, count, width).transpose(0, 1).numpy()
            parts.append(sparse.csr_array((by_block.ravel(), columns.ravel(), starts), (count, values.size)))
        of_scatter = (2 * (self.counts - 1)).sqrt().numpy()
        parts.append(
            sparse.diags_array(of_scatter, offsets=count * ROWS["noise"].start, shape=parts[0].shape)
        )
        return sparse.vstack(parts, format="csr")
