"""The tracer under global modes, without a compiler, and without PyTorch's private parts."""

import ast
import contextlib
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp._tracing import Notices, TracedFunction
from pyrogp._tracing.compiler import has_compiler
from pyrogp._tracing.function import LONG_RUN

ROWS = torch.tensor([1, 1, 0])


def value_and_gradient(x):
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = x[ROWS].square().sum()
        return torch.cat([value.detach()[None], *torch.autograd.grad(value, x)])


def assert_right_at_a_new_point(traced):
    traced.point[:] = [3.0, 4.0]
    assert traced().tolist() == traced.eagerly().tolist() == [41.0, 6.0, 16.0]


@contextlib.contextmanager
def default_device(name):
    torch.set_default_device(name)
    try:
        yield
    finally:
        torch.set_default_device(None)


@pytest.mark.parametrize("when", ["always", "while tracing", "while calling"])
@pytest.mark.parametrize(
    "mode",
    [torch.no_grad, torch.inference_mode, lambda: default_device("cpu"), lambda: default_device("meta")],
    ids=["no_grad", "inference_mode", "cpu", "meta"],
)
def test_global_modes_change_nothing(mode, when):
    with contextlib.nullcontext() if when == "while calling" else mode():
        traced = TracedFunction(value_and_gradient, np.ones(2), pytest.fail)
    with contextlib.nullcontext() if when == "while tracing" else mode():
        assert_right_at_a_new_point(traced)
        traced.compile()
        assert_right_at_a_new_point(traced)
    assert traced.mode == "compiled"


def test_it_says_how_it_runs_and_why(monkeypatch):
    traced = TracedFunction(value_and_gradient, np.ones(2))
    assert traced.execution == "traced"
    with monkeypatch.context() as patch:
        patch.setenv("CC", "no-such-compiler")
        traced.compile()
    assert traced.execution == "traced but not compiled, because no C compiler works"
    traced.compile()
    assert traced.execution == "traced and compiled to C"
    branching = TracedFunction(lambda x: x if x[0] > 0 else -x, np.ones(2))
    assert branching.execution.startswith("eager, because it branches")


def gone(*_):
    raise AttributeError("gone")


@pytest.mark.parametrize(
    "remove",
    [
        lambda patch: patch.setitem(sys.modules, "torch.utils._python_dispatch", None),
        lambda patch: patch.delattr("torch.utils._python_dispatch.TorchDispatchMode"),
        lambda patch: patch.setattr("torch.utils._python_dispatch.TorchDispatchMode.__enter__", gone),
        lambda patch: patch.delattr("torch._C.DisableTorchFunction"),
        lambda patch: patch.setattr(torch.UntypedStorage, "_cdata", property(gone), raising=False),
        lambda patch: patch.setattr(torch.Tensor, "_is_zerotensor", property(gone)),
        lambda patch: patch.delattr(torch.ops.aten.neg_.default, "_schema"),
    ],
)
def test_without_pytorchs_internals_it_runs_eagerly_with_one_notice(monkeypatch, remove):
    remove(monkeypatch)
    problems = []
    traced = TracedFunction(value_and_gradient, np.ones(2), problems.append)
    traced.compile()
    assert_right_at_a_new_point(traced)
    assert len(problems) == 1
    assert "lacks internals" in problems[0]


def private_torch_names(source):
    """The dotted names in some source that pass through a private part of torch."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Attribute):
            names = [ast.unparse(node)]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for name in names:
            root, *parts = name.split("(")[0].split(".")
            if root == "torch" and any(part.startswith("_") and not part.endswith("__") for part in parts):
                yield name


def test_one_file_holds_every_private_name_of_pytorch():
    package = Path(pyrogp.__file__).parent
    users = {path.name for path in package.rglob("*.py") if any(private_torch_names(path.read_text()))}
    assert users == {"torch_internals.py"}


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        (r"C:\tools\gcc.exe", "{}"),
        (r"C:\tools\gcc.exe", "{} -w"),
        (r"C:\Program Files\gcc.exe", "{}"),
        (r"C:\Program Files\gcc.exe", '"{}" -w'),
        ("my cc", r"my\ cc -w"),
    ],
)
def test_the_compilers_path_may_hold_backslashes_and_spaces(monkeypatch, tmp_path, name, setting):
    (tmp_path / name).write_text(f'#!/bin/sh\nexec {shutil.which("cc")} "$@"\n')
    (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    monkeypatch.setenv("CC", setting.format(name))
    assert has_compiler()


@pytest.mark.parametrize("fault", ["no folder", "corrupt library", "unclosed quote"])
def test_a_failed_build_costs_only_time(monkeypatch, tmp_path, fault):
    script = tmp_path / "cc"
    script.write_text('#!/bin/sh\nwhile [ "$1" != -o ]; do shift; done\necho junk > "$2"\n')
    script.chmod(0o755)
    settings = {"no folder": "cc -DNO_FOLDER", "corrupt library": str(script), "unclosed quote": '"cc'}
    monkeypatch.setenv("CC", settings[fault])
    if fault == "no folder":
        monkeypatch.setattr(tempfile, "tempdir", str(script))
    traced = TracedFunction(value_and_gradient, np.ones(2), pytest.fail)
    traced.compile()
    assert traced.mode == "traced"
    assert_right_at_a_new_point(traced)


def compiler_notices(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run()
    return sum("C compiler" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("compiler", "calls", "expected"),
    [("no-such-compiler", 2 * LONG_RUN, 1), ("no-such-compiler", LONG_RUN - 1, 0), ("cc", 2 * LONG_RUN, 0)],
)
def test_only_a_long_run_misses_a_compiler(monkeypatch, compiler, calls, expected):
    monkeypatch.setenv("CC", compiler)
    notices = Notices()

    def run():
        for _ in range(2):
            traced = TracedFunction(value_and_gradient, np.ones(2), notices)
            for _ in range(calls):
                traced()

    assert compiler_notices(run) == expected


@pytest.mark.parametrize("parallel", [False, True])
def test_each_fit_misses_a_compiler_once(monkeypatch, parallel):
    monkeypatch.setenv("CC", "no-such-compiler")

    def model():
        pyro.sample("a", dist.Normal(torch.zeros(3), 1.0).to_event(1))

    assert compiler_notices(lambda: pyrogp.sample(model, num_chains=2, parallel=parallel, seed=0)) == 1
