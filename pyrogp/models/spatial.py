"""A spatial field whose range, scale and noise may vary."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import pyro
import pyro.distributions as dist
import torch

from pyrogp._util.inputs import ArrayLike, as_count, check_choice
from pyrogp.distributions import NNGP
from pyrogp.distributions.nngp.field import JITTER
from pyrogp.distributions.nngp.marginal import minibatch_log_prob
from pyrogp.geometry.minibatch import Minibatch
from pyrogp.infer.parallel import minibatch
from pyrogp.likelihoods.base import LIKELIHOODS
from pyrogp.models import data, schemes, spatial_priors
from pyrogp.models.methods import gibbs_method, run_method
from pyrogp.models.priors import on_device
from pyrogp.models.spatial_mode import find_spatial_mode
from pyrogp.models.spatial_predictor import SpatialPredictor
from pyrogp.results import Fit

_BATCH = 4096
_PARAMETERS = ("range", "scale", "noise")
_LIKELIHOODS = ("gaussian", "poisson", "negative_binomial", "bernoulli")


def spatial_model(spatial: SpatialPredictor, priors: Mapping[str, Any]) -> None:
    """Gaussian noise lets the field be integrated out; other data need it sampled."""
    values, design = spatial_priors.sample_parameters(spatial, priors), spatial.design
    field, trend = NNGP(spatial.graph, design.kernel(values)), design.trend(values)
    if spatial.likelihood == "gaussian":
        pyro.sample("y", field.marginal(design.noise_scale(values), offset=trend), obs=spatial.y)
        return
    f = pyro.sample("f", field)
    pyro.sample("y", spatial.observation(values)(design.at_rows(f) + trend).to_event(1), obs=spatial.y)


def interweaving_model(spatial: SpatialPredictor, priors: Mapping[str, Any]) -> None:
    """The same with every layer centred. The trend is in the field's mean, so that it is interwoven too."""
    values, design = spatial_priors.sample_parameters(spatial, priors, centered=True), spatial.design
    trend, index = design.trend(values).expand(len(spatial.y)), spatial.graph.index
    loc = trend.new_zeros(spatial.graph.num_sites).index_add(0, index, trend) / index.bincount()
    signal = pyro.sample("signal", NNGP(spatial.graph, design.kernel(values), loc=loc))
    f = design.at_rows(pyro.deterministic("f", signal - loc)) + trend
    gaussian = spatial.likelihood == "gaussian"
    observation = dist.Normal(f, design.noise_scale(values)) if gaussian else spatial.observation(values)(f)
    pyro.sample("y", observation.to_event(1), obs=spatial.y)


def minibatch_model(
    spatial: SpatialPredictor, priors: Mapping[str, Any], size: int, distributed: bool = False
) -> None:
    """The same for Gaussian noise, estimated without bias from ``size`` sites' conditionals."""
    values, count = spatial_priors.sample_parameters(spatial, priors), spatial.graph.num_sites
    batch = Minibatch.of(spatial.graph, minibatch(count, size, distributed))
    design = spatial.design.of_minibatch(batch)
    values = {
        name: value[..., batch.sites] if name.endswith("_field") else value for name, value in values.items()
    }
    residual = spatial.y[batch.rows] - design.trend(values)
    terms = minibatch_log_prob(batch, design.kernel(values), JITTER, residual, design.noise_scale(values))
    pyro.factor("y", count * terms.mean())


class SpatialGP:
    """Regression on scattered sites with an :class:`~pyrogp.distributions.NNGP`.

    A varying parameter is log-linear in its covariates and a smooth field, under a scale that shrinks to
    zero unless the data support it. A gradient costs O(sites · num_neighbors³).

    Args:
        nu: The Matérn smoothness; ``math.inf`` is the RBF kernel.
        vary: Any of "range", "scale" and "noise".
        anisotropic: Whether the range is an ellipse. If the range varies, so does the ellipse's shape.
        sphere: Whether x begins with longitude and latitude. Length scales are then in degrees of arc.
        likelihood: "gaussian", "poisson", "negative_binomial" or "bernoulli".
        num_neighbors: For the graph.
        field_prior: "low-rank" builds the smooth fields from a :class:`~pyrogp.distributions.SpatialBasis`.
            "nngp" gives them a value at every site; that needs method="nuts", and mixes slowly.
        num_basis: The rank of that basis.
        field_length_scale: The range of the smooth fields; by default a fifth of the sites' extent.
        priors: Replacements, each a Pyro distribution or a fixed number in the data's units, for ``loc``,
            ``coefficients``, ``length_scale``, ``anisotropy``, ``scale``, ``noise_scale``, ``concentration``
            and ``<parameter>_variation``.
        device: Where to compute; by default, where the data are.

    Reference:
        Coube-Sisqueille, Banerjee and Liquet, "Nonstationary nearest neighbor Gaussian process".
    """

    def __init__(
        self,
        nu: float = 1.5,
        vary: str | Sequence[str] = (),
        anisotropic: bool = False,
        sphere: bool = False,
        likelihood: str = "gaussian",
        num_neighbors: int = 15,
        *,
        field_prior: str = "low-rank",
        num_basis: int = 25,
        field_length_scale: float | None = None,
        priors: Mapping[str, Any] | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        vary = (vary,) if isinstance(vary, str) else tuple(vary or ())
        for name in vary:
            check_choice(name, "each of vary", _PARAMETERS)
        likelihood = likelihood.replace("-", "_") if isinstance(likelihood, str) else likelihood
        check_choice(likelihood, "likelihood", _LIKELIHOODS)
        check_choice(field_prior, "field_prior", ("low-rank", "nngp"))
        if "noise" in vary and likelihood != "gaussian":
            raise ValueError(f"vary has 'noise', but the {likelihood} likelihood has no noise scale.")
        if not nu > 0:
            raise ValueError(f"nu must be positive, but is {nu}.")
        if field_length_scale is not None and not 0 < field_length_scale < math.inf:
            raise ValueError(f"field_length_scale must be positive, but is {field_length_scale}.")
        varying = [name for name in _PARAMETERS if name in vary]
        self._settings: dict[str, Any] = {
            "nu": float(nu),
            "varying": varying + ["anisotropy"] * (bool(anisotropic) and "range" in vary),
            "anisotropic": bool(anisotropic),
            "sphere": bool(sphere),
            "likelihood": likelihood,
            "num_neighbors": as_count(num_neighbors, "num_neighbors"),
            "field_length_scale": field_length_scale and float(field_length_scale),
        }
        self._device = data.as_device(device)
        self._rank = as_count(num_basis, "num_basis") if vary and field_prior == "low-rank" else None
        names = *spatial_priors.NAMES, *(f"{name}_variation" for name in self._settings["varying"])
        self._priors = data.check_priors(priors, names, vectors=("coefficients", "anisotropy"))

    def fit(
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
        **options: Any,
    ) -> Fit:
        """Fit the model. ``fit.predict`` takes the same covariates, by the same names.

        Args:
            x: Inputs of shape (n, d), in any order and with repeats.
            y: The observations; NaN is missing.
            covariates: Of shape (n, p), for a linear trend. An intercept is always included.
            method: "nuts" for the posterior, "svi" to approximate it, or "map" for the mode; or the
                paper's sampler "interweave".
            seed: The same seed gives the same fit.
            range_covariates: Of shape (n, p), for the log range, averaged over the rows of a site.
            scale_covariates: The same for the log scale.
            noise_covariates: Of shape (n, p), for the log noise scale.
            offset: Of shape (n,), a known part of the trend, such as the log exposure of a count.
            **options: For "nuts", those of :func:`pyrogp.sample`. For the others, ``max_steps``;
                for "svi" also ``num_samples``, ``batch_size`` and ``learning_rate``.
        """
        given = {"range": range_covariates, "scale": scale_covariates, "noise": noise_covariates}
        for name, value in given.items():
            if value is not None and name not in self._settings["varying"]:
                raise ValueError(
                    f"{name}_covariates is given, but the {name} is constant: add {name!r} to vary."
                )
        spatial, priors = self._prepare(x, y, given | {"mean": covariates, "offset": offset})
        model, gaussian = functools.partial(spatial_model, spatial, priors), spatial.likelihood == "gaussian"
        if method == "nuts" and gaussian:
            options.setdefault("full_mass", True)
        if method == "svi":
            distributed = options.get("distributed", False)
            batched = distributed or (gaussian and spatial.graph.num_sites > 10 * _BATCH)
            size = options.pop("batch_size", _BATCH if batched else None)
            if size is not None and not gaussian:
                raise ValueError(
                    "batch_size and distributed need the Gaussian likelihood, which integrates the field out."
                )
            if size is not None:
                model = functools.partial(
                    minibatch_model, spatial, priors, as_count(size, "batch_size"), distributed
                )
        if method == "interweave":
            model = functools.partial(interweaving_model, spatial, priors)
        own: dict[str, Any] = {
            "map": functools.partial(find_spatial_mode, spatial, priors),
            "interweave": gibbs_method("interweave", schemes.spatial),
        }
        return run_method(model, spatial, method, seed, options, own)

    def _prepare(self, x: ArrayLike, y: ArrayLike, given: Mapping[str, Any]) -> tuple[SpatialPredictor, Any]:
        table = data.Table.read(x, y, self._device)
        if self._settings["anisotropic"] and table.x.shape[1] == 1:
            raise ValueError("anisotropic=True needs x with two or more columns.")
        LIKELIHOODS[self._settings["likelihood"]].check(table.y)
        spatial = SpatialPredictor.of(table, given, self._rank, **self._settings)
        if spatial.graph.num_sites < 2:
            raise ValueError("x must hold two or more distinct places on the sphere.")
        defaults = spatial_priors.default_priors(spatial)
        data.check_priors(self._priors, tuple(defaults), vectors=tuple(defaults))
        return spatial, on_device(defaults | self._priors, table.x.device)
