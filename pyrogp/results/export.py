"""A fit in the containers of ArviZ 0.x or 1.x."""

import warnings
from collections.abc import Mapping

import torch
from torch import Tensor

from pyrogp._util.inputs import check_memory
from pyrogp._util.isolation import isolated
from pyrogp.results.draws import Draws
from pyrogp.results.predictor import Labels, Predictor

#: ArviZ's groups, such as "posterior" and "sample_stats", of named tensors (chains, draws, ...).
Groups = Mapping[str, Mapping[str, Tensor]]

_MOST_POINTWISE = 10**7  # More pointwise log likelihoods than this are left out, unless asked for.


def _at(groups: Groups, index: Tensor) -> dict[str, Mapping[str, Tensor]]:
    """The draws at an ``index`` (chains, draws) into the chains laid end to end."""
    return {
        group: {name: value.flatten(0, 1)[index] for name, value in values.items()}
        for group, values in groups.items()
    }


def without_signs(groups: Groups, signs: Tensor) -> Groups:
    """Groups of the shape of ``signs``, in which each chain's surviving draws repeat evenly to fill it."""
    length = signs.shape[1]
    index = []
    for chain, of_chain in enumerate(signs):
        left = Draws(
            {name: value[chain] for name, value in groups["posterior"].items()}, of_chain
        ).survivors()
        index.append(chain * length + left[Draws.spacing(length, len(left))])
    kept = _at(groups, torch.stack(index))
    stats = kept["sample_stats"]
    return kept | {"sample_stats": {**stats, "sign": torch.ones_like(stats["sign"])}}


def with_given(
    groups: Groups, shape: torch.Size, left: Tensor, log_likelihood: Mapping[str, Tensor], labels: Labels
) -> object:
    """The container with log likelihoods (draws, rows), at draws spread evenly over those ``left``."""
    count = len(next(iter(log_likelihood.values())))
    if count > shape.numel():
        raise ValueError(f"log_likelihood has {count} draws, and this fit only {shape.numel()}.")
    chains = shape[0] if count % shape[0] == 0 else 1
    index = left[Draws.spacing(count, len(left))].reshape(chains, -1)
    present = {name: value[:, ~value.isnan().all(0)] for name, value in log_likelihood.items()}
    by_chain = {name: value.unflatten(0, index.shape) for name, value in present.items()}
    return to_arviz(_at(groups, index) | {"log_likelihood": by_chain}, labels)


def with_pointwise(
    groups: Groups,
    shape: torch.Size,
    draws: Draws,
    program: Predictor,
    seed: int,
    is_asked: bool,
    labels: Labels,
) -> object:
    """The container with a ready-made model's observations and their log likelihoods, in the user's order."""
    rows, y = program.observations
    size = shape.numel() * len(y)
    if size > _MOST_POINTWISE and not is_asked:
        return to_arviz(groups, labels)
    check_memory(3 * size, "The pointwise log likelihood", "Fit with more thinning.")
    with isolated(seed), torch.no_grad():
        pointwise = program.left_out(draws).unflatten(0, shape)
    order = rows.argsort()
    added = {"observed_data": {"y": y[order]}, "log_likelihood": {"y": pointwise[..., order]}}
    return to_arviz({**groups, **added}, labels, rows[order])


def to_arviz(groups: Groups, labels: Labels, rows: Tensor | None = None) -> object:
    """ArviZ's container of some groups. ``rows`` numbers the last axis of ``y``."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.x announces 1.0 on import.
        import arviz

    arrays: dict = {
        group: {name: value.numpy() for name, value in values.items()}
        for group, values in groups.items()
        if values
    }
    dims = {} if rows is None else {"y": ["row"]}
    coords: dict[str, object] = {} if rows is None else {"row": rows.numpy()}
    for site, names in labels.items():
        dims[site] = [f"{site}_dim_0"]  # ArviZ's own name for that axis.
        coords[f"{site}_dim_0"] = list(names)
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**arrays, dims=dims, coords=coords)
    return arviz.from_dict(arrays, dims=dims, coords=coords)
