"""The first run of a model: which sites it has, where each starts, and whether its data are possible."""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple, cast

import pyro
import torch
from pyro.distributions import Delta, TorchDistribution
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import MultivariateNormal, biject_to

from pyrogp._program.masks import has_mask, innermost
from pyrogp._program.observations import check_densities, check_masked_rows, check_observations
from pyrogp._program.sites import (
    Model,
    Params,
    PlateRows,
    Site,
    as_site,
    is_data,
    is_derived,
    is_discrete,
    is_tempered,
    site_log_prob,
    total,
    unwrap,
)
from pyrogp._program.strategies import InitStrategy, check_site_names, chosen_value, init_near_center
from pyrogp._program.substitution import Substitution
from pyrogp._util.inputs import ParameterError
from pyrogp.distributions import GaussianField
from pyrogp.distributions.internal import result_dtype
from pyrogp.distributions.roots import GaussianPrior
from pyrogp.geometry.grid import PaddingWarning

_PRIOR_DRAWS = 255
_FEWEST_DRAWS = 7
_DRAWN_VALUES = 100_000  # A large site gets fewer draws, or sorting them would outlast a fit.
_VAGUE = 7.0  # On a log or logit scale, a prior with a larger spread says nothing about where to look.
_NORMAL_INTERQUARTILE_RANGE = 1.349
_OFF_CENTER = 0.05  # A start at the exact centre of a symmetric prior can be a saddle.
_FIELD_NUDGE = 1e-3
_MOST_BATCHES = 1000  # Of minibatches whose rows are checked. More runs would rival the training.
FEWEST_EFFECTS = 3  # A site with fewer values cannot drive its own scale to zero.


class LatentSite(NamedTuple):
    """What is known of a continuous latent site before any fit.

    Attributes:
        value: Its value at the start.
        start: The same in its coordinates, which are noise if it ``is_whitened`` and else unconstrained.
        spread: The prior's standard deviation there, roughly.
        is_chosen: Whether the user chose its start.
        is_gaussian: Whether its prior is Gaussian, and neither scaled nor masked.
        is_field: Whether that Gaussian is a field.
        noise: For several normal effects, the noise behind the start.
        log_scale: The log determinant of their prior's root, if that depends on no other site.
    """

    value: Tensor
    start: Tensor
    spread: Tensor
    is_chosen: bool
    is_gaussian: bool = False
    is_field: bool = False
    is_whitened: bool = False
    noise: Tensor | None = None
    log_scale: float = 0.0

    def whitened(self) -> "LatentSite":
        """The site in coordinates that do not depend on other sites."""
        if self.noise is None:
            return self
        return self._replace(start=self.noise, spread=torch.ones_like(self.noise), is_whitened=True)


class Survey(NamedTuple):
    """What a first run shows of a model.

    Attributes:
        model: It takes no arguments.
        latent: Its continuous latent sites.
        dtypes: Those of its latent and deterministic sites, which a fit stores.
        discrete: The names of its discrete latent sites.
        subsampled: Those of the plates that draw minibatches.
        parameters: Those of its ``pyro.param`` sites.
        sites: Every sample site of that run.
        has_given_start: Whether the user gave a strategy for the start.
    """

    model: Model
    latent: Mapping[str, LatentSite]
    dtypes: Mapping[str, torch.dtype]
    discrete: list[str]
    subsampled: list[str]
    parameters: list[str]
    sites: Mapping[str, Message]
    has_given_start: bool


def _center_and_spread(prior: TorchDistribution) -> tuple[Tensor, Tensor]:
    """A prior's median and robust standard deviation, in unconstrained space."""
    transform = biject_to(prior.support)
    count = min(max(_DRAWN_VALUES // max(prior.shape().numel(), 1), _FEWEST_DRAWS), _PRIOR_DRAWS)
    try:
        draws = prior.sample(torch.Size([count]))
    except NotImplementedError:
        zeros = torch.zeros(transform.inverse_shape(prior.shape()))
        return zeros, torch.ones_like(zeros)
    free = transform.inv(draws)
    ordered = free.sort(0).values
    low, center, high = (ordered[quarter * count // 4] for quarter in (1, 2, 3))
    spread = (high - low) / _NORMAL_INTERQUARTILE_RANGE
    if torch.equal(free, draws):
        return center, spread
    informative = (spread < _VAGUE) & (spread > 0)
    return torch.where(informative, center, 0.0), torch.where(informative, spread.clamp(max=1), 1.0)


def _field_site(field: GaussianField, chosen: Tensor | None) -> LatentSite:
    dtype = result_dtype(field) or torch.get_default_dtype()
    value = (field.loc if chosen is None else chosen).to(field.loc.device, dtype).expand(field.shape())
    noise = value.new_zeros(field.batch_shape + field.noise_shape) if chosen is None else field.whiten(value)
    return LatentSite(value, noise, torch.ones_like(noise), chosen is not None, True, True, is_whitened=True)


def _plain_site(site: Site, is_gaussian: bool, chosen: Tensor | None) -> LatentSite:
    prior = site["fn"]
    transform = biject_to(prior.support)
    if is_gaussian:
        spread = prior.stddev
        start = prior.mean + _OFF_CENTER * spread.clamp(max=1) * torch.randn_like(spread)
    else:
        start, spread = _center_and_spread(prior)
    if chosen is not None:
        start = transform.inv(chosen).to(start).expand(start.shape)
    return LatentSite(transform(start), start, spread, chosen is not None, is_gaussian)


def _with_noise(site: LatentSite, prior: GaussianPrior) -> LatentSite:
    residual = site.value - prior.loc
    if isinstance(prior, MultivariateNormal):
        noise = torch.linalg.solve_triangular(prior.scale_tril, residual[..., None], upper=False)[..., 0]
        scales = prior.scale_tril.diagonal(0, -2, -1)
    else:
        scales = prior.stddev
        noise = residual / scales
    log_scale = 0.0 if scales.requires_grad else float(scales.log().sum())
    return site._replace(noise=noise.detach(), log_scale=log_scale)


class FirstRun(Substitution):
    """Gives each latent site its start, with a gradient, which shows what depends on the sites."""

    def __init__(self, batch: int) -> None:
        super().__init__({}, otherwise=self._start, centered=True)
        self._batch = batch
        self.latent: dict[str, LatentSite] = {}
        self.discrete: list[str] = []
        self.batches: dict[str, int] = {}  # How many minibatches cover each plate that draws them.
        self.plate_rows: dict[str, Tensor] = {}
        self.parameters: list[str] = []

    def slopes(self, sites: Iterable[Message]) -> Params:
        """The gradient of some sites' log density, in each continuous latent site."""
        with torch.enable_grad(), pyro.validation_enabled(False):
            log_density = total([site_log_prob(site) for site in sites])
        values = {name: value for name, value in self.values(self.latent).items() if value.requires_grad}
        if not (values and log_density.requires_grad):
            return {}
        inputs = list(values.values())
        slopes = torch.autograd.grad(log_density, inputs, retain_graph=True, materialize_grads=True)
        return dict(zip(values, slopes, strict=True))

    def _pyro_param(self, msg: Message) -> None:
        self.parameters.append(str(msg["name"]))

    def _rows(self, name: str, plate: PlateRows, rows: Tensor | None) -> Tensor | None:
        """A plate that draws minibatches gets consecutive rows."""
        size = plate.subsample_size
        if rows is None and size is not None and size < plate.size:
            self.batches[name] = math.ceil(plate.size / size)
            rows = (torch.arange(size, device=plate.device) + self._batch * size) % plate.size
        if rows is not None:
            self.plate_rows[name] = rows
        return rows

    def _start(self, msg: Message) -> Tensor | None:
        site = as_site(msg)
        given = msg["value"]
        if site_is_subsample(msg):
            return self._rows(site["name"], cast(PlateRows, msg["fn"]), given)
        if isinstance(innermost(site["fn"]), Delta):
            raise ValueError(
                f"The latent site {site['name']!r} is a Delta, which has no density to be fitted. Write "
                f"pyro.deterministic({site['name']!r}, value) in its place."
            )
        if is_discrete(site):
            self.discrete.append(site["name"])
            return None
        prior = unwrap(site["fn"])
        is_gaussian = isinstance(prior, GaussianPrior) and not is_tempered(msg)
        with torch.no_grad():
            if is_gaussian and isinstance(prior, GaussianField):
                found = _field_site(prior, given)
            else:
                found = _plain_site(site, is_gaussian, given)
        found = found._replace(value=found.value.detach(), start=found.start.detach())
        is_effects = is_gaussian and not found.is_field and found.value.numel() >= FEWEST_EFFECTS
        if is_effects:
            found = _with_noise(found, cast(GaussianPrior, prior))
        self.latent[site["name"]] = found
        # Off its mean, since a model may rule that out, as in ``Normal(0, f.abs())``.
        return found.value + _FIELD_NUDGE * found.is_field * torch.randn_like(found.value, requires_grad=True)


def _explain_failure(model: Model, batch: int) -> None:
    """Pyro's validation names no site or row, so look for them without it, as far as the model runs."""
    run = FirstRun(batch)
    with pyro.validation_enabled(False):
        with contextlib.suppress(ValueError, RuntimeError):
            run.run(model)
        check_observations(run.sites.values(), run.plate_rows, bounds_may_move=True)
        check_densities(run.sites.values(), run.plate_rows)
        check_masked_rows(run.sites.values(), run.plate_rows)


def _checked_run(model: Model, batch: int) -> FirstRun:
    with warnings.catch_warnings(action="ignore", category=PaddingWarning), torch.enable_grad():
        try:
            run = FirstRun(batch).run(model)
        except ParameterError:
            raise
        except (ValueError, RuntimeError):  # The second comes of drawing under a parameter that is NaN.
            _explain_failure(model, batch)
            raise
        check_observations(run.sites.values(), run.plate_rows, bounds_may_move=bool(run.discrete))
        masked = [site for site in run.sites.values() if is_data(site) and has_mask(site)]
        if any(slope.isnan().any() for slope in run.slopes(masked).values()):  # Validation may be off.
            check_masked_rows(masked, run.plate_rows)
    return run


def masked_fields(survey: Survey) -> list[str]:
    """The latent fields that are under a mask, and so have no Gaussian prior."""
    sites = {name: survey.sites[name] for name in survey.latent}
    masked = {name: innermost(as_site(site)["fn"]) for name, site in sites.items() if has_mask(site)}
    fields = [name for name, prior in masked.items() if isinstance(prior, GaussianField)]
    return [name for name in fields if not survey.latent[name].is_field]


def first_run(model: Model, init_strategy: InitStrategy | None) -> FirstRun:
    """A run of a model at its start, with the observations checked. Of minibatches it takes the first."""
    if init_strategy is not None and init_strategy is not init_near_center:
        model = InitMessenger(functools.partial(chosen_value, init_strategy))(model)
    return _checked_run(model, 0)


def survey_model(model: Model, init_strategy: InitStrategy | None = None) -> Survey:
    """Run a model of no arguments once, and refuse observations or a start that it rules out.

    The values that a strategy chooses on purpose, as ``init_to_value`` does, are their sites' starts. Other
    sites start at their priors' medians.
    """
    if init_strategy is init_near_center:  # The default of the guide.
        init_strategy = None
    run = first_run(model, init_strategy)
    check_site_names(init_strategy, run.sites)
    for batch in range(1, min(max(run.batches.values(), default=1), _MOST_BATCHES)):
        _checked_run(model, batch)
    stored = [name for name, site in run.sites.items() if not site["is_observed"] or is_derived(site)]
    return Survey(
        model,
        run.latent,
        {name: value.dtype for name, value in run.values(stored).items()},
        run.discrete,
        list(run.batches),
        list(dict.fromkeys(run.parameters)),
        run.sites,
        init_strategy is not None,
    )
