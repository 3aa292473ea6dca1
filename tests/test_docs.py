"""Every snippet of the manual runs as a user would run it, and every link in it leads somewhere."""

import re
from pathlib import Path

import pytest

from examples import motorcycle
from tests.data import data_file
from tests.manual import ManualReader

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("distributions/*.md"))]

#: The pages whose fits take more than a few seconds.
LONG = (
    "additive", "checking", "comparing", "gibbs", "laplace", "large", "latent", "models", "own_likelihood",
    "predictive", "README", "running", "sparse", "totals", "tutorial", "two_level",
)  # fmt: skip


@pytest.fixture(scope="module")
def reader():
    """One fresh process for all pages, since importing takes longer than most of them."""
    reader = ManualReader()
    yield reader
    reader.close()


def test_links():
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=pytest.mark.slow) if page.stem in LONG else page for page in PAGES],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_page(page, tmp_path, reader):
    failure = reader.run(page, tmp_path)
    assert failure is None, failure


def test_a_failing_snippet_is_caught(tmp_path, reader):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nimport os\nraise KeyError([name for name in os.environ if 'THREADS' in name])\n```"
    )
    assert "KeyError: []" in reader.run(page, tmp_path)


@pytest.mark.slow
def test_motorcycle_noise_grows_after_the_impact(tmp_path):
    log_noise = motorcycle.main(data_file("mcycle.csv"), tmp_path).samples["log_noise"].mean((0, 1))
    assert log_noise[120] > log_noise[60] + 2
