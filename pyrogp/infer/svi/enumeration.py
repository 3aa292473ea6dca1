"""Lets ``TraceEnum_ELBO`` take a guide that runs inside its model, which Pyro refuses by its type."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

from pyro.infer import TraceEnum_ELBO
from pyro.poutine import Trace


@runtime_checkable
class Enumerable(Protocol):
    """A guide that can also run apart from its model."""

    def _without_enumerated_sites(self, *args: Any, **kwargs: Any) -> None:
        """Sample the latent sites that the model does not enumerate, as an ordinary guide function does."""


_stock_traces = TraceEnum_ELBO._get_traces


@functools.wraps(_stock_traces)
def _get_traces(
    elbo: TraceEnum_ELBO,
    model: Callable[..., object],
    guide: Callable[..., object],
    args: Sequence[object],
    kwargs: Mapping[str, object],
) -> Iterator[tuple[Trace, Trace]]:
    if isinstance(guide, Enumerable):
        guide = guide._without_enumerated_sites
    return _stock_traces(elbo, model, guide, args, kwargs)


def admit_enumerable_guides() -> None:
    """Make ``TraceEnum_ELBO`` accept such guides. It treats every other guide as before."""
    TraceEnum_ELBO._get_traces = _get_traces  # type: ignore[method-assign]
