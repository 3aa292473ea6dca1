"""Run a function of one flat vector again without its Python.

``record`` notes each tensor operation of one call, ``replay`` repeats those that depend on the input into
the same memory, and ``codegen`` turns the small ones into C. ``TracedFunction`` ties them together.
"""

from pyrogp._engine.tracing.function import COMPILE_AFTER, History, TracedFunction, warn_eager

__all__ = ["COMPILE_AFTER", "History", "TracedFunction", "warn_eager"]
