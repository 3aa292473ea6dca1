"""The contract for extending a field and leaving rows out, against a dense oracle."""

import pytest
import torch

from pyrogp.distributions import DenseGP
from pyrogp.kernels import RBF
from tests import oracles
from tests.distributions.cases import CASES
from tests.distributions.test_contract import LENGTH, LOC, SCALE, agrees, build, close


@pytest.fixture(params=CASES, ids=lambda kind: kind.__name__)
def kind(request):
    return request.param


@pytest.fixture(params=[1, 6])
def sized(kind, request):
    return kind(request.param)


@pytest.fixture
def case(kind):
    return kind(4)


def with_varying_mean(case):
    shape = case.field(LENGTH, SCALE).event_shape
    return case.field(LENGTH, SCALE, torch.randn(shape))


def is_singular(case):
    return "density" in case.lacks or "full support" in case.lacks


def with_gaps(case, shape):
    y = torch.randn(shape)
    if "missing" not in case.lacks:
        y.view(-1)[1::3] = torch.nan
    return y


def test_a_field_extends_onto_other_sites(sized):
    field = with_varying_mean(sized)
    onto = with_varying_mean(sized.moved())
    n = field.event_shape.numel()
    value = field.sample()
    prior_mean = torch.cat([field.mean.flatten(), onto.mean.flatten()])
    joint = sized.with_moved(LENGTH, SCALE)
    mean, covariance = oracles.condition(prior_mean, joint, torch.arange(n), value.flatten())
    extended = field.extend(value, onto)
    agrees(extended, mean[n:], covariance[n:, n:])
    assert extended.rsample((3,)).shape == (3, *onto.event_shape)


def test_the_same_sites_replay_the_residual(case):
    field = case.field(LENGTH, SCALE)
    value = field.sample()
    assert torch.equal(field.extend(value, case.field(LENGTH, SCALE, 2.0)).sample(), value + 2)
    with pytest.raises(ValueError, match="onto must be the same kind"):
        field.extend(value, DenseGP([0.0], RBF()).marginal(1.0))


def test_a_marginal_extends_onto_other_sites(sized):
    field = with_varying_mean(sized)
    new_field = with_varying_mean(sized.moved())
    n = field.event_shape.numel()
    offset = torch.randn(field.event_shape)
    new_offset = torch.randn(new_field.event_shape)
    y = with_gaps(sized, field.event_shape)
    present = (~y.isnan()).flatten().nonzero()[:, 0]
    prior_mean = torch.cat([(field.mean + offset).flatten(), (new_field.mean + new_offset).flatten()])
    joint = sized.with_moved(LENGTH, SCALE)
    joint[:n, :n] += 0.25 * torch.eye(n)
    mean, covariance = oracles.condition(prior_mean, joint, present, y.flatten()[present])
    onto = new_field.marginal(9.0, offset=new_offset)
    agrees(field.marginal(0.5, offset=offset).extend(y, onto), mean[n:], covariance[n:, n:])


def test_a_marginal_extends_onto_other_rows(case):
    if "at" in case.lacks:
        pytest.skip("the structure has no marginal at other rows")
    field, n, mean, joint = build(case)
    y = with_gaps(case, field.event_shape)
    offset = torch.randn(5)
    present = (~y.isnan()).flatten().nonzero()[:, 0]
    joint[:n, :n] += 0.25 * torch.eye(n)
    mean, covariance = oracles.condition(mean, joint, present, y.flatten()[present])
    onto = case.field(LENGTH, SCALE, LOC).marginal(0.5, case.x_new, offset=offset)
    agrees(field.marginal(0.5).extend(y, onto), mean[n:] + offset, covariance[n:, n:])


@pytest.mark.parametrize("feature", ["plain", "uneven noise", "at", "small noise"])
def test_left_out(sized, feature):
    field, n, _, covariance = build(sized)
    if feature in sized.lacks or (feature == "small noise" and is_singular(sized)):
        pytest.skip("the structure has no such marginal, or a singular one")
    rows = slice(n, None) if feature == "at" else slice(n)
    shape = (5,) if feature == "at" else field.event_shape
    noise_scale = {"uneven noise": 0.2 + torch.rand(shape), "small noise": 1e-8}.get(feature, 0.5)
    offset = torch.randn(shape)
    y = with_gaps(sized, shape)
    present = ~y.isnan().flatten()
    covariance = covariance[rows, rows] + torch.diag((noise_scale * torch.ones(shape)).flatten() ** 2)
    expected = oracles.left_out((y - LOC - offset).flatten()[present], covariance[present][:, present])
    actual = field.marginal(noise_scale, sized.x_new if feature == "at" else None, offset=offset).left_out(y)
    assert torch.equal(actual.isnan(), y.isnan())
    close(actual.flatten()[present], expected)


def test_precision_diagonal(sized):
    field, n, _, covariance = build(sized)
    if is_singular(sized):
        with pytest.raises(NotImplementedError, match="has no density"):
            _ = field.precision_diagonal
        return
    assert field.precision_diagonal.shape == field.event_shape
    close(field.precision_diagonal, covariance[:n, :n].inverse().diag())


def members(case, length_scale, scale, value, expand=None):
    field, onto = (sites.field(length_scale, scale, LOC) for sites in (case, case.moved()))
    if expand:
        field = field.expand(expand)
    results = {"left out": field.marginal(0.5).left_out(value)}
    if not is_singular(case):
        results["precision"] = field.precision_diagonal
    extensions = {
        "field": field.extend(value, onto),
        "marginal": field.marginal(0.5).extend(value, onto.marginal(0.5)),
    }
    for name, extended in extensions.items():
        results[f"{name} variance"] = extended.variance
        results[f"{name} draw"] = extended.color(value.new_ones(extended.noise_shape))
    return results


def test_batches_match_their_members(case):
    length_scale, scale = 0.5 + torch.rand(2, 3, 1)
    value = torch.randn(3, 2, *case.field(LENGTH, SCALE).event_shape)
    together = members(case, length_scale, scale, value, expand=(3, 2))
    for name, expected in members(case, length_scale[2, 0], scale[2, 0], value[2, 1]).items():
        assert together[name].shape == (3, 2, *expected.shape), name
        close(together[name][2, 1], expected)


def test_float32_in_gives_float32_out(case):
    value = torch.randn(case.field(LENGTH, SCALE).event_shape).float()
    results = members(case, torch.tensor(LENGTH).float(), torch.tensor(SCALE).float(), value)
    assert {result.dtype for result in results.values()} == {torch.float32}


def test_moments_are_differentiable_in_the_new_inputs(case):
    if case.at_new(LENGTH, SCALE) or "coordinates" in case.lacks:
        pytest.skip("the oracle's kernel is not built from these inputs")
    field = case.field(LENGTH, SCALE, LOC)
    value = field.sample()
    marginal = field.marginal(0.5)

    def moments(x):
        predictions = [field.predict(value, x), marginal.posterior(value).predict(x)]
        if "at" not in case.lacks:
            predictions.append(marginal.extend(value, field.marginal(0.5, x)))
        return torch.stack([torch.stack([each.mean, each.variance]) for each in predictions])

    # Interpolation has a kink at each grid point, so these lie between the case's inputs. Two are the same.
    x = (0.7 * case.x_new + 0.3 * case.x_new.mean(0))[[2, 3, 3]]
    assert torch.autograd.gradcheck(moments, x.requires_grad_(), fast_mode=True)
