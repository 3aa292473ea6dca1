"""What a subclass has redefined."""

from collections.abc import Mapping


def inherits(kind: type, family: type, *names: str) -> bool:
    """Whether a subclass of ``family`` leaves all these members as they are there."""
    return all(_definition(kind, name) is _definition(family, name) for name in names)


def redefines_after(kind: type, hook: str, *names: str) -> bool:
    """Whether a class has redefined any of these members since it, or a base, last defined ``hook``."""
    nearest = next(base for base in kind.__mro__ if not vars(base).keys().isdisjoint((hook, *names)))
    return hook not in vars(nearest)


def _definition(kind: type, *names: str) -> object:
    """The nearest definition under any of the names, or None."""
    return next((vars(base)[name] for base in kind.__mro__ for name in names if name in vars(base)), None)


def join_names(kind: type, former_names: Mapping[str, str]) -> None:
    """Let a class define each hook by its name or by its former one, and be called by either."""
    for pair in former_names.items():
        member = _definition(kind, *pair)
        for name in pair:
            if _definition(kind, name) is not member:
                setattr(kind, name, member)
