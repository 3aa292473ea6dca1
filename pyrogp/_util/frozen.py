"""A base for objects that are shared between models and so must not change."""

from typing import Any


class Frozen:
    """Each attribute can be set once."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__:
            raise AttributeError(f"{type(self).__name__} is immutable; build a new one to change {name}.")
        super().__setattr__(name, value)
