"""The refusal of a mask over the rows of one event, which Pyro would count once for each true row."""

from pyro.distributions import MaskedDistribution
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.runtime import Message, get_plates
from torch import Tensor
from torch.distributions import Distribution, Independent


def _size(shape: tuple[int, ...], axis: int) -> int:
    return shape[axis] if -axis <= len(shape) else 1


def check_mask(distribution: Distribution, mask: bool | Tensor | None, value: object = None) -> None:
    """Refuse a mask with an axis as long as one of the event's, unless the batch has that axis too.

    The batch is that of the distribution, of its ``value`` and of the enclosing plates.
    """
    if not isinstance(mask, Tensor):
        return
    batches = [distribution.batch_shape]
    if isinstance(value, Tensor):
        batches.append(value.shape[: -len(distribution.event_shape)])
    plates = {(plate.dim, plate.size) for plate in get_plates()}
    for axis, size in enumerate(mask.shape, start=-mask.dim()):
        is_batch = (axis, size) in plates or any(_size(batch, axis) == size for batch in batches)
        if size > 1 and not is_batch and _size(distribution.event_shape, axis) == size:
            raise ValueError(
                f"A mask of shape {tuple(mask.shape)} has an entry for each row of {distribution}, but those "
                "rows are one event, which a mask takes whole or not at all. For a field's marginal, set the "
                "missing rows to NaN: obs=y.where(mask, torch.nan). For a latent field, mask its "
                "observations."
            )


def refuse_row_masks(family: type[Distribution]) -> None:
    """Have ``poutine.mask``, and so ``obs_mask``, check the sites of a family. No other site is touched."""

    def check_site(message: Message) -> None:
        distribution = inner = message["fn"]
        while isinstance(inner, Independent | MaskedDistribution):
            inner = inner.base_dist
        if isinstance(inner, family) and isinstance(distribution, Distribution):
            check_mask(distribution, message["mask"], message["value"])

    MaskMessenger.register(check_site, type="sample", post=True)
