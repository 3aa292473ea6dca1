"""The papers' Gibbs samplers for the ready-made models, each as blocks over the model's latent sites."""

import functools
from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
from torch import Tensor

from pyrogp.distributions import NonstationaryGMRF
from pyrogp.geometry import Grid
from pyrogp.infer import (
    EllipticalSlice,
    GaussianDraw,
    HMCStep,
    LengthScaleSweep,
    RandomWalk,
    Whitened,
    interweave,
)

Blocks = list[tuple[Any, Any]]
TWO_LEVEL = ("mwg", "whitened-slice", "marginal-slice")


def _held(step: Any, *fields: str) -> Any:
    return Whitened(step, *fields) if fields else step


def _length_scale_slice(sites: list[str], prefix: str, *also: str) -> Blocks:
    """Elliptical slice on a log length scale, and whitened random walks on its hyperparameters."""
    field = next(site for site in sites if site.startswith(f"{prefix}log_length_scale"))
    own = [] if field.endswith("_whitened") else [field]
    walks = [(site, _held(RandomWalk(), *own, *also)) for site in sites if site.startswith(f"{prefix}hyper_")]
    return [(field, _held(EllipticalSlice(), *also)), *walks]


def _the_rest(sites: list[str], blocks: Blocks) -> Blocks:
    """A random walk for each site that has no block yet."""
    return blocks + [(site, RandomWalk()) for site in sites if site not in [name for name, _ in blocks]]


def _signal_posterior(grid: Grid, x: Tensor, y: Tensor, values: Mapping[str, Tensor]) -> Any:
    signal = NonstationaryGMRF(grid, values["log_length_scale"], values["scale"], loc=values["loc"])
    return signal.marginal(values["noise_scale"], at=x).posterior(y)


def two_level(name: str, grid: Grid, x: Tensor, y: Tensor, stationary: bool, sites: list[str]) -> Blocks:
    """Algorithms 1 to 3 of Monterrubio-Gómez et al."""
    signal = ("f", GaussianDraw(functools.partial(_signal_posterior, grid, x, y)))
    if name == "marginal-slice":
        return _the_rest(sites, _length_scale_slice(sites, ""))
    if name == "whitened-slice":
        return _the_rest(sites, [*_length_scale_slice(sites, "", "f"), signal])
    return _the_rest(sites, [signal] + [("log_length_scale", LengthScaleSweep("f"))] * (not stationary))


def _missing_cells(additive: Any, values: Mapping[str, Tensor]) -> Any:
    """The missing cells, in standard units, given a draw of the surface from the completed grid."""
    marginal, y = additive.marginal(values)
    surface = marginal.posterior(y).predict(additive.gap_inputs).sample()
    return dist.Normal(
        (surface - additive.y.mean()) / additive.y.std(), values["noise_scale"] / additive.y.std()
    )


def block_slice(additive: Any, sites: list[str]) -> Blocks:
    """Algorithm 4 of the same paper, but with every effect integrated out at once."""
    blocks = [
        block
        for lines in additive.terms.values()
        for prefix in lines
        for block in _length_scale_slice(sites, prefix)
    ]
    return _the_rest(
        sites,
        blocks
        + [("imputed_whitened", GaussianDraw(functools.partial(_missing_cells, additive)))] * additive.impute,
    )


def spatial(sites: list[str], halves: tuple[int, ...] = (0, 1)) -> Blocks:
    """Section 4 of Coube-Sisqueille et al. ``halves`` picks centred (0) or whitened (1) steps alone, to
    compare.
    """

    def woven(block: Any, step: Any, *fields: str) -> Blocks:
        every = interweave(block, step, *fields)
        return (every if len(halves) == 2 else [every[-halves[0]]]) if block else []

    def named(*names: str) -> list[str]:
        return [site for site in sites if site.removesuffix("_whitened") in names]

    blocks: Blocks = [("signal", HMCStep("curvature"))]
    blocks += woven(named("loc", "coefficients"), RandomWalk(), "signal")
    blocks += woven(
        named("length_scale", "scale", "anisotropy", "metric_correlation"), RandomWalk(), "signal"
    )
    for field in (site for site in sites if site.endswith("_field_centered")):
        lower = [] if field.startswith("noise") else ["signal"]
        blocks += woven([field], HMCStep("prior"), *lower)
        blocks += woven(named(field.replace("field_centered", "variation")), RandomWalk(), field, *lower)
    return blocks + [(site, RandomWalk()) for site in named("noise_scale", "concentration")]
