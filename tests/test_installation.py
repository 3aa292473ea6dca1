"""pyrogp as a user installs it, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests import scripts

pytestmark = pytest.mark.slow
FIT = """
    import json, numpy as np, pyrogp
    x = np.linspace(0, 1, 40)
    fit = pyrogp.models.TwoLevelGP().fit(x, np.sin(6 * x) + 0.05 * np.cos(1e3 * x), seed=0, num_chains=1,
                                         warmup_steps=60, num_samples=40, max_tree_depth=5)
    from pyrogp.ops.loops.trajectory import finish_step
    compiled = sum(finish_step.stats.cache_misses.values())
    print(json.dumps([pyrogp.__file__, fit.predict([0.25]).mean.item(), compiled]))
"""


def pip(*args):
    subprocess.run(
        [sys.executable, "-m", "pip", "-q", *args, "--no-deps", "--no-build-isolation"], check=True
    )


@pytest.fixture
def source(tmp_path):
    """A repository of the project as it stands."""
    folder = tmp_path / "source"
    shutil.copytree(scripts.ROOT / "pyrogp", folder / "pyrogp", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(scripts.ROOT / name, folder)
    for command in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=", "commit", "-m", "All"],
    ):
        subprocess.run(["git", *command], cwd=folder, check=True, capture_output=True)
    return folder


def loops_compiled_by_a_fit(site, **env):
    """Run a fit from an installed copy, and count the loops that it could not find in a cache."""
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | {"PYTHONPATH": str(site)} | env
    origin, mean, compiled = json.loads(scripts.run_script(FIT, env=env, cwd=site.parent))
    assert origin.startswith(str(site)) and mean == pytest.approx(1, abs=0.1)
    return compiled


def test_a_wheel_fits_and_caches_its_loops(source, tmp_path):
    pip("wheel", source, "--wheel-dir", tmp_path)
    pip("install", *tmp_path.glob("pyrogp-*.whl"), "--target", site := tmp_path / "site")
    assert (site / "pyrogp/py.typed").exists()
    assert loops_compiled_by_a_fit(site) > 0
    assert loops_compiled_by_a_fit(site) == 0


def test_a_read_only_install_from_git_fits_with_no_compiler(source, tmp_path):
    pip("install", f"git+{source.as_uri()}", "--no-compile", "--target", site := tmp_path / "site")
    for folder in [path.parent for path in site.rglob("__init__.py")]:
        (folder / "__pycache__").touch()  # Root ignores permissions, but cannot make a folder of a file.
    for path in site.rglob("*"):
        path.chmod(0o555)
    before = sorted(site.rglob("*"))
    try:
        nowhere = {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull, "PATH": os.devnull, "CC": "cc"}
        assert loops_compiled_by_a_fit(site, **nowhere) > 0 and sorted(site.rglob("*")) == before
    finally:
        for path in before:
            path.chmod(0o755)
