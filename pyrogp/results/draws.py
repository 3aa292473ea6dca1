"""A fit's draws along one axis, to be taken one at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

_QUIET_SECONDS = 2.0  # A shorter job shows no progress bar.


@dataclass(frozen=True)
class Draws:
    """Posterior draws with one leading axis.

    Attributes:
        values: For each site, a tensor (draws, ...).
        signs: Each draw's weight. Only the pseudo-marginal sampler has weights of -1.
    """

    values: Mapping[str, Tensor]
    signs: Tensor

    @classmethod
    def unsigned(cls, values: Mapping[str, Tensor]) -> "Draws":
        count = len(next(iter(values.values())))
        return cls(values, torch.ones(count, dtype=torch.float64, device="cpu"))

    def __len__(self) -> int:
        return len(self.signs)

    @staticmethod
    def spacing(count: int, total: int) -> Tensor:
        """``count`` evenly spaced indices below ``total``, which repeat if there are more of them."""
        return torch.arange(count, device="cpu") * total // count

    def thinned(self, most: int) -> "Draws":
        """At most so many of the draws, evenly spaced."""
        if most >= len(self):
            return self
        index = self.spacing(most, len(self))
        return Draws({name: value[index] for name, value in self.values.items()}, self.signs[index])

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean of some values (draws, ...)."""
        return torch.tensordot((self.signs / self.signs.sum()).to(values), values, 1)

    def each(self, device: torch.device, progress: str | None = None) -> Iterator[dict[str, Tensor]]:
        """The draws in turn, on a device. If it takes long, a bar with the title ``progress`` is shown."""
        for index in tqdm(range(len(self)), desc=progress, delay=_QUIET_SECONDS, disable=progress is None):
            yield {name: value[index].to(device) for name, value in self.values.items()}
