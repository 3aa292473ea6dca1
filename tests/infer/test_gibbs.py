"""Every step and strategy against an exact posterior, found by quadrature or importance sampling."""

import functools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC

import pyrogp
from pyrogp import Grid, infer
from pyrogp.distributions import DenseGP, NonstationaryGMRF, OrnsteinUhlenbeck
from pyrogp.infer import EllipticalSlice, Gibbs, HMCStep, RandomWalk
from pyrogp.infer.gibbs import random_steps
from pyrogp.kernels import Matern
from tests.monte_carlo import assert_moments, z_scores

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
X, COUNTS, GRID = torch.tensor([0.0, 0.4, 1.5]).double(), torch.tensor([0.0, 2.0, 5.0]).double(), Grid(4, 0.5)
Y = torch.tensor([0.3, 1.2, -0.4, 0.1]).double()


def counts():
    field = DenseGP(
        X,
        Matern(1.5, pyro.sample("length", dist.LogNormal(0.0, 1.0))),
        loc=pyro.sample("loc", dist.Normal(0.0, 1.0)),
    )
    pyro.sample("y", dist.Poisson(pyro.sample("f", field).exp()).to_event(1), obs=COUNTS)


def two_level(prior=OrnsteinUhlenbeck):
    variance = pyro.sample("variance", dist.InverseGamma(6.0, 2.0))
    u = pyro.sample("u", prior(GRID, 1.0, pyro.sample("spread", dist.LogNormal(-0.3, 0.3))))
    f = pyro.sample("f", NonstationaryGMRF(GRID, u, 1.3, loc=0.2))
    pyro.sample("y", dist.Normal(f, variance.sqrt()[..., None]).to_event(1), obs=Y)


dense_two_level = functools.partial(two_level, lambda grid, *args: DenseGP(grid.points, Matern(0.7, *args)))


def unconstrained(name, value):
    return value.log() if name in ("length", "variance", "spread") else value


@functools.cache
def exact(model):
    """Importance sampling from the prior, with far smaller errors than any chain's."""
    with torch.random.fork_rng(), pyro.plate("draws", 400_000):
        torch.manual_seed(1)
        trace = pyro.poutine.trace(model).get_trace()
    weights = trace.nodes["y"]["fn"].log_prob(trace.nodes["y"]["value"]).softmax(0)
    values = {name: unconstrained(name, site["value"]) for name, site in trace.iter_stochastic_nodes()}
    return {name: (weights @ v, weights @ v**2 - (weights @ v) ** 2) for name, v in values.items()}


def run(model, blocks, draws=2500):
    fit = pyrogp.sample(
        Gibbs(model, blocks), num_chains=1, warmup_steps=300, num_samples=draws, seed=0, progress_bar=False
    )
    return [(unconstrained(name, fit.samples[name]), *moments) for name, moments in exact(model).items()]


HYPER = ["length", "loc"]
FIELD_STEPS = {
    "walk": RandomWalk(),
    "prior walk": infer.PriorWalk(),
    "pCN": infer.CrankNicolson(),
    "slice": EllipticalSlice(),
    "HMC": HMCStep(num_steps=5),
    "HMC v2": HMCStep("prior", 5),
    "HMC v1": HMCStep("curvature", 5),
    "MALA": infer.ManifoldMALA(),
    "NUTS": infer.NUTSStep(),
    "inexact draw": infer.GaussianDraw(),
}
STRATEGIES = {
    "whitened": [(HYPER, infer.Whitened(RandomWalk(), "f"))],
    "whitened NUTS": [(HYPER, infer.Whitened(infer.NUTSStep(), "f"))],
    "asis": infer.interweave(HYPER, RandomWalk(), "f"),
    "surrogate": [(HYPER, infer.SurrogateData(RandomWalk(), "f"))],
    "Fisher": [(HYPER, infer.FisherMALA("f"))],
    "whitened Fisher": [(HYPER, infer.Whitened(infer.FisherMALA("f"), "f"))],
    "normal slice": [("loc", EllipticalSlice()), ("length", RandomWalk())],
}


@pytest.mark.parametrize("step", FIELD_STEPS.values(), ids=FIELD_STEPS)
def test_field_steps(step):
    for comparison in run(counts, [("f", step), ("length", RandomWalk()), ("loc", RandomWalk())], 4000):
        assert_moments(*comparison)


@pytest.mark.parametrize("blocks", STRATEGIES.values(), ids=STRATEGIES)
def test_strategies(blocks):
    for comparison in run(counts, [("f", EllipticalSlice()), *blocks], 4000):
        assert_moments(*comparison)


@pytest.mark.parametrize("whitened", [False, True])
def test_the_fisher_metric_is_that_of_the_papers_appendix(whitened):
    step = infer.FisherMALA("f")
    kernel = Gibbs(counts, [(HYPER, infer.Whitened(step, "f") if whitened else step), ("f", RandomWalk())])
    kernel.setup(0)
    state = kernel._model.state_of(kernel.initial_params)
    kernel._steps[0](state, kernel._rng)
    step = kernel._steps[0]._step if whitened else kernel._steps[0]
    step.block.enter(state)
    theta = torch.from_numpy(step.block.position)
    f = torch.from_numpy(state["f"])

    def covariance(theta):
        distance = 3**0.5 * (X[:, None] - X).abs() / theta[0].exp()
        return (1 + distance) * (-distance).exp()

    if whitened:
        noise = torch.linalg.solve(torch.linalg.cholesky(covariance(theta)), f - theta[1])
        slopes = torch.func.jacrev(lambda t: t[1] + torch.linalg.cholesky(covariance(t)) @ noise)(theta)
        information = slopes.T * f.exp() @ slopes
    else:
        precision = covariance(theta).inverse()
        change = precision @ torch.func.jacrev(covariance)(theta)[..., 0]
        information = torch.stack([0.5 * (change @ change).trace(), precision.sum()]).diag()
    found = torch.from_numpy(step._metric_at(step.block.position))
    torch.testing.assert_close(found, information + torch.eye(2), rtol=1e-3, atol=1e-3)


def test_the_joint_laplace_proposal_leaves_a_start_in_the_tail():
    """Far below large counts, the posterior outweighs the approximation by more than any proposal does."""

    def model():
        field = DenseGP(X, Matern(1.5, pyro.sample("length", dist.LogNormal(0.0, 1.0))), loc=2.0)
        pyro.sample("y", dist.Poisson(pyro.sample("f", field).exp()).to_event(1), obs=COUNTS + 30)

    start = pyro.infer.autoguide.init_to_value(values={"f": torch.zeros(3), "length": torch.tensor(1.0)})
    kernel = Gibbs(model, [("length", infer.JointLaplace("f"))], init_strategy=start)
    fit = pyrogp.sample(kernel, num_chains=1, warmup_steps=60, num_samples=100, seed=0, progress_bar=False)
    assert fit.stats["acceptance_rate"].mean() > 0.2
    torch.testing.assert_close(fit.samples["f"].mean((0, 1)), (COUNTS + 30).log(), atol=0.2, rtol=0)


def test_the_joint_laplace_proposal_needs_no_other_step():
    for comparison in run(counts, [(HYPER, infer.JointLaplace("f"))]):
        assert_moments(*comparison)


@pytest.mark.parametrize(
    ("model", "blocks"),
    [
        (two_level, [("u", infer.LengthScaleSweep("f")), ("spread", RandomWalk())]),
        pytest.param(
            dense_two_level,
            [("u", infer.LengthScaleSweep("f")), ("spread", RandomWalk())],
            marks=pytest.mark.slow,
        ),
        pytest.param(
            two_level,
            [
                *infer.interweave("u", EllipticalSlice(), "f"),
                *infer.interweave("spread", RandomWalk(), "u", "f"),
            ],
            marks=pytest.mark.slow,
        ),
    ],
    ids=["sweep", "dense sweep", "nested"],
)
def test_two_layers_with_exact_draws(model, blocks):
    exact_steps = [("f", infer.GaussianDraw()), ("variance", infer.ConjugateVariance())]
    # The sweeps visit the tail of u so seldom that a shorter run can miss it and overrate its own ESS.
    for comparison in run(model, [*exact_steps, *blocks], 12_000):
        assert_moments(*comparison)


def test_a_broken_step_is_caught(monkeypatch):
    monkeypatch.setattr(random_steps, "_likelihood", lambda energy, noise: -energy)  # Counts the prior twice.
    assert (
        max(
            z_scores(*comparison).max()
            for comparison in run(counts, [("f", EllipticalSlice()), (HYPER, RandomWalk())])
        )
        > 6
    )


def test_stock_mcmc_exact_draws_and_the_end_of_adaptation():
    sizes = []
    kernel = Gibbs(two_level, [("f", infer.GaussianDraw()), (["u", "spread", "variance"], RandomWalk())])
    mcmc = MCMC(
        kernel, 20, 30, disable_progbar=True, hook_fn=lambda k, *_: sizes.append(k._steps[1].step_size)
    )
    mcmc.run()
    assert len(set(sizes[:30])) > 20 and len(set(sizes[29:])) == 1
    assert (
        mcmc.get_samples()["variance"].min() > 0
        and mcmc.diagnostics()["acceptance rate"]["chain 0"][0] > 1 - 1e-6
    )


def test_a_field_step_does_not_factorise_again(monkeypatch):
    monkeypatch.setenv("CC", "false")
    kernel = Gibbs(counts, [("f", HMCStep("prior")), (HYPER, RandomWalk())])
    kernel.setup(0)
    state, step = kernel._model.state_of(kernel.sample(kernel.initial_params)), kernel._steps[0]

    def factorizations():
        with torch.profiler.profile() as profile:
            step(state, kernel._rng)
        return sum("cholesky" in event.name for event in profile.events())

    factorizations()
    assert factorizations() == 0
    state["length"] = state["length"] + 0.1
    assert factorizations() > 0


def test_an_untraceable_model_runs_eagerly_after_one_message():
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.Normal(math.copysign(3, a.item()), 0.1))

    with pytest.warns(RuntimeWarning, match="eagerly") as caught:
        mcmc = MCMC(
            Gibbs(model, [("a", RandomWalk()), ("b", EllipticalSlice())]), 20, 30, disable_progbar=True
        )
        mcmc.run()
    assert len(caught) == 1 and (mcmc.get_samples()["a"] * mcmc.get_samples()["b"] > 0).all()


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([("f", EllipticalSlice()), ("loc", RandomWalk())], r"\['length'\] are in no block"),
        ([(["f", "g", *HYPER], RandomWalk())], r"names \['g'\]"),
        ([(["f", *HYPER], EllipticalSlice())], "site 'length' is a LogNormal"),
        ([(["f", *HYPER], RandomWalk)], "pairs such as"),
        ([(["f", "loc"], RandomWalk()), ("length", infer.ConjugateVariance())], "not conjugate"),
        ([(HYPER, RandomWalk()), ("f", infer.LengthScaleSweep("f"))], "one NonstationaryGMRF"),
    ],
)
def test_bad_blocks_are_named(blocks, message):
    with pytest.raises(ValueError, match=message):
        MCMC(Gibbs(counts, blocks), 1, 0, disable_progbar=True).run()


def test_steps_refuse_what_they_would_get_wrong():
    rest = (["variance", "spread"], RandomWalk())
    with pytest.raises(ValueError, match="one field by itself"):
        Gibbs(two_level, [(["u", "f"], HMCStep("curvature")), rest]).setup(0)
    with pytest.raises(ValueError, match="neither scaled nor masked"):
        Gibbs(pyro.poutine.scale(two_level, 2.0), [(["u", "f"], EllipticalSlice()), rest]).setup(0)
    assert not pyrogp.reparam.auto_reparam(pyro.poutine.scale(two_level, 2.0)).config


def test_the_sweep_takes_a_constant_amplitude_and_refuses_another():
    def sweep(log_amplitude, scale):
        def model():
            u = pyro.sample("u", OrnsteinUhlenbeck(GRID, 1.0))
            pyro.sample("f", NonstationaryGMRF(GRID, u, scale, log_amplitude=log_amplitude))

        kernel = Gibbs(model, [("u", infer.LengthScaleSweep("f")), ("f", RandomWalk())])
        options = {"num_chains": 1, "warmup_steps": 0, "num_samples": 10, "progress_bar": False}
        return pyrogp.sample(kernel, seed=0, **options).samples

    torch.testing.assert_close(sweep(1.0, 1.0), sweep(0.0, math.e))
    with pytest.raises(ValueError, match="one amplitude"):
        sweep(Y, 1.0)


def test_a_kernel_starts_afresh_on_other_data():
    kernel = Gibbs(
        lambda size: pyro.sample("a", dist.Normal(torch.zeros(size), 1.0).to_event(1)), [("a", RandomWalk())]
    )
    for size in (2, 3):
        (mcmc := MCMC(kernel, 2, 0, disable_progbar=True)).run(size)
        assert mcmc.get_samples()["a"].shape == (2, size)
