"""One file from which a run resumes, and the proof that it belongs to that run.

It is in the format of ``results.storage``, of the kind "checkpoint". Data are compared by a hash. The model
is compared by its log densities at one stored point, to a tolerance, so that a run can move to another
machine.
"""

import dataclasses
import functools
import hashlib
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.util import prune_subsample_sites

from pyrogp._engine.density import Params, is_derived
from pyrogp._engine.isolation import isolated, resolve_seed
from pyrogp._engine.start import init_near_center
from pyrogp.geometry import NeighborGraph
from pyrogp.reparam.auto import whitened
from pyrogp.results import storage

LEAST_INTERVAL = 1.0  # In seconds.
PATIENCE = 40  # A run goes on for this many times as long as it last took to save.


def _leaves(value: Any) -> Iterator[Any]:
    """The arrays, numbers and strings among a model's arguments. Other objects are left to the densities."""
    if isinstance(value, functools.partial):
        yield from _leaves([*value.args, value.keywords])
    elif isinstance(value, NeighborGraph):
        yield from _leaves([value.points, value.index])
    elif dataclasses.is_dataclass(value):
        yield from _leaves(
            [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
        )
    elif isinstance(value, Mapping) or hasattr(value, "columns"):
        yield from _leaves([value[name] for name in sorted(getattr(value, "columns", value), key=str)])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    elif isinstance(value, str | int | float):
        yield value
    elif hasattr(value, "__array__") and not getattr(value, "requires_grad", False):
        yield value.numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value)


def _digest(value: Any) -> tuple[str, list[float]]:
    """A hash, and apart from it the arrays of one number, which may have been computed and so rounded."""
    digest, numbers = hashlib.blake2b(digest_size=16), []
    for leaf in _leaves(value):
        array = np.asarray(leaf)
        if array.dtype.kind not in "biuf":
            digest.update(" ".join(map(str, array.flat)).encode())
        elif array.size == 1 and array is leaf:
            numbers.append(float(array.item()))
        else:
            digest.update(np.ascontiguousarray(array, np.float64).data)
    return digest.hexdigest(), numbers


def _trace(model: Callable[[], Any]) -> Any:
    """A run that is the same every time, minibatches included."""
    with isolated(0), torch.no_grad():
        return prune_subsample_sites(poutine.trace(model).get_trace())


def _describe(model: Callable[[], Any], arguments: Any, point: Params | None) -> dict[str, Any]:
    """What tells one model and its data from another, at ``point`` if it has this model's sites."""
    with isolated(0), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = whitened(model)
        trace = _trace(InitMessenger(init_near_center)(model))
        fresh = {name: site["value"] for name, site in trace.iter_stochastic_nodes()}
        shapes = {name: list(value.shape) for name, value in fresh.items()}
        if point is not None and shapes == {name: list(value.shape) for name, value in point.items()}:
            fresh = {name: point[name].to(value) for name, value in fresh.items()}
        trace = _trace(poutine.condition(model, fresh))
        with pyro.validation_enabled(False), torch.no_grad():
            trace.compute_log_prob()
    sites = [site for site in trace.nodes.values() if site["type"] == "sample"]
    observed = [site["value"] for site in sites if site["name"] not in fresh and not is_derived(site)]
    data, numbers = _digest([arguments, observed])
    sums = {site["name"]: site["value"].sum() if is_derived(site) else site["log_prob_sum"] for site in sites}
    return {
        "point": fresh,
        "shapes": shapes,
        "data": data,
        "numbers": np.array(numbers),
        "densities": {name: float(value) for name, value in sums.items()},
        "single": any(site["value"].dtype == torch.float32 for site in sites),
    }


def _difference(then: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    if then["shapes"] != now["shapes"] or then["densities"].keys() != now["densities"].keys():
        return f"another model or other data: its sites are {then['shapes']}, and this one's {now['shapes']}"
    tolerance = 1e-5 if now["single"] else 1e-9
    same = then["data"] == now["data"] and len(then["numbers"]) == len(now["numbers"])
    if not (same and np.allclose(then["numbers"].numpy(), now["numbers"], tolerance, 1e-12, equal_nan=True)):
        return "other data, or other arguments to the model"
    for name, density in now["densities"].items():
        if not np.isclose(density, then["densities"][name], tolerance, tolerance, equal_nan=True):
            return f"another model or other data: the site {name!r} differs"
    return None


class Checkpoint:
    """With no ``path`` it keeps nothing.

    Args:
        model: It takes no arguments.
        settings: JSON values, by the names of their options, that a resumed run must share.
        arguments: Where the model's data are, if it is not a ``partial`` of them.

    Attributes:
        seed: The run's, which is the stored one if the user gave none.
        state: What was last saved, or None.
        earlier: The seconds that earlier calls spent on it.
    """

    def __init__(
        self,
        path: storage.PathLike | None,
        model: Callable[[], Any],
        seed: int | None,
        settings: Mapping[str, Any],
        arguments: Any = None,
    ) -> None:
        self.path, self.seed, self.earlier = path, resolve_seed(seed), 0.0
        self.state: Any = None
        self._began = time.monotonic()
        self._due = math.inf if path is None else self._began + LEAST_INTERVAL
        if path is None:
            return
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"checkpoint must be the path of a file, but is {path!r}.")
        saved = self._read(path) if storage.resolve(path).exists() else None
        self._model = _describe(model, arguments or model, saved and saved["model"]["point"])
        if saved is not None and seed is None:
            self.seed = saved["settings"]["seed"]
        self._settings = {**settings, "seed": self.seed}
        if saved is None:
            return
        changed = [name for name, value in self._settings.items() if saved["settings"].get(name) != value]
        if problem := _difference(saved["model"], self._model):
            self.refuse(problem)
        if changed:
            name = changed[0]
            self.refuse(f"a run with {name}={saved['settings'].get(name)!r}, not {self._settings[name]!r}")
        self.state, self.earlier = saved["state"], saved["seconds"]

    @staticmethod
    def _read(path: storage.PathLike) -> dict[str, Any]:
        if Path(path).expanduser().is_dir():
            raise ValueError(f"checkpoint must name a file, but {path} is a folder.")
        kind, content = storage.read(path)
        if kind != "checkpoint":
            raise ValueError(f"{path} holds a {kind}, not a checkpoint. Give checkpoint another path.")
        return content

    def refuse(self, owner: str) -> None:
        raise ValueError(
            f"The checkpoint {self.path} belongs to {owner}. It is unchanged: repeat the call that made it, "
            "give another path, or delete it to start afresh."
        )

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, state: Any) -> None:
        if self.path is None:
            return
        now = time.monotonic()
        content = {"model": self._model, "settings": self._settings, "state": state}
        try:
            storage.write(self.path, "checkpoint", content | {"seconds": self.earlier + now - self._began})
        except OSError as error:  # A full disk must not cost the run itself.
            message = f"The checkpoint {self.path} could not be written ({error.strerror}). The run goes on."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        self._due = time.monotonic() + max(LEAST_INTERVAL, PATIENCE * (time.monotonic() - now))
