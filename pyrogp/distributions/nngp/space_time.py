"""A spatial field that is drawn afresh, follows an autoregression or walks from one time to the next."""

from typing import Literal, get_args

import numpy as np

from pyrogp._util.inputs import (
    ArrayLike,
    ParameterError,
    as_parameter,
    check_choice,
    float_dtype,
    validating,
    warn_about_data,
)
from pyrogp._util.transforms import anywhere
from pyrogp.distributions.nngp.field import JITTER, NNGP
from pyrogp.distributions.nngp.weights import Targets
from pyrogp.geometry.graph import unmoved
from pyrogp.geometry.space_time import SpaceTimeGraph, within_times
from pyrogp.kernels import in_time
from pyrogp.kernels.base import Kernel, KernelLike, as_kernel

Dynamics = Literal["independent", "ar1", "random_walk"]


def _has_even_gaps(graph: SpaceTimeGraph) -> bool:
    gaps = np.diff(np.unique(unmoved(graph).structure.coordinates[:, -1]))
    return len(gaps) > 0 and bool((gaps % 2 == 0).all())


def _in_time(
    graph: SpaceTimeGraph, space: Kernel, dynamics: Dynamics, correlation: ArrayLike
) -> in_time.InTime:
    """The kernel over places and times."""
    check_choice(dynamics, "dynamics", get_args(Dynamics))
    if dynamics != "ar1":
        if correlation is not None:
            raise ValueError(f"correlation has no meaning for {dynamics=}. Leave it out, or choose 'ar1'.")
        if dynamics == "independent":
            return in_time.Independent(space)
        return in_time.RandomWalk(space, float(unmoved(graph).structure.coordinates[:, -1].min()))
    if correlation is None:
        raise ValueError("dynamics='ar1' needs correlation, which is that between times one unit apart.")
    value = as_parameter(correlation, "correlation")
    if validating() and anywhere(value.abs() > 1):
        raise ParameterError(
            f"correlation must lie between -1 and 1, but is {value[value.abs() > 1][0].item()}."
        )
    if validating() and anywhere(value < 0) and _has_even_gaps(graph):
        warn_about_data(
            "correlation is negative, but all the times are an even number of units apart, so the data "
            "cannot tell its sign, and predictions for the times between would be inverted. Give it a prior "
            "on (0, 1)."
        )
    return in_time.Autoregressive(space, value, float_dtype(correlation))


class SpaceTimeGP(NNGP):
    """A spatial field at several times, whose covariance is a spatial kernel times one between times.

    It is an ``NNGP`` over the pairs of a place and a time that occur, so with n of those and m neighbours
    it costs O(n m³), whether the places repeat or not. Inputs to ``predict`` and ``at=`` have time as their
    last column, and may be at any place and time.

    Args:
        graph: The sites. ``value[..., graph.index]`` is the field at the rows that built it.
        kernel: The covariance in space. It does not see the time.
        dynamics: "independent" draws the field afresh at each time. "ar1" is stationary, and has the
            kernel's covariance at every time. "random_walk" has that covariance at the graph's first time,
            and adds it again in each unit of time.
        correlation: For "ar1", the correlation between times that are one unit apart, of the batch shape.
        jitter: Every variance is multiplied by ``1 + jitter``.
        loc: The mean, a scalar or of shape (..., sites).

    Reference:
        Datta, Banerjee, Finley, Hamm and Schaap, "Nonseparable dynamic nearest neighbor Gaussian process
        models for large spatio-temporal data".

    Example:
        >>> graph = pyrogp.SpaceTimeGraph(torch.rand(60, 2), [2003, 2004, 2007] * 20)
        >>> field = SpaceTimeGP(graph, Matern(1.5, 0.3), "ar1", correlation=0.8)
        >>> forecast = field.predict(field.sample(), [[0.5, 0.5, 2009]])
    """

    def __init__(
        self,
        graph: SpaceTimeGraph,
        kernel: KernelLike,
        dynamics: Dynamics = "independent",
        correlation: ArrayLike = None,
        jitter: float = JITTER,
        loc: ArrayLike = 0.0,
    ) -> None:
        if not isinstance(graph, SpaceTimeGraph):
            raise ValueError(
                f"graph must be a pyrogp.SpaceTimeGraph, not {type(graph).__name__}. "
                "Build SpaceTimeGraph(x, time) once, outside the model."
            )
        self._in_time = _in_time(graph, as_kernel(kernel), dynamics, correlation)
        super().__init__(
            within_times(graph) if dynamics == "independent" else graph, self._in_time, jitter, loc
        )

    def _targets(self, x_new: ArrayLike, loc: ArrayLike, kernel: KernelLike | None) -> Targets:
        return super()._targets(x_new, loc, None if kernel is None else self._in_time.over(as_kernel(kernel)))
