"""The settings of the latent Gaussian process model, and its choice of method."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from pyrogp._util.priors import Prior
from pyrogp.likelihoods import Likelihood
from pyrogp.models.base.methods import Options, Plan, gibbs_plan
from pyrogp.models.base.ready_made import ReadyMade, check_smoothness, common_plan
from pyrogp.models.latent import schemes
from pyrogp.models.latent.program import LatentProgram


class LatentGP(ReadyMade[LatentProgram]):
    """Classification, counts, volatility, ordinal data and robust regression, for up to a few thousand rows.

    Besides the common methods, ``fit`` takes the paper's Gibbs strategies "centered", "whitened", "asis",
    "surrogate" and "khr".

    Args:
        likelihood: A :class:`~pyrogp.likelihoods.Likelihood` or its shorthand.
        nu: The Matérn smoothness; by default, the RBF kernel.
        vary: Any of "range", "scale" and "noise".
        priors: Replacements, each a Pyro distribution or a fixed value in the data's units, for ``loc``,
            ``scale``, ``length_scale``, and the likelihood's ``noise_scale``, ``df`` or ``cutpoints``.
        device: Where to compute; by default, where the data are.

    Reference:
        Filippone, Zhong and Girolami, "A comparative evaluation of stochastic-based inference methods for
        Gaussian process models".

    Example:
        >>> x = np.random.default_rng(0).random((40, 2))
        >>> fit = LatentGP("poisson").fit(x, (9 * x[:, 0]).round(), method="map")
        >>> fit.predict([[0.2, 0.5], [0.9, 0.5]]).mean > 4
        tensor([False,  True])
    """

    _samplers = schemes.STRATEGIES

    def __init__(
        self,
        likelihood: str | Likelihood = "bernoulli",
        *,
        nu: float = math.inf,
        vary: str | Sequence[str] = (),
        priors: Mapping[str, Prior] | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(likelihood, vary, priors, device)
        self._nu = check_smoothness(nu)

    def _program(self, **shared: Any) -> LatentProgram:
        return LatentProgram(**shared, nu=self._nu)

    def _plan(self, program: LatentProgram, method: str, options: Options) -> Plan:
        if method not in self._samplers:
            return common_plan(program, options)
        model = functools.partial(program.model, *program._arguments_with(program.table, integrate=False))
        return gibbs_plan(method, model, functools.partial(schemes.strategy, method), options)
