"""Runs the pages that show their outputs, and rewrites those. Run: make outputs

A ``text`` block that follows a snippet holds what it prints, and a picture that follows is its figure.
"""

import contextlib
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pyro

ROOT = Path(__file__).parents[2]
PAGES = ("README.md", "docs/tutorial.md", "docs/howto/checking.md")
_SNIPPET = re.compile(
    r"(```python\n(?P<code>.*?)```\n)(?P<printed>\n```text\n.*?```\n)?(?P<picture>\n!\[[^\]]*\]\((?P<path>[^)]+)\))?",
    re.DOTALL,
)


def refresh(page):
    namespace = {"__name__": "snippet"}
    pyro.set_rng_seed(0)

    def run(match):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(match["code"], namespace)
        if match["picture"]:
            plt.savefig(page.parent / match["path"], dpi=90)
        plt.close("all")
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return match[1] + (f"\n```text\n{lines}```\n" if match["printed"] else "") + (match["picture"] or "")

    page.write_text(_SNIPPET.sub(run, page.read_text()))


if __name__ == "__main__":
    for name in PAGES:
        refresh(ROOT / name)
