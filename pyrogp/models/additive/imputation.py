"""The additive model on a lattice whose missing cells are sampled, which keeps its algebra separable."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp.distributions import Marginal
from pyrogp.geometry import Grid
from pyrogp.likelihoods import Likelihood
from pyrogp.models.additive.model import Terms, sample_parameters, sum_of_terms
from pyrogp.models.base.priors import Priors
from pyrogp.models.base.rows import Rows
from pyrogp.models.base.variation import Variation


@dataclass(frozen=True, eq=False)
class Completion:
    """The whole lattice of which some distinct rows are a part.

    Attributes:
        x: Every cell's inputs.
        y: The observations there, with zeros in the gaps.
        cells: The cell of each row.
        gaps: The cells that have none.
    """

    x: Tensor
    y: Tensor
    cells: Tensor
    gaps: Tensor

    @classmethod
    def of(cls, x: Tensor, y: Tensor) -> "Completion":
        levels = []
        cells = torch.zeros_like(y, dtype=torch.long)
        for column in x.T:
            distinct, level = column.unique(return_inverse=True)
            levels.append(distinct)
            cells = cells * len(distinct) + level
        every = torch.cartesian_prod(*levels)
        zeros = torch.zeros_like(every[:, 0])
        gaps = (zeros.index_fill(0, cells, 1.0) == 0).nonzero()[:, 0]
        return cls(every, zeros.index_copy(0, cells, y), cells, gaps)

    def sample_gaps(self) -> Tensor:
        """Sample the missing cells, in the observed ones' standard units. The likelihood is their prior."""
        flat = dist.Normal(self.y.new_zeros(len(self.gaps)), 1.0).mask(False).to_event(1)
        observed = self.y[self.cells]
        return observed.mean() + observed.std() * pyro.sample("imputed_whitened", flat)

    def noisy_gaps(self, surface: Tensor, noise_scale: Tensor) -> dist.Normal:
        """The missing cells, in those units, given the surface there."""
        observed = self.y[self.cells]
        return dist.Normal((surface - observed.mean()) / observed.std(), noise_scale / observed.std())

    def marginal(
        self, grids: Sequence[Grid], rows: Rows, terms: Terms, values: Mapping[str, Tensor]
    ) -> Marginal:
        """The distribution of ``y``, whose zeros stand for the ``imputed`` values by way of the offset."""
        imputed = values["imputed"]
        trend = rows.trend(values, start=imputed.new_zeros(*imputed.shape[:-1], len(self.cells)))
        offset = imputed.new_zeros(*imputed.shape[:-1], len(self.y))
        offset = offset.index_copy(-1, self.cells, torch.as_tensor(trend)).index_copy(-1, self.gaps, -imputed)
        return sum_of_terms(grids, terms, values).marginal(values["noise_scale"], at=self.x, offset=offset)

    def gaps_given_surface(
        self, grids: Sequence[Grid], rows: Rows, terms: Terms, values: Mapping[str, Tensor]
    ) -> dist.Normal:
        """The missing cells, in standard units, given a draw of the surface from the completed lattice."""
        posterior = self.marginal(grids, rows, terms, values).posterior(self.y)
        return self.noisy_gaps(posterior.predict(self.x[self.gaps]).sample(), values["noise_scale"])


def imputing_model(
    grids: Sequence[Grid],
    rows: Rows,
    likelihood: Likelihood,
    priors: Priors,
    variation: Variation,
    terms: Terms,
    hyperprior: str | None,
    completion: Completion,
) -> None:
    """The model under constant Gaussian noise, with the missing cells as the site ``imputed``."""
    values, arguments = sample_parameters(grids, rows, likelihood, priors, variation, terms, hyperprior)
    imputed = pyro.deterministic("imputed", completion.sample_gaps())
    marginal = completion.marginal(grids, rows, terms, values | arguments | {"imputed": imputed})
    pyro.sample("y", marginal, obs=completion.y)
