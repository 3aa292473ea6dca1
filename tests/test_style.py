"""The rule of style that ruff has no check for."""

import ast
from pathlib import Path

import pyrogp


def test_no_statement_assigns_several_values():
    """``a, b = x, y`` is two statements. Unpacking one value is fine, and so is a swap."""
    found = []
    for path in Path(pyrogp.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if (
                isinstance(node, ast.Assign)
                and isinstance(node.targets[0], ast.Tuple)
                and isinstance(node.value, ast.Tuple)
            ):
                targets, values = (
                    {ast.unparse(item) for item in side.elts} for side in (node.targets[0], node.value)
                )
                if targets != values:
                    found.append(f"{path.parent.name}/{path.name}:{node.lineno}")
    assert found == []
