"""The Gaussian core's split of a model, about one run of it."""

from collections.abc import Collection

import torch

from pyrogp._latent import SplitModel
from pyrogp._latent.held import hold
from pyrogp._program.masks import has_mask
from pyrogp._program.sites import Model, is_tempered
from pyrogp.distributions import GaussianField
from pyrogp.results.replay import Replayed


def latent_sites(run: Replayed) -> list[str]:
    return [name for name, site in run.sites.items() if not site["is_observed"]]


def with_whole_priors(run: Replayed) -> list[str]:
    """The latent sites whose priors are neither scaled nor masked. No other can be integrated out."""
    sites = run.sites
    return [name for name in latent_sites(run) if not (is_tempered(sites[name]) or has_mask(sites[name]))]


def split_about(
    model: Model, run: Replayed, gaussians: Collection[str], pinned: Collection[str]
) -> SplitModel:
    """Integrate out what the core can of ``gaussians``. Hold the other latent sites and those ``pinned``."""
    fields = [name for name in gaussians if isinstance(run.distribution(name), GaussianField)]
    values = {name: run.value(name) for name in [*latent_sites(run), *pinned]}
    with torch.enable_grad():
        return hold(model, values, gaussians, fields)
