"""The coordinates in which the two-level pseudo-marginal sampler moves."""

import functools

import pytest
import torch
from pyro import poutine

from pyrogp.models import SparseGP
from pyrogp.models.sparse import estimator, pseudo_marginal, schemes, two_level
from tests.fitting.test_long_runs import assert_same

SIZE = 5
NOISES = ("hyper_inducing_whitened", "inducing_whitened")


def counts(dim=1):
    x = torch.rand(60, dim)
    return x, torch.poisson(3 * torch.sin(5 * x[:, 0]).exp())


def forms(model, x, y):
    """A program, its own model, and that model around the data."""
    program = model.prepare(x, y)
    moved = functools.partial(
        two_level.two_level_model, *program.arguments, *two_level.find_surrogates(program)
    )
    return program, functools.partial(program.model, *program.arguments), moved


def trace_at(model, values):
    return poutine.trace(poutine.condition(model, values)).get_trace()


def test_the_density_is_the_models_own_times_the_jacobian():
    subject = SparseGP("poisson", SIZE, nu=1.5, vary=("range", "scale"))
    _, plain, moved = forms(subject, *counts(dim=2))
    drawn = poutine.trace(plain).get_trace()
    others = {name: drawn.nodes[name]["value"] for name in drawn.stochastic_nodes if "inducing" not in name}
    noise = torch.randn(2, SIZE)

    def values_of(noise):
        nodes = trace_at(moved, others | dict(zip(NOISES, noise, strict=True))).nodes
        return torch.stack([nodes["hyper_inducing"]["value"], nodes["inducing"]["value"]])

    upper, lower = values_of(noise)
    jacobian = torch.autograd.functional.jacobian(values_of, noise).reshape(2 * SIZE, -1)
    exact = trace_at(plain, others | {"hyper_inducing": upper, "inducing": lower}).log_prob_sum()
    found = trace_at(moved, others | dict(zip(NOISES, noise, strict=True))).log_prob_sum()
    torch.testing.assert_close(found, exact + jacobian.slogdet().logabsdet)


def test_under_gaussian_noise_the_lower_level_is_standard_normal_at_any_length_scales():
    program, _, moved = forms(SparseGP("gaussian", SIZE, True, order=1), *counts())
    others = {name: value for name, value in program.start.items() if name != "hyper_inducing"}
    others["length_scale"] = others["length_scale"] / 2
    noise = torch.randn(2, SIZE, requires_grad=True)
    trace_at(moved, others | dict(zip(NOISES, noise, strict=True))).log_prob_sum().backward()
    torch.testing.assert_close(noise.grad[1], -noise[1], rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
def test_a_checkpoint_in_whitened_length_scales_goes_on_in_them(monkeypatch, tmp_path):
    options = {"steps": "slice", "warmup_steps": 20, "thinning": 1, "num_chains": 1, "progress_bar": False}
    fit = functools.partial(SparseGP("poisson", SIZE, True).fit, *counts(), "pseudo-marginal", 0, **options)

    def whitened_plan(program, options):
        return pseudo_marginal._plan(schemes.around_the_data(program), options)

    with monkeypatch.context() as patch:
        patch.setattr(estimator, "pseudo_marginal_plan", whitened_plan)
        unbroken = fit(num_samples=8)
        fit(num_samples=4, checkpoint=tmp_path / "run.npz")
    assert_same(unbroken, fit(num_samples=8, checkpoint=tmp_path / "run.npz"))
