"""Run a function of one flat vector again without its Python.

``record`` notes each tensor operation of one call on a ``tape``, while ``watcher`` looks for sampled values
that leave by other ways. ``replay`` repeats the operations that depend on the input into the same memory, and
``lowering``, ``fusion`` and ``codegen`` turn the small ones into C. ``TracedFunction`` ties them together.
"""

from pyrogp._tracing.function import History, TracedFunction
from pyrogp._tracing.notices import Notices, warn_eager

__all__ = ["History", "Notices", "TracedFunction", "warn_eager"]
