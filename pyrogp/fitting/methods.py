"""One entry to every method of fitting."""

import inspect
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from pyrogp._program.arguments import warn_of_row_orders
from pyrogp._program.observations import BoundModel
from pyrogp._program.start import init_near_center, initial_trace
from pyrogp._util.inputs import check_choice, warn_at_user
from pyrogp._util.isolation import isolated
from pyrogp._util.torch_modes import with_autograd
from pyrogp.fitting.fingerprint import is_ready_made
from pyrogp.fitting.laplace import has_latent_field, laplace, laplace_mode
from pyrogp.fitting.mcmc import sample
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


def _warn_of_parameters(model: BoundModel, method: str) -> None:
    """Users of Pyro's own SVI expect an optimiser to learn a ``pyro.param``, and ours do not."""
    with isolated(0), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The fit itself raises those that matter.
        names = initial_trace(model, init_near_center).param_nodes
    if names:
        warn_at_user(
            f"method={method!r} does not learn the pyro.param sites {names}, which keep their values. To fit "
            "them, sample them from priors, or train with pyro.infer.SVI and pyrogp.infer.AutoField."
        )


def _optimize(model: BoundModel, method: str, seed: int | None, **options: Any) -> Fit:
    warn_of_row_orders([*model.args, *model.keywords.values()])
    if not is_ready_made(model):
        _warn_of_parameters(model, method)
    if method == "map" and has_latent_field(model, options.get("init_strategy")):
        return laplace_mode(model, seed=seed, **options)
    return METHODS[method](model, seed=seed, **options)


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
            ``num_points``.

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
    result = _optimize(BoundModel(model, *args, **(model_kwargs or {})), method, seed, **options)
    remember_arguments(result, [args, model_kwargs])
    return result
