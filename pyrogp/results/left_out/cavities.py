"""Each row's density with its group left out, at given hyperparameters, by the Gaussian core."""

import dataclasses
import math
from typing import NamedTuple, cast

import numpy as np
import torch
from pyro.distributions import Normal
from torch import Tensor

from pyrogp._latent import Approximation, Approximator, SplitModel, UnsuitableModelError
from pyrogp._latent.cavity import Cavity, Remainder
from pyrogp._latent.curvature import Curvature
from pyrogp._latent.rows import RowRun
from pyrogp._latent.taps import gradient_of
from pyrogp._program.sites import as_site, unwrap
from pyrogp._tracing import TracedFunction
from pyrogp.distributions import Marginal
from pyrogp.results.left_out import quadrature
from pyrogp.results.left_out.folds import Folds
from pyrogp.results.left_out.rows import RowSites, predictors_read, terms_of

_MANY_PREDICTORS = "A row reads predictors that the likelihood does not couple."
_NUDGE = 1e-3  # It moves a row off its peak, where it has no slope.


class AtHyperparameters(NamedTuple):
    """The log density of each group given the others, and of each site's rows given the other groups."""

    groups: Tensor
    rows: dict[str, Tensor]


@dataclasses.dataclass
class _Layer:
    """The cavities of some groups that share no predictor, so that one quadrature serves them all."""

    is_used: Tensor
    has_row: Tensor
    parts: list[Tensor]


class LeftOutGroups:
    """Leaves each group out of a split model in turn.

    Args:
        plain: The sites whose rows are independent given the latent ones. The rest are marginals.
    """

    def __init__(self, model: SplitModel, plain: RowSites, folds: Folds) -> None:
        self._approximator = Approximator(model)
        self._approximator.chooser.prefer_exact()
        self._plain = plain
        self._folds = folds
        self._marginals = [name for name in folds.numbers if name not in plain]
        self._numbers = torch.cat(
            [torch.zeros(0, dtype=torch.long), *(folds.numbers[name] for name in plain)]
        )
        self._coupling = self._approximator.rows.coupling
        self._block_of_row: Tensor | None = None
        self._traced: TracedFunction | None = None

    def _run(self, position: Tensor, predictors: Tensor) -> tuple[RowRun, Tensor]:
        run = self._approximator.rows.run(position, predictors)
        return run, terms_of(run.run, self._plain)

    def _blocks(self, position: Tensor, predictors: Tensor) -> Tensor:
        """The block of predictors that each plain row reads, or one past the last if it reads none."""
        if self._block_of_row is None:
            nudge = _NUDGE * torch.arange(1, 1 + len(predictors)).sin()
            run, terms = self._run(position, predictors + nudge)
            reads = predictors_read(terms, run.predictors, self._approximator.model.resolution)
            count = len(self._coupling.members)
            numbered = torch.arange(count, dtype=torch.float64)[:, None, None].expand(
                -1, self._coupling.width, 1
            )
            block = self._coupling.scatter(numbered)[:, 0].long().numpy()
            if reads is None:
                raise UnsuitableModelError(_MANY_PREDICTORS)
            rows, columns = reads.tocoo().coords
            found = np.full(len(terms), count)
            found[rows] = block[columns]
            if (found[rows] != block[columns]).any():
                raise UnsuitableModelError(_MANY_PREDICTORS)
            self._block_of_row = torch.from_numpy(found)
        return self._block_of_row

    def _remainder(self, run: RowRun, terms: Tensor, blocks: Tensor, is_out: Tensor) -> Remainder:
        loss = terms[is_out].sum()
        count, width = self._coupling.members.shape
        touched = torch.bincount(blocks[is_out], minlength=count + 1)[:-1] > 0
        if not torch.bincount(blocks[~is_out], minlength=count + 1)[:-1][touched].any():  # Nothing is left.
            zeros = torch.zeros(count, width, width, dtype=torch.float64)
            return Remainder(touched, loss.item(), torch.zeros_like(run.predictors), zeros)
        slope = gradient_of(run.value - loss, run.predictors, create_graph=True)
        curvature = self._coupling.read(lambda vector: -gradient_of(slope @ vector, run.predictors))
        return Remainder(touched, loss.item(), slope.detach(), curvature.detach())

    def _add_to_layer(self, layers: list[_Layer], cavity: Cavity, touched: Tensor, is_out: Tensor) -> None:
        coupling = self._coupling
        parts = [
            coupling.gather(cavity.predictors[: coupling.size, None]),
            cavity.plain_covariance(),
            Curvature(cavity.removed.curvature.blocks, coupling).clipped().blocks,
            coupling.gather(cavity.removed.shift[:, None]),
        ]
        layer = next((each for each in layers if not (each.is_used & touched).any()), None)
        if layer is None:
            layers.append(_Layer(touched.clone(), is_out.clone(), [part.clone() for part in parts]))
            return
        layer.is_used |= touched
        layer.has_row |= is_out
        for whole, part in zip(layer.parts, parts, strict=True):
            whole[touched] = part[touched]

    def _integrate(self, layer: _Layer, position: Tensor, blocks: Tensor, terms: Tensor) -> None:
        """Replace the ``terms`` of a layer's rows, if they read a predictor."""
        if self._traced is None:
            self._traced = TracedFunction(
                lambda predictors, at: terms_of(
                    self._approximator.rows.run(at, predictors).run, self._plain, True
                ),
                self._coupling.scatter(layer.parts[0])[:, 0].numpy(),
                context=[position.numpy()],
            )
        self._traced.set_context([position.numpy()])
        rows = (layer.has_row & (blocks < len(layer.is_used))).nonzero()[:, 0]
        found = []
        for node, log_weights in quadrature.nodes(*layer.parts):
            self._traced.point[:] = self._coupling.scatter(node)[:, 0].numpy()
            found.append(torch.from_numpy(self._traced())[rows] + log_weights[blocks[rows]])
        terms[rows] = torch.stack(found).nan_to_num(-math.inf, neginf=-math.inf).logsumexp(0)

    def _of_marginal(self, cavity: Cavity, name: str) -> Tensor:
        """All a marginal's rows given those that the cavity keeps. Its prediction is linear in its mean."""
        linearization = cavity.conditional.linearization
        site = next(as_site(site) for site in linearization.run.observed if site["name"] == name)
        marginal = cast(Marginal, unwrap(site["fn"]))
        kept = linearization.values[name]
        shifts = kept.new_zeros(1, *kept.shape)
        if (span := linearization.predictors_of(name)) is not None:
            mean = cavity.predictors[span, None]
            columns = torch.cat([mean, mean + cavity.predictor_root()[span]], 1)
            shifts = columns.T.reshape(-1, *kept.shape).to(kept.device)
        signal = marginal.extend(kept - shifts, marginal)
        means = signal.mean + shifts
        variance = signal.variance[0] + (means[1:] - means[0]).square().sum(0) + marginal.noise_scale.square()
        return Normal(means[0], variance.sqrt()).log_prob(site["value"]).detach().cpu().double().flatten()

    def _approximate(self, position: Tensor) -> Approximation:
        approximator = self._approximator
        whole = approximator.at(position, refine=approximator.why_unrefined is None)
        whole = whole or approximator.at(position)
        if whole is None:
            raise UnsuitableModelError("The latent Gaussians have no finite mode at one of the draws.")
        return whole

    def at(self, position: Tensor) -> AtHyperparameters:
        whole = self._approximate(position)
        predictors = whole.mean_predictors[: self._coupling.size]
        blocks = self._blocks(position, predictors)
        run, terms = self._run(position, predictors)
        of_groups = torch.zeros(len(self._folds.labels), dtype=torch.float64)
        numbers = {name: self._folds.numbers[name] for name in self._marginals}
        found = {name: torch.zeros(len(each), dtype=torch.float64) for name, each in numbers.items()}
        layers: list[_Layer] = []
        for group in range(len(of_groups)):
            is_out = self._numbers == group
            missing = {name: each == group for name, each in numbers.items() if (each == group).any()}
            remainder = self._remainder(run, terms, blocks, is_out)
            cavity = Cavity(whole, remainder, missing)
            of_groups[group] = cavity.log_density
            if remainder.touched.any():
                self._add_to_layer(layers, cavity, remainder.touched, is_out)
            with torch.no_grad():
                for name, rows in missing.items():
                    found[name][rows] = self._of_marginal(cavity, name)[rows]
        terms = terms_of(run.run, self._plain, predictive=True).detach()
        for layer in layers:
            self._integrate(layer, position, blocks, terms)
        sizes = [len(self._folds.numbers[name]) for name in self._plain]
        return AtHyperparameters(of_groups, found | dict(zip(self._plain, terms.split(sizes), strict=True)))
