"""A model that is split into latent Gaussians and hyperparameters, and one run of it."""

import contextlib
import dataclasses
import functools
import traceback
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import pyro
import torch
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyrogp._optimize.objective import OUT_OF_RANGE
from pyrogp._program.coordinates import Coordinates
from pyrogp._program.sites import as_site
from pyrogp._program.substitution import Substitution

# The relative error that is put down to rounding, in a model that is wholly in float64 and in any other.
_DOUBLE_RESOLUTION = 1e-10
_SINGLE_RESOLUTION = 1e-5
_TINY = 1e-10


def tiny(size: int) -> Tensor:
    """A vector that is all but zero. Many likelihoods switch formulas at exactly zero."""
    return _TINY * torch.arange(1, 1 + size, dtype=torch.float64).sin()


class UnsuitableModelError(ValueError):
    """Laplace's method does not suit this model."""


@contextlib.contextmanager
def probing() -> Iterator[None]:
    """Take a model's failure for unsuitability, while it is run near zero or differentiated twice."""
    try:
        yield
    except torch.linalg.LinAlgError:
        raise
    except (*OUT_OF_RANGE, RuntimeError) as error:
        cause = traceback.format_exception_only(error)[0].splitlines()[0]
        raise UnsuitableModelError(
            "Laplace's method runs the model near its priors' means and takes three derivatives, which "
            f"failed ({cause}). Use method='nuts' or 'svi'."
        ) from error


class Objection(NamedTuple):
    """Why a Gaussian site is a hyperparameter: a clause to follow "because", and whether it sets a prior."""

    reason: str
    is_parameter: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class SplitModel(Coordinates):
    """A model whose latent sites are split into latent Gaussians, which are integrated, and hyperparameters.

    Attributes:
        dtypes: Those of its latent and deterministic sites.
        objections: Why each other Gaussian site is not integrated.
        learned: The tensors behind any parameters that are being learned. A gradient in the position goes on
            with that in these.
    """

    dtypes: Mapping[str, torch.dtype]
    objections: Mapping[str, Objection] = dataclasses.field(default_factory=dict)
    learned: Sequence[Tensor] = ()

    @functools.cached_property
    def resolution(self) -> float:
        """The relative error of the model's arithmetic that is put down to rounding."""
        is_double = all(site.value.dtype == torch.float64 for site in self.sites.values())
        return _DOUBLE_RESOLUTION if is_double else _SINGLE_RESOLUTION

    def with_gaussians(self, names: Sequence[str]) -> "SplitModel":
        """The same model, split otherwise."""
        return dataclasses.replace(self, integrated=tuple(names))

    def run(self, position: Tensor, residuals: Tensor, until: Collection[str] = ()) -> "SplitRun":
        """Run the model, or as far as the sites ``until``."""
        with pyro.validation_enabled(False):
            return SplitRun(self, position, residuals, until)


def _refuse_new_site(site: Message) -> Tensor | None:
    if site_is_subsample(site):
        return site["value"]
    raise UnsuitableModelError(
        f"The site {site['name']!r} appears in some runs of the model only. Laplace's method needs the same "
        "latent sites in every run."
    )


class SplitRun:
    """One run of a split model, with a graph back to the position and to its own ``residuals``.

    Attributes:
        residuals: The flat residuals, as a leaf of the graph.
        sources: Each latent Gaussian's own part of them, as the model received it.
        priors: The latent Gaussians' distributions.
        observed: The sites that make up the likelihood.
        values: The latent and deterministic sites.
    """

    def __init__(
        self, split: SplitModel, position: Tensor, residuals: Tensor, until: Collection[str]
    ) -> None:
        self.residuals = residuals.detach().requires_grad_(torch.is_grad_enabled())
        self.sources = {name: r.clone() for name, r in split.gaussians.unflatten(self.residuals).items()}
        placements = split.placements(split.hyperparameters.unflatten(position), self.sources)
        run = Substitution(placements, otherwise=_refuse_new_site, until=until, centered=True).run(
            split.model
        )
        self.priors = {name: run.gaussian_prior(name) for name in run.priors if name in self.sources}
        self.values = run.values([name for name in run.sites if name in split.dtypes])
        self.observed = [
            site
            for name, site in run.sites.items()
            if name not in placements and not as_site(site)["infer"].get("_deterministic")
        ]
        self._run = run

    @functools.cached_property
    def log_prior(self) -> Tensor:
        """The hyperparameters' log density in their coordinates."""
        return self._run.log_prior()
