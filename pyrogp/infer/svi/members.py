"""Sites in plates that subsample, put together for all the members from successive runs."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import torch
from pyro.poutine import Trace
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyrogp._program.sites import as_site
from pyrogp.infer.svi.minibatches import subsampled_plates


class GivenRows(Messenger):
    """Gives some plates their rows, unless the model chooses them, and keeps every plate's."""

    def __init__(self, rows: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._given = rows
        self.rows: dict[str, Tensor] = {}

    def _pyro_sample(self, msg: Message) -> None:
        name = as_site(msg)["name"]
        if site_is_subsample(msg) and msg["value"] is None and name in self._given:
            msg["value"] = self._given[name].to(getattr(msg["fn"], "device", None))

    def _pyro_post_sample(self, msg: Message) -> None:
        if site_is_subsample(msg):
            site = as_site(msg)
            self.rows[site["name"]] = site["value"]


def plates_of(site: Message) -> list[CondIndepStackFrame]:
    """The vectorised plates that hold only some of a site's members."""
    return [frame for frame in subsampled_plates([site]) if frame.vectorized]


def covering_rows(trace: Trace, names: Sequence[str]) -> Iterator[dict[str, Tensor]]:
    """Rows for the plates of some sites, in successive runs that reach every member."""
    plates = {frame.name: frame for name in names for frame in plates_of(trace.nodes[name])}
    batches = []
    for frame in plates.values():
        size = frame.full_size or frame.size
        batches.append((torch.arange(math.ceil(size / frame.size) * frame.size) % size).split(frame.size))
    for rows in itertools.product(*batches):
        yield dict(zip(plates, rows, strict=True))


class Members:
    """A tensor with an entry for every member of a site's plates, which minibatches fill in.

    Args:
        site: The site in one run.
        first: The tensor's part in that run, whose mean over the minibatch is the entry of a member not seen.
        trailing: How many of its axes lie to the right of the plates'.

    Attributes:
        seen: Which members have been filled in.
    """

    def __init__(self, site: Message, first: Tensor, trailing: int) -> None:
        self._plates = plates_of(site)
        self._axes = [(frame.dim or 0) - trailing for frame in self._plates]
        self._front = list(range(len(self._plates)))
        sizes = [frame.full_size or frame.size for frame in self._plates]
        part = self._by_member(first)
        self._whole = part.new_zeros(*sizes, *part.shape[len(sizes) :])
        if part.is_floating_point():
            self._whole += part.mean(self._front)
        self.seen = torch.zeros(sizes, dtype=torch.bool, device=part.device)

    def _by_member(self, part: Tensor) -> Tensor:
        missing = max(-min(self._axes) - part.dim(), 0)
        return part.detach()[(None,) * missing].movedim(self._axes, self._front)

    def fill(self, part: Tensor, rows: Mapping[str, Tensor]) -> None:
        """Put in the members of one run."""
        members = torch.meshgrid([rows[frame.name].to(part.device) for frame in self._plates], indexing="ij")
        self._whole[members] = self._by_member(part)
        self.seen[members] = True

    @property
    def value(self) -> Tensor:
        return self._whole.movedim(self._front, self._axes).contiguous()
