"""A program written against a release keeps working, and the public surface grows only on purpose."""

import ast
import json
from collections import defaultdict
from pathlib import Path

import pytest

import pyrogp
from tests import signatures

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(signatures.FOLDER.glob("*.json"))}
TODAY = signatures.describe()


def positional(parameters):
    stars = [place for place, text in enumerate(parameters) if text.startswith("*")]
    return parameters[: min(stars, default=len(parameters))]


def breaks(then, now):
    """The released parameters that are gone, moved or have another default, and new ones with no default."""
    moved = [old for old, new in zip(positional(then), [*positional(now), None], strict=False) if old != new]
    changed = [text for text in then if text != "*" and text not in now]
    demanded = [text for text in now if text not in then and "=" not in text and not text.startswith("*")]
    return moved + changed + demanded


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_signature_still_holds(release):
    assert [path for path in RELEASES[release] if path not in TODAY] == []
    found = {path: breaks(then, TODAY[path] or []) for path, then in RELEASES[release].items() if then}
    assert {path: problems for path, problems in found.items() if problems} == {}


def test_a_break_is_noticed():
    assert breaks(["x", "y=1", "*", "z=2"], ["x", "y=1", "w=0", "*", "v=3", "z=2"]) == []
    for now in (
        ["x", "w=0", "y=1", "*", "z=2"],
        ["x", "y=2", "*", "z=2"],
        ["x", "*", "y=1", "z=2"],
        ["x", "y=1"],
    ):
        assert breaks(["x", "y=1", "*", "z=2"], now)
    assert breaks(["x"], ["x", "y"])


def test_every_public_name_is_on_record():
    """If a new name is meant to be public, run python -m tests.signatures <the coming release>."""
    assert [path for path in TODAY if not any(path in release for release in RELEASES.values())] == []


def is_private(name):
    return (
        name.startswith("_") and not name.startswith("__") and name not in ("_replace", "_fields", "_asdict")
    )


def test_no_package_reaches_into_anothers_private_members():
    root = Path(pyrogp.__file__).parent
    owners = defaultdict(set)
    uses = []
    for path in root.rglob("*.py"):
        package = path.relative_to(root).parts[0]
        if package == "_legacy":  # It rebuilds the inner state that older releases had.
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                owners[node.name].add(package)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                owners[node.id].add(package)
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("pyrogp."):
                uses += [(package, alias.name, path) for alias in node.names]
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in (
                "self",
                "cls",
                "super()",
            ):
                uses.append((package, node.attr, path))
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                owners[node.attr].add(package)
    foreign = {
        f"{path.relative_to(root)}: {name}"
        for package, name, path in uses
        if is_private(name) and owners[name] and package not in owners[name]
    }
    of_other_libraries = {
        "infer/kernel_access.py: _max_tree_depth",
        "_util/torch_internals.py: _values",
        "_util/torch_internals.py: _C",
    }
    assert foreign - of_other_libraries == set()
