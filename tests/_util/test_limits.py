"""The memory guard, under a container's limit and a process's."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import torch

import pyrogp
from pyrogp._util.limits import container_limit

CAPPED = """
import resource, sys, time
import numpy as np, pyro, pyro.distributions as dist, pyrogp, torch
from pyrogp.distributions import ICAR

def model(y, batch=None):
    scale = pyro.sample("scale", dist.HalfNormal(1.0))
    with pyro.plate("rows", len(y), subsample_size=batch) as rows:
        effect = pyro.sample("effect", dist.Normal(0.0, scale))
        pyro.sample("y", dist.Normal(effect, 1.0), obs=y[rows])

def tangle(size):
    edges = np.random.default_rng(0).integers(size, size=(4 * size, 2))
    return pyrogp.Adjacency(edges[edges[:, 0] != edges[:, 1]], size)

def lattice(side):
    nodes = np.arange(side**2).reshape(side, side)
    pairs = [np.stack([table[1:].ravel(), table[:-1].ravel()], 1) for table in (nodes, nodes.T)]
    return pyrogp.Adjacency(np.concatenate(pairs), side**2)

y = torch.randn(2000)
x = np.linspace(0, 1, 20)
ready = pyrogp.models.LatentGP("gaussian").fit(x, np.sin(5 * x) + 0.1 * y[:20].numpy(), method="map", seed=0)
draws = {"scale": torch.ones(1), "effect": y[None]}
predictive = lambda count: pyrogp.Predictive(model, draws, y, num_draws=count)
ICAR(lattice(3)).sample()

name, kind = sys.argv[1:]
used = next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith(kind))
resource.setrlimit(getattr(resource, name), (1024 * used + 2**29,) * 2)
cases = {
    "laplace": lambda: pyrogp.fit(model, y, method="laplace", num_samples=10**5),
    "svi": lambda: pyrogp.fit(model, y, method="svi", num_samples=10**5),
    "minibatches": lambda: pyrogp.fit(model, y, 10, method="svi", num_samples=10**5),
    "nuts": lambda: pyrogp.fit(model, y, num_samples=10**5, reparam=None),
    "predict": lambda: ready.predict(np.linspace(0, 1, 1000), num_draws=10**5),
    "predictive": lambda: predictive(10**5)(y),
    "countless": lambda: predictive(10**9)(y),
    "grid": lambda: pyrogp.Grid((10**4, 10**4)),
    "nodes": lambda: pyrogp.Adjacency([(0, 1)], 10**8),
    "fill": lambda: ICAR(tangle(40_000)).sample(),
}
for case, run in cases.items():
    began = time.process_time()
    try:
        run()
        sys.exit(f"{case} was not refused")
    except ValueError as error:
        assert "this process" in str(error), error
        print(case, round(time.process_time() - began, 2), error)
assert ICAR(lattice(200)).sample().isfinite().all()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Other systems do not enforce these limits")
@pytest.mark.parametrize("limit", [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")], ids=["-v", "-d"])
def test_what_exceeds_a_processs_limit_is_refused_and_a_map_is_not(limit):
    subprocess.run([sys.executable, "-c", CAPPED, *limit], check=True, timeout=300)


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"memory.max": "500"}, 500),
        ("0::/", {"memory.max": "max"}, None),
        (
            "0::/job/step",
            {"job/memory.max": "300", "job/step/memory.max": "max", "other/memory.max": "1"},
            300,
        ),
        ("4:memory:/job\n1:cpu:/", {"memory/job/memory.limit_in_bytes": "200"}, 200),
        ("4:memory:/docker/unmounted", {"memory/memory.limit_in_bytes": "100"}, 100),
    ],
)
def test_the_tightest_control_group_counts(tmp_path, groups, files, expected):
    contents = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert container_limit(tmp_path) == expected


def test_a_containers_limit_refuses(monkeypatch):
    monkeypatch.setattr("pyrogp._util.limits.container_limit", lambda: 2**30)
    with pytest.raises(ValueError, match=r"this container has .* of 1\.0 GB"):
        pyrogp.Grid((5000, 5000))


@pytest.mark.parametrize("change", [lambda a: a, torch.round, torch.zeros_like, lambda a: (a + 1e3).float()])
def test_a_pooled_summary_is_exact_and_copies_no_site(change):
    draws = change(torch.randn(1, 200, 20_000, dtype=torch.float64))
    fit = pyrogp.Fit({"f": draws}, {"converged": torch.ones(1, 1)}, method="svi", seed=0, seconds=0.0)
    values = draws.double().numpy()
    expected = [values.mean(), values.std(), *np.quantile(values, [0.025, 0.5, 0.975])]
    import pandas  # noqa: F401  # Its import is not to be counted.

    tracemalloc.start()
    row = fit.summary().iloc[0]
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    np.testing.assert_allclose(row.iloc[:5], expected, rtol=1e-10, atol=1e-12)
    assert peak < values.nbytes / 3
