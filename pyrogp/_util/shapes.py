"""Telling batch axes from site axes in a parameter that may be a scalar or one value a site."""

from collections.abc import Sequence

from pyro.poutine.runtime import get_plates
from torch import Tensor


def _plate_shape() -> tuple[int, ...]:
    """The batch shape that the enclosing plates give a sample site."""
    sizes = {frame.dim: frame.size for frame in get_plates() if frame.dim is not None}
    return tuple(sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0))


def _fits(shape: Sequence[int], *targets: Sequence[int]) -> bool:
    """Whether each axis, from the right, is 1 or has the size that one of the targets gives it."""
    return all(
        any(axis < len(target) and size in (1, target[-1 - axis]) for target in targets)
        for axis, size in enumerate(reversed(shape))
    )


def per_site(value: Tensor, name: str, sites: Sequence[int], batch: Sequence[int] = ()) -> Tensor:
    """Give ``value`` trailing axes that broadcast to ``sites``.

    The last axes are read as sites where their sizes allow it. A value shaped like the enclosing plates,
    or like the ``batch`` of the other parameters, is one scalar for each member of the batch. That is how
    vectorised particles and ``Predictive(parallel=True)`` hand over a scalar site.
    """
    shape = tuple(value.shape)
    rank = len(sites)
    if value.numel() == 1 and len(shape) <= max(rank, len(batch)):
        return value.reshape((1,) * rank)

    plates = _plate_shape()
    ends_in_sites = len(shape) >= rank and _fits(shape[-rank:], sites)
    varies_by_site = ends_in_sites and any(size != 1 for size in shape[-rank:])
    if varies_by_site and _fits(shape, plates):
        raise ValueError(
            f"{name} has shape {shape}, which could be one value a site or one for each member of the "
            f"plates {plates}. Pass {name}[None] for the first, or {name}[..., None] for the second."
        )
    if not varies_by_site and _fits(shape, plates, batch):
        return value.reshape(shape + (1,) * rank)

    is_column = rank == 1 and shape == (sites[0], 1)
    if is_column and not _fits(shape[:1], plates, batch):
        return value[:, 0]
    if not ends_in_sites:
        raise ValueError(
            f"{name} has shape {shape}. Give a scalar, or one value a site with shape {tuple(sites)}; "
            "batch axes go before those."
        )
    return value
