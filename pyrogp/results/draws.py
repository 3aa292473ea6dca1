"""A fit's draws along one axis, to be taken one at a time."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from pyrogp._util.inputs import check_memory
from pyrogp._util.progress import progress as show_progress
from pyrogp.results import signed

_SHORTEST_RUN = 4  # A site that changes more often than once in so many draws does not end a block.


@dataclass(frozen=True)
class Draws:
    """Posterior draws with one leading axis.

    Attributes:
        values: For each site, a tensor (draws, ...).
        signs: Each draw's weight. Only the pseudo-marginal sampler has weights of -1.
        quiet: Whether a pass over them never shows its progress.
        in_runs: Whether they come in runs that share their hyperparameters, as those of Laplace's method do.
    """

    values: Mapping[str, Tensor]
    signs: Tensor
    quiet: bool = False
    in_runs: bool = False

    @classmethod
    def unsigned(cls, values: Mapping[str, Tensor]) -> "Draws":
        count = max(map(len, values.values()), default=1)  # A model may have only parameters.
        return cls(values, torch.ones(count, dtype=torch.float64, device="cpu"))

    def __len__(self) -> int:
        return len(self.signs)

    @staticmethod
    def spacing(count: int, total: int) -> Tensor:
        """``count`` evenly spaced indices below ``total``, which repeat if there are more of them."""
        check_memory(3 * count, f"Choosing {count:,} draws", "Lower num_draws.")
        return torch.arange(count, device="cpu") * total // count

    def thinned(self, most: int) -> "Draws":
        """At most so many of the draws, evenly spaced."""
        if most >= len(self):
            return self
        index = self.spacing(most, len(self))
        values = {name: value[index] for name, value in self.values.items()}
        return Draws(values, self.signs[index], in_runs=self.in_runs)

    def survivors(self) -> Tensor:
        """The indices of draws that stand for the posterior without weights."""
        if (self.signs > 0).all():
            return torch.arange(len(self), device="cpu")
        columns = [value.reshape(len(self), -1).double() for value in self.values.values()]
        return torch.from_numpy(signed.survivors(torch.cat(columns, 1).numpy(), self.signs.numpy()))

    def without_signs(self) -> "Draws":
        """These draws, less each negative one and the positive one that it cancels."""
        if (self.signs > 0).all():
            return self
        index = self.survivors()
        return Draws.unsigned({name: value[index] for name, value in self.values.items()})

    def middle(self) -> "Draws":
        """The one draw in the middle."""
        index = len(self) // 2
        return Draws.unsigned({name: value[index, None] for name, value in self.values.items()})

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean of some values (draws, ...)."""
        return torch.tensordot((self.signs / self.signs.sum()).to(values), values, 1)

    def each(self, device: torch.device, progress: str | None = None) -> Iterator[dict[str, Tensor]]:
        """The draws in turn, on a device. If it takes long, a bar with the title ``progress`` is shown."""
        for _, block in self.blocks(1, device, progress):
            yield {name: value[0] for name, value in block.items()}

    def blocks(
        self, size: int, device: torch.device, progress: str | None = None
    ) -> Iterator[tuple[int, dict[str, Tensor]]]:
        """The draws a few at a time, each block with its length, for a model that broadcasts over them.

        A site that has one value throughout a block is given once, so that work on it is shared.
        """
        is_hidden = self.quiet or progress is None
        with show_progress(progress, not is_hidden, len(self)) as bar:
            for start, count in self._spans(size):
                block = {name: value[start : start + count] for name, value in self.values.items()}
                yield count, {name: _once_if_constant(value).to(device) for name, value in block.items()}
                bar.update(count)

    def shares_within_blocks(self, name: str) -> bool:
        """Whether a site has one value throughout every block, however long."""
        values = self.values[name].reshape(len(self), -1)
        changes = int((values[1:] != values[:-1]).any(1).sum())
        return changes == 0 or (self.in_runs and _SHORTEST_RUN * changes < len(self))

    def _spans(self, size: int) -> Iterator[tuple[int, int]]:
        """The start and length of each block. None straddles two runs of draws that share some sites."""
        edges = {0, len(self)}
        for values in self.values.values() if self.in_runs else ():
            if values[0].numel() > 0:
                first_entries = values.reshape(len(self), -1)[:, 0]
                changes = (first_entries[1:] != first_entries[:-1]).nonzero()[:, 0] + 1
                if _SHORTEST_RUN * len(changes) < len(self):
                    edges.update(changes.tolist())
        for begin, end in itertools.pairwise(sorted(edges)):
            for start in range(begin, end, size):
                yield start, min(size, end - start)


def _once_if_constant(values: Tensor) -> Tensor:
    return values[:1] if len(values) == 1 or (values == values[0]).all() else values
