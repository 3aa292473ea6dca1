"""The additive two-level model: equation 5.1 of Monterrubio-Gómez et al., with a trend and any likelihood."""

from collections.abc import Mapping, Sequence

import pyro
import torch
from torch import Tensor

from pyrogp.distributions import KroneckerAdditive, KroneckerGP, NonstationaryGMRF
from pyrogp.geometry import Grid
from pyrogp.likelihoods import Likelihood
from pyrogp.models.base import Priors, Rows, Variation, sample_log_length_scale

#: For each term's name, its lines: the prefix of each one's sites, and the input that it runs along.
Terms = Mapping[str, Mapping[str, int]]
Values = dict[str, Tensor]


def additive_model(
    grids: Sequence[Grid],
    rows: Rows,
    likelihood: Likelihood,
    priors: Priors,
    variation: Variation,
    terms: Terms,
    hyperprior: str | None,
) -> tuple[Tensor | None, Values]:
    """A two-level effect of each input, plus products of them. Gaussian noise integrates them all out.

    Returns:
        Each row's f, or None if it is integrated out, and the likelihood's arguments.
    """
    values, arguments = sample_parameters(grids, rows, likelihood, priors, variation, terms, hyperprior)
    if likelihood.is_gaussian:
        total = sum_of_terms(grids, terms, values)
        marginal = total.marginal(arguments["noise_scale"], at=rows.x, offset=rows.trend(values))
        pyro.sample("y", marginal, obs=rows.y)
        return None, arguments
    f = torch.as_tensor(rows.trend(values, start=values["loc"][..., None]))
    for term, lines in terms.items():
        field = term_field(grids, term, lines, values)
        effect = pyro.sample(f"{term}.effect", field)
        f = f + field.predict(effect, rows.x[:, list(lines.values())]).mean
    pyro.sample("y", likelihood(f, **arguments).to_event(1), obs=rows.y)
    return f, arguments


def sample_parameters(
    grids: Sequence[Grid],
    rows: Rows,
    likelihood: Likelihood,
    priors: Priors,
    variation: Variation,
    terms: Terms,
    hyperprior: str | None,
) -> tuple[Values, Values]:
    """Sample all but the effects. Returns the sites' values, and the likelihood's arguments."""
    values = {"loc": priors.sample("loc")}
    parameters = priors.sample_for_rows(likelihood.parameters)
    for term, lines in terms.items():
        values[f"{term}.scale"] = priors.sample(f"{term}.scale")
        for prefix, axis in lines.items():
            values[f"{prefix}log_length_scale"] = sample_log_length_scale(
                grids[axis], hyperprior, priors, prefix
            )
    values |= rows.sample_effects(priors)
    deviations = variation.sample(priors)
    values |= {f"{name}_deviation": deviation for name, deviation in deviations.items()}
    return values, rows.likelihood_arguments(parameters, deviations.get("noise"))


def term_field(
    grids: Sequence[Grid], term: str, lines: Mapping[str, int], values: Mapping[str, Tensor]
) -> NonstationaryGMRF | KroneckerGP:
    """A main effect, or the product of an interaction's lines. The first line carries the term's scale."""
    factors: list[NonstationaryGMRF] = []
    for prefix, axis in lines.items():
        scale = 1.0 if factors else values[f"{term}.scale"]
        log_amplitude = values.get(f"{prefix}scale_deviation", 0.0)
        log_length_scale = values[f"{prefix}log_length_scale"]
        factors.append(NonstationaryGMRF(grids[axis], log_length_scale, scale, log_amplitude=log_amplitude))
    return factors[0] if len(factors) == 1 else KroneckerGP(factors)


def sum_of_terms(grids: Sequence[Grid], terms: Terms, values: Mapping[str, Tensor]) -> KroneckerAdditive:
    """All the terms as one field."""
    fields = {tuple(lines.values()): term_field(grids, term, lines, values) for term, lines in terms.items()}
    main = [field for axes, field in fields.items() if len(axes) == 1]
    interactions = {axes: field for axes, field in fields.items() if isinstance(field, KroneckerGP)}
    loc = values["loc"].reshape(*values["loc"].shape, *(1 for _ in main))
    return KroneckerAdditive(main, interactions, loc=loc)
