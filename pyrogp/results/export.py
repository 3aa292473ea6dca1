"""A fit in the containers of ArviZ 0.x or 1.x."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyrogp._util.inputs import check_memory


class Pointwise(NamedTuple):
    """The observed rows' numbers, their values, and their log likelihoods (chains, draws, rows)."""

    rows: Tensor
    y: Tensor
    log_likelihood: Tensor


def pointwise(predictor: Any, draws: Mapping[str, Tensor], shape: torch.Size) -> Pointwise:
    check_memory(
        3 * shape.numel() * len(predictor.y), "The pointwise log likelihood", "Fit with more thinning."
    )
    rows, order = (torch.arange(len(predictor.y)) if predictor.rows is None else predictor.rows.cpu()).sort()
    with torch.no_grad():
        return Pointwise(
            rows, predictor.y.cpu()[order], predictor.pointwise(draws).cpu()[:, order].unflatten(0, shape)
        )


def to_arviz(samples: Mapping[str, Tensor], stats: Mapping[str, Tensor], observed: Pointwise | None) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.x announces 1.0 on import.
        import arviz

    if "sign" in stats and (stats["sign"] < 0).any():
        message = (
            "ArviZ does not weight draws by sample_stats['sign']. The fit's own summary and predictions do."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    groups, axes = {"posterior": samples, "sample_stats": stats}, dict[str, Any]()
    if observed is not None:
        groups |= {"observed_data": {"y": observed.y}, "log_likelihood": {"y": observed.log_likelihood}}
        axes = {"coords": {"row": observed.rows.numpy()}, "dims": {"y": ["row"]}}
    arrays: Any = {
        group: {name: v.numpy() for name, v in values.items()} for group, values in groups.items() if values
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**arrays, **axes)
    return arviz.from_dict(arrays, **axes)
