"""A latent site that has further members at new arguments, such as an effect for old and new groups."""

from typing import NoReturn

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal


def refuse_new_shape(name: str, before: torch.Size, now: torch.Size) -> NoReturn:
    raise ValueError(
        f"The site {name!r} had shape {tuple(before)} in the fit and has {tuple(now)} now. Only a field from "
        "pyrogp.distributions can be extended to new inputs. If it is an independent effect for each row or "
        f"site, pass redraw=[{name!r}] to Predictive, which draws it afresh from its prior. If new groups "
        f"follow the fitted ones, pass grow=[{name!r}], which keeps the fitted groups' values."
    )


def grown(name: str, value: Tensor, prior: Distribution) -> Tensor:
    """A draw from a prior, given that its first members along each axis have their fitted value."""
    shape = prior.batch_shape + prior.event_shape
    if shape == value.shape:
        return value
    change = f"The site {name!r} had shape {tuple(value.shape)} in the fit and has {tuple(shape)} now"
    if len(shape) != value.dim() or any(now < before for now, before in zip(shape, value.shape, strict=True)):
        raise ValueError(
            f"{change}, so it has not grown. Keep all the fitted members, and number new ones last."
        )
    fitted = tuple(slice(size) for size in value.shape)
    draw = prior.sample().to(value)
    if value.shape[len(prior.batch_shape) :] != prior.event_shape:
        if not isinstance(prior, MultivariateNormal):
            raise ValueError(
                f"{change}, but the members of a {type(prior).__name__} depend on one another. Only "
                "independent members, or those of a MultivariateNormal, can grow."
            )
        # With draw = loc + L z, the fitted members fix the first of z, and the rest stay as they were drawn.
        size = value.shape[-1]
        root = prior.scale_tril[fitted[:-1]].to(value)
        gap = (value - draw[fitted])[..., None]
        shift = root[..., :size] @ torch.linalg.solve_triangular(root[..., :size, :size], gap, upper=False)
        draw[fitted[:-1]] += shift[..., 0]
    draw[fitted] = value
    return draw
