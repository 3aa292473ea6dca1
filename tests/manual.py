"""Running the manual's code in a fresh process, with the default threads and none of the suite's settings."""

import json
import os
import re
import subprocess
import sys
import traceback
from pathlib import Path

ROOT = Path(__file__).parents[1]


class ManualReader:
    """A process that runs pages on request. It is started when first needed, and again if it has died."""

    def __init__(self):
        self._process = None

    def _start(self):
        environment = {name: value for name, value in os.environ.items() if "THREADS" not in name}
        environment |= {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"}
        command = [sys.executable, "-m", __name__]
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
        )

    def run(self, page, folder):
        """Run a page's snippets in a folder. Returns what went wrong, or None."""
        if self._process is None or self._process.poll() is not None:
            self._process = self._start()
        print(json.dumps([str(page), str(folder)]), file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        return json.loads(answer) if answer else f"The process ended with code {self._process.wait()}."

    def close(self):
        if self._process is not None:
            self._process.kill()
            self._process.communicate()


def run_page(page):
    import matplotlib.pyplot as plt
    import pyro
    import torch

    torch.set_default_dtype(torch.float32)
    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    plt.close("all")
    namespace = {"__name__": "snippet"}
    for snippet in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(snippet, str(page), "exec"), namespace)


def serve():
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # What the snippets print is no answer.
    for request in sys.stdin:
        page, folder = json.loads(request)
        os.chdir(folder)
        failure = None
        try:
            run_page(Path(page))
        except Exception:
            failure = traceback.format_exc()
        print(json.dumps(failure), file=answers, flush=True)


if __name__ == "__main__":
    serve()
