"""Where the chains of a model under a geometry begin."""

from pyro.poutine.runtime import Message
from torch import Tensor

from pyrogp._program.start import Start, find_start
from pyrogp._program.strategies import InitStrategy
from pyrogp.infer.nuts.joint.model import HYPERPARAMETERS, JointModel
from pyrogp.reparam.auto import whitened

_DISPERSION = 2.0  # Chains start within this many standard deviations of the mode.


def _init_dispersed(site: Message) -> Tensor:
    return site["fn"].sample().uniform_(-_DISPERSION, _DISPERSION)  # type: ignore[attr-defined]


def joint_start(model: JointModel, count: int, init_strategy: InitStrategy | None) -> Start:
    """Points that are dispersed around the mode. A user's strategy gives them their hyperparameters."""
    start = find_start(model, count, _init_dispersed, candidates=1)
    if init_strategy is None or HYPERPARAMETERS not in model.noise_shapes:
        return start
    wanted = find_start(whitened(model.model), count, init_strategy).points
    pairs = zip(start.points, wanted, strict=True)
    points = [{**point, HYPERPARAMETERS: model.hyperparameter_noise(free)} for point, free in pairs]
    return start._replace(points=points)
