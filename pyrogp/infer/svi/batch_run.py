"""One run of a model on a minibatch, in which its field is computed only at the rows that are read."""

import contextlib
from collections.abc import Sequence
from typing import ClassVar, NoReturn, cast

import torch
from pyro.distributions import TorchDistribution
from pyro.poutine import Trace
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.distributions import constraints

from pyrogp._latent import UnsuitableModelError
from pyrogp._program.sites import PlateRows, as_site, is_subsampled, site_log_prob, unwrap
from pyrogp.distributions import GaussianField
from pyrogp.distributions.internal import result_dtype
from pyrogp.distributions.nngp.sitewise import Sitewise
from pyrogp.infer.svi.batched_field import BatchedField
from pyrogp.infer.svi.deferred import Deferred
from pyrogp.infer.svi.row_data import RowUpdate


class Settled(TorchDistribution):
    """Like ``Delta`` for one vector, but it never looks at the value."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, value: Tensor, log_density: Tensor) -> None:
        self.value = value
        self.log_density = log_density
        super().__init__(torch.Size(), value.shape, validate_args=False)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.value

    def log_prob(self, value: Tensor) -> Tensor:
        return self.log_density


def refuse_to_learn() -> NoReturn:
    """Stop a backward pass from which the field could learn nothing."""
    raise ValueError(
        "This guide was set up for minibatches in which each row reads the field at one site, but this step "
        "reads it otherwise, vectorises its particles or enumerates. Train a new AutoField for that."
    )


def gradient(output: Tensor, leaf: Tensor, create_graph: bool = False) -> Tensor:
    """The gradient of a scalar, which may not depend on the leaf. The graph is kept."""
    if not (output.requires_grad and leaf.requires_grad):
        return torch.zeros_like(leaf)
    return torch.autograd.grad(
        output, leaf, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )[0]


class BatchRun:
    """What one run reads of a field, and what its likelihood says of those values.

    Args:
        part: The guide's state for the field.
        rows: Those to give the plate, unless the model chooses them. By default, the epoch's next.
        nudge: The standard deviation of some noise to add to the values that are read. If it is negative,
            the guide's other noise is mirrored too.
        learns: Whether the run is a step of training.

    Attributes:
        sitewise: The field's conditionals in this run.
        small: The guide's small sites in this run, as a flat vector.
        rows: The plate's rows, once it has been made.
        sites: The sites that the rows read, once they have.
        is_chosen_by_model: Whether the model gave the plate its rows.
    """

    sitewise: Sitewise
    small: Tensor

    def __init__(
        self, part: BatchedField, rows: Tensor | None = None, nudge: float = 0.0, learns: bool = False
    ) -> None:
        self._learns = learns
        self._update: RowUpdate | None = None
        self.part = part
        self.rows = rows
        self.sites: Tensor | None = None
        self.is_chosen_by_model = False
        self.nudge = nudge
        self._draw = part.pick_draw()
        self._has_plate = False
        self._is_read_elsewhere = False

    def choose_rows(self, msg: Message) -> None:
        """Fill in the message with which a plate draws its rows, if it is that of the minibatches."""
        plate = cast(PlateRows, msg["fn"])
        batches = self.part.batches
        if msg["name"] != batches.plate or plate.size != batches.size:
            return
        self._has_plate = True
        self.is_chosen_by_model = msg["value"] is not None
        if msg["value"] is None:
            count = min(plate.subsample_size or plate.size, plate.size)
            rows = self.part.rows.next_rows(count) if self.rows is None else self.rows
            msg["value"] = rows.to(plate.device)
        self.rows = msg["value"]

    def is_batch(self, index: Tensor) -> bool:
        """Whether an index has one entry for each row of the minibatch."""
        return self._has_plate and self.rows is not None and len(index) == len(self.rows)

    def stand_in(self, msg: Message, small: Tensor) -> None:
        """Fill in the field's message: its prior counts for nothing, and the guide for their divergence."""
        site = as_site(msg)
        field = cast(GaussianField, unwrap(site["fn"]))
        self.sitewise = Sitewise(field)
        self.small = small
        self._like = field.loc.new_zeros((), dtype=result_dtype(field) or torch.get_default_dtype())
        value = Deferred.of(self._entries, self.sitewise.size, self._like, self)
        divergence = self._like
        if self._learns:
            divergence = self.part.on_backward(self.part.divergence(self.sitewise, small), self._learn)
        site["infer"]["prior"] = Settled(value, self._like)
        site["fn"] = Settled(value, divergence)

    def prepare_update(self, trace: Trace) -> None:
        """Find what the field will learn from this run, should there be a backward pass."""
        with contextlib.suppress(UnsuitableModelError):
            self.differentiate(trace)
            self._update = self.update()

    def _learn(self) -> None:
        if self._update is None:
            refuse_to_learn()
        self.part.rows.absorb(self._update)
        self.part.steps[0] += 1

    def _entries(self, index: Tensor) -> Tensor:
        index = index.to(self._like.device)
        residual = self.part.residual(self.small, self._draw, index)
        sites = index.long() % self.sitewise.size
        if self.sites is None and self.is_batch(index):
            self.sites = sites
            self._probe = (self.nudge * torch.randn_like(residual)).requires_grad_()
            self._residual = (residual + self._probe).detach()
        if self.sites is not None and torch.equal(sites, self.sites):
            residual = residual + self._probe
        else:
            self._is_read_elsewhere = True
        loc = self.sitewise.field.loc
        return (residual + (loc if len(loc) == 1 else loc[index])).to(self._like)

    def differentiate(self, trace: Trace) -> None:
        """Find the slope and curvature of each row's log likelihood in the value that it read.

        Raises:
            UnsuitableModelError: If the model did not read just one site for each row.
        """
        if self.sites is None or self._is_read_elsewhere:
            raise UnsuitableModelError("The model reads the field otherwise than at one site for each row.")
        sites = [site for site in trace.nodes.values() if site["type"] == "sample"]
        terms = [site_log_prob(site).sum() for site in sites if site["is_observed"] or is_subsampled(site)]
        self._log_likelihood = sum(terms, self._like) * len(self.sites) / self.part.batches.size
        slope = gradient(self._log_likelihood, self._probe, create_graph=True)
        self._curvature = -gradient(slope.sum(), self._probe)
        self._slope = slope.detach()

    def design(self, entries: Tensor) -> Tensor:
        """The change (rows, entries) in a read that acts as a unit change in some small sites' entries."""
        slopes = gradient(self._log_likelihood, self.small, create_graph=True)
        mixed = self._curvature.new_empty(len(self._curvature), len(entries))
        for column, entry in enumerate(entries.tolist()):
            mixed[:, column] = gradient(slopes[entry], self._probe)
        return (-mixed / self._curvature[:, None]).nan_to_num(0.0, 0.0, 0.0)

    def update(self) -> RowUpdate:
        """The rows' new pseudo-observations. Where a likelihood is not concave, its squared slope serves.

        They need the slope's mean over draws. The draw's departure from its centre, times the row's earlier
        precision, removes most of the noise. Its new precision depends on the draw, and would leave a bias.
        """
        assert self.sites is not None and self.rows is not None
        part = self.part
        rows = self.sites if part.batches.is_by_site else self.rows.to(self.sites) % part.batches.size
        is_new = part.rows.sites[rows] < 0
        design = part.rows.design[rows]
        if len(part.followed) and is_new.any():
            design = self.design(part.followed) - part.solution[self.sites, 1:]
        center = part.solution[self.sites, 0] + design @ part.anchor
        departure = self._residual + design @ part.coefficients(self.small.detach()) - center
        precision = torch.where(self._curvature > 0, self._curvature, self._slope.square())
        earlier = torch.where(is_new, precision, part.rows.precision[rows])
        shift = self._slope + earlier * departure + precision * center
        return RowUpdate(rows, self.sites, precision, shift, design)
