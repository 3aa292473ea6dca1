"""Refusing, before a fit begins, draws that could not be stored when it ends."""

import math
from collections.abc import Sequence

import torch

from pyrogp._program.survey import Survey
from pyrogp._util.inputs import check_memory
from pyrogp.infer.svi.members import plates_of


def check_room_for_draws(survey: Survey, sites: str | Sequence[str] | None, count: int) -> None:
    """Check that so many draws of some sites, or of all, fit in memory. A minibatch's site counts whole."""
    wanted = [sites] if isinstance(sites, str) else sites
    size = 0.0
    for name, dtype in survey.dtypes.items():
        if wanted is None or name in wanted:
            site = survey.sites[name]
            shape = torch.as_tensor(site["value"]).shape
            plates = [plate for plate in plates_of(site) if plate.size in shape]
            batches = math.prod((plate.full_size or plate.size) / plate.size for plate in plates)
            size += batches * shape.numel() * dtype.itemsize / torch.float64.itemsize
    check_memory(count * size, f"Storing {count:,} draws", "Lower num_samples, or choose sites.")
