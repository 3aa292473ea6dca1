import gc

import matplotlib
import pyro
import pytest
import torch

from tests.slow_cases import is_slow

matplotlib.use("Agg")
torch.set_num_threads(1)  # The suite runs one worker a core.
gc.set_threshold(20_000)  # By default, about a tenth of the suite's time goes on searching for cycles.


@pytest.fixture(autouse=True)
def fresh_state():
    """Every test starts in float64, with one seed and an empty parameter store."""
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def default_float32():
    torch.set_default_dtype(torch.float32)


#: Cases of the contract that differ from a quicker one only in their kernel or their shape.
VARIANTS = ("Seasonal", "NeighborsInPyTorch", "Elliptic", "UnevenKronecker")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Leave to the long run the listed cases, and the variants outside the contract's tests of algebra."""
    for item in items:
        is_variant = any(name in item.name for name in VARIANTS)
        if is_slow(item.name) or (is_variant and item.path.parent.name != "distributions"):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    gc.freeze()  # The modules and the tests live to the end, so no search need visit them.
