import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from benchmarks import harness
from pyrogp import NeighborGraph
from pyrogp._latent import Approximator
from pyrogp._latent.objective import LaplaceObjective
from pyrogp._optimize.search import find_joint_mode
from pyrogp.distributions import NNGP, DenseGP, LowRankGP
from pyrogp.fitting import maximize
from pyrogp.fitting.laplace import laplace
from pyrogp.kernels import RBF, Matern, Nonstationary
from tests import oracles
from tests._latent.oracle import split_model

QUIET = {"seed": 0, "progress_bar": False}


def test_gaussian_noise_gives_the_exact_posterior_and_evidence():
    """Against quadrature over the scale and the noise, with the field and intercept integrated by algebra."""
    x = torch.rand(25, 1)
    y = 1 + (6 * x[:, 0]).sin() + 0.3 * torch.randn(25)
    prior = dist.LogNormal(-0.5, 1.0)

    def model():
        f = pyro.sample("f", DenseGP(x, Matern(1.5, 0.3, pyro.sample("scale", prior))))
        signal = pyro.deterministic("signal", pyro.sample("b", dist.Normal(0.0, 2.0)) + f)
        pyro.sample("y", dist.Normal(signal, pyro.sample("noise", prior)).to_event(1), obs=y)

    axis = torch.linspace(-3, 2, 61)
    logs = torch.cartesian_prod(axis, axis)
    variances = (2 * logs).exp()[..., None, None]
    signal = 4 + variances[:, 0] * (oracles.matern(oracles.distances(x, x) / 0.3, 1.5) + 1e-6 * torch.eye(25))
    noisy = signal + variances[:, 1] * torch.eye(25)
    log_joint = dist.MultivariateNormal(torch.zeros(25), noisy).log_prob(y) + prior.base_dist.log_prob(
        logs
    ).sum(1)
    weights = log_joint.softmax(0)
    gain = torch.linalg.solve(noisy, signal).mT
    means = gain @ y
    squares = means.square() + (signal - gain @ signal).diagonal(0, 1, 2)
    spread = (weights @ squares - (weights @ means).square()).sqrt()

    fit = laplace(model, num_samples=2000, **QUIET)
    log_evidence = log_joint.logsumexp(0) + 2 * (axis[1] - axis[0]).log()
    assert fit.stats["log_marginal_likelihood"].item() == pytest.approx(log_evidence.item(), abs=0.05)
    assert fit.stats["latent_shift"] == 0 and not fit.problems
    drawn = fit.samples["signal"][0]
    assert ((drawn.mean(0) - weights @ means) / spread).abs().max() < 0.05
    assert (drawn.std(0) / spread - 1).abs().max() < 0.1
    drawn_logs = torch.stack([fit.samples["scale"][0], fit.samples["noise"][0]], 1).log()
    log_spread = (weights @ logs.square() - (weights @ logs).square()).sqrt()
    assert ((drawn_logs.mean(0) - weights @ logs) / log_spread).abs().max() < 0.15
    assert (drawn_logs.std(0) / log_spread - 1).abs().max() < 0.15
    assert len(drawn_logs.unique_consecutive(dim=0)) == len(drawn_logs.unique(dim=0))


def low_counts(size):
    graph = NeighborGraph(torch.rand(size, 2), 10)
    log_rate = NNGP(graph, Matern(1.5, 0.07), loc=-1.0).sample()
    y = torch.poisson(log_rate.exp())

    def model():
        length_scale = pyro.sample("length_scale", dist.LogNormal(-1.5, 1.0))
        f = pyro.sample(
            "f", NNGP(graph, Matern(1.5, length_scale, pyro.sample("scale", dist.HalfNormal(2.0))))
        )
        level = pyro.sample("level", dist.Normal(0.0, 3.0))
        pyro.sample("y", dist.Poisson((level + f).exp()).to_event(1), obs=y)

    return model, log_rate


@pytest.mark.slow
def test_the_mode_of_low_counts_is_calibrated_and_the_same_by_either_solver(monkeypatch):
    model, log_rate = low_counts(700)
    fit = maximize(model, **QUIET)
    assert fit.method == "map" and not fit.problems
    assert fit.samples["f"].shape == (1, 1, 700)
    torch.testing.assert_close(fit._conditional["f"].mean(0), fit.samples["f"][0, 0])
    drawn = fit._conditional["f"] + fit._conditional["level"][:, None]
    assert 0.9 < ((drawn.mean(0) - log_rate).abs() < 1.96 * drawn.std(0)).double().mean() < 0.99

    monkeypatch.setattr("pyrogp._latent.solvers.choice.KINDS", ["dense"])
    exact = maximize(model, **QUIET)
    for name in ("length_scale", "scale"):  # The posterior's standard deviations are 15% and more.
        assert fit.samples[name].item() == pytest.approx(exact.samples[name].item(), rel=0.06)
    assert fit.stats["lp"].item() == pytest.approx(exact.stats["lp"].item(), abs=0.5)


def test_a_seed_repeats_the_fit_and_leaves_the_callers_state():
    model, _ = low_counts(30)
    state = torch.get_rng_state()
    first, second = (laplace(model, num_samples=7, sites="f", num_points=4, **QUIET) for _ in range(2))
    assert torch.equal(first.samples["f"], second.samples["f"])
    assert list(first.samples) == ["f"] and first.samples["f"].shape == (1, 7, 30)
    assert torch.equal(state, torch.get_rng_state())


def test_a_short_cycle_is_not_taken_for_noise():
    x = torch.linspace(0, 1, 150)
    y = (90 * x).sin() + 0.1 * torch.randn(150)

    def model():
        length_scale, scale, noise = (pyro.sample(k, dist.LogNormal(-0.5, 1.5)) for k in ("l", "s", "noise"))
        f = pyro.sample("f", DenseGP(x, RBF(length_scale, scale)))
        pyro.sample("y", dist.Normal(f, noise).to_event(1), obs=y)

    assert maximize(model, **QUIET).samples["noise"].item() == pytest.approx(0.1, rel=0.25)


def test_a_support_may_depend_on_another_site():
    """With a likelihood that ignores them, ``low`` is Uniform(0, high) and its mean is half of high's."""

    def model():
        pyro.sample("low", dist.Uniform(0.0, pyro.sample("high", dist.Gamma(20.0, 2.0))))
        pyro.sample("y", dist.Normal(pyro.sample("b", dist.Normal(0.0, 1.0)), 1.0), obs=torch.tensor(0.0))

    fit = laplace(model, **QUIET)
    assert (fit.samples["low"] < fit.samples["high"]).all()
    assert fit.samples["low"].mean() == pytest.approx(5, abs=0.4)
    assert fit.stats["log_marginal_likelihood"].item() == pytest.approx(
        -0.5 * math.log(4 * math.pi), abs=0.06
    )


def test_a_model_with_nothing_left_to_integrate_out():
    x = torch.rand(20, 1)
    y = torch.randn(20)

    def marginal(noise):
        return DenseGP(x, Matern(1.5, 0.3)).marginal(noise)

    prior = dist.LogNormal(0.0, 1.0)
    fit = laplace(lambda: pyro.sample("y", marginal(pyro.sample("noise", prior)), obs=y), **QUIET)
    logs = torch.linspace(-3, 2, 101)
    log_joint = torch.stack([marginal(log.exp()).log_prob(y) for log in logs]) + prior.base_dist.log_prob(
        logs
    )
    expected = log_joint.logsumexp(0) + math.log(0.05)
    assert fit.stats["log_marginal_likelihood"].item() == pytest.approx(expected.item(), abs=0.03)


@pytest.mark.parametrize("matrix", [False, True])
def test_float32_gives_float32_and_the_same_mode(matrix, default_float32):
    x = torch.rand(100, 2)
    y = torch.poisson(200 * (4 * x[:, 0]).sin().exp())

    def model(x, y):
        one = x.new_ones(())
        f = pyro.sample(
            "f", DenseGP(x, Matern(1.5, pyro.sample("length_scale", dist.LogNormal(0 * one, one))))
        )
        slopes = pyro.sample("slopes", dist.Normal(0 * one, one).expand([2]).to_event(1))
        trend = x @ slopes if matrix else (x * slopes).sum(1)
        pyro.sample("y", dist.Poisson((5 + trend + f).exp()).to_event(1), obs=y)

    single = maximize(lambda: model(x, y), **QUIET)
    double = maximize(lambda: model(x.double(), y.double()), **QUIET)
    assert not single.problems
    for name, value in double.samples.items():
        torch.testing.assert_close(single.samples[name], value.float(), atol=0.01, rtol=0.01)


@pytest.mark.parametrize("refine", [True, False])
def test_nearly_separable_labels_get_a_warning(refine):
    x = torch.linspace(0, 1, 60)

    def model():
        f = pyro.sample("f", DenseGP(x, RBF(0.1, 30.0)))
        pyro.sample("y", dist.Bernoulli(logits=f).to_event(1), obs=((9 * x).sin() > 0).double())

    with pytest.warns(pyrogp.ConvergenceWarning, match="'f' is far from normal"):
        laplace(model, num_samples=10, refine=refine, **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize("varies", [False, True])
def test_the_scale_of_a_varying_range_does_not_follow_the_noise(varies):
    x = torch.linspace(0, 1, 250)
    graph = NeighborGraph(x, 6)
    basis = (torch.arange(1, 13) * math.pi * x[:, None]).cos() / 6**0.5
    log_range = -3.0 + (1.5 * (math.pi * x).cos() if varies else 0 * x)
    y = torch.poisson(NNGP(graph, Nonstationary(Matern(1.5), log_range), loc=4.0).sample().exp())

    def model():
        variation = pyro.sample("variation", dist.LogNormal(-1.5, 1.5))
        u = pyro.sample(
            "u", LowRankGP(basis, variation, loc=pyro.sample("log_range", dist.Normal(-3.0, 1.0)))
        )
        f = pyro.sample("f", NNGP(graph, Nonstationary(Matern(1.5), u), loc=4.0))
        pyro.sample("y", dist.Poisson(f.exp()).to_event(1), obs=y)

    fit = maximize(model, **QUIET)
    if varies:  # The true log range has the standard deviation 1.06, and the basis has the variance 1.
        assert 0.6 < fit.samples["variation"] < 1.8
        return
    split = split_model(model)
    joint = find_joint_mode(LaplaceObjective(Approximator(split)), split, 1000).point.state.run.values
    assert fit.samples["variation"] < 0.35 < joint["variation"]
    assert (fit.samples["u"] - log_range).norm() < (joint["u"] - log_range).norm()


def test_a_mode_against_a_bound_gets_a_warning():
    x = torch.linspace(0, 1, 60)

    def model():
        f = pyro.sample("f", DenseGP(x, RBF(pyro.sample("length_scale", dist.Uniform(0.1, 1.0)))))
        pyro.sample("y", dist.Normal(f, 0.1).to_event(1), obs=(40 * x).sin())

    with pytest.warns(pyrogp.ConvergenceWarning, match="'length_scale' ended at 0.1.*lower boundary"):
        maximize(model, **QUIET)


def test_unsuitable_models_are_refused_by_name():
    graph = NeighborGraph(torch.rand(600), 3)

    def field(name, kernel=Matern(1.5, 0.3)):  # noqa: B008
        return pyro.sample(name, NNGP(graph, kernel))

    def observe(loc):
        pyro.sample("y", dist.Normal(loc, 1.0).to_event(), obs=torch.zeros_like(loc))

    def subsampled():
        f = field("f")
        with pyro.plate("rows", 600, 10) as rows:
            pyro.sample("y", dist.Normal(f[rows], 1.0), obs=torch.zeros(10))

    refused = {
        "'k' is discrete": lambda: observe(field("f") + pyro.sample("k", dist.Bernoulli(0.5))),
        "'rows' is subsampled": subsampled,
        "the field 'f', because the likelihood is not a sum": lambda: observe(field("f").softmax(0)),
        "'u', which counts as one because the covariance of 'f'": lambda: observe(
            field("f", Nonstationary(Matern(1.5), field("u") - 1))
        ),
    }
    for message, model in refused.items():
        with pytest.raises(ValueError, match=message):
            laplace(model, **QUIET)


def survey_model(name):
    import pandas as pd

    table = pd.read_csv(harness.data_file(f"{name}.csv") or pytest.skip(f"{name} is not in $PYROGP_DATA"))
    columns = {key: torch.tensor(table[key].to_numpy(float)) for key in table}
    x = torch.tensor(table.iloc[:, :2].to_numpy(float))
    graph = NeighborGraph(x, 10)
    covariate = {"rongelap": "x", "loaloa": "ndvi_max", "bei_counts": "grad"}[name]
    covariate = (columns[covariate] - columns[covariate].mean()) / columns[covariate].std()

    def model():
        length_scale = pyro.sample("length_scale", dist.LogNormal((x.std(0).max() / 3).log(), 1.0))
        kernel = Matern(0.5, length_scale, pyro.sample("scale", dist.HalfNormal(2.0)))
        level = pyro.sample("level", dist.Normal(0.0, 3.0))
        # In the field's loc, the trend is where NUTS mixes well.
        f = pyro.sample(
            "f", NNGP(graph, kernel, loc=level + pyro.sample("slope", dist.Normal(0.0, 1.0)) * covariate)
        )
        if name == "loaloa":
            pyro.sample(
                "y", dist.Binomial(columns["examined"], logits=f).to_event(1), obs=columns["positive"]
            )
        else:
            pyro.sample(
                "y", dist.Poisson(columns.get("seconds", 1) * f.exp()).to_event(1), obs=columns["count"]
            )

    return model


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rongelap", "loaloa", "bei_counts"])
def test_surveys_agree_with_nuts(name):
    model = survey_model(name)
    quick = laplace(model, **QUIET)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pyrogp.ConvergenceWarning)
        exact = pyrogp.sample(model, num_chains=1, warmup_steps=300, num_samples=1500, **QUIET)
    assert not quick.problems
    for site, draws in exact.samples.items():
        ours, theirs = quick.samples[site][0], draws[0]
        if site.endswith("scale"):
            ours, theirs = ours.log(), theirs.log()
        error = (ours.mean(0) - theirs.mean(0)) / theirs.std(0)
        ratio = ours.std(0) / theirs.std(0)
        assert error.abs().max() < 0.3, site
        assert (ratio - 1).abs().max() < 0.25, site
