"""Every snippet of the manual runs, and every link in it leads somewhere."""

import re
from pathlib import Path

import pytest

from benchmarks import harness
from docs import reference
from examples import motorcycle

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("distributions/*.md"))]


def data_file(name):
    return harness.data_file(name) or pytest.skip(f"{name} is not in $PYROGP_DATA")


@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, tmp_path, monkeypatch, default_float32):
    text, namespace = page.read_text(), {"__name__": "snippet"}
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(snippet, str(page), "exec"), namespace)


def test_the_reference_is_up_to_date():
    assert reference.PAGE.read_text() == reference.render(), "Run python docs/reference.py"


@pytest.mark.slow
def test_motorcycle_noise_grows_after_the_impact(tmp_path):
    log_noise = motorcycle.main(data_file("mcycle.csv"), tmp_path).samples["log_noise"].mean((0, 1))
    assert log_noise[120] > log_noise[60] + 2
