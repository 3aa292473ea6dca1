"""Real data sets, which the project may not hold."""

import pytest

from benchmarks import harness


def data_file(name):
    """The path of a file in ``$PYROGP_DATA``. Without it the test is skipped."""
    return harness.data_file(name) or pytest.skip(f"{name} is not in $PYROGP_DATA")
