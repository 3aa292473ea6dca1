"""The settings of the two-level model, and its choice of method."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from pyrogp._defaults import lines
from pyrogp._util.inputs import as_count, check_choice
from pyrogp._util.priors import Prior
from pyrogp.likelihoods import Likelihood
from pyrogp.models.base.hyperprior import HYPERPRIORS, choose_vary
from pyrogp.models.base.methods import Options, Plan, nuts_options
from pyrogp.models.base.ready_made import ReadyMade, common_plan
from pyrogp.models.two_level import schemes
from pyrogp.models.two_level.program import TwoLevelProgram


class TwoLevelGP(ReadyMade[TwoLevelProgram]):
    """Regression on one input, for a signal that is smooth in places and sharp in others.

    The signal is a :class:`~pyrogp.distributions.NonstationaryGMRF`, and its log length scale is a second
    Gaussian process. A gradient costs O(rows + grid points). Besides the common methods, ``fit`` takes the
    paper's samplers "mwg", "whitened-slice" and "marginal-slice".

    Args:
        hyperprior: "ar1" lets the length scale change abruptly; "se" makes it change smoothly.
        likelihood: A :class:`~pyrogp.likelihoods.Likelihood` or its shorthand.
        vary: Any of "range", "scale" and "noise"; by default, the range.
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

    Example:
        >>> x = np.linspace(0, 1, 30)
        >>> y = np.sin(5 * x) + 0.1 * np.random.default_rng(0).standard_normal(30)
        >>> TwoLevelGP(stationary=True).fit(x, y, method="map").predict([0.3]).mean.round().item()
        1.0
    """

    _samplers = schemes.SAMPLERS
    _num_inputs = 1

    def __init__(
        self,
        hyperprior: str = "ar1",
        *,
        likelihood: str | Likelihood = "gaussian",
        vary: str | Sequence[str] | None = None,
        stationary: bool = False,
        grid_size: int | None = None,
        pad: float | None = None,
        priors: Mapping[str, Prior] | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(likelihood, choose_vary(vary, stationary), priors, device)
        check_choice(hyperprior, "hyperprior", HYPERPRIORS)
        if pad is not None and not 0 <= pad < math.inf:
            raise ValueError(f"pad must be zero or positive, but is {pad}.")
        self._hyperprior = hyperprior if "range" in self._vary else None
        self._grid_size = None if grid_size is None else as_count(grid_size, "grid_size", 4)
        self._pad = pad

    def _program(self, **shared: Any) -> TwoLevelProgram:
        grid = lines.padded_grid(shared["table"].x[:, 0], self._grid_size, self._pad)
        return TwoLevelProgram(**shared, axis=lines.axis_of(grid), hyperprior=self._hyperprior)

    def _route(self, program: TwoLevelProgram) -> dict[str, str]:
        if self._grid_size is not None:
            return {}
        return {"grid": f"{program.grid.shape[0]:,} points, from the spacing and range of the inputs"}

    def _plan(self, program: TwoLevelProgram, method: str, options: Options) -> Plan:
        if method in self._samplers:
            return schemes.plan(program, method, options)
        return common_plan(program, nuts_options(program, options) if method == "nuts" else options)
