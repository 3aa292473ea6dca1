"""How far the data have moved a parameter from its prior."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pyro
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from torch import Tensor

from pyrogp._program.observations import BoundModel
from pyrogp._util.isolation import isolated
from pyrogp.results import Fit, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PRIOR_DRAWS = 4000
_LOG_RATIO = 20.0  # Positive values that span more than this factor are shown on a log scale.


class _Reached(Exception):
    """The rest of the model is not needed."""


class _DrawsOf(Messenger):
    """Collects one site's values, and ends each run there."""

    def __init__(self, site: str) -> None:
        self.site = site
        self.values: list[Tensor] = []

    def _pyro_post_sample(self, msg: Message) -> None:
        if msg["name"] == self.site:
            self.values.append(torch.as_tensor(msg["value"]))
            raise _Reached


def _prior_draws(model: BoundModel, site: str) -> Tensor:
    collector = _DrawsOf(site)
    with isolated(0), torch.no_grad(), pyro.validation_enabled(False), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A prior reaches values that would be a fault in a fit.
        for _ in range(_PRIOR_DRAWS):
            with contextlib.suppress(_Reached), collector:
                model()
            if not collector.values:
                raise ValueError(f"The model has no site {site!r}. Pass the model that was fitted.")
    return torch.stack(collector.values)


def prior_and_posterior(
    model: Callable[..., object],
    fit: Fit,
    *args: Any,
    site: str,
    element: int = 0,
    model_kwargs: Mapping[str, object] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a parameter's prior beside its posterior. If they are alike, the data say little about it.

    Args:
        model: The Pyro model that was fitted. For a ready-made one, that of the program from ``prepare``.
        fit: Its fit.
        *args: The arguments that were fitted.
        site: The parameter, which may be a deterministic site.
        element: Which of its elements, if it has several.
        model_kwargs: The keyword arguments that were fitted.
        ax: Where to draw.

    Example:
        >>> def model(y):
        ...     pyro.sample("y", dist.Normal(pyro.sample("level", dist.Normal(0.0, 1.0)), 0.3), obs=y)
        >>> fit = pyrogp.fit(model, torch.tensor(0.5), method="laplace", seed=0)
        >>> plots.prior_and_posterior(model, fit, torch.tensor(0.5), site="level").get_xlabel()
        'level'
    """
    if site not in fit.samples:
        raise ValueError(f"site must be one of {list(fit.samples)}, but is {site!r}.")
    drawn = _prior_draws(BoundModel(model, *args, **(model_kwargs or {})), site)
    prior = drawn.reshape(len(drawn), -1)[:, element].cpu().numpy()
    draws = fit.samples[site].flatten(0, 1)
    posterior = draws.reshape(len(draws), -1)[:, element].numpy()

    low, high = np.nanquantile(prior, [0.01, 0.99])
    low = min(low, posterior.min())
    high = max(high, posterior.max())
    if low == high:
        raise ValueError(f"The site {site!r} is fixed at {low:g}, so it has no prior to draw.")
    is_wide = low > 0 and high > _LOG_RATIO * low
    forward, backward = (np.log, np.exp) if is_wide else (np.positive, np.positive)
    ax = panels.axes_for(ax, 2)
    span = (forward(low), forward(high))
    for name, values, color, limits in [("prior", prior, "0.6", span), ("posterior", posterior, "C0", None)]:
        counts, edges = np.histogram(forward(values), panels.bins_for(values), limits)
        density = counts / (len(values) * np.diff(edges))
        ax.stairs(density, backward(edges), fill=True, color=color, alpha=0.6, label=name)
    label = site if draws[0].numel() == 1 else f"{site}[{element}]"
    ax.set(xlabel=label, ylabel="density", xscale="log" if is_wide else "linear", yticks=np.empty(0))
    ax.legend(frameon=False)
    return ax
