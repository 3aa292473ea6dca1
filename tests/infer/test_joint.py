"""The joint geometry of NUTS: it is exact however bad it is, and it mixes where fields alone do not."""

import functools
import math
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import init_to_value

import pyrogp
from pyrogp import Grid, NeighborGraph
from pyrogp._latent import UNSUITABLE
from pyrogp._program.strategies import init_near_center
from pyrogp._util.isolation import isolated
from pyrogp.distributions import NNGP, RFFTGP, DenseGP, KroneckerGP, OrnsteinUhlenbeck
from pyrogp.fitting import target
from pyrogp.infer.nuts.joint import JointModel, joint_start, maps, measure_geometry, measurement
from pyrogp.infer.nuts.joint.model import HYPERPARAMETERS
from pyrogp.infer.nuts.joint.roles import suitable_split
from pyrogp.kernels import RBF, Matern
from pyrogp.reparam import WhitenReparam
from pyrogp.results.diagnostics import diagnose

pytestmark = pytest.mark.filterwarnings(
    "ignore::pyrogp.ConvergenceWarning", "ignore::pyrogp.geometry.grid.PaddingWarning"
)

ONE = torch.ones((), dtype=torch.float64)
SIZE = 16
POINTS = torch.rand(SIZE, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
GRAPH = NeighborGraph(POINTS, 4)
LINE = Grid(SIZE, 1 / SIZE)
SIDE = Grid(4, 0.25)
FIELDS = {
    "dense": lambda length, loc: DenseGP(POINTS, Matern(1.5, length), loc=loc),
    "banded": lambda length, loc: OrnsteinUhlenbeck(LINE, length, loc=loc),
    "NNGP": lambda length, loc: NNGP(GRAPH, Matern(1.5, length), loc=loc),
    "factored": lambda length, loc: NNGP(GRAPH, RBF(length), loc=loc),
    "FFT": lambda length, loc: RFFTGP(LINE, Matern(1.5, length), loc=loc),
    "Kronecker": lambda length, loc: KroneckerGP([OrnsteinUhlenbeck(SIDE, length)] * 2, loc=loc),
}
ROWS = torch.arange(30) % 10  # The last six sites are unobserved.
COVARIATES = torch.stack([POINTS[ROWS, 0], torch.linspace(-1, 1, 30).double()], 1)
COUNTS = (8 * (1 + torch.sin(ROWS * 1.0)) + torch.arange(30) % 4).round().double()
QUIET = {"seed": 0, "progress_bar": False, "parallel": False}


def slow(case):
    return pytest.param(case, marks=pytest.mark.slow)


def crowded_model(kind):
    """Effects that come before their scale is used, two fields, correlated coefficients and groups."""
    effects = pyro.sample("effects", dist.Normal(0 * ONE, 1.0).expand([30]).to_event(1))
    length = pyro.sample("length", dist.LogNormal(math.log(0.2) * ONE, 0.3))
    level = pyro.sample("level", dist.StudentT(4 * ONE))
    f = pyro.sample("f", FIELDS[kind](length, level))
    g = pyro.sample("g", OrnsteinUhlenbeck(LINE, 0.5 * ONE, 0.3, loc=f.flatten()))
    covariance = torch.tensor([[1.0, 0.5], [0.5, 2.0]], dtype=torch.float64)
    slopes = pyro.sample("slopes", dist.MultivariateNormal(ONE.new_zeros(2), covariance))
    spread = pyro.sample("spread", dist.Uniform(0.1 * ONE, 1.0))
    with pyro.plate("groups", 3):
        groups = pyro.sample("group", dist.Normal(0 * ONE, spread))
    predictor = g[ROWS] + COVARIATES @ slopes + groups[torch.arange(30) % 3] + spread * effects
    pyro.sample("y", dist.Poisson(predictor.exp()).to_event(1), obs=COUNTS)


def geometry_of(model, init_strategy=None):
    with isolated(0):
        try:
            return measure_geometry(model, init_strategy)
        except UNSUITABLE:
            return None


def spoiled(state):
    """A geometry in which every number is wrong by about a third."""
    if isinstance(state, dict):
        return {name: spoiled(member) for name, member in state.items()}
    if isinstance(state, list):
        return [spoiled(member) for member in state]
    if isinstance(state, torch.Tensor) and state.is_floating_point():
        return state * (0.3 * torch.randn_like(state)).exp()
    return state


@pytest.mark.parametrize("kind", ["NNGP", "factored", "FFT", *map(slow, ["dense", "banded", "Kronecker"])])
def test_the_density_is_the_models_own_times_the_dense_jacobian(kind, monkeypatch):
    monkeypatch.setattr(measurement, "is_worth_factoring", lambda field, *_: kind == "factored")
    model = functools.partial(crowded_model, kind)
    torch.manual_seed(0)
    joint = JointModel(model, spoiled(geometry_of(model)))
    start = joint_start(joint, 3, None)
    names = ["effects", "length", "level", "f", "g", "slopes", "spread", "group"]

    def values_at(flat):
        trace = pyro.poutine.trace(pyro.condition(joint, start.layout.unflatten(flat))).get_trace()
        return {name: trace.nodes[name]["value"] for name in names}

    def flat_values_at(flat):
        return torch.cat([value.flatten() for value in values_at(flat).values()])

    gaps = []
    for point in start.points:
        flat = start.layout.flatten(point)
        log_jacobian = torch.linalg.slogdet(torch.autograd.functional.jacobian(flat_values_at, flat))[1]
        log_density = pyro.poutine.trace(pyro.condition(model, values_at(flat))).get_trace().log_prob_sum()
        gaps.append(float(start.potential_fn(point) + log_density + log_jacobian))
    assert gaps == pytest.approx([gaps[0]] * 3, abs=1e-6)
    if kind == "FFT":
        assert any(block.local for block in maps.from_state(joint.state, ONE.device).blocks)


READINGS = torch.sin(5 * POINTS[:, 0]) + POINTS[:, 1] + 1


def linear_model():
    intercept = pyro.sample("intercept", dist.Normal(0 * ONE, 2.0))
    scale = pyro.sample("scale", dist.LogNormal(-ONE, 0.5))
    f = pyro.sample("f", DenseGP(POINTS, Matern(1.5, 0.3 * ONE, scale)))
    effects = pyro.sample("effects", dist.Normal(0 * ONE, 0.2).expand([SIZE]).to_event(1))
    pyro.sample("y", dist.Normal(intercept + f + effects, 0.3).to_event(1), obs=READINGS)


def exact_moments():
    """The first two posterior moments of the scale, the intercept and f[0], by quadrature over the scale."""
    log_scales = torch.linspace(-4, 2, 400, dtype=torch.float64)
    scales = log_scales.exp()
    distances = math.sqrt(3) * torch.cdist(POINTS, POINTS) / 0.3
    fields = scales[:, None, None] ** 2 * (1 + distances) * torch.exp(-distances)
    covariances = fields + 4 + (0.2**2 + 0.3**2) * torch.eye(SIZE)
    evidence = dist.MultivariateNormal(ONE.new_zeros(SIZE), covariances).log_prob(READINGS)
    weights = (evidence + dist.Normal(-ONE, 0.5).log_prob(log_scales)).softmax(0)
    moments = {"scale": (weights @ scales, weights @ scales**2)}
    with_readings = {"intercept": torch.full_like(fields[:, 0], 4), "f": fields[:, 0]}
    for name, cross in with_readings.items():
        gains = torch.linalg.solve(covariances, cross)
        means = gains @ READINGS
        variances = cross[:, 0] - (gains * cross).sum(1)
        moments[name] = (weights @ means, weights @ (variances + means**2))
    return moments


@pytest.mark.parametrize("spoil", [slow(lambda state: state), spoiled], ids=["measured", "spoiled"])
def test_the_posterior_is_exact_for_any_geometry(spoil, monkeypatch):
    monkeypatch.setattr(target, "measure_geometry", lambda *args: spoil(measure_geometry(*args)))
    fit = pyrogp.sample(linear_model, num_chains=1, warmup_steps=200, num_samples=1200, **QUIET)
    assert list(fit.samples) == ["intercept", "scale", "f", "effects"]
    for name, moments in exact_moments().items():
        draws = fit.samples[name].reshape(1, 1200, -1)[..., 0]
        for power, exact in enumerate(moments, 1):
            values = draws**power
            error = values.std() / diagnose(values)[1].sqrt()
            assert abs(values.mean() - exact) < 4 * error
            assert error < 0.1 * values.std()


def nugget_model(graph, counts):
    level = pyro.sample("level", dist.Normal(8 * ONE, 3.0))
    nugget = pyro.sample("nugget", dist.HalfNormal(ONE))
    f = pyro.sample("f", NNGP(graph, Matern(0.5, 0.3 * ONE, 0.5)))
    effects = pyro.sample("effects", dist.Normal(0 * f, nugget).to_event(1))
    pyro.sample("y", dist.Poisson((level + f + effects).exp()).to_event(1), obs=counts)


def test_the_noise_stays_standard_as_a_nugget_vanishes_under_high_counts():
    """The field's data then grow a hundred times stronger, and a map that lags walls the sampler out."""
    graph = NeighborGraph(torch.rand(100, 2), 8)
    log_rate = 8 + NNGP(graph, Matern(0.5, 0.3, 0.5)).sample() + 0.25 * torch.randn(100)
    model = functools.partial(nugget_model, graph, torch.poisson(log_rate.exp()))
    joint = JointModel(model, measure_geometry(model))
    point = {name: torch.randn(shape, requires_grad=True) for name, shape in joint.noise_shapes.items()}
    held = {HYPERPARAMETERS: joint.hyperparameter_noise({"nugget": torch.tensor(0.005).log()})}
    pyro.poutine.trace(pyro.condition(joint, point | held)).get_trace().log_prob_sum().backward()
    for name in point.keys() - held.keys():
        assert (point[name].grad + point[name]).square().mean().sqrt() < 0.5


def smooth_model(graph, y):
    level = pyro.sample("level", dist.Normal(0 * ONE, 3.0))
    scale = pyro.sample("scale", dist.LogNormal(0 * ONE, 0.5))
    with pyro.plate("replicates", 2):
        f = pyro.sample("f", NNGP(graph, RBF(0.4 * ONE, scale), loc=level))
        pyro.sample("y", dist.Normal(f, 0.3).to_event(1), obs=y)


def test_a_smooth_field_on_a_thin_graph_gets_standard_noise():
    """Its own incomplete factor is far from that."""
    graph = NeighborGraph(torch.rand(80, 2), 2)
    y = NNGP(graph, RBF(0.4)).sample((2,)) + 0.3 * torch.randn(2, 80)
    model = functools.partial(smooth_model, graph, y)
    joint = JointModel(model, measure_geometry(model))
    point = {name: torch.randn(shape, requires_grad=True) for name, shape in joint.noise_shapes.items()}
    held = {HYPERPARAMETERS: torch.zeros(1)}
    pyro.poutine.trace(pyro.condition(joint, point | held)).get_trace().log_prob_sum().backward()
    for name in point.keys() - held.keys():
        torch.testing.assert_close(point[name].grad, -point[name].detach(), atol=1e-4, rtol=0)


def survey_model(graph, covariates, counts):
    """A centred site effect around a field and a trend, all strongly informed."""
    length = pyro.sample("length", dist.LogNormal(math.log(0.3) * ONE, 0.5))
    scale = pyro.sample("scale", dist.LogNormal(0 * ONE, 0.5))
    f = pyro.sample("f", NNGP(graph, Matern(1.5, length, scale)))
    coefficients = pyro.sample("coefficients", dist.Normal(0 * ONE, 10.0).expand([2]).to_event(1))
    nugget = pyro.sample("nugget", dist.HalfNormal(ONE))
    with pyro.plate("sites", len(f)):
        log_rate = pyro.sample("log_rate", dist.Normal(f + covariates @ coefficients, nugget))
        pyro.sample("y", dist.Poisson(log_rate.exp()), obs=counts)


@pytest.mark.filterwarnings("error:.*eager")
def test_what_is_added_to_a_field_mixes_in_short_trajectories():
    torch.manual_seed(0)
    points = torch.rand(80, 2, dtype=torch.float64)
    covariates = torch.stack([torch.ones(80), points[:, 0]], 1)
    counts = dist.Poisson((6 + torch.sin(5 * points).sum(1) + 0.3 * torch.randn(80)).exp()).sample()
    arguments = (NeighborGraph(points, 8), covariates, counts)
    fit = pyrogp.sample(survey_model, *arguments, num_chains=1, warmup_steps=150, num_samples=300, **QUIET)
    assert min(diagnose(draws)[1].min() for draws in fit.samples.values()) > 75
    assert fit.stats["n_steps"].double().mean() < 20


def switching_model():
    """The field's scale depends on a Gaussian site, in a way that has no gradient."""
    switch = pyro.sample("switch", dist.Normal(0 * ONE, 1.0))
    f = pyro.sample("f", OrnsteinUhlenbeck(LINE, 0.3 * ONE, ONE + (switch > 2)))
    pyro.sample("y", dist.Normal(f + switch, 0.3).to_event(1), obs=READINGS)


class TiltedNormal(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value) + value.sin()


def tilted_model():
    level = pyro.sample("level", TiltedNormal(0 * ONE, ONE))
    f = pyro.sample("f", OrnsteinUhlenbeck(LINE, 0.3 * ONE))
    pyro.sample("y", dist.Normal(f + level, 0.3).to_event(1), obs=READINGS)


def nested_model():
    log_scale = pyro.sample("log_scale", OrnsteinUhlenbeck(LINE, ONE))
    f = pyro.sample("f", OrnsteinUhlenbeck(LINE, 0.3 * ONE, log_scale.mean().exp()))
    pyro.sample("y", dist.Normal(f, 0.3).to_event(1), obs=READINGS)


@pytest.mark.parametrize(
    "model",
    [switching_model, tilted_model, nested_model, pyro.poutine.reparam(linear_model, {"f": WhitenReparam()})],
)
def test_a_model_that_it_does_not_suit_is_left_to_the_pilot(model):
    assert geometry_of(model) is None


def test_only_what_shifts_the_predictors_is_left_out_of_the_search_for_other_modes():
    def model():
        level, log_scale, frequency = (pyro.sample(name, dist.StudentT(3 * ONE, 1.0)) for name in "abc")
        f = pyro.sample("f", OrnsteinUhlenbeck(LINE, 0.3 * ONE, log_scale.exp()))
        mean = level + f + torch.sin(frequency * torch.arange(SIZE))
        pyro.sample("y", dist.Normal(mean, 0.3).to_event(1), obs=READINGS)

    assert suitable_split(model, None).offsets == ["a"]


def test_chains_start_apart_or_at_the_values_that_were_chosen():
    joint = JointModel(linear_model, geometry_of(linear_model))

    def starting_scales(init_strategy):
        points = joint_start(joint, 4, init_strategy).points
        traces = [pyro.poutine.trace(pyro.condition(joint, point)).get_trace() for point in points]
        return [float(trace.nodes["scale"]["value"]) for trace in traces]

    assert len(set(starting_scales(None))) == 4
    chosen = init_to_value(values={"scale": 3 * ONE}, fallback=init_near_center)
    assert starting_scales(chosen) == pytest.approx([3] * 4)


def test_a_checkpoint_holds_the_geometry(tmp_path, monkeypatch):
    model = functools.partial(crowded_model, "FFT")
    run = functools.partial(pyrogp.sample, model, num_chains=1, warmup_steps=10, max_tree_depth=3, **QUIET)
    whole = run(num_samples=8)
    run(num_samples=4, checkpoint=tmp_path / "run")
    monkeypatch.delattr(target, "measure_geometry")
    resumed = run(num_samples=8, checkpoint=tmp_path / "run")
    assert all(torch.equal(draws, resumed.samples[name]) for name, draws in whole.samples.items())


def test_it_pickles_for_other_processes():
    start = joint_start(JointModel(linear_model, geometry_of(linear_model)), 1, None)
    copy = pickle.loads(pickle.dumps(start))
    assert copy.potential_fn(start.points[0]) == start.potential_fn(start.points[0])
