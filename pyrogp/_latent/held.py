"""The split of a model about one posterior draw, with its hyperparameters held at their drawn values."""

import dataclasses
from collections.abc import Collection, Mapping

import torch
from torch import Tensor
from torch.distributions.transforms import identity_transform

from pyrogp._latent.discovery import choose_gaussians
from pyrogp._latent.runs import SplitModel
from pyrogp._program.sites import Model, Params
from pyrogp._program.substitution import Placement, Unconstrained
from pyrogp._program.survey import LatentSite


@dataclasses.dataclass(frozen=True, kw_only=True)
class HeldModel(SplitModel):
    """A split model whose position holds the hyperparameters' own values, which may then be discrete."""

    def placements(self, point: Params, residuals: Params | None = None) -> dict[str, Placement]:
        held = {name: Unconstrained(value, identity_transform) for name, value in point.items()}
        return super().placements({}, residuals) | held


def hold(
    model: Model, draw: Mapping[str, Tensor], gaussians: Collection[str], fields: Collection[str]
) -> SplitModel:
    """Split a model about a draw.

    Args:
        draw: A value for every latent site, and for any deterministic one that is to be held too.
        gaussians: The sites that may be integrated out.
        fields: Those of them that are fields.

    Raises:
        UnsuitableModelError: If the model cannot be differentiated as the core needs.
    """
    sites = {
        name: LatentSite(value, value, torch.ones_like(value), True, name in gaussians, name in fields)
        for name, value in draw.items()
    }
    dtypes = {name: value.dtype for name, value in draw.items()}
    return choose_gaussians(HeldModel(model, sites, has_given_start=True, dtypes=dtypes))
