"""The contract that every field keeps, against a dense oracle. A field joins in ``cases.CASES``."""

import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

from pyrogp._util.inputs import ParameterError
from pyrogp.reparam import WhitenReparam
from tests import oracles
from tests.distributions.cases import CASES

LENGTH, SCALE, LOC = 0.8, 1.3, 0.4


@pytest.fixture(params=CASES, ids=lambda kind: kind.__name__)
def kind(request):
    return request.param


@pytest.fixture(params=[1, 2, 7, 8])
def sized(kind, request):
    return kind(request.param)


@pytest.fixture
def case(kind):
    return kind(6)


def close(actual, expected):
    torch.testing.assert_close(actual.reshape(expected.shape), expected, rtol=1e-8, atol=1e-10)


def agrees(gaussian, mean, covariance):
    close(gaussian.mean, mean)
    close(gaussian.variance, covariance.diag())
    close(oracles.covariance_of(gaussian), covariance)


def build(case):
    field = case.field(LENGTH, SCALE, LOC)
    covariance = case.covariance(LENGTH, SCALE)
    return field, field.event_shape.numel(), torch.full((len(covariance),), LOC), covariance


def members(case, length_scale, scale, loc, noise_scale, value, noise):
    """Every result that the field can give, by name."""
    field = case.field(length_scale, scale, loc)
    marginal = field.marginal(noise_scale)
    posterior = marginal.posterior(value)
    results = {
        "color": field.color(noise),
        "mean": field.mean,
        "marginal": marginal.log_prob(value),
        "posterior mean": posterior.mean,
        "posterior variance": posterior.variance,
        "posterior draw": posterior.color(value.new_ones(posterior.noise_shape)),
    }
    if not {"density", "full support"} & set(case.lacks):
        results |= {"log_prob": field.log_prob(value), "whiten": field.whiten(value)}
    if "predict" not in case.lacks:
        prediction = field.predict(value, case.x_new, **case.at_new(length_scale, scale))
        results |= {"predict mean": prediction.mean, "predict variance": prediction.variance}
    return results


def arguments(case):
    field = case.field(LENGTH, SCALE)
    scalars = [torch.tensor(value) for value in (LENGTH, SCALE, LOC, 0.5)]
    return [*scalars, torch.randn(field.event_shape), torch.randn(field.noise_shape)]


def test_prior(sized):
    field, n, mean, covariance = build(sized)
    agrees(field, mean[:n], covariance[:n, :n])
    value = field.rsample((3,))
    if "density" in sized.lacks:
        with pytest.raises(NotImplementedError, match="WhitenReparam"):
            field.log_prob(value)
        return
    density = oracles.singular_log_density if "full support" in sized.lacks else oracles.log_density
    close(field.log_prob(value), density(value.reshape(3, n), mean[:n], covariance[:n, :n]))
    close(field.color(field.whiten(value)), value)


def test_mean_may_vary_by_site(case):
    field = case.field(LENGTH, SCALE)
    loc, y = torch.randn(2, *field.event_shape)
    shifted = case.field(LENGTH, SCALE, loc)
    close(shifted.mean, loc)
    close(shifted.marginal(0.5).log_prob(y), field.marginal(0.5).log_prob(y - loc))
    close(shifted.marginal(0.5).posterior(y).mean, loc + field.marginal(0.5).posterior(y - loc).mean)


@pytest.mark.parametrize("feature", ["plain", "uneven noise", "missing", "at"])
def test_marginal_and_posterior(sized, feature):
    field, n, mean, covariance = build(sized)
    at = sized.x_new if feature == "at" else None
    rows = torch.arange(n, len(mean)) if feature == "at" else torch.arange(n)
    shape = rows.shape if feature == "at" else field.event_shape
    noise_scale = 0.2 + torch.rand(shape) if feature == "uneven noise" else torch.tensor(0.5)
    y = torch.randn(shape)
    if feature == "missing":
        y.view(-1)[1::3] = torch.nan
    if feature in sized.lacks:
        if n > 1:
            with pytest.raises((NotImplementedError, ValueError), match=r"Use|Sample|Build"):
                field.marginal(noise_scale, at).log_prob(y)
        return

    # The joint distribution of the sites, the new inputs and then y.
    everything = torch.cat([torch.arange(len(mean)), rows])
    joint, first = covariance[everything][:, everything], len(mean)
    joint[first:, first:] += torch.diag(noise_scale.expand(shape).flatten() ** 2)
    present = ~y.isnan().flatten()
    known, values = first + present.nonzero()[:, 0], y.flatten()[present]

    marginal = field.marginal(noise_scale, at)
    agrees(marginal, mean[rows], joint[first:, first:])
    close(marginal.log_prob(y), oracles.log_density(values, mean[everything][known], joint[known][:, known]))
    mean, covariance = oracles.condition(mean[everything], joint, known, values)
    agrees(marginal.posterior(y), mean[:n], covariance[:n, :n])
    if feature != "at" and "predict" not in sized.lacks:
        prediction = marginal.posterior(y).predict(sized.x_new, **sized.at_new(LENGTH, SCALE))
        agrees(prediction, mean[n:first], covariance[n:first, n:first])


def test_everything_missing_leaves_the_prior(case):
    if "missing" in case.lacks:
        pytest.skip("the structure has no marginal with gaps")
    field, n, mean, covariance = build(case)
    y = torch.full(field.event_shape, torch.nan)
    close(field.marginal(0.5).log_prob(y), torch.tensor(0.0))
    agrees(field.marginal(0.5).posterior(y), mean[:n], covariance[:n, :n])


def test_predict(sized):
    field, n, mean, covariance = build(sized)
    value = field.sample()
    if "predict" in sized.lacks:
        with pytest.raises(NotImplementedError, match=r"[Uu]se"):
            field.predict(value, sized.x_new)
        return
    mean, covariance = oracles.condition(mean, covariance, torch.arange(n), value.flatten())
    prediction = field.predict(value, sized.x_new, **sized.at_new(LENGTH, SCALE))
    agrees(prediction, mean[n:], covariance[n:, n:])
    assert prediction.rsample((3,)).shape == (3, 5)


def test_gradients(kind):
    case = kind(4)
    inputs = [argument.requires_grad_() for argument in arguments(case)]
    assert torch.autograd.gradcheck(lambda *inputs: tuple(members(case, *inputs).values()), inputs)


@pytest.mark.parametrize("batch", [(3,), (3, 1)])
@pytest.mark.parametrize("batched", [(0,), (1,), (0, 1, 2, 3)], ids=["length", "scale", "all"])
def test_batches_match_their_members(case, batch, batched):
    inputs = arguments(case)
    for i in batched:
        inputs[i] = inputs[i] * (1 + torch.rand(batch))
    together = members(case, *inputs)
    for s in range(3):
        alone = members(case, *(x.flatten()[s] if i in batched else x for i, x in enumerate(inputs)))
        for name, expected in alone.items():
            assert together[name].shape == batch + expected.shape, name
            close(together[name][s], expected)


def test_expand_and_plate(case):
    field = case.field(LENGTH, torch.tensor([1.0, 2.0]))
    for original in (field, field.marginal(0.5)):
        expanded = original.expand((4, 2))
        assert type(expanded) is type(original) and original.batch_shape == (2,)
        value = expanded.rsample((3,))
        assert value.shape == (3, 4, 2, *field.event_shape) and not torch.equal(value[0, 0], value[0, 1])
    close(expanded.log_prob(value[0, 0]), original.log_prob(value[0, 0]).expand(4, 2))
    with pytest.raises(ValueError, match=r"\(3,\)"):
        field.expand((3,))
    with pyro.plate("replicates", 4, dim=-2):
        assert pyro.sample("f", field).shape == (4, 2, *field.event_shape)


def test_float32_in_gives_float32_out(case):
    inputs = [argument.float() for argument in arguments(case)]
    exact = members(case, *(argument.double() for argument in inputs))
    for name, result in members(case, *inputs).items():
        assert result.dtype == torch.float32, name
        torch.testing.assert_close(result.double(), exact[name], rtol=1e-4, atol=1e-5)


def test_pickle(case):
    field = case.field(LENGTH, SCALE, LOC)
    marginal = field.marginal(0.5)
    for original in (field, marginal, marginal.posterior(marginal.sample())):
        noise = torch.randn(original.noise_shape)
        expected = original.color(noise)
        close(pickle.loads(pickle.dumps(original)).color(noise), expected)


def test_bad_input_is_named(case):
    field = case.field(LENGTH, SCALE)
    y = torch.zeros(field.event_shape)
    with pytest.raises(
        ValueError, match="not positive definite" if "scale" in case.lacks else "scale must be positive"
    ):
        case.field(LENGTH, -1.0)
    with pytest.raises(ValueError, match="noise_scale must be positive"):
        field.marginal(0.0)
    with pytest.raises(ValueError, match="noise_scale has shape"):
        field.marginal(torch.ones(101))
    with pytest.raises(ValueError, match="y must end in the shape"):
        field.marginal(0.5).log_prob(y[1:])
    y.view(-1)[2] = torch.inf
    with pytest.raises(ValueError, match="y is infinite in row 2"):
        field.marginal(0.5).log_prob(y)


@pytest.mark.filterwarnings("ignore::pyrogp.PaddingWarning")
@pytest.mark.parametrize("log_length", [-300.0, -40.0, 40.0, 300.0])
@pytest.mark.parametrize("log_noise", [-40.0, 0.0])
def test_extreme_parameters_never_give_a_high_density(case, log_length, log_noise):
    y = torch.randn(case.field(LENGTH, SCALE).event_shape)
    try:
        log_prob = case.field(torch.tensor(log_length).exp(), SCALE).marginal(torch.e**log_noise).log_prob(y)
    except (torch.linalg.LinAlgError, ParameterError):
        return  # A rejection, to every sampler.
    assert not log_prob > 0  # NaN is a rejection too.


def hierarchical_model(case, y, collapse):
    length_scale = pyro.sample("length_scale", dist.LogNormal(0.0, 0.3))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.3))
    noise_scale = pyro.sample("noise_scale", dist.LogNormal(-1.0, 0.3))
    field = case.field(length_scale, scale, pyro.sample("loc", dist.Normal(0.0, 1.0)))
    if collapse:
        return pyro.sample("y", field.marginal(noise_scale), obs=y)
    needs_handler = {"density", "full support"} & set(case.lacks)  # Stock Pyro cannot follow a support's loc.
    with pyro.poutine.reparam(config={"f": WhitenReparam()} if needs_handler else {}):
        f = pyro.sample("f", field)
    return pyro.sample("y", dist.Normal(f, 0.5).to_event(field.event_dim), obs=y)


@pytest.mark.parametrize("collapse", [False, True])
@pytest.mark.parametrize("nesting", [0, 1])
def test_vectorised_particles_match_a_loop(case, collapse, nesting):
    y = case.field(LENGTH, SCALE).sample()
    with pyro.plate("particles", 3, dim=-1 - nesting):
        trace = pyro.poutine.trace(hierarchical_model).get_trace(case, y, collapse)
    trace.compute_log_prob()
    latents = dict(trace.iter_stochastic_nodes())
    for s in range(3):
        values = {name: node["value"][s].reshape(node["fn"].event_shape) for name, node in latents.items()}
        alone = pyro.poutine.trace(pyro.condition(hierarchical_model, values)).get_trace(case, y, collapse)
        together = sum(trace.nodes[name]["log_prob"][s] for name in [*latents, "y"])
        close(together, alone.log_prob_sum())


@pytest.mark.parametrize("collapse", [False, True])
def test_svi_and_predictive(case, collapse):
    y = case.field(LENGTH, SCALE, 3.0).sample()
    guide = AutoNormal(hierarchical_model)
    elbo = Trace_ELBO(num_particles=8, vectorize_particles=True, max_plate_nesting=1)
    svi = SVI(hierarchical_model, guide, pyro.optim.Adam({"lr": 0.1}), elbo)
    losses = torch.tensor([svi.step(case, y, collapse) for _ in range(40)])
    assert losses[-5:].mean() < losses[:2].mean() - 1
    predictive = Predictive(hierarchical_model, guide=guide, num_samples=9, parallel=True)
    draws = predictive(case, None, collapse)["y"]
    assert draws.shape == (9, *y.shape) and draws.isfinite().all()


@pytest.mark.parametrize("collapse", [False, True])
def test_stock_nuts_runs(case, collapse):
    mcmc = MCMC(NUTS(hierarchical_model, max_tree_depth=3), 8, 12, disable_progbar=True)
    mcmc.run(case, case.field(LENGTH, SCALE).sample(), collapse)
    draws = mcmc.get_samples()["scale"]
    assert draws.isfinite().all() and len(draws.unique()) > 1


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("collapse", [False, True])
def test_jit_compile_gives_the_eager_answer_at_a_second_point(case, collapse):
    args = case, case.field(LENGTH, SCALE).sample(), collapse
    initialize = pyro.infer.mcmc.util.initialize_model
    first, eager, _, _ = initialize(hierarchical_model, args)
    second, traced, _, _ = initialize(hierarchical_model, args, jit_compile=True, skip_jit_warnings=True)
    traced(first)
    close(traced(second), eager(second))
