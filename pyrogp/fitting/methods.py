"""One entry to every method of fitting."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from pyrogp._program.arguments import warn_of_row_orders
from pyrogp._program.observations import BoundModel
from pyrogp._util.devices import device_route
from pyrogp._util.inputs import check_choice
from pyrogp._util.torch_modes import with_autograd
from pyrogp.fitting.laplace import laplace
from pyrogp.fitting.mcmc import sample
from pyrogp.fitting.missing_rows import with_missing_rows
from pyrogp.fitting.mode import maximize
from pyrogp.fitting.svi import approximate
from pyrogp.results.fit import Fit, remember_arguments

METHODS: dict[str, Callable[..., Fit]] = {
    "nuts": sample,
    "svi": approximate,
    "map": maximize,
    "laplace": laplace,
}
_NOT_OPTIONS = ("model", "args", "model_kwargs", "seed")


def check_options(options: Collection[str], known: Collection[str], method: str) -> None:
    """Refuse an option that a method does not take."""
    if unknown := sorted(set(options) - set(known)):
        raise ValueError(f"method={method!r} has no option {unknown[0]!r}; it takes {', '.join(known)}.")


@with_autograd
def fit(
    model: Callable[..., object],
    *args: Any,
    method: str = "nuts",
    seed: int | None = None,
    model_kwargs: Mapping[str, object] | None = None,
    **options: Any,
) -> Fit:
    """Fit any Pyro model.

    Args:
        model: A Pyro model.
        *args: Its arguments, with the observations.
        method: "nuts" draws from the posterior, by :func:`pyrogp.sample`. "svi" approximates it with
            :class:`~pyrogp.infer.AutoField`. "laplace" integrates the latent Gaussians out by Laplace's
            method, and the hyperparameters numerically. "map" finds the hyperparameters' mode.
        seed: The same seed gives the same fit. The caller's random state is neither used nor changed.
        model_kwargs: The model's keyword arguments.
        **options: For "nuts", those of :func:`pyrogp.sample`. The others take ``max_steps``,
            ``init_strategy``, ``sites`` and ``progress_bar``; "svi" also takes ``num_samples``,
            ``learning_rate``, ``checkpoint`` and ``distributed``; "laplace" also ``num_samples`` and
            ``num_points``; "laplace" and "map" also ``refine``.

    Returns:
        A fit, for :class:`pyrogp.Predictive`.

    Warns:
        ConvergenceWarning: If there is reason to doubt the fit. The reasons are kept in its ``problems``.

    Example:
        >>> def model(counts):
        ...     f = pyro.sample("f", OrnsteinUhlenbeck(Grid(3), length_scale=2.0))
        ...     pyro.sample("y", dist.Poisson(f.exp()).to_event(1), obs=counts)
        >>> counts = torch.tensor([0.0, 2.0, 7.0])
        >>> pyrogp.fit(model, counts, method="laplace", seed=0).samples["f"].shape
        torch.Size([1, 1000, 3])
    """
    check_choice(method, "method", tuple(METHODS))
    run = METHODS[method]
    check_options(
        options, [name for name in inspect.signature(run).parameters if name not in _NOT_OPTIONS], method
    )
    if run is sample:
        return sample(model, *args, seed=seed, model_kwargs=model_kwargs, **options)
    if isinstance(model, MCMCKernel):
        raise ValueError(f"method={method!r} needs a Pyro model, not the kernel {type(model).__name__}.")
    bound = BoundModel(model, *args, **(model_kwargs or {}))
    warn_of_row_orders([*bound.args, *bound.keywords.values()])
    with device_route() as route:
        result = with_missing_rows(run)(bound, seed=seed, **options)
    result.route |= route
    remember_arguments(result, model, args, model_kwargs or {})
    return result
