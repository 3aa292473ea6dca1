"""What ``vary="auto"`` chooses: the smoothness, the ellipse, and how much varies at each resolution.

A stationary fit gives the trend, and Gaussian stand-ins for data that are not Gaussian. On those the evidence
settles the smoothness, and then the scale of each level of each parameter, from the coarsest to the finest.
"""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pyro
import torch
from scipy import sparse
from torch import Tensor

import pyrogp.fitting
from pyrogp._defaults.priors import guess_targets
from pyrogp._optimize.scoring import Group, Scoring
from pyrogp._util.torch_modes import serial_blas, with_autograd
from pyrogp.distributions import LocalBasis
from pyrogp.distributions.nngp.rows import sum_by_site
from pyrogp.models.base.ready_made import VARYING
from pyrogp.models.spatial.local_likelihood import ROWS, SiteLikelihood
from pyrogp.models.spatial.program import ANISOTROPY_SCALE, SpatialProgram
from pyrogp.ops.quadrature import slope_and_curvature
from pyrogp.results import ConvergenceWarning

SMOOTHNESSES = (1.5, 0.5, 2.5)
#: By each level's rank. They fall as those of a continuous field do.
_LARGEST_SCALES = {20: 1.5, 80: 0.85, 320: 0.5, 1280: 0.3}
_SITES_A_KNOT = 12  # With fewer, the mode of a level's weights is a poor summary of them.
#: These are tried first. A varying range can mimic them, and a search that begins with it stays there.
_AMPLITUDES = ("scale", "noise")
_OVERALL = {"loc": "loc", "range": "length_scale", "scale": "scale", "noise": "noise_scale"}
_OVERALL_SPREAD = 1.5  # Of the overall parameters about the stationary fit's, in logarithms.
_STATIONARY_ROUNDS = 2
_NO_NOISE = 1e-3
_LEAST_CURVATURE = 0.01  # As a share of the sites' mean.
_MOST_ELLIPSE_DIM = 3  # With more inputs an ellipse is slow, and is taken only if the axes plainly need one.


def _stationary_mode(program: SpatialProgram) -> dict[str, Tensor]:
    start = program._init_strategy(seeks_mode=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The final fit has its own diagnostics.
        fit = pyrogp.fitting.fit(
            program.model, *program.arguments, method="map", seed=0, init_strategy=start, progress_bar=False
        )
    return {name: value[0, 0].to(program.table.x) for name, value in fit.samples.items()}


def _stand_ins(program: SpatialProgram, mode: Mapping[str, Tensor]) -> SiteLikelihood:
    """Gaussian data on the field, in units of its scale: y less the trend, or else the working response."""
    graph, rows, likelihood, *_, frames = program.arguments
    trend = rows.trend(mode, start=mode["loc"])

    def by_site(value: Tensor) -> Tensor:
        return sum_by_site(value, graph.index, graph.num_sites)

    counts = by_site(torch.ones_like(rows.y))
    if likelihood.in_units_of_y:
        targets = guess_targets(program.table, likelihood, program.given_priors) + program._level.pulled_in
        residual = targets + program.table.columns.get("offset", 0.0) - trend
        y = by_site(residual) / counts
        scatter = by_site((residual - y[graph.index]).square())
        errors = torch.zeros_like(rows.y) if rows.errors is None else rows.errors
        known = by_site(errors.square()) / counts.square()
        if rows.errors is not None:  # The scatter is then no plain measure of the unknown noise.
            scatter = (scatter - known * counts * (counts - 1)).clamp(min=0)
    else:
        arguments = rows.likelihood_arguments({name: mode[name][None] for name in likelihood.parameters})
        with pyro.validation_enabled(False):
            slope, curvature = slope_and_curvature(
                lambda f: likelihood(f, **arguments).log_prob(rows.y), mode["f"][graph.index] + trend
            )
        precision = by_site(curvature.clamp(min=0))
        known = 1 / precision.clamp(min=_LEAST_CURVATURE * precision.mean())
        y = mode["f"] + known * by_site(slope)
        counts = torch.ones_like(y)
        scatter = torch.zeros_like(y)
    unit = mode["scale"]
    return SiteLikelihood(
        blocks=graph.structure.blocks,
        y=(y / unit).cpu(),
        known_variance=(known / unit**2).cpu(),
        counts=counts.cpu(),
        scatter=(scatter / unit**2).cpu(),
        nu=program.nu,
        dim=rows.x.shape[1],
        frames=None if frames is None else frames.cpu(),
    )


def _first_values(program: SpatialProgram, mode: Mapping[str, Tensor]) -> np.ndarray:
    """The stationary fit's value for each row of the local values."""
    noise = _NO_NOISE
    if program.likelihood.in_units_of_y:
        noise = (mode.get("noise_scale", mode["scale"]) / mode["scale"]).item()
    shape = mode["anisotropy"].tolist() if "anisotropy" in mode else []
    return np.array([0.0, mode["length_scale"].log().item(), 0.0, math.log(noise), *shape])


def _as_matrix(basis: LocalBasis) -> sparse.csr_array:
    count, width = basis.index.shape
    entries = (basis.values.numpy(force=True).ravel(), basis.index.numpy(force=True).ravel())
    return sparse.csr_array((*entries, width * np.arange(count + 1)), (count, basis.rank))


class _Search:
    """The groups of weights under one smoothness, and the energy that they have reached."""

    def __init__(self, data: SiteLikelihood, first: np.ndarray, free: Sequence[str], is_round: bool) -> None:
        self.data = data
        self._num_rows = len(first)
        self._scoring = Scoring(data, np.repeat(first, len(data.y)))
        everywhere = sparse.csr_array(np.ones((len(data.y), 1)))
        self._overall = [self._group(name, everywhere, _OVERALL_SPREAD) for name in free]
        for name, group in zip(free, self._overall, strict=True):
            if name != "anisotropy" or not is_round:
                group.scale = _OVERALL_SPREAD
                group.is_fixed = True
        self._levels: dict[tuple[str, int], Group] = {}
        for _ in range(_STATIONARY_ROUNDS):
            self.energy = self._scoring.run_round(self._overall)

    def _group(self, name: str, functions: sparse.csr_array, largest_scale: float) -> Group:
        basis = sparse.kron(np.eye(self._num_rows)[:, ROWS[name]], functions, format="csr")
        return Group(sparse.csr_array(basis), np.zeros(basis.shape[1]), largest_scale)

    @property
    def values(self) -> np.ndarray:
        return self._scoring.values([*self._overall, *self._levels.values()])

    def add_levels(self, names: Sequence[str], bases: Sequence[LocalBasis]) -> None:
        for name, basis in itertools.product(names, bases):
            self._levels[name, basis.rank] = self._group(name, _as_matrix(basis), _LARGEST_SCALES[basis.rank])
        self.refine()

    def refine(self) -> None:
        """A round in which heavy tails, which would pass for fine variation, temper the likelihood.

        They multiply the variance of a log scale's score by ``excess``. Part of that is the very variation
        that is sought, so the temperature lies halfway to it in logarithms.
        """
        squares = self.data.standard_errors(self.values) ** 2
        excess = squares.var() / (2 * squares.mean() ** 2)
        temperature = math.sqrt(excess) if excess > 1 else 1.0
        self.energy = self._scoring.run_round([*self._overall, *self._levels.values()], temperature)

    def kept(self, name: str) -> dict[int, Group]:
        """A parameter's levels, by their ranks."""
        return {rank: group for (owner, rank), group in self._levels.items() if owner == name and group.scale}


def _chosen(program: SpatialProgram, search: _Search, unit: float, may_be_round: bool) -> SpatialProgram:
    """The program with the search's choices, and with its values as the start."""
    means = search.values.reshape(-1, program.graph.num_sites).mean(1)
    _, length_scale, scale, noise_scale = np.exp(means[:4])
    shape = means[ROWS["anisotropy"]]
    start = {"length_scale": length_scale, "scale": unit * scale, "noise_scale": unit * noise_scale}
    if "anisotropy" not in program.given_priors:
        start["anisotropy_whitened"] = shape / ANISOTROPY_SCALE
    levels = {}
    for name in (*VARYING, "anisotropy"):
        if kept := search.kept(name):
            levels[name] = [(rank, group.scale) for rank, group in kept.items()]
            parts = [(group.weights / group.scale).reshape(-1, rank) for rank, group in kept.items()]
            weights = np.concatenate(parts, 1)
            start[f"{name}_field_whitened"] = weights if name == "anisotropy" else weights[0]
            start[f"{name}_variation"] = math.hypot(*(group.scale for group in kept.values()))
    return dataclasses.replace(
        program,
        nu=search.data.nu,
        anisotropic=bool(shape.any()) or not may_be_round,
        vary=[name for name in VARYING if name in levels],
        levels=levels,
        chosen_values={name: torch.tensor(value, dtype=torch.float64) for name, value in start.items()},
    )


@with_autograd
def choose(program: SpatialProgram, smoothnesses: Sequence[float]) -> SpatialProgram:
    """From a stationary program, the one that the evidence favours. An ellipse that it has is kept."""
    mode = _stationary_mode(program)
    is_round = not program.anisotropic
    if is_round and 1 < program.table.x.shape[1] <= _MOST_ELLIPSE_DIM - program.sphere:
        program = dataclasses.replace(program, anisotropic=True)
        mode["anisotropy"] = torch.zeros(program._ellipse_shape)
    data = _stand_ins(program, mode)
    fixed = [site for site, prior in program.given_priors.items() if not callable(prior)]
    names = ["scale", "noise", "range"] if program.likelihood.in_units_of_y else ["scale", "range"]
    names += ["anisotropy"] if program.anisotropic else []
    free = ["loc", *(name for name in names if _OVERALL.get(name, name) not in fixed)]
    varying = [name for name in names if name != "noise" or "noise_scale" in program.likelihood.parameters]

    with serial_blas():
        first = _first_values(program, mode)
        searches = (_Search(dataclasses.replace(data, nu=nu), first, free, is_round) for nu in smoothnesses)
        search = min(searches, key=lambda each: each.energy)
        graph = program.graph
        bases = [
            program.local_basis(rank) for rank in _LARGEST_SCALES if rank * _SITES_A_KNOT <= graph.num_sites
        ]
        for basis in bases:
            search.add_levels([name for name in varying if name in _AMPLITUDES], [basis])
        search.add_levels([name for name in varying if name not in _AMPLITUDES], bases)
        search.refine()
    return _chosen(program, search, mode["scale"].item(), is_round)


def describe(program: SpatialProgram) -> str:
    """What was chosen, in words."""
    parts = [f"nu = {program.nu}", "an ellipse" if program.anisotropic else "no ellipse"]
    for name, levels in program.levels.items():
        subject = "the ellipse's shape" if name == "anisotropy" else f"the {name}"
        parts.append(
            f"{subject} varies by " + ", ".join(f"{sd:.2f} over {rank} knots" for rank, sd in levels)
        )
    return "; ".join(parts if program.levels else [*parts, "nothing varies"])
