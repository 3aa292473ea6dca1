"""Handing draws to ``pyro.infer.MCMC`` when a support depends on another site.

``MCMC`` maps each site's draws back by itself, with one fixed transform from ``kernel.transforms``. No such
transform exists for ``Uniform(0, high)``. So a kernel hands over the value of such a site, and gives the
identity as its transform.
"""

import os
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch.distributions import Transform
from torch.distributions.transforms import identity_transform

from pyrogp._program.density import SiteValues
from pyrogp._program.layout import Layout
from pyrogp._program.sites import Model, Params
from pyrogp._program.supports import SiteTransforms, find_bounded_sites

_TOLERANCE = 1e-4  # Above the rounding of a trace in float32.


class PublishedTransforms(SiteTransforms):
    """A kernel's ``transforms``, with the process in which ``MCMC`` may be holding them."""

    def __init__(self, given: Mapping[str, Transform] | None = None) -> None:
        super().__init__(given)
        self.process = os.getpid()


class Handover:
    """Converts between a sampler's unconstrained points and the parameters that its caller sees.

    ``initial_params`` are always unconstrained.

    Args:
        model: It takes no arguments.
        transforms: The model's.
        start: The first point.
    """

    def __init__(self, model: Model, transforms: SiteTransforms, start: Params) -> None:
        if start.keys() != transforms.keys():
            raise ValueError(f"initial_params must have the sites {list(transforms)}, but has {list(start)}.")
        self._model = model
        self._transforms = transforms
        self._start = start
        self._bounded = find_bounded_sites(model, transforms, start)
        self._moving = [name for name, is_moving in self._bounded.items() if is_moving]
        self._layout = Layout(start)
        self._read: Callable[[np.ndarray], dict[str, np.ndarray]] | None = None
        self._latest: tuple[Params, Params] | None = None  # What was handed out, and its point.

    def publish(self, previous: Mapping[str, Transform] | None) -> PublishedTransforms:
        """The kernel's ``transforms``. Those of an earlier run change in place, as ``MCMC`` keeps them."""
        current = dict(self._transforms) | dict.fromkeys(self._moving, identity_transform)
        if not isinstance(previous, PublishedTransforms):
            previous = PublishedTransforms(self._transforms)
        elif previous.process != os.getpid():
            self._check_unchanged(previous, current)
        previous.clear()
        previous.update(current)
        return previous

    def _check_unchanged(self, previous: Mapping[str, Transform], current: Mapping[str, Transform]) -> None:
        for name in self._bounded.keys() & previous.keys():
            free = self._start[name]
            if not torch.allclose(previous[name].inv(free), current[name].inv(free)):
                raise ValueError(
                    f"The support of site {name!r} has changed since this kernel's last run, and MCMC would "
                    "map its draws back by the old one. Make a new kernel and a new MCMC for the new data."
                )

    def hand_out(self, point: Params) -> Params:
        """The parameters for the caller: the point, with the values of the sites whose supports move."""
        if not self._bounded:
            return point
        position = self._layout.pack(point)
        if self._read is None:
            sites = SiteValues(self._model, self._transforms.substitution, self._layout, list(self._bounded))
            self._read = sites.reader(position)
        params = dict(point)
        for name, array in self._read(position).items():
            value = torch.from_numpy(array).to(point[name])
            if name in self._moving:
                params[name] = value
            elif not torch.allclose(value, self._transforms[name].inv(point[name]), _TOLERANCE, _TOLERANCE):
                raise RuntimeError(
                    f"The support of site {name!r} has begun to change, which pyro.infer.MCMC cannot follow. "
                    "Pass this kernel to pyrogp.sample instead."
                )
        self._latest = (dict(params), point)
        return params

    def take_back(self, params: Params) -> Params:
        """The unconstrained point of the caller's parameters."""
        if not self._moving or self._latest is None:
            return params
        handed, point = self._latest
        if all(params[name] is value for name, value in handed.items()):
            return point
        values = {
            name: value if name in self._moving else self._transforms[name].inv(value)
            for name, value in params.items()
        }
        return self._transforms.unconstrain(self._model, values)
