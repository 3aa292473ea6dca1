"""Algorithm 4 of Monterrubio-Gómez et al., which integrates out one term at a time, given the others."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp.distributions import GaussianField, Marginal, Posterior
from pyrogp.infer import GaussianDraw
from pyrogp.infer.gibbs.collapsing import Collapsed
from pyrogp.models.additive.imputation import Completion
from pyrogp.models.additive.model import sample_parameters, term_field
from pyrogp.models.additive.program import AdditiveProgram
from pyrogp.models.base.methods import (
    Blocks,
    length_scale_slice,
    with_random_walks,
)

Values = Mapping[str, Tensor]


def effect_site(term: str) -> str:
    return f"{term}.effect_centered"


@dataclass(frozen=True, eq=False)
class Termwise:
    """The additive model under Gaussian noise, with each term's effect as a site.

    Attributes:
        program: The model and its data.
        completion: The whole lattice, if its missing cells are to be sampled too.
    """

    program: AdditiveProgram
    completion: Completion | None

    def model(self, integrated: str | None = None) -> None:
        """The model given every effect, or with the term ``integrated`` integrated out.

        The effects need no priors here. Each is drawn exactly, and its hyperparameters move only while it is
        integrated out.
        """
        values, arguments = sample_parameters(*self.program.arguments)
        values |= arguments
        for term in self.program.terms:
            values[effect_site(term)] = self._sample_flat(effect_site(term), self._shape(term))
        if self.completion is not None:
            values["imputed"] = pyro.deterministic("imputed", self.completion.sample_gaps())
        if integrated is None:
            noisy = dist.Normal(self._mean(values), arguments["noise_scale"]).to_event(1)
            pyro.factor("y", noisy.log_prob(self._y(values)))
        else:
            marginal = self._marginal(integrated, values)
            pyro.sample("y", marginal, obs=torch.zeros_like(self._x[:, 0]))

    def blocks(self, sites: list[str]) -> Blocks:
        """A block for each term, then the missing cells, then a random walk for each other site."""
        blocks: Blocks = []
        for term, prefixes in self.program.terms.items():
            steps = [block for prefix in prefixes for block in length_scale_slice(sites, prefix)]
            scales = [site for site in sites if site in (f"{term}.scale", f"{term}.scale_whitened")]
            step = Collapsed(
                functools.partial(self.model, term),
                with_random_walks(steps, scales),
                effect_site(term),
                functools.partial(self._effect_given_others, term),
            )
            blocks.append((step.sites, step))
        if self.completion is not None:
            blocks.append(("imputed_whitened", GaussianDraw(self._gaps_given_effects)))
        return with_random_walks(blocks, sites)

    @property
    def _x(self) -> Tensor:
        return self.program.table.x if self.completion is None else self.completion.x

    def _y(self, values: Values) -> Tensor:
        if self.completion is None:
            return self.program._y
        return self.completion.y.index_copy(-1, self.completion.gaps, values["imputed"])

    def _shape(self, term: str) -> list[int]:
        return [self.program.grids[axis].shape[0] for axis in self.program.terms[term].values()]

    def _sample_flat(self, name: str, shape: list[int]) -> Tensor:
        return pyro.sample(name, dist.Normal(self._x.new_zeros(shape), 1.0).mask(False).to_event(len(shape)))

    def _field(self, term: str, values: Values) -> GaussianField:
        return term_field(self.program.grids, term, self.program.terms[term], values)

    def _inputs(self, term: str) -> Tensor:
        return self._x[:, list(self.program.terms[term].values())]

    def _mean(self, values: Values, without: str | None = None) -> Tensor:
        """Each row's level, trend and effects, apart from that of one term."""
        _, rows, *_ = self.program.arguments
        total = torch.as_tensor(rows.trend(values, start=torch.zeros_like(rows.y)))
        if self.completion is not None:  # The missing cells have no covariates.
            total = torch.zeros_like(self.completion.y).index_copy(-1, self.completion.cells, total)
        for term in self.program.terms:
            if term != without:
                effect = self._field(term, values).predict(values[effect_site(term)], self._inputs(term))
                total = total + effect.mean
        return total + values["loc"]

    def _marginal(self, term: str, values: Values) -> Marginal:
        """The distribution of the rows less their values, which is observed at zero."""
        offset = self._mean(values, without=term) - self._y(values)
        return self._field(term, values).marginal(values["noise_scale"], at=self._inputs(term), offset=offset)

    def _effect_given_others(self, term: str, values: Values) -> Posterior:
        _, rows, *_ = self.program.arguments
        arguments = rows.likelihood_arguments({"noise_scale": values["noise_scale"]})
        return self._marginal(term, {**values, **arguments}).posterior(torch.zeros_like(self._x[:, 0]))

    def _gaps_given_effects(self, values: Values) -> dist.Normal:
        assert self.completion is not None
        return self.completion.noisy_gaps(self._mean(values)[self.completion.gaps], values["noise_scale"])
