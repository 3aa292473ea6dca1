"""A model's priors by site, each of which a user can replace or fix."""

import copy
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import TypeVar, cast

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp._util.inputs import as_tensor
from pyrogp._util.priors import Prior

Shape = tuple[int, ...]
_Part = TypeVar("_Part")


class Priors(Mapping[str, Prior]):
    """The prior of each site of a ready-made model: a Pyro distribution, or a fixed value.

    Args:
        priors: By the site's name.
        shapes: Of the sites that are vectors. A prior for one number then holds for each element.
        centered: The sites that are sampled as they are even if their prior is normal.
        device: Where the sites' values are to be.

    Example:
        >>> priors = Priors({"scale": dist.HalfNormal(1.0), "loc": 2.0})
        >>> priors.sample("loc").item()
        2.0
    """

    def __init__(
        self,
        priors: Mapping[str, Prior],
        shapes: Mapping[str, Shape] | None = None,
        centered: Collection[str] = (),
        device: torch.device | str = "cpu",
    ) -> None:
        self._shapes = dict(shapes or {})
        self._centered = set(centered)
        self._priors = {}
        for name, prior in priors.items():
            _check_shape(name, prior, self._shapes.get(name, ()))
            self._priors[name] = _moved(prior if callable(prior) else as_tensor(prior, name), device)

    def __getitem__(self, name: str) -> Prior:
        return self._priors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)

    def sample(self, name: str) -> Tensor:
        """Sample a site in float64, or record its fixed value.

        A normal site is sampled in standard units, as ``<name>_whitened``, so that the data's never matter.
        """
        prior = self._priors[name]
        shape = self._shapes.get(name, ())
        if isinstance(prior, Tensor):
            return pyro.deterministic(name, prior.expand(shape))
        if isinstance(prior, dist.Normal) and name not in self._centered:
            standard = sample_standard(f"{name}_whitened", shape, prior.loc)
            return pyro.deterministic(name, prior.loc + prior.scale * standard)
        if shape and not prior.event_shape:
            prior = prior.expand(shape).to_event(len(shape))
        return pyro.sample(name, prior).double()

    def sample_each(self, names: Iterable[str]) -> dict[str, Tensor]:
        """Sample those of some sites that the model has, in order."""
        return {name: self.sample(name) for name in names if name in self}

    def sample_for_rows(self, names: Iterable[str]) -> dict[str, Tensor]:
        """Sample a likelihood's parameters, each with an axis of length 1 that broadcasts over the rows."""
        values = self.sample_each(names)
        return {name: value.unsqueeze(-1 - len(self._shapes.get(name, ()))) for name, value in values.items()}


def sample_standard(name: str, shape: Shape, like: Tensor) -> Tensor:
    """Sample a standard normal site in float64, on the device of ``like``."""
    zeros = like.new_zeros(shape, dtype=torch.float64)
    return pyro.sample(name, dist.Normal(zeros, 1.0).to_event(len(shape)))


def _shape_of(prior: Prior) -> Shape:
    if isinstance(prior, dist.TorchDistribution | torch.distributions.Distribution):
        return tuple(prior.batch_shape + prior.event_shape)
    return () if callable(prior) else tuple(np.shape(prior))


def _check_shape(name: str, prior: Prior, wanted: Shape) -> None:
    shape = _shape_of(prior)
    if shape and not wanted:
        raise ValueError(f"priors[{name!r}] must be for a single number, but has shape {shape}.")
    if shape not in ((), wanted):
        raise ValueError(f"priors[{name!r}] must be for one number or the shape {wanted}, not {shape}.")


def _moved(value: _Part, device: torch.device | str) -> _Part:
    """A tensor, or a distribution with all its tensors, on a device."""
    if isinstance(value, Tensor):
        return cast(_Part, value.to(device))
    if isinstance(value, list):
        return cast(_Part, [_moved(item, device) for item in value])
    if isinstance(value, torch.distributions.Distribution | torch.distributions.Transform):
        value = copy.copy(value)
        parts = {name: _moved(item, device) for name, item in vars(value).items() if name != "_inv"}
        vars(value).update(parts)
    return value


def check_kinds(priors: Mapping[str, Prior] | None) -> dict[str, Prior]:
    """Check that each of a user's priors is a Pyro distribution or a finite value."""
    for name, prior in (priors or {}).items():
        if isinstance(prior, torch.distributions.Distribution) and not callable(prior):
            raise ValueError(f"priors[{name!r}] must come from pyro.distributions, not torch.distributions.")
        if not callable(prior) and not as_tensor(prior, f"priors[{name!r}]").isfinite().all():
            raise ValueError(
                f"priors[{name!r}] must be a Pyro distribution or a finite number, but is {prior}."
            )
    return dict(priors or {})


def check_names(priors: Iterable[str], known: Collection[str]) -> None:
    """Check that a user's priors are for sites that the model has."""
    for name in priors:
        if name not in known:
            raise ValueError(f"priors has the unknown name {name!r}; this model has {', '.join(known)}.")
