"""The settings of the spatial model, and its choice of method."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from pyrogp._defaults.basis import DEFAULT_RANK
from pyrogp._defaults.starts import Variography
from pyrogp._tables import check_longitude_first
from pyrogp._util.inputs import ArrayLike, as_count, check_choice
from pyrogp._util.priors import Prior
from pyrogp.geometry.sphere import canonical
from pyrogp.likelihoods import Likelihood
from pyrogp.models.base.methods import Options, Plan, gibbs_plan
from pyrogp.models.base.ready_made import VARYING, ReadyMade, check_smoothness
from pyrogp.models.spatial import axes, choice, schemes
from pyrogp.models.spatial.program import SpatialProgram
from pyrogp.results import Fit
from pyrogp.results.fit import add_held


class _Unset(float):
    """A default, which ``vary="auto"`` may replace as it may not the same number from a user."""


_USUAL_NU = _Unset(1.5)
_HOLD_LEVELS = ("map", "laplace")  # These would spend a gradient on each of hundreds of weights.
_BATCH_SIZE = 4096
_LEAST_BATCHES = 10  # SVI takes minibatches by itself once the sites would fill this many.


class SpatialGP(ReadyMade[SpatialProgram]):
    """Regression on scattered sites with an :class:`~pyrogp.distributions.NNGP`.

    A varying parameter is log-linear in its covariates and a smooth field, under a scale that shrinks to
    zero unless the data support it. A gradient costs O(sites · num_neighbors³).

    Args:
        nu: The Matérn smoothness; ``math.inf`` is the RBF kernel. "auto" takes that of 0.5, 1.5 and 2.5
            which best explains patches of neighbouring sites, and keeps it as ``fit.program.nu``.
        vary: Any of "range", "scale" and "noise". "auto" lets the evidence choose what varies and how finely,
            and also ``nu`` and the ellipse unless they are given. ``fit.route["model"]`` says what it chose.
        anisotropic: Whether the range is an ellipse. If the range varies, so does the ellipse's shape.
        sphere: Whether x begins with longitude and latitude. Length scales are then in degrees of arc.
        likelihood: A :class:`~pyrogp.likelihoods.Likelihood` or its shorthand.
        num_neighbors: For the graph.
        field_prior: "low-rank" builds the smooth fields from a :class:`~pyrogp.distributions.SpatialBasis`.
            "nngp" gives them a value at every site; that needs method="nuts", and mixes slowly.
        num_basis: The rank of that basis.
        field_length_scale: The range of the smooth fields; by default a fifth of the sites' extent.
        priors: Replacements, each a Pyro distribution or a fixed number in the data's units, for ``loc``,
            ``coefficients``, ``length_scale``, ``anisotropy``, ``scale``, the likelihood's parameters and
            ``<parameter>_variation``.
        device: Where to compute; by default, where the data are.

    Reference:
        Coube-Sisqueille, Banerjee and Liquet, "Nonstationary nearest neighbor Gaussian process".

    Example:
        >>> x = np.random.default_rng(0).random((60, 2))
        >>> y = 4 * x[:, 0] + 0.1 * np.random.default_rng(1).standard_normal(60)
        >>> SpatialGP().fit(x, y, method="map").predict([[0.5, 0.5]]).mean.round().item()
        2.0
    """

    _samplers = ("interweave",)
    _own_columns = tuple(f"{name}_covariates" for name in VARYING)

    def __init__(
        self,
        nu: float | Literal["auto"] = _USUAL_NU,
        vary: str | Sequence[str] = (),
        anisotropic: bool = False,
        sphere: bool = False,
        likelihood: str | Likelihood = "gaussian",
        num_neighbors: int = 15,
        *,
        field_prior: str = "low-rank",
        num_basis: int = DEFAULT_RANK,
        field_length_scale: float | None = None,
        priors: Mapping[str, Prior] | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        self._is_automatic = isinstance(vary, str) and vary == "auto"
        super().__init__(likelihood, () if self._is_automatic else vary, priors, device)
        has_own_fields = (field_prior, num_basis, field_length_scale) != ("low-rank", DEFAULT_RANK, None)
        if self._is_automatic and (has_own_fields or any(n.endswith("_variation") for n in self._priors)):
            raise ValueError(
                "vary='auto' chooses the varying parameters' fields itself, so it takes no field_prior, "
                "num_basis, field_length_scale or prior on a variation. Name what varies instead."
            )
        check_choice(field_prior, "field_prior", ("low-rank", "nngp"))
        if field_length_scale is not None and not 0 < field_length_scale < math.inf:
            raise ValueError(f"field_length_scale must be positive, but is {field_length_scale}.")
        self._chooses_nu = nu == "auto" or (self._is_automatic and isinstance(nu, _Unset))
        self._nu = float(_USUAL_NU) if nu == "auto" else check_smoothness(nu)
        self._anisotropic = bool(anisotropic)
        self._sphere = bool(sphere)
        self._num_neighbors = as_count(num_neighbors, "num_neighbors")
        self._is_full_rank = bool(self._vary) and field_prior == "nngp"
        self._num_basis = as_count(num_basis, "num_basis")
        self._field_length_scale = None if field_length_scale is None else float(field_length_scale)

    def fit(  # type: ignore[override]  # Covariates come third, before the method.
        self,
        x: ArrayLike,
        y: ArrayLike,
        covariates: ArrayLike = None,
        method: str = "nuts",
        seed: int | None = None,
        *,
        range_covariates: ArrayLike = None,
        scale_covariates: ArrayLike = None,
        noise_covariates: ArrayLike = None,
        offset: ArrayLike = None,
        trials: ArrayLike = None,
        groups: ArrayLike = None,
        errors: ArrayLike = None,
        **options: Any,
    ) -> Fit:
        """Fit the model, as :meth:`TwoLevelGP.fit` does. ``fit.predict`` takes the same columns.

        Args:
            method: Any of :func:`pyrogp.fit`'s, or the paper's sampler "interweave".
            range_covariates: Of shape (n, p), for the log range, averaged over the rows of a site.
            scale_covariates: Likewise, for the log scale.
            noise_covariates: Of shape (n, p), for the log noise scale.
            **options: The method's. "svi" also takes ``batch_size``: sites under Gaussian noise, and else
                rows.
        """
        columns = {
            "range_covariates": range_covariates,
            "scale_covariates": scale_covariates,
            "noise_covariates": noise_covariates,
            "covariates": covariates,
            "offset": offset,
            "trials": trials,
            "groups": groups,
            "errors": errors,
        }
        return self._fit(x, y, columns, method, seed, options)

    def _check_columns(self, names: list[str]) -> None:
        super()._check_columns(names)
        for name in VARYING:
            if f"{name}_covariates" in names and self._is_automatic:
                raise ValueError(f"vary='auto' takes no {name}_covariates. Name what varies instead.")
            if f"{name}_covariates" in names and name not in self._vary:
                raise ValueError(
                    f"{name}_covariates is given, but the {name} is constant: add {name!r} to vary."
                )

    def _check_x(self, x: Tensor) -> None:
        if self._anisotropic and x.shape[1] == 1:
            raise ValueError("anisotropic=True needs x with two or more columns.")
        if self._sphere:
            canonical(x.numpy(force=True), "x")

    def _program(self, **shared: Any) -> SpatialProgram:
        if self._sphere:
            check_longitude_first(shared["schema"].names)
        program = SpatialProgram(
            **shared,
            nu=self._nu,
            anisotropic=self._anisotropic,
            sphere=self._sphere,
            num_neighbors=self._num_neighbors,
            is_full_rank=self._is_full_rank,
            num_basis=self._num_basis,
            field_length_scale=self._field_length_scale,
        )
        if self._anisotropic or (self._is_automatic and program.table.x.shape[1] > 1):
            program = self._with_axes(program)
        if program.graph.num_sites < 2:
            raise ValueError("x must hold two or more distinct places on the sphere.")
        if self._is_automatic:
            has_axes = program.units is not None or program.axis_scale is not None
            program = dataclasses.replace(program, anisotropic=self._anisotropic or has_axes)
            return choice.choose(program, choice.SMOOTHNESSES if self._chooses_nu else [self._nu])
        if self._chooses_nu:
            program = dataclasses.replace(program, nu=program._variography.smoothness())
        return program

    def _with_axes(self, program: SpatialProgram) -> SpatialProgram:
        """Bring axes in plainly different units to like ones, and let the neighbours follow the ranges."""
        x = program.table.x
        variography = Variography.of(
            x, program._level.targets, program.table.columns.get("covariates"), self._nu, False
        )
        may_rescale = "anisotropy" not in self._priors  # A user's own ellipse is in the data's units.
        units, axis_scale = axes.choose_axes(x, variography, self._sphere, may_rescale)
        return dataclasses.replace(program, units=units, axis_scale=axis_scale)

    def _route(self, program: SpatialProgram) -> dict[str, str]:
        route = {}
        if self._is_automatic:
            route["model"] = choice.describe(program)
        elif self._chooses_nu:
            route["smoothness"] = f"nu = {program.nu}, which best explains patches of neighbouring sites"
        if program.anisotropic:
            route["axes"] = axes.Axes(program.units, program.axis_scale).describe()
        return route

    def _record(self, fit: Fit, program: SpatialProgram) -> None:
        super()._record(fit, program)
        if program.levels and fit.method in _HOLD_LEVELS:
            add_held(fit, "the varying parameters' fields, at the mode that the choice reached")

    def _plan(self, program: SpatialProgram, method: str, options: Options) -> Plan:
        if method == "interweave":
            model = functools.partial(
                schemes.interweaving_model, *schemes.fitting_arguments(program, centered=True)
            )
            return gibbs_plan(method, model, schemes.interweaving_blocks, options)
        if self._is_full_rank and method not in ("nuts", "svi"):
            raise ValueError(
                "field_prior='nngp' has no meaningful mode. Use method='nuts', or the low-rank prior."
            )
        if program.levels and method in _HOLD_LEVELS:
            return Plan(functools.partial(program.model, *schemes.held_arguments(program)), options)
        arguments = schemes.fitting_arguments(program)
        is_given = "batch_size" in options
        if method == "svi" and (size := self._batch_size(program, options)):
            if not self._likelihood.is_gaussian:
                arguments += (size,)
                return Plan(functools.partial(schemes.latent_minibatch_model, *arguments), options)
            distributed = options.get("distributed", False)
            arguments += (size, distributed)
            reason = "the fit is distributed" if distributed else f"there are {program.graph.num_sites:,}"
            route = {} if is_given else {"minibatches": f"of {size:,} sites, as {reason}"}
            return Plan(functools.partial(schemes.minibatch_model, *arguments), options, route=route)
        if method == "nuts" and self._likelihood.is_gaussian and not program.levels:
            options.setdefault("full_mass", True)
        return Plan(functools.partial(program.model, *arguments), options)

    def _batch_size(self, program: SpatialProgram, options: Options) -> int | None:
        """Take ``batch_size`` out of SVI's options. None is the whole table."""
        is_large = self._likelihood.is_gaussian and program.graph.num_sites > _LEAST_BATCHES * _BATCH_SIZE
        size = options.pop("batch_size", _BATCH_SIZE if is_large or options.get("distributed") else None)
        if options.get("distributed") and size is not None and not self._likelihood.is_gaussian:
            raise ValueError("distributed needs the Gaussian likelihood, which integrates the field out.")
        return None if size is None else as_count(size, "batch_size")
