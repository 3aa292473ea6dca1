"""The paper's full-rank prior for varying parameters: a log-NNGP, and a matrix log-NNGP for an ellipse."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp.distributions import NNGP
from pyrogp.models.base.variation import Variation

_LKJ_CONCENTRATION = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class FullRankVariation(Variation):
    """Each smooth part is a multiple of one unit NNGP, stored as the site ``<name>_field``.

    Attributes:
        process: The unit NNGP, whose one factor serves every parameter and every step.
        places: For each parameter, the site of each of its places.
        by_noise: Whether the sites that are sampled are the processes' noise, which suits fitting, or else
            the processes themselves, as ``<name>_process``, which can be extended to new inputs.
    """

    process: NNGP
    places: Mapping[str, Tensor | slice]
    by_noise: bool = False

    def take(self, sites: Tensor | slice, rows: Tensor | slice) -> Self:
        places = {name: self.process.graph.index[rows] if name == "noise" else sites for name in self.shapes}
        return dataclasses.replace(super().take(sites, rows), places=places)

    def _rank(self, name: str) -> int:
        return self.process.graph.num_sites

    def _sample_weights(self, spreads: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        if self.by_noise:
            noises, coefficients = super()._sample_weights(spreads)
            return {name: self.process.color(noise) for name, noise in noises.items()}, coefficients
        processes = {}
        coefficients = {}
        for name, shape in self.shapes.items():
            processes[name] = pyro.sample(f"{name}_process", self.process.expand(shape).to_event(len(shape)))
            if name in self.covariates:
                width = self.covariates[name].shape[1]
                spread = spreads[name][..., None] / math.sqrt(width)
                prior = dist.Normal(spread.new_zeros(width), spread).to_event(1)
                coefficients[name] = pyro.sample(f"{name}_coefficients", prior)
        return processes, coefficients

    def _smooth_parts(self, spreads: Mapping[str, Tensor], noises: Mapping[str, Tensor]) -> dict[str, Tensor]:
        processes = dict(noises)
        if "anisotropy" in processes:  # An ellipse's size and shape are correlated.
            together = torch.cat([processes["range"][..., None, :], processes["anisotropy"]], -2)
            prior = dist.LKJCholesky(together.shape[-2], together.new_tensor(_LKJ_CONCENTRATION))
            processes["anisotropy"] = (pyro.sample("metric_correlation", prior) @ together)[..., 1:, :]
        return {
            name: pyro.deterministic(f"{name}_field", self._times(name, spreads, process))[
                ..., self.places[name]
            ]
            for name, process in processes.items()
        }


def as_processes(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A fit's draws with each ``<name>_field`` replaced by the unit process behind it."""
    found = {name: value for name, value in values.items() if not name.endswith("_field")}
    for name in (site.removesuffix("_field") for site in values if site.endswith("_field")):
        field = values[f"{name}_field"]
        spread = values[f"{name}_variation"].reshape(-1, *[1] * (field.dim() - 1))
        found[f"{name}_process"] = (field / spread).nan_to_num()
    if "anisotropy_process" in found:
        together = torch.cat([found["range_process"][:, None], found["anisotropy_process"]], 1)
        independent = torch.linalg.solve_triangular(values["metric_correlation"], together, upper=False)
        found["anisotropy_process"] = independent[:, 1:]
    return found
