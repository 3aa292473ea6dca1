"""Correlated noise for a guide's fields, which supplies what their pseudo-observations cannot.

Each field's transport maps its noise to its values. It knows nothing of another field that is added to it,
and on a grid it knows one precision for all cells. So the posterior precision P of all the fields' noise is
not the identity. P is measured once, by Laplace's method, on the coordinates that the data determine most,
and those are drawn with that precision. The map is triangular, so the guide's density stays exact.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from pyro.nn import PyroModule
from torch import Tensor

from pyrogp._program.layout import Layout
from pyrogp.distributions.gaussian import HALF_LOG_TWO_PI
from pyrogp.distributions.transport import Transport

#: Multiplies some fields' residuals (count, *shape) by the likelihood's curvature in them.
CurvatureProduct = Callable[[Mapping[str, Tensor]], Mapping[str, Tensor]]

_MOST_COORDINATES = 2048  # A product with their matrix then takes about a millisecond.
_PROBES = 16
_ENTRIES_AT_ONCE = 2**17  # As many as stay in the cache.


class NoiseDraw(NamedTuple):
    """The fields' noise as a flat vector, and each entry's log density given those before it."""

    noise: Tensor
    log_density: Tensor


class _NoisePrecision:
    """Products with P, or with the priors' part of it. Both take rows (count, size)."""

    def __init__(self, transports: Mapping[str, Transport], curvature: CurvatureProduct) -> None:
        self._transports = transports
        self._curvature = curvature
        fields = {name: transport.field for name, transport in transports.items()}
        self.layout = Layout({k: f.loc.new_zeros(f.batch_shape + f.noise_shape) for k, f in fields.items()})

    def times(self, rows: Tensor, with_data: bool = True) -> Tensor:
        """The log density is quadratic, so a product is its gradient at zero less that at the row."""
        noise = torch.cat([torch.zeros_like(rows[:1]), rows]).requires_grad_()
        terms = []
        residuals = {}
        for name, own in self.layout.unflatten(noise).items():
            residual, log_prior = self._transports[name].pull_back(own)
            residuals[name] = residual[1:] - residual[0].detach()
            terms.append(log_prior.sum())
        if with_data:
            pulls = self._curvature({name: residual.detach() for name, residual in residuals.items()})
            terms += [-(pulls[name] * residual).sum() for name, residual in residuals.items()]
        (gradient,) = torch.autograd.grad(terms, noise)
        return gradient[0] - gradient[1:]

    def _groups(self, indices: Tensor) -> tuple[Tensor, ...]:
        return indices.split(max(_ENTRIES_AT_ONCE // self.layout.size, 1))

    def most_determined(self) -> Tensor:
        """The coordinates in which the prior has the least share of the precision."""
        size = self.layout.size
        if size <= _MOST_COORDINATES:
            return torch.arange(size)
        shares = torch.zeros(size, dtype=torch.float64)
        for group in self._groups(torch.arange(_PROBES)):
            signs = torch.randn(len(group), size, dtype=torch.float64).sign()
            shares += self.times(signs, with_data=False).square().sum(0)
        return shares.topk(_MOST_COORDINATES, largest=False).indices.sort().values

    def block(self, chosen: Tensor) -> Tensor:
        """P at some coordinates."""
        parts = []
        for group in self._groups(chosen):
            units = torch.zeros(len(group), self.layout.size, dtype=torch.float64)
            units[torch.arange(len(group)), group] = 1.0
            parts.append(self.times(units)[:, chosen])
        return torch.cat(parts)


class FieldNoise(PyroModule):
    """Maps standard normal noise to that of some fields' transports. Nothing in it is learned.

    The names of its buffers are part of the checkpoint format. With zeros in them it is the identity.

    Args:
        transports: Each field's, at the hyperparameters' mode.
        curvature: The likelihood's, there.

    Attributes:
        layout: Where each field's noise lies in the flat vector.
        chosen: The coordinates that are correlated.
        correction: Their triangular map, less the identity.

    Raises:
        torch.linalg.LinAlgError: If rounding leaves the precision indefinite.
    """

    chosen: Tensor
    correction: Tensor

    def __init__(self, transports: Mapping[str, Transport], curvature: CurvatureProduct) -> None:
        super().__init__()
        precision = _NoisePrecision(transports, curvature)
        self.layout = precision.layout
        chosen = precision.most_determined()
        lower = torch.linalg.cholesky(precision.block(chosen))
        identity = torch.eye(len(chosen), dtype=torch.float64)
        inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
        device = next(iter(self.layout.sites.values())).device
        self.register_buffer("chosen", chosen.to(device))
        # Any triangular matrix gives a valid guide, and float32 halves the time of a product.
        self.register_buffer("correction", (inverse - identity).to(device, torch.float32))

    def forward(self, standard: Tensor) -> NoiseDraw:
        """The draw for standard normal noise (..., size)."""
        change = standard[..., self.chosen].to(self.correction) @ self.correction
        log_diagonal = self.correction.diagonal().to(standard).log1p()
        log_density = -0.5 * standard.square() - HALF_LOG_TWO_PI
        return NoiseDraw(
            standard.index_add(-1, self.chosen, change.to(standard)),
            log_density.index_add(-1, self.chosen, -log_diagonal.expand_as(change)),
        )
