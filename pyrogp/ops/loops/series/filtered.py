"""One run of the Kalman filter over a batch, with the sweeps and the gradients that go through it."""

import math

import numpy as np

from pyrogp._util.inputs import check_memory
from pyrogp.ops.loops import Array
from pyrogp.ops.loops.series import batched
from pyrogp.ops.loops.series.system import System

#: Values of P, which are 32 MB. Beyond that only √rows are kept, and the rest recomputed.
MOST_KEPT = 2**22


class Filtered:
    """A system given rows with these ``noise`` variances (batch, rows). The names are those of ``kalman``.

    Args:
        chosen: For each of the kernel's products, whether it is in the part that ``smooth`` reports on.

    Attributes:
        totals: The variances plus the noise.
    """

    def __init__(self, system: System, noise: Array, chosen: Array | None = None) -> None:
        pattern = system.pattern
        count, rows = noise.shape
        size = len(pattern.forward)
        self.system = system
        self.noise = noise.copy()
        self.in_part = np.zeros(0) if chosen is None else chosen[pattern.owners]
        self.part = np.zeros((count, 0)) if chosen is None else self.in_part * system.reading
        self.stride = 1 if rows * size**2 <= MOST_KEPT else math.isqrt(rows)
        self.gains = np.empty((count, rows, size))
        self.part_gains = np.empty((count, rows, self.part.shape[1]))
        self.variances = np.empty((count, rows))
        self.kept = np.empty((count, math.ceil(rows / self.stride), size, size))
        given = (system.table, pattern.forward, pattern.shocks, system.reading, system.jitter, noise)
        batched.run_filter(
            *given, self.part, self.stride, self.gains, self.variances, self.part_gains, self.kept
        )
        self.totals = self.variances + noise

    def sweep(self, feedback: Array, vectors: Array, transposed: bool) -> Array:
        """For each vector y, the p = G e, or Gᵀ e, for which e = y - feedback p."""
        system = self.system
        loop = batched.sweep_backward if transposed else batched.sweep_forward
        moves = system.pattern.backward if transposed else system.pattern.forward
        out = np.empty_like(vectors)
        loop(system.table, moves, system.reading, self.gains, feedback, vectors, out)
        return out

    def smooth(self, keep: bool = False) -> tuple[Array, Array, Array]:
        """The part's posterior variances, the rows' precisions and, if asked, what their adjoint needs."""
        system = self.system
        count, rows, size = self.gains.shape
        check_memory(keep * count * rows * size**2, "The gradient of these variances", "Use torch.no_grad().")
        kept = np.empty((count, rows if keep else 0, size, size))
        remaining, precisions = np.empty((2, count, rows))
        given = (
            system.table,
            system.pattern.backward,
            system.reading,
            self.part,
            self.gains,
            self.part_gains,
        )
        batched.smooth(*given, self.totals, remaining, precisions, kept)
        return remaining, precisions, kept


class Gradient:
    """Collects the gradient in a filter's results, and then takes it back to the filter's arguments.

    Attributes:
        variances: The gradient in the variances, to be added to. Likewise ``noise``.
    """

    def __init__(self, filtered: Filtered) -> None:
        self._filtered = filtered
        self.variances = np.zeros_like(filtered.variances)
        self.noise = np.zeros_like(filtered.noise)
        self._gains = np.zeros_like(filtered.gains)
        self._part_gains = np.zeros_like(filtered.part_gains)
        self._reading = np.zeros_like(filtered.system.reading)
        self._part = np.zeros_like(filtered.part)
        self._slopes = np.zeros((*filtered.noise.shape, filtered.system.parameters.shape[1]))

    def add_totals(self, d_totals: Array) -> None:
        self.variances += d_totals
        self.noise += d_totals

    def add_pairing(self, left: Array, right: Array) -> None:
        """Add the gradient of the sum of lᵀ G r, over pairs of vectors."""
        system = self._filtered.system
        pattern = system.pattern
        batched.pairing_adjoint(
            *(system.table, pattern.forward, pattern.backward, pattern.places, pattern.generators),
            *(system.reading, self._filtered.gains, left, right),
            *(self._gains, self._slopes, self._reading),
        )

    def add_smoothed(self, d_remaining: Array, d_precisions: Array) -> None:
        filtered = self._filtered
        system = filtered.system
        pattern = system.pattern
        _, _, kept = filtered.smooth(keep=True)
        d_totals = np.zeros_like(filtered.totals)
        batched.smooth_adjoint(
            *(system.table, pattern.forward, pattern.places, pattern.generators, system.reading),
            *(filtered.part, filtered.gains, filtered.part_gains, filtered.totals, kept),
            *(d_remaining, d_precisions),
            *(self._gains, self._part_gains, d_totals, self._slopes, self._reading, self._part),
        )
        self.add_totals(d_totals)

    def finish(self) -> tuple[Array, Array, Array]:
        """The gradients in the steps, the parameters and the noise."""
        filtered = self._filtered
        system = filtered.system
        pattern = system.pattern
        batched.filter_adjoint(
            *(system.table, pattern.forward, pattern.backward, pattern.shocks, pattern.places),
            *(
                pattern.generators,
                system.reading,
                system.jitter,
                filtered.noise,
                filtered.part,
                filtered.stride,
            ),
            *(filtered.gains, filtered.variances, filtered.kept),
            *(self._gains, self.variances, self._part_gains),
            *(self._slopes, self._reading, self.noise, self._part),
        )
        if self._part.size:
            self._reading += filtered.in_part * self._part
        return *system.gradients(self._slopes, self._reading), self.noise
