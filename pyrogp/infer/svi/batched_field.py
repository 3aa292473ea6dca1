"""The part of a guide that stands for an NNGP whose data come in minibatches.

The family is that of ``PseudoData``: each site's conditional under the prior, times a Gaussian *message*
exp(-λ u² / 2 + s u) about u = the site less ``links`` times its neighbours. A step reads a stored draw at its
own rows, and estimates the divergence from the prior from a few conditionals. Now and then a *sweep* renews
the messages and the draws from the rows' pseudo-observations. Sweeps are as far apart as the field is large,
so the mean cost of a step does not depend on its size.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from pyro.nn import PyroModule
from torch import Tensor

from pyrogp.distributions.nngp.sitewise import Sitewise
from pyrogp.distributions.transport import Surrogate, Transport
from pyrogp.infer.svi.row_data import RowData

_DRAWS = 8
_SITES_A_STEP = (64, 1024)  # The fewest and the most conditionals in a step's estimate of the divergence.
_SWEPT_A_STEP = 1024  # A sweep costs about as much for this many sites as the smallest step does.
_FEWEST_STEPS = 10  # Between sweeps.
_SWEEPS_A_REVIEW = 3
_EVEN_SHARE = 0.1  # Of the conditionals, this share is chosen evenly, and the rest by what their data say.
_TRUSTED_DRIFT = 1.0  # How far the log of a conditional variance may move between sweeps.
_TRUSTED_SCALES = 2.0  # In the prior's standard deviations: how far the mean may move in an epoch.


class Batches(NamedTuple):
    """The plate that draws the minibatches.

    Attributes:
        plate: Its name.
        size: Its number of rows.
        batch_size: That of a minibatch.
        is_by_site: Whether a row is known by the site that it reads, and not by the plate's index.
    """

    plate: str
    size: int
    batch_size: int
    is_by_site: bool = False

    @property
    def per_epoch(self) -> int:
        return math.ceil(self.size / self.batch_size)


class BatchedField(PyroModule):
    """The state of such a field, as a residual. The names of its buffers are part of the checkpoint format.

    Args:
        sitewise: The field's conditionals.
        batches: Its minibatches.
        followed: Which entries of the guide's small sites are coefficients that are added to the field.

    Attributes:
        anchor: The coefficients at the last sweep.
        solution: The field's mean there, and then its slope in each coefficient, as columns.
        trusted: The mean at the start of this epoch, near which the pseudo-observations hold.
        gram: The products of those columns under the prior's precision.
        deviations: Draws (sites, count) of the field less its mean.
        variance: The prior's conditional variances at the last sweep.
        chances: The running total of each site's chance to be among a step's conditionals.
        steps: How many have been taken in all, and how many had been at the last sweep.
    """

    followed: Tensor
    anchor: Tensor
    solution: Tensor
    trusted: Tensor
    gram: Tensor
    deviations: Tensor
    variance: Tensor
    precision: Tensor
    shift: Tensor
    links: Tensor
    chances: Tensor
    steps: Tensor

    def __init__(self, sitewise: Sitewise, batches: Batches, followed: Tensor) -> None:
        super().__init__()
        self.batches = batches
        like = sitewise.field.loc.detach()
        size = sitewise.size
        count = len(followed)
        self.rows = RowData(batches.size, count, like)
        self.register_buffer("followed", followed)
        self.register_buffer("steps", torch.zeros(2, dtype=torch.long, device="cpu"))
        shapes = {
            "anchor": (count,),
            "solution": (size, 1 + count),
            "gram": (1 + count, 1 + count),
            "deviations": (size, _DRAWS),
            "links": (size, sitewise.width),
        }
        for name in (*shapes, "trusted", "variance", "precision", "shift", "chances"):
            self.register_buffer(name, like.new_zeros(shapes.get(name, (size,))))
        self.steps_a_sweep = max(size // max(batches.batch_size, _SWEPT_A_STEP), _FEWEST_STEPS)
        # With this, there is a backward pass even if the field is all that a model has to learn.
        self.handle = torch.nn.Parameter(like.new_zeros(()))

    @property
    def steps_to_review(self) -> int:
        """The fewest steps over which progress can be judged."""
        return _SWEEPS_A_REVIEW * self.steps_a_sweep

    def on_backward(self, log_density: Tensor, action: Callable[[], None]) -> Tensor:
        """The same log density, which calls a function if its gradient is taken."""
        zero = 0 * self.handle
        if zero.requires_grad:
            zero.register_hook(lambda gradient: action())
        return log_density + zero.to(log_density)

    @property
    def is_due(self) -> bool:
        """Whether the next step should begin with a sweep."""
        taken, swept = self.steps.tolist()
        return taken - swept >= self.steps_a_sweep

    def coefficients(self, small: Tensor) -> Tensor:
        """The followed entries of the small sites' flat vector (..., size)."""
        return small[..., self.followed.to(small.device)].to(self.anchor)

    def response(self, small: Tensor, sites: Tensor | slice = slice(None)) -> Tensor:
        """How far some sites have moved with the coefficients since the last sweep."""
        return (self.coefficients(small) - self.anchor) @ self.solution[sites, 1:].T

    def pick_draw(self) -> Tensor:
        """Weights on the stored draws, with which their sum is another draw."""
        weights = torch.randn_like(self.deviations[0])
        return weights / weights.norm()

    def residual(self, small: Tensor, draw: Tensor, sites: Tensor) -> Tensor:
        """The field less its ``loc`` at some sites."""
        return self.solution[sites, 0] + self.deviations[sites] @ draw + self.response(small, sites)

    def transport(self, sitewise: Sitewise) -> Transport:
        """The whole field given the messages, before its response."""
        return sitewise.transport(Surrogate(self.precision, self.shift, self.links))

    def _choose_sites(self) -> tuple[Tensor, Tensor]:
        """A stratified sample of sites, and the weights that make a sum over them unbiased."""
        fewest, most = _SITES_A_STEP
        count = min(max(self.batches.batch_size, fewest), most)
        strata = torch.arange(count).to(self.chances)
        levels = (strata + torch.rand_like(strata)) / count
        sites = torch.searchsorted(self.chances, levels).clamp(max=len(self.chances) - 1)
        below = torch.where(sites > 0, self.chances[sites - 1], 0.0)
        return sites, 1 / (count * (self.chances[sites] - below))

    def divergence(self, sitewise: Sitewise, small: Tensor) -> Tensor:
        """An estimate of the guide's Kullback-Leibler divergence from the prior.

        With a site's prior variance v, and a for the prior's mean of u given the neighbours, its term is

            (log(1 + λ v) - λ v / (1 + λ v) + v (s - λ a)² / (1 + λ v)²) / 2.

        The kernel also moves the likelihood and the later sites, which the message stands for. So the
        gradient is that of minus the log of the message's mean under the site's prior:

            (log(1 + λ v) - (s² v + 2 s a - λ a²) / (1 + λ v)) / 2.

        A message holds only near the kernel that it was made for, so a v that strays far is drawn back.
        """
        sites, importance = self._choose_sites()
        neighbors, weights, variance = sitewise.at(sites)
        precision = self.precision[sites]
        shift = self.shift[sites]
        excess = weights - self.links[sites]
        center = (excess * self.solution[neighbors, 0]).sum(1)
        spread = (excess[:, :, None] * self.deviations[neighbors]).sum(1).square().mean(1)

        gain = 1 + precision * variance
        pull = (shift - precision * center).square() + precision.square() * spread
        value = gain.log() - 1 + 1 / gain + variance * pull / gain.square()
        fit = shift.square() * variance + 2 * shift * center - precision * (center.square() + spread)
        drift = (variance / self.variance[sites]).log()
        is_trusted = drift.abs() < _TRUSTED_DRIFT
        slope = torch.where(is_trusted, gain.log() - fit / gain, (1 - 1 / gain).detach() * drift.square())
        terms = value.detach() + (slope - slope.detach())

        offset = self.coefficients(small) - self.anchor
        moved = offset @ (self.gram[0, 1:] + 0.5 * self.gram[1:, 1:] @ offset)
        return 0.5 * importance @ terms + moved

    @torch.no_grad()
    def sweep(self, sitewise: Sitewise, small: Tensor) -> float:
        """Renew the messages and draws at these parameters.

        Returns:
            The mean square of the mean's move, in units of the pseudo-observations' noise.
        """
        taken, swept = self.steps.tolist()
        self.steps[1] = taken
        response = self.response(small)
        self.solution[:, 0] += response
        self.trusted += response
        if taken == swept or taken // self.batches.per_epoch > swept // self.batches.per_epoch:
            self.trusted.copy_(self.solution[:, 0])
        self.anchor.copy_(self.coefficients(small))

        precision, shifts = self.rows.by_site(sitewise.size, self.anchor)
        field = sitewise.given(precision)
        solution = field.solve(shifts.cpu(), self.solution.cpu())
        trusted = self.trusted.cpu()
        limit = _TRUSTED_SCALES * field.variance.max().sqrt() + trusted.square().mean().sqrt()
        move = solution[:, 0] - trusted
        solution[:, 0] = trusted + move * (limit / move.abs().max()).clamp(max=1)

        noise = field.whiten(solution)
        informed = 1 - 1 / (1 + field.precision * field.variance)
        chances = informed.clamp(min=0) + _EVEN_SHARE * informed.mean() + torch.finfo(informed.dtype).eps
        self.solution.copy_(solution)
        self.gram.copy_(noise.T @ noise)
        self.deviations.copy_(field.deviations(_DRAWS))
        self.variance.copy_(field.variance)
        self.precision.copy_(field.precision)
        self.shift.copy_(field.shift(solution[:, 0]))
        self.links.copy_(field.links)
        self.chances.copy_(chances.cumsum(0) / chances.sum())
        return float((precision.cpu() * move.square()).mean())
