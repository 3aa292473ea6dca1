"""The papers' samplers in the ready-made models, beside NUTS."""

import functools

import pytest
import torch

from pyrogp.models import AdditiveGP, LatentGP, SparseGP, SpatialGP, TwoLevelGP
from pyrogp.results.diagnostics import diagnose
from tests.models import test_additive, test_spatial, test_two_level

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
QUIET = {"num_chains": 1, "progress_bar": False, "seed": 0}


def classes():
    x = torch.rand(25, 2)
    return x, torch.bucketize(2 * torch.sin(5 * x[:, 0]) + torch.randn(25), torch.tensor([-1.0, 0.0, 1.0]))


def labels():
    x, y = classes()
    return x, y > 1


def counts():
    x = torch.rand(150, 1)
    return x, torch.poisson(torch.sin(5 * x[:, 0]).exp())


def curve():
    return test_two_level.X[:40], test_two_level.Y[:40]


def lattice():
    """Noise that is not small beside the effects, without which a sampler of one term at a time crawls."""
    x, y = test_additive.table("gaps")
    return x, y + 0.3 * torch.randn(len(y))


def replicated_sites():
    """Replicates measure the noise, which would otherwise trade off slowly against a sampled field."""
    x, y, _ = test_spatial.simulate(30)
    return x.repeat(2, 1), y.repeat(2) + 0.3 * torch.randn(60)


LOGISTIC = LatentGP()
ADDITIVE = AdditiveGP([(0, 1)], grid_size=10, stationary=True)
CASES = {
    **{name: (LOGISTIC, labels, name, {}) for name in ("centered", "whitened", "asis", "surrogate")},
    "khr": (LatentGP("ordinal"), classes, "khr", {}),
    **{
        f"{name}, {prior}": (TwoLevelGP(prior, grid_size=30), curve, name, {})
        for name in ("mwg", "whitened-slice", "marginal-slice")
        for prior in ("ar1", "se")
    },
    "block-slice": (ADDITIVE, lattice, "block-slice", {}),
    "termwise-slice": (ADDITIVE, lattice, "termwise-slice", {}),
    "termwise-slice, scattered": (
        AdditiveGP(grid_size=10),
        functools.partial(test_additive.table, "scattered"),
        "termwise-slice",
        {},
    ),
    "interweave": (
        SpatialGP(vary=("range", "noise"), num_basis=3),
        replicated_sites,
        "interweave",
        {},
    ),
    "pseudo-marginal": (SparseGP("poisson", 5), counts, "pseudo-marginal", {"steps": "slice"}),
    "pseudo-marginal, two levels": (
        SparseGP("poisson", 5, nonstationary=True),
        counts,
        "pseudo-marginal",
        {"steps": "slice"},
    ),
}
#: One case of each piece of machinery. The rest mix too slowly for a test to have any power.
COMPARED = [
    "asis",
    "surrogate",
    "khr",
    "mwg, ar1",
    "whitened-slice, ar1",
    "marginal-slice, ar1",
    "block-slice",
    "termwise-slice",
    "interweave",
    "pseudo-marginal",
]


@pytest.mark.parametrize("case", CASES)
def test_every_sampler_runs_and_predicts(case):
    model, data, method, options = CASES[case]
    x, y = data()
    warmup_steps = 20 if method == "pseudo-marginal" else 4
    fit = model.fit(
        x, y, method=method, warmup_steps=warmup_steps, num_samples=4, thinning=1, **options, **QUIET
    )
    assert fit.method == method
    assert fit.predict(x, noise=True).log_prob(y).isfinite().all()


def assert_same_mean(found, exact, name):
    """To 4.5 Monte Carlo errors, which must be small enough for that to mean something."""
    error = sum(draws.var((0, 1)) / diagnose(draws).ess for draws in (found, exact)).sqrt()
    assert (error < exact.std((0, 1)) / 3).all(), name
    assert ((found.mean((0, 1)) - exact.mean((0, 1))).abs() < 4.5 * error).all(), name


@pytest.mark.slow
@pytest.mark.parametrize("case", COMPARED)
def test_the_samplers_agree_with_nuts(case):
    model, data, method, options = CASES[case]
    x, y = data()
    thinning = 8 if model is LOGISTIC else 3
    exact = model.fit(x, y, method="nuts", warmup_steps=200, num_samples=600, **QUIET)
    found = model.fit(
        x, y, method=method, warmup_steps=300, num_samples=1000, thinning=thinning, **options, **QUIET
    )

    positive = [name for name in found.samples if name.endswith(("scale", "_variation"))]
    varying = [name for name in positive if "log_" not in name and found.samples[name].std() > 1e-12]
    assert len(varying) >= 2
    for name in varying:
        assert_same_mean(found.samples[name].log(), exact.samples[name].log(), name)

    signals = [
        fit.predict(x[:8], num_draws=fit.samples["loc"].numel()).samples[None] for fit in (found, exact)
    ]
    center = signals[1].mean((0, 1))
    assert_same_mean(*signals, "signal")
    assert_same_mean(*((signal - center).abs() for signal in signals), "the signal's spread")
