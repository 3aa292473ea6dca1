"""The spatial model's method="map": the mode of its parameters, with the field integrated out.

Counts and labels are replaced by Gaussian pseudo-observations that match the likelihood's mean slope and
curvature under the field's posterior. Alternating those with the parameters climbs the variational bound.
"""

import functools
import time
from collections.abc import Mapping
from typing import Any

import pyro
import torch
from torch import Tensor

from pyrogp._engine.density import SiteValues
from pyrogp._engine.isolation import isolated, resolve_seed
from pyrogp._engine.optimize import ModeSearch
from pyrogp._engine.start import find_start
from pyrogp._util.inputs import as_count
from pyrogp.distributions import NNGP
from pyrogp.fitting import fit_at_mode
from pyrogp.infer.shrinkage import Shrinkage, shrink
from pyrogp.likelihoods.base import LIKELIHOODS
from pyrogp.models.spatial_predictor import LEAST_VARIATION, SpatialPredictor
from pyrogp.models.spatial_priors import sample_parameters
from pyrogp.ops.quadrature import expectation
from pyrogp.results import Fit

_ROUNDS, _MATCHING_STEPS = 8, 200


class _PseudoData:
    """The precision and value of each row's stand-in, and the posterior of the row's signal."""

    def __init__(self, spatial: SpatialPredictor) -> None:
        self.spatial, kind = spatial, LIKELIHOODS[spatial.likelihood]
        self.loc, self.scale = kind.guess(spatial.y), torch.zeros_like(spatial.y)
        self.precision = self.value = torch.zeros_like(spatial.y)
        self._match(dict.fromkeys(kind.parameters, spatial.y.new_tensor(5.0)), 1.0)

    def _match(self, values: Mapping[str, Tensor], rate: float) -> None:
        slopes = functools.partial(self.spatial.observation(values).slopes, self.spatial.y)
        slope, curvature = expectation(slopes, self.loc, self.scale, 12)
        curvature = curvature.clamp(min=1e-8)
        shift = torch.lerp(self.precision * self.value, curvature * self.loc + slope, rate)
        self.precision = torch.lerp(self.precision, curvature, rate)
        self.value = shift / self.precision

    def update(self, values: Mapping[str, Tensor]) -> float:
        """Refresh the stand-ins. Returns the signal's root-mean-square move, in standard deviations."""
        design, before = self.spatial.design, self.loc
        field, trend = NNGP(self.spatial.graph, design.kernel(values)), design.trend(values)
        with torch.no_grad():
            posterior = field.marginal(self.precision.rsqrt(), offset=trend).posterior(self.value)
            self.loc, self.scale = design.at_rows(posterior.mean) + trend, design.at_rows(posterior.stddev)
            self._match(values, 0.7)
        return ((self.loc - before) / self.scale).square().mean().sqrt().item()


def _collapsed_model(spatial: SpatialPredictor, priors: Mapping[str, Any], pseudo: _PseudoData) -> None:
    values, design = sample_parameters(spatial, priors), spatial.design
    noise_scale = pyro.deterministic("pseudo_noise_scale", pseudo.precision.rsqrt())
    marginal = NNGP(spatial.graph, design.kernel(values)).marginal(noise_scale, offset=design.trend(values))
    pyro.sample("y", marginal, obs=pyro.deterministic("pseudo_y", pseudo.value))
    if (observation := spatial.observation(values)).parameters:
        expected = expectation(lambda f: observation(f).log_prob(spatial.y), pseudo.loc, pseudo.scale, 8)
        pyro.factor("expected_log_likelihood", expected.sum())


def _settle(search: ModeSearch, model: Any, pseudo: _PseudoData | None, max_steps: int) -> None:
    """Climb, and for data that are not Gaussian go on until the stand-ins stay put."""
    search.climb(max_steps)
    if pseudo is None:
        return
    sites = SiteValues(model, search.start.transforms, search.start.layout)
    for _ in range(min(_MATCHING_STEPS, max_steps)):
        values = sites.sites(torch.from_numpy(search.position))
        moves = [pseudo.update(values) for _ in range(2)]
        search.climb(max_steps)
        if search.root is None:
            search.curvature()
        if max(moves) < 2e-3:
            return
    search.converged = False


def find_spatial_mode(
    spatial: SpatialPredictor,
    priors: dict[str, Any],
    model: Any,
    seed: int | None = None,
    max_steps: int = 1000,
) -> Fit:
    """Each round climbs with the variations fixed, and then sets them by ``infer.shrinkage``."""
    if spatial.varying and spatial.basis is None:
        raise ValueError(
            "field_prior='nngp' has no meaningful mode. Use method='nuts', or the low-rank prior."
        )
    began, seed, max_steps = time.perf_counter(), resolve_seed(seed), as_count(max_steps, "max_steps")
    free = {name: prior for name in spatial.varying if callable(prior := priors[f"{name}_variation"])}
    scales = dict.fromkeys(free, 0.3)
    priors.update({f"{name}_variation": spatial.y.new_tensor(scale) for name, scale in scales.items()})
    pseudo = None if spatial.likelihood == "gaussian" else _PseudoData(spatial)
    model = model if pseudo is None else functools.partial(_collapsed_model, spatial, priors, pseudo)
    posteriors: dict[str, Shrinkage] = {}
    with isolated(seed):
        search = ModeSearch(find_start(model, 1))
        groups = {name: search.start.layout.slices[f"{name}_field_whitened"] for name in free}
        if spatial.varying:  # A rough climb, to where the curvature is worth measuring.
            search.climb(min(40, max_steps))
            search.curvature()
        _settle(search, model, pseudo, min(30, max_steps) if free else max_steps)
        for _ in range(_ROUNDS if free else 0):
            posteriors = shrink(search.position, search.curvature(), groups, scales, free)
            ratios = {name: scales[name] / posteriors[name].mode for name in free}
            for name, ratio in ratios.items():
                scales[name] = posteriors[name].mode
                priors[f"{name}_variation"] = spatial.y.new_tensor(scales[name])
                search.rescale(groups[name], ratio)
            if all(0.75 < ratio < 1.33 for ratio in ratios.values()):
                break
            _settle(search, model, pseudo, min(30, max_steps))
        if free:
            _settle(search, model, pseudo, max_steps)
        support = {
            f"{name}_support": p.probabilities[p.scales > LEAST_VARIATION].sum()
            for name, p in posteriors.items()
        }
        return fit_at_mode(model, search, seed, began, **support)
