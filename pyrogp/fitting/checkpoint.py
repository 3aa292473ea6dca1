"""One file from which a run resumes. It is in the format of ``results.storage``, of the kind "checkpoint"."""

import math
import os
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn, NotRequired, TypedDict, cast

from pyrogp._program.supports import Model
from pyrogp._util.isolation import resolve_seed
from pyrogp.fitting.fingerprint import Fingerprint, difference, is_ready_made, take_fingerprint
from pyrogp.results import storage

LEAST_INTERVAL = 1.0  # In seconds.
PATIENCE = 40  # A run goes on for this many times as long as it last took to save.

#: Marks a checkpoint that is not *early*. An early one, from before format 3, has fewer settings, and its
#: hash of a ready-made model's arguments is of arguments that the model no longer takes.
_REVISION = 3


class _Content(TypedDict):
    model: Fingerprint
    settings: dict[str, object]
    state: object
    seconds: float
    revision: NotRequired[int]


def interval_after(seconds: float) -> float:
    """How long to go on before saving again, after a save that took so many seconds."""
    return max(LEAST_INTERVAL, PATIENCE * seconds)


def _read(path: storage.PathLike) -> _Content | None:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"checkpoint must be the path of a file, but is {path!r}.")
    if not storage.resolve(path).exists():
        return None
    if Path(path).expanduser().is_dir():
        raise ValueError(f"checkpoint must name a file, but {path} is a folder.")
    kind, content = storage.read(path)
    if kind != "checkpoint":
        raise ValueError(f"{path} holds a {kind}, not a checkpoint. Give checkpoint another path.")
    return cast(_Content, content)


def is_early(path: storage.PathLike | None) -> bool:
    """Whether a checkpoint exists at the path, and was saved before format 3."""
    saved = None if path is None else _read(path)
    return saved is not None and "revision" not in saved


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
        is_early: Whether it was saved before format 3.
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
        self.is_early = False
        self._began = time.monotonic()
        self._due = math.inf
        if path is None:
            return
        self._due = self._began + LEAST_INTERVAL
        saved = _read(path)
        if saved is not None and seed is None:
            self.seed = cast(int, saved["settings"]["seed"])
        self._settings = {**settings, "seed": self.seed}
        bound = arguments or model
        self._fingerprint = take_fingerprint(model, bound, None if saved is None else saved["model"]["point"])
        if saved is None:
            return
        self.is_early = "revision" not in saved
        self._check_model(saved["model"], compare_data=not (self.is_early and is_ready_made(bound)))
        self._check_settings(saved["settings"])
        self.state = saved["state"]
        self.earlier = saved["seconds"]

    def _check_model(self, saved: Fingerprint, compare_data: bool) -> None:
        owner = difference(saved, self._fingerprint, compare_data)
        if owner is not None:
            self.refuse(owner)

    def _check_settings(self, saved: Mapping[str, object]) -> None:
        for name, value in self._settings.items():
            if self.is_early and name not in saved:
                continue
            if saved.get(name) != value:
                self.refuse(f"a run with {name}={saved.get(name)!r}, not {value!r}")

    def refuse(self, owner: str) -> NoReturn:
        """Raise the error for a file that belongs to another run."""
        raise ValueError(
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
        content: _Content = {
            "model": self._fingerprint,
            "settings": self._settings,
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
