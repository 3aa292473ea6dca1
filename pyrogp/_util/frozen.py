"""A base for objects that are shared between models and so must not change."""


class Frozen:
    """An object each of whose attributes can be set once."""

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__:
            raise AttributeError(f"{type(self).__name__} is immutable; build a new one to change {name}.")
        super().__setattr__(name, value)
