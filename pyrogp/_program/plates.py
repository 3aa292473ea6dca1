"""Running a model that draws minibatches on all its rows at once."""

import contextlib
from collections.abc import Iterator

from pyro.poutine.subsample_messenger import SubsampleMessenger
from torch import Tensor


@contextlib.contextmanager
def whole_plates() -> Iterator[None]:
    """Within it, a plate that would draw its own rows takes them all. It needs the thread's turn at Pyro.

    No handler can do this, since a plate refuses any rows but as many as its ``subsample_size``.
    """
    original = vars(SubsampleMessenger)["_subsample"]

    def choose_rows(
        name: str,
        size: int | None = None,
        subsample_size: int | None = None,
        subsample: Tensor | None = None,
        use_cuda: bool | None = None,
        device: str | None = None,
    ) -> tuple[int, int, Tensor | None]:
        return original(name, size, None, subsample, use_cuda, device)

    SubsampleMessenger._subsample = staticmethod(choose_rows)  # type: ignore[method-assign]
    try:
        yield
    finally:
        SubsampleMessenger._subsample = original  # type: ignore[method-assign]
