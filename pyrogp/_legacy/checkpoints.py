"""Checkpoints from before format 3."""

import functools

import numpy as np

from pyrogp._program.start import Start
from pyrogp._program.supports import find_bounded_sites
from pyrogp.fitting.checkpoint import Checkpoint, Content
from pyrogp.fitting.fingerprint import Fingerprint
from pyrogp.results.storage import PathLike

_TOLERANCE = 1e-7  # Their ready-made models held one prior's scale in float32.


def _is_ready_made(model: object) -> bool:
    """Whether a model is the program of one of ``pyrogp.models``, under any partials and handlers."""
    if isinstance(model, functools.partial):
        module = getattr(model.func, "__module__", None) or ""  # A function made by exec has None.
        is_handler = module.startswith("pyro.")  # Its model is an argument.
        return any(map(_is_ready_made, model.args)) if is_handler else _is_ready_made(model.func)
    return callable(model) and (getattr(model, "__module__", None) or "").startswith("pyrogp.models")


def migrate(run: Checkpoint, saved: Content, arguments: object) -> Content:
    """Take from the run whatever such a file did not record."""
    if "revision" in saved:
        return saved
    run.start_checks.append(functools.partial(_refuse_if_mapped_wrongly, run.path))
    migrated = saved.copy()
    migrated["settings"] = run.settings | saved["settings"]
    if _is_ready_made(arguments):
        migrated["model"] = _known_by_densities(saved["model"], run.fingerprint)
    return migrated


def _known_by_densities(then: Fingerprint, now: Fingerprint) -> Fingerprint:
    """Their hash is of arguments that the ready-made models no longer take, so only the densities count."""
    agreeing = {
        name: density
        for name, density in now["densities"].items()
        if np.isclose(density, then["densities"].get(name, np.nan), _TOLERANCE, _TOLERANCE)
    }
    densities = then["densities"] | agreeing
    return {**then, "data": now["data"], "numbers": now["numbers"], "densities": densities}


def _refuse_if_mapped_wrongly(path: PathLike | None, start: Start) -> None:
    """They hold wrong draws of a site that has its own transform, or a support that moves."""
    bounded = find_bounded_sites(start.model, start.transforms, start.points[0])
    wrong = [name for name in start.transforms if bounded.get(name) or name in start.transforms.given]
    if wrong:
        raise ValueError(
            f"The checkpoint {path} is from a version of pyrogp that drew the sites {wrong} wrongly. "
            "Give another path, or delete it to start afresh."
        )
