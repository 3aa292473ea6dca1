"""One file from which a run resumes. It is in the format of ``results.storage``, of the kind "checkpoint"."""

import math
import os
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NoReturn, NotRequired, TypedDict, cast

from pyrogp._program.sites import Model
from pyrogp._program.start import Start
from pyrogp._util.isolation import resolve_seed
from pyrogp.fitting.fingerprint import Fingerprint, difference, take_fingerprint
from pyrogp.results import storage

LEAST_INTERVAL = 1.0  # In seconds.
PATIENCE = 40  # A run goes on for this many times as long as it last took to save.

_REVISION = 4


class Content(TypedDict):
    """What the file holds."""

    model: Fingerprint
    settings: dict[str, object]
    state: object
    seconds: float
    revision: NotRequired[int]


class OtherModelError(ValueError):
    """A checkpoint belongs to another model, or to other data."""


#: Each brings an older file's content up to date, given the run that opens it and its model's arguments.
MIGRATIONS: list[Callable[["Checkpoint", Content, object], Content]] = []


def interval_after(seconds: float) -> float:
    """How long to go on before saving again, after a save that took so many seconds."""
    return max(LEAST_INTERVAL, PATIENCE * seconds)


def _read(path: storage.PathLike) -> Content | None:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"checkpoint must be the path of a file, but is {path!r}.")
    if not storage.resolve(path).exists():
        return None
    if Path(path).expanduser().is_dir():
        raise ValueError(f"checkpoint must name a file, but {path} is a folder.")
    kind, content = storage.read(path)
    if kind != "checkpoint":
        raise ValueError(f"{path} holds a {kind}, not a checkpoint. Give checkpoint another path.")
    return cast(Content, content)


class Checkpoint:
    """A run's saved state, which is refused if it belongs to another run.

    Args:
        path: The file, or None to keep nothing.
        model: It takes no arguments.
        seed: The user's.
        settings: JSON values, by the names of their options, that a resumed run must share.
        arguments: Where the model's data are, if it is not a ``partial`` of them.

    Attributes:
        seed: The run's, which is the stored one if the user gave none.
        state: What was last saved, or None. Its form is the method's own.
        earlier: The seconds that earlier calls spent on it.
        start_checks: Each raises if the saved chains cannot go on in the coordinates of a start.
    """

    def __init__(
        self,
        path: storage.PathLike | None,
        model: Model,
        seed: int | None,
        settings: Mapping[str, object],
        arguments: object = None,
    ) -> None:
        self.path = path
        self.seed = resolve_seed(seed)
        self.state: Any = None
        self.earlier = 0.0
        self.start_checks: list[Callable[[Start], None]] = []
        self._began = time.monotonic()
        self._due = math.inf
        if path is None:
            return
        self._due = self._began + LEAST_INTERVAL
        saved = _read(path)
        if saved is not None and seed is None:
            self.seed = cast(int, saved["settings"]["seed"])
        self.settings = {**settings, "seed": self.seed}
        bound = arguments or model
        self.fingerprint = take_fingerprint(model, bound, None if saved is None else saved["model"]["point"])
        if saved is None:
            return
        for migrate in MIGRATIONS:
            saved = migrate(self, saved, bound)
        self._check(saved)
        self.state = saved["state"]
        self.earlier = saved["seconds"]

    def _check(self, saved: Content) -> None:
        owner = difference(saved["model"], self.fingerprint)
        if owner is not None:
            self.refuse(owner, OtherModelError)
        for name, value in self.settings.items():
            before = saved["settings"].get(name)
            if before != value:
                self.refuse(f"a run with {name}={before!r}, not {value!r}")

    def refuse(self, owner: str, error: type[ValueError] = ValueError) -> NoReturn:
        """Raise the error for a file that belongs to another run."""
        raise error(
            f"The checkpoint {self.path} belongs to {owner}. It is unchanged: repeat the call that made it, "
            "give another path, or delete it to start afresh."
        )

    @property
    def is_due(self) -> bool:
        """Whether it is time to save."""
        return time.monotonic() >= self._due

    def save(self, state: object) -> None:
        """Write the file, if there is one."""
        if self.path is None:
            return
        now = time.monotonic()
        content: Content = {
            "model": self.fingerprint,
            "settings": self.settings,
            "state": state,
            "seconds": self.earlier + now - self._began,
            "revision": _REVISION,
        }
        try:
            storage.write(self.path, "checkpoint", dict(content))
        except OSError as error:  # A full disk must not cost the run itself.
            message = f"The checkpoint {self.path} could not be written ({error.strerror}). The run goes on."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        finished = time.monotonic()
        self._due = finished + interval_after(finished - now)
