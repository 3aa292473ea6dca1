"""A signal on a line whose length scale is itself a Gaussian process."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_count, check_choice
from pyrogp.distributions import NonstationaryGMRF
from pyrogp.geometry import Grid
from pyrogp.models import data, length_scale, schemes
from pyrogp.models.methods import gibbs_method, run_method
from pyrogp.models.priors import draw, log_normal, on_device
from pyrogp.models.two_level_predictor import TwoLevelPredictor
from pyrogp.results import Fit


def two_level_model(
    grid: Grid, x: Tensor, y: Tensor, hyperprior: str | None, priors: Mapping[str, Any], collapse: bool = True
) -> None:
    """Equation 3.2 of the paper, with the signal integrated out unless a sampler wants it."""
    log_length_scale = length_scale.sample_log_length_scale(grid, hyperprior, priors)
    signal = NonstationaryGMRF(grid, log_length_scale, draw("scale", priors), loc=draw("loc", priors))
    if collapse:
        pyro.sample("y", signal.marginal(draw("noise_scale", priors), at=x), obs=y)
    else:
        f = grid.interpolate(pyro.sample("f", signal), x)
        pyro.sample("y", dist.Normal(f, draw("noise_scale", priors)).to_event(1), obs=y)


class TwoLevelGP:
    """Regression on one input, for a signal that is smooth in places and sharp in others.

    The signal is a :class:`~pyrogp.distributions.NonstationaryGMRF`, and its log length scale is a second
    Gaussian process. A gradient costs O(rows + grid points).

    Args:
        hyperprior: "ar1" lets the length scale change abruptly; "se" makes it change smoothly.
        stationary: Use one length scale throughout, for comparison.
        grid_size: The number of grid points, margins included. By default the grid is as fine as the inputs.
        pad: The margin beyond each end, in the units of x (seconds for datetimes); a tenth of its range
            by default.
        priors: Replacements, each a Pyro distribution or a fixed number in the data's units, for ``loc``
            and ``scale`` (the signal's mean and standard deviation), ``noise_scale``, and ``hyper_loc``,
            ``hyper_scale`` and ``hyper_length_scale`` (the same three for the log length scale's process).
        device: Where to compute; by default, where the data are.

    Reference:
        Monterrubio-Gómez et al., "Posterior inference for sparse hierarchical non-stationary models".
    """

    def __init__(
        self,
        hyperprior: str = "ar1",
        *,
        stationary: bool = False,
        grid_size: int | None = None,
        pad: float | None = None,
        priors: Mapping[str, Any] | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        check_choice(hyperprior, "hyperprior", length_scale.HYPERPRIORS)
        if pad is not None and not 0 <= pad < math.inf:
            raise ValueError(f"pad must be zero or positive, but is {pad}.")
        self._hyperprior = None if stationary else hyperprior
        self._grid_size = None if grid_size is None else as_count(grid_size, "grid_size", 4)
        self._pad, self._device = pad, data.as_device(device)
        self._priors = data.check_priors(priors, ("loc", "scale", "noise_scale", *length_scale.PRIOR_NAMES))

    def fit(
        self, x: ArrayLike, y: ArrayLike, method: str = "nuts", seed: int | None = None, **options: Any
    ) -> Fit:
        """Fit the model.

        Args:
            x: Numbers or datetimes of shape (n,) or (n, 1), in any order and with repeats.
            y: The observations; NaN is missing.
            method: "nuts" for the posterior, "svi" to approximate it, or "map" for the mode; or the
                paper's samplers "mwg", "whitened-slice" and "marginal-slice".
            seed: The same seed gives the same fit.
            **options: For "nuts", those of :func:`pyrogp.sample`. For the others, ``max_steps``;
                for "svi" also ``num_samples`` and ``learning_rate``.

        Returns:
            A fit with the sites named under ``priors``, and ``log_length_scale`` over the grid.
        """
        model, predictor = self._prepare(x, y)
        if method == "nuts":  # The data pin a few combinations of the whitened field, and leave the rest.
            options = {"full_mass": True, "reparam": "whiten"} | options
        grid, inputs, outputs, hyperprior, priors = model.args
        if method in ("mwg", "whitened-slice"):
            hyperprior = "dense se" if (method, hyperprior) == ("mwg", "se") else hyperprior
            model = functools.partial(
                two_level_model, grid, inputs, outputs, hyperprior, priors, collapse=False
            )
        given = grid, inputs, outputs, hyperprior is None
        own = {k: gibbs_method(k, functools.partial(schemes.two_level, k, *given)) for k in schemes.TWO_LEVEL}
        return run_method(model, predictor, method, seed, options, own)

    def _prepare(self, x: ArrayLike, y: ArrayLike) -> tuple[Any, TwoLevelPredictor]:
        observed = data.Table.read(x, y, self._device, dim=1).observed()
        inputs, outputs = observed.pop("x")[:, 0], observed["y"]
        loc, scale = data.location_and_scale(outputs)
        grid = length_scale.padded_grid(inputs, self._grid_size, self._pad)
        priors = {
            "loc": loc,
            "scale": log_normal(math.log(scale), 1.0),
            "noise_scale": log_normal(math.log(0.2 * scale), 1.5),
            **length_scale.default_priors(inputs, grid, self._hyperprior),
            **self._priors,
        }
        arguments = grid, inputs, outputs, self._hyperprior, on_device(priors, inputs.device)
        layout: dict[str, Any] = {"size": grid.shape[0], "spacing": grid.spacing[0], "origin": grid.origin[0]}
        return functools.partial(two_level_model, *arguments), TwoLevelPredictor(
            x=inputs, **observed, **layout
        )
