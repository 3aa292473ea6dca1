"""Running a model with values put in at its latent sites."""

from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK


class KeepFieldsCentered(Messenger):
    """A handler that places the fields itself, so that their own handlers stand aside within it.

    Only the innermost counts, so one that is not ``active`` brings those handlers back.
    """

    def __init__(self, active: bool = True) -> None:
        super().__init__()
        self.active = active


def is_kept_centered() -> bool:
    keepers = [handler for handler in _PYRO_STACK if isinstance(handler, KeepFieldsCentered)]
    return bool(keepers) and keepers[-1].active
