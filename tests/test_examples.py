"""Every public class and function has an example in its docstring, and it gives what it says."""

import doctest
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import pyrogp
from tests.signatures import MODULES

PUBLIC = {
    name: getattr(module, name)
    for module in (pyrogp, *(getattr(pyrogp, name) for name in MODULES))
    for name in module.__all__
}
#: What the reference tells its reader that the examples have imported.
IMPORTED = PUBLIC | {
    "np": np,
    "pd": pd,
    "torch": torch,
    "pyro": pyro,
    "dist": pyro.distributions,
    "pyrogp": pyrogp,
}


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if callable(item)])
def test_the_example(name, tmp_path, monkeypatch, default_float32):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, dict(IMPORTED), name, None, None)
    report = []
    with warnings.catch_warnings(action="ignore"):
        failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    plt.close("all")
    assert attempted > 0 and not failed, "".join(report)
