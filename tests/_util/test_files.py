"""Replacing a file."""

import os
import subprocess
import sys

import pytest

from pyrogp._util import files

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions and signals")

KILLED = """
import os, pathlib, runpy, sys
with runpy.run_path(sys.argv[1])["replacing"](pathlib.Path(sys.argv[2])):
    os.kill(os.getpid(), 9)
"""


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o400])
def test_the_mode_is_kept_from_the_first_byte(tmp_path, mode):
    target = tmp_path / "fit"
    target.touch()
    target.chmod(mode)
    with files.replacing(target) as file:
        assert os.fstat(file.fileno()).st_mode & 0o777 == mode
        file.write(b"new")
    assert (target.stat().st_mode & 0o777, target.read_bytes()) == (mode, b"new")


def test_a_new_file_has_the_usual_mode(tmp_path):
    (tmp_path / "usual").touch()
    with files.replacing(tmp_path / "fit"):
        pass
    assert (tmp_path / "fit").stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_a_killed_writers_file_is_removed_and_a_living_ones_is_not(tmp_path):
    target = tmp_path / "fit[1].npz"
    subprocess.run([sys.executable, "-c", KILLED, files.__file__, target], check=False)
    (abandoned,) = tmp_path.iterdir()
    with files.replacing(target) as slow:
        assert not abandoned.exists()
        with files.replacing(target) as quick:
            quick.write(b"quick")
        slow.write(b"slow")
    assert list(tmp_path.iterdir()) == [target] and target.read_bytes() == b"slow"
