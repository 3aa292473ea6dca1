"""Where the chains of a model under a geometry begin."""

import warnings

from pyro.poutine.runtime import Message
from torch import Tensor

from pyrogp._program.start import InitStrategy, Start, find_start, initial_trace
from pyrogp._program.supports import Model
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.infer.nuts.joint.model import HYPERPARAMETERS, JointModel
from pyrogp.reparam.auto import whitened

_DISPERSION = 2.0  # Chains start within this many standard deviations of the mode.


def _init_dispersed(site: Message) -> Tensor:
    return site["fn"].sample().uniform_(-_DISPERSION, _DISPERSION)  # type: ignore[attr-defined]


def chosen_sites(model: Model, init_strategy: InitStrategy | None) -> set[str]:
    """The sites whose values a strategy chooses on purpose, as ``init_to_value`` does."""
    if init_strategy is None:
        return set()
    with warnings.catch_warnings(action="ignore", category=PaddingWarning):
        sites = initial_trace(model, init_strategy).iter_stochastic_nodes()
    return {name for name, site in sites if getattr(site["value"], "_pyro_custom_init", True)}


def joint_start(model: JointModel, count: int, init_strategy: InitStrategy | None) -> Start:
    """Points that are dispersed around the mode. A user's strategy gives them their hyperparameters."""
    start = find_start(model, count, _init_dispersed, candidates=1)
    if init_strategy is None or HYPERPARAMETERS not in model.noise_shapes:
        return start
    wanted = find_start(whitened(model.model), count, init_strategy).points
    pairs = zip(start.points, wanted, strict=True)
    points = [{**point, HYPERPARAMETERS: model.hyperparameter_noise(free)} for point, free in pairs]
    return start._replace(points=points)
