"""Running a script in a process of its own."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[1]


def start(text, *args, python=(sys.executable,), **options):
    options.setdefault("env", os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"})
    command = [*python, "-c", textwrap.dedent(text), *map(str, args)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def finish(process, timeout=200):
    """What it printed."""
    try:
        output, errors = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, errors[-3000:]
    return output


def run_script(text, *args, **options):
    return finish(start(text, *args, **options))
