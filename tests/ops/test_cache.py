"""The compiled loops' cache, in a copy of the package: it is never stale, and its faults cost only time."""

import ast
import importlib
import json
import math
import os
import pkgutil
import shutil
import types
from pathlib import Path

import pytest
from numba.core.dispatcher import Dispatcher

from pyrogp.ops import loops
from tests import scripts

# A loop whose helper lies in another file. It needs nothing else of the package, whose import takes seconds.
SCRIPT = """
    import json, sys, types, numpy as np
    for name in ("pyrogp", "pyrogp.ops"):
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [name.replace(".", "/")]
    from pyrogp.ops.loops.tridiagonal import tridiagonal_logdet as loop
    logdet = np.empty(1)
    loop(np.array([[[0.0], [3.0], [0.0]]]), logdet, np.empty((1, 1)))
    print(json.dumps([logdet[0], sum(loop.stats.cache_misses.values())]))
"""
RIGHT = pytest.approx(math.log(3))


def run(folder, **settings):
    """In a new process: the loop's result, and how many times it was compiled."""
    kept = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return json.loads(scripts.run_script(SCRIPT, cwd=folder, env=kept | settings))


def entries(folder):
    found = list(folder.rglob("*.nbc"))
    assert found
    return found


@pytest.fixture(scope="module")
def compiled_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("package")
    shutil.copytree(
        scripts.ROOT / "pyrogp/ops", folder / "pyrogp/ops", ignore=shutil.ignore_patterns("__py*")
    )
    assert run(folder) == [RIGHT, 1]
    return folder


@pytest.fixture
def copy(compiled_once, tmp_path):
    return shutil.copytree(compiled_once, tmp_path / "copy")


def test_a_second_process_compiles_nothing_until_a_helper_changes(copy):
    assert run(copy) == [RIGHT, 0]
    helper = copy / "pyrogp/ops/loops/logs.py"
    before = helper.stat()
    helper.write_text(helper.read_text().replace("total = 0.0", "total = 1.0"))
    os.utime(helper, ns=(before.st_atime_ns, before.st_mtime_ns))
    for bytecode in copy.rglob("*.pyc"):  # As an installer does.
        bytecode.unlink()
    assert run(copy) == [pytest.approx(math.log(3) - 1), 1]


def with_a_bit_flipped(content):
    changed = bytearray(content)
    changed[len(changed) // 2] ^= 1
    return changed


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [with_a_bit_flipped, lambda content: content[: len(content) // 2], lambda content: b""],
    ids=["flipped", "truncated", "empty"],
)
def test_a_damaged_entry_is_replaced(copy, damage):
    for path in entries(copy):
        path.write_bytes(damage(path.read_bytes()))
    assert run(copy) == [RIGHT, 1]
    assert run(copy) == [RIGHT, 0]


@pytest.mark.slow
def test_an_entry_that_cannot_be_written_leaves_nothing_behind(copy):
    for path in entries(copy):  # Root ignores permissions, but cannot put a file in a folder's place.
        path.unlink()
        path.mkdir()
    assert run(copy) == [RIGHT, 1]
    assert not list(copy.rglob("*.partial"))


@pytest.mark.slow
def test_loops_run_where_no_folder_can_be_written(copy):
    folder = copy / "pyrogp/ops/loops/__pycache__"
    shutil.rmtree(folder)
    folder.touch()
    assert run(copy, HOME=os.devnull, XDG_CACHE_HOME=os.devnull) == [RIGHT, 1]


def names_in(code):
    """The global names and attributes that some code reads, its inner functions included."""
    inner = [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return set(code.co_names).union(*map(names_in, inner))


def undigested_imports(tree):
    """The names that a file takes from those of the package's files that the cache's key leaves out."""
    digested = ("pyrogp.ops.loops", "pyrogp.ops.recipe")
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                origin = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                if origin.startswith("pyrogp") and not origin.startswith(digested):
                    yield alias.asname or alias.name.partition(".")[0]


def test_no_loop_takes_a_constant_from_outside_the_digested_files():
    for found in pkgutil.walk_packages(loops.__path__, "pyrogp.ops.loops."):
        module = importlib.import_module(found.name)
        outside = set(undigested_imports(ast.parse(Path(module.__file__).read_text())))
        # Only Python's own functions and classes may come in, so no constant can be derived or closed over.
        for name in outside & vars(module).keys():
            assert isinstance(vars(module)[name], type | types.FunctionType), (found.name, name)
        for loop in vars(module).values():
            if isinstance(loop, Dispatcher) and loop.py_func.__module__ == found.name:
                assert not names_in(loop.py_func.__code__) & outside, (found.name, loop.__name__)
    recipe = ast.parse((scripts.ROOT / "pyrogp/ops/recipe.py").read_text())
    assert not list(undigested_imports(recipe))
