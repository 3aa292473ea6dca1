"""The whole pipeline is calibrated: the truth falls uniformly among the posterior draws."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp import Grid
from pyrogp._latent.solvers import choice
from pyrogp.distributions import NNGP, RFFTGP
from pyrogp.distributions.nngp.transport import NNGPTransport
from pyrogp.kernels import Matern
from tests import calibration, oracles
from tests.distributions import cases
from tests.distributions.series_cases import Series

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")]
NUTS = {"num_chains": 1, "warmup_steps": 150, "num_samples": 300, "max_tree_depth": 6}
REPLICATES = 16  # Their 32 hyperparameters are the most that the joint geometry takes.
#: The suite makes about 350 tests, so a correct pipeline fails one of them in under 1% of runs.
LEAST_P_VALUE = 2e-5
#: One case for each public field.
FIELDS = [
    kind
    for kind in cases.CASES
    if kind.__name__
    not in (
        "NeighborsInPyTorch",
        "Elliptic",
        "Truncated",
        "Circulant",
        "UnevenKronecker",
        "MainEffects",
        "Seasonal",
    )
]


def ranks_by_nuts(case, noise):
    if noise == "integrated":
        return calibration.ranks(case, noise, 4 * REPLICATES, 0, **NUTS)
    together, rounds = (1, 24) if isinstance(case, Series) else (REPLICATES, 3)  # Its batch is a slow loop.
    return calibration.pooled([calibration.ranks(case, noise, together, k, **NUTS) for k in range(rounds)])


@pytest.mark.parametrize("noise", ["integrated", "counts"])
@pytest.mark.parametrize("kind", FIELDS, ids=lambda kind: kind.__name__)
def test_nuts_is_calibrated(kind, noise):
    for name, ranks in ranks_by_nuts(kind(8), noise).items():
        assert calibration.least_p_value(ranks) > LEAST_P_VALUE, name


def test_a_dropped_jacobian_is_caught(monkeypatch):
    log_det = NNGPTransport.log_det.fget
    monkeypatch.setattr(NNGPTransport, "log_det", property(lambda transport: 0 * log_det(transport)))
    ranks = ranks_by_nuts(cases.Neighbors(8), "counts")
    assert min(map(calibration.least_p_value, ranks.values())) < LEAST_P_VALUE


@pytest.mark.parametrize("noise", ["integrated", "counts"])
@pytest.mark.parametrize(
    ("method", "together", "rounds", "least"), [("laplace", 1, 100, 0.8), ("svi", 50, 4, 0.75)]
)
def test_the_coverage_of_the_approximate_methods(method, together, rounds, least, noise):
    """With -s it prints the manual's figures."""
    case = cases.Neighbors(12)
    ranks = calibration.pooled(
        [calibration.ranks(case, noise, together, k, method=method) for k in range(rounds)]
    )
    coverage = {name: ((each - 0.5).abs() < 0.45).double().mean().item() for name, each in ranks.items()}
    print(f"\nCoverage of 90% intervals by {method}, {noise}: {coverage}")
    assert all(least < share < 0.98 for share in coverage.values())


def counts_at_many_sites(graph, y=None):
    length_scale = pyro.sample("length_scale", dist.LogNormal(-2.5, 0.4))
    f = pyro.sample(
        "f", NNGP(graph, Matern(1.5, length_scale, pyro.sample("scale", dist.LogNormal(0.0, 0.3))))
    )
    log_rate = pyro.deterministic("log_rate", pyro.sample("level", dist.Normal(0.0, 0.5)) + f)
    pyro.sample("y", dist.Poisson(log_rate.exp()).to_event(1), obs=y)


@pytest.mark.parametrize("solver", ["sparse", "iterative"])
def test_laplaces_method_is_calibrated_at_a_thousand_sites(solver, monkeypatch):
    """With -s it prints the manual's figures."""
    monkeypatch.setattr(choice, "KINDS", [solver])
    graph = pyrogp.NeighborGraph(torch.rand(1000, 2), 10)
    ranks = {name: [] for name in ("length_scale", "scale", "log_rate")}
    for seed in range(40):
        truth = pyro.poutine.trace(counts_at_many_sites).get_trace(graph).nodes
        options = {"method": "laplace", "num_samples": 400, "seed": seed, "progress_bar": False}
        fit = pyrogp.fit(counts_at_many_sites, graph, truth["y"]["value"], **options)
        assert fit.route["solver"].startswith(solver)
        for name, found in ranks.items():
            found.append((fit.samples[name][0] < truth[name]["value"]).double().mean(0))
    ranks = {name: torch.stack(found) for name, found in ranks.items()}
    coverage = {name: ((each - 0.5).abs() < 0.45).double().mean().item() for name, each in ranks.items()}
    print(f"\nCoverage of 90% intervals at 1,000 sites, {solver}: {coverage}")
    assert coverage["log_rate"] == pytest.approx(0.9, abs=0.015)
    for name in ("length_scale", "scale"):
        assert calibration.least_p_value(ranks[name].clamp(1 / 800, 1 - 1 / 800)) > LEAST_P_VALUE, name


def padded_model(grid, y):
    with pyro.plate("replicates", len(y)):
        f = pyro.sample("f", RFFTGP(grid, Matern(1.5, 16.0)))
        pyro.sample("y", dist.Normal(grid.crop(f)[..., :-1], 1.0).to_event(1), obs=y)


@pytest.mark.filterwarnings("ignore::pyrogp.PaddingWarning")
@pytest.mark.parametrize(("length_scales", "is_calibrated"), [(0, False), (2, True), (3, True)])
def test_padding_restores_calibration_at_the_edges(length_scales, is_calibrated):
    """Appendix A of Hoffmann and Onnela: 100 series that are not periodic, with the last point held out."""
    x = torch.arange(128.0)
    f = dist.MultivariateNormal(0 * x, oracles.matern((x[:, None] - x).abs() / 16, 1.5)).sample((100,))
    grid = Grid(128).padded(16 * length_scales / 3)
    fit = pyrogp.fit(
        padded_model, grid, (f + torch.randn_like(f))[:, :-1], seed=0, progress_bar=False, **NUTS
    )
    draws = grid.crop(fit.samples["f"][0])
    ranks = ((draws[..., -1] < f[:, -1]).sum(0) + torch.rand(100)) / (len(draws) + 1)
    assert (calibration.least_p_value(ranks) > LEAST_P_VALUE) == is_calibrated
