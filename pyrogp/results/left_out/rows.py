"""The log likelihood of each row of a model, as a function of its latent Gaussians."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from pyro.poutine.runtime import Message
from scipy import sparse
from torch import Tensor

from pyrogp._latent.runs import SplitModel, SplitRun
from pyrogp._latent.taps import flatten, gradient_of
from pyrogp._program.masks import scored_value
from pyrogp._tracing import TracedFunction
from pyrogp._util.inputs import warn_at_user
from pyrogp.distributions import GaussianField, Marginal
from pyrogp.ops.probing import read_sparse
from pyrogp.results import replay
from pyrogp.results.replay import Replayed

#: The least log likelihood of a row. Sums that hold it can still have it taken out again.
_FLOOR = -1e10


#: For each set of rows, the sites whose terms add up to theirs. It is named after the first.
RowSites = Mapping[str, Sequence[str]]


def is_rowwise(distribution: TorchDistribution) -> bool:
    """Whether an observed site's rows are independent given the latent sites."""
    return not isinstance(distribution, Marginal | GaussianField)


def _site_terms(site: Message, predictive: bool) -> list[Tensor]:
    distribution = replay.unwrapped(site)
    density = (
        getattr(distribution, "left_out", distribution.log_prob) if predictive else distribution.log_prob
    )
    terms = site["scale"] * density(scored_value(site))
    terms, counted = torch.broadcast_tensors(terms, replay.mask_of(site))
    return [torch.where(counted, terms, 0.0), counted]


def row_terms(sites: Sequence[Message], predictive: bool = False) -> tuple[Tensor, Tensor]:
    """The log likelihood of each row of some sites together, and the mask of the rows that count.

    Args:
        predictive: Whether a likelihood that is only a bound, as ``sparse.Expected`` is, gives its density.
    """
    terms, counted = _site_terms(sites[0], predictive)
    for site in sites[1:]:
        further, _ = _site_terms(site, predictive)
        terms = terms + further
        counted = counted | (further != 0)
    return terms, counted


def _plates(site: Message) -> set[tuple[str, int | None]]:
    """A site's plates, each with its pass if it is a loop."""
    return {(frame.name, None if frame.vectorized else frame.counter) for frame in site["cond_indep_stack"]}


def check_observed(run: Replayed) -> None:
    if not run.observed and not any(map(replay.is_factor, run.sites.values())):
        raise ValueError("The model observed nothing. Give Predictive the observations that were fitted.")


def row_sites(run: Replayed) -> RowSites:
    """The observed sites whose rows are independent, and the factors that have rows.

    A factor with the plates and the shape of an observed site adds to its rows. Another has rows of its own,
    unless it is a lone number, or is a prior: one in the plates of a latent site and of no observed one.
    """
    found = {name: [name] for name in run.observed if is_rowwise(run.distribution(name))}
    latent_plates = [_plates(site) for site in run.sites.values() if not site["is_observed"]]
    observed_plates = [_plates(run.sites[name]) for name in run.observed]
    layouts = {name: (_plates(run.sites[name]), row_terms([run.sites[name]])[0].shape) for name in found}
    strays = []
    for name, site in run.sites.items():
        if not replay.is_factor(site):
            continue
        plates = _plates(site)
        shape = row_terms([site])[0].shape
        has_rows = bool(plates) or len(shape) > 0
        is_prior = plates and observed_plates and plates in latent_plates and plates not in observed_plates
        owner = next((each for each, layout in layouts.items() if layout == (plates, shape)), name)
        if has_rows and not is_prior:
            found.setdefault(owner, []).append(name)
        else:
            strays.append(name)
    if strays:
        warn_at_user(
            f"The factors {strays} belong to no row, so they are left out, as a prior is. If one is part of "
            "the likelihood, give it a value for each row, and do not sum them."
        )
    return found


def terms_of(run: SplitRun, rows: RowSites, predictive: bool = False) -> Tensor:
    """Some sets of rows, laid end to end."""
    sites = {site["name"]: site for site in run.observed}
    return flatten([row_terms([sites[name] for name in names], predictive)[0] for names in rows.values()])


def predictors_read(terms: Tensor, predictors: Tensor, tolerance: float) -> sparse.csr_array | None:
    """A 1 where a term depends on a predictor, or None if some depend on many."""
    seed = torch.zeros_like(terms, requires_grad=True)
    pulled = gradient_of(terms @ seed, predictors, create_graph=True)

    def multiply(vector: np.ndarray) -> np.ndarray:
        return gradient_of(pulled @ torch.from_numpy(vector), seed).numpy()

    slopes = read_sparse(multiply, len(predictors), tolerance)
    return None if slopes is None else sparse.csr_array(slopes != 0, dtype=float)


class RowLikelihood:
    """Evaluates all rows of the ``observed`` sites, by a trace, as the residuals move away from a draw's."""

    def __init__(self, model: SplitModel, observed: RowSites, residuals: np.ndarray) -> None:
        self._center = residuals
        self._traced = TracedFunction(
            lambda moved, position: terms_of(model.run(position, moved), observed),
            residuals,
            context=[model.start.numpy()],
        )

    def center_on(self, position: Tensor, residuals: np.ndarray) -> None:
        self._center = residuals
        self._traced.set_context([position.numpy()])

    def __call__(self, shift: np.ndarray) -> np.ndarray:
        """Every row's log likelihood, when the residuals are shifted by a flat vector."""
        self._traced.point[:] = self._center + shift
        return np.fmax(self._traced(), _FLOOR)  # NaN, as from an overflow, becomes the floor too.
