"""Builds the manual into site/. Run: make docs"""

import importlib
import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pyrogp

ROOT = Path(__file__).parents[2]
STAGE = ROOT / "build" / "manual"
#: On the gallery's page, this stands for the source of some of an example's functions.
_SOURCE = re.compile(r"<!-- source: (\w+) ([\w ]+) -->")
_IMPORTS = (
    "The examples assume that `np`, `pd`, `torch`, `pyro`, `pyro.distributions` as `dist`, `pyrogp` and "
    "its public names have been imported."
)


def _source(match):
    example = importlib.import_module(f"examples.gallery.{match[1]}")
    return (
        "```python\n"
        + "\n\n".join(inspect.getsource(getattr(example, name)) for name in match[2].split())
        + "```"
    )


def _reference(module):
    """The page of a module's public classes and functions."""
    parts = [f"# `{module.__name__}`", inspect.cleandoc(module.__doc__).split("\n\nReference:")[0], _IMPORTS]
    for name in module.__all__:
        item = getattr(module, name)
        if callable(item):
            parts.append(f"::: {item.__module__}.{item.__qualname__}")
    return "\n\n".join(parts) + "\n"


def stage():
    shutil.rmtree(STAGE, ignore_errors=True)
    for folder in ("docs", "distributions", "examples", "notebooks"):
        shutil.copytree(ROOT / folder, STAGE / folder, ignore=shutil.ignore_patterns("__pycache__", "site"))
    shutil.copy(ROOT / "README.md", STAGE)
    gallery = STAGE / "docs" / "gallery.md"
    gallery.write_text(_SOURCE.sub(_source, gallery.read_text()))

    (STAGE / "api").mkdir()
    members = [getattr(pyrogp, name) for name in pyrogp.__all__]
    for module in (pyrogp, *filter(inspect.ismodule, members)):
        (STAGE / "api" / f"{module.__name__.rpartition('.')[2]}.md").write_text(_reference(module))


def build():
    settings = Path(__file__).with_name("mkdocs.yml")
    return subprocess.run([sys.executable, "-m", "mkdocs", "build", "--config-file", settings]).returncode


if __name__ == "__main__":
    stage()
    sys.exit(build())
