"""A model on all its rows, made from one that draws minibatches of them."""

import functools
import math
from collections.abc import Iterable
from typing import cast

import torch
from pyro.poutine import Trace
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample

from pyrogp._program.sites import Model, Params, PlateRows, as_site, is_derived, is_subsampled

_MOST_BATCHES = 100  # Each is a run of the model, in every run of the whole.


class _ChosenRowsError(Exception):
    """The model chooses its own rows, and may have been given the data of those alone."""


class _Epoch(Messenger):
    """Makes successive runs of a model, over successive minibatches, look like one run from outside."""

    def __init__(self, num_batches: int) -> None:
        super().__init__()
        self.batch = 0
        self._num_batches = num_batches
        self._latent: Params = {}
        self._awaited: set[str] = set()  # The latent sites that the first run is sampling.

    def _pyro_sample(self, msg: Message) -> None:
        name = as_site(msg)["name"]
        if site_is_subsample(msg):
            self._choose_rows(msg)
            msg["stop"] = True
        elif name in self._latent:
            msg["value"] = self._latent[name]
            msg["stop"] = True
        elif is_derived(msg):
            msg["stop"] = self.batch > 0
        elif msg["is_observed"]:
            msg["scale"] = msg["scale"] / self._num_batches
            msg["name"] = f"{name}, batch {self.batch}"
        else:
            self._awaited.add(name)

    def _choose_rows(self, msg: Message) -> None:
        plate = cast(PlateRows, msg["fn"])
        if msg["value"] is not None:
            if len(msg["value"]) < plate.size:
                raise _ChosenRowsError
        elif plate.subsample_size is not None and plate.subsample_size < plate.size:
            rows = torch.arange(plate.subsample_size, device=plate.device) + self.batch * plate.subsample_size
            msg["value"] = rows % plate.size

    def _pyro_post_sample(self, msg: Message) -> None:
        site = as_site(msg)
        if site["name"] in self._awaited:
            self._latent[site["name"]] = site["value"]


def _run_epoch(model: Model, num_batches: int) -> None:
    with _Epoch(num_batches) as epoch:
        for batch in range(num_batches):
            epoch.batch = batch
            model()


def subsampled_plates(sites: Iterable[Message]) -> list[CondIndepStackFrame]:
    """The plates that hold only some of the rows of these sites."""
    frames = (frame for site in sites for frame in site.get("cond_indep_stack", ()))
    return list({frame.name: frame for frame in frames if frame.full_size not in (None, frame.size)}.values())


def on_all_rows(model: Model, trace: Trace) -> Model | None:
    """The model with the likelihood of all its rows, or None if that cannot be had cheaply.

    The last minibatch is filled up with the first rows, so the result is only good for choosing a start.
    """
    subsampled = [site for site in trace.nodes.values() if site["type"] == "sample" and is_subsampled(site)]
    if not subsampled:
        return model
    counts = [math.ceil((plate.full_size or 0) / plate.size) for plate in subsampled_plates(subsampled)]
    if len(counts) > 1 or counts[0] > _MOST_BATCHES or not all(site["is_observed"] for site in subsampled):
        return None
    whole = functools.partial(_run_epoch, model, counts[0])
    try:
        whole()
    except _ChosenRowsError:
        return None
    return whole
