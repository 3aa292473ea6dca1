"""Reading a user's arrays and data frames into checked float64 tensors, for every ready-made model.

``read_table`` reads the arguments of ``fit``. It returns a ``Table`` of the observed rows, and a ``Schema``
that remembers their labels, so that ``Schema.read_new`` reads the arguments of ``predict`` in the same way.
"""

from pyrogp._tables.fitted_checks import check_longitude_first, check_offset
from pyrogp._tables.reading import read_amounts, read_table
from pyrogp._tables.schema import Schema
from pyrogp._tables.table import Table, as_device

__all__ = [
    "Schema",
    "Table",
    "as_device",
    "check_longitude_first",
    "check_offset",
    "read_amounts",
    "read_table",
]
