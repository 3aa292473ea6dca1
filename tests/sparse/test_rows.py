"""Offsets, amplitudes, noise and likelihood parameters that vary by row."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp import sparse
from pyrogp.kernels import RBF
from pyrogp.sparse import internal
from pyrogp.sparse.collapsed import collapsed
from pyrogp.sparse.inducing import spread_of
from pyrogp.sparse.surrogate import surrogate_at_mode
from tests.monte_carlo import assert_moments
from tests.sparse.test_layer import two_level


def one_level(values):
    return sparse.Conditional(torch.linspace(0, 1, 8).reshape(4, 2), RBF(0.5), values, 0.2)


def binomial(f, trials):
    return dist.Binomial(trials, logits=f)


both_levels = pytest.mark.parametrize("build", [one_level, two_level])


@both_levels
def test_affine_marginals_are_a_change_inside_the_likelihood(build):
    f = build(torch.randn(4))(torch.rand(6, 2))
    offset, amplitude, y = torch.randn(3, 6)
    mapped = f.affine(0.5, 2.0).affine(offset - amplitude / 4, amplitude / 2)
    torch.testing.assert_close(mapped.mean, offset + amplitude * f.mean)
    torch.testing.assert_close(mapped.variance, amplitude**2 * f.variance)
    inside = sparse.Expected(f, lambda value: dist.Normal(offset + amplitude * value, 0.5))
    torch.testing.assert_close(sparse.ExpectedNormal(mapped, 0.5).log_prob(y), inside.log_prob(y))
    offsets = torch.randn(3, 6)
    torch.testing.assert_close(
        sparse.ExpectedNormal(f.affine(offsets), 0.5).log_prob(y),
        sparse.ExpectedNormal(f, 0.5).log_prob(y - offsets),
    )
    with pytest.raises(ValueError, match=r"offset has shape .* each of the 6 rows"):
        f.affine(torch.zeros(5))


@both_levels
def test_collapsing_with_values_for_each_row(build):
    x = torch.rand(20, 2)
    offset, amplitude, y = torch.randn(3, 20)
    noise_scale = 0.3 + torch.rand(20)
    bound, mean, factor = collapsed(build(None)(x).affine(offset, amplitude), y, noise_scale)
    conditional = dist.MultivariateNormal(mean, precision_matrix=factor @ factor.T)
    for values in torch.randn(3, 4):
        rows = sparse.ExpectedNormal(build(values)(x).affine(offset, amplitude), noise_scale)
        joint = rows.log_prob(y).sum() + dist.Normal(0.0, 1.0).log_prob(values).sum()
        torch.testing.assert_close(joint - conditional.log_prob(values), bound)


@both_levels
def test_subsets_of_rows_carry_their_parameters(build):
    f = build(torch.randn(4))(torch.rand(6, 2)).affine(torch.randn(6), torch.rand(6))
    y = torch.arange(6.0)
    noise = torch.randn(6)
    rows = torch.tensor([4, 1, 4])
    for expected in (sparse.Expected(f, binomial, trials=2 * y + 1), sparse.ExpectedNormal(f, 1 + y)):
        every = internal.estimate_terms(expected, y, torch.arange(6), noise)
        torch.testing.assert_close(internal.estimate_terms(expected, y, rows, noise[rows]), every[rows])


@pytest.mark.parametrize(
    ("likelihood", "y"),
    [
        (lambda f: dist.Poisson(f.exp()), [0.0, 3.0, 400.0, torch.nan]),
        (lambda f: dist.StudentT(3.0, f, 0.02), [0.0, 0.5, -2.0, 30.0]),
        (lambda f: dist.Bernoulli(logits=f), [0.0, 1.0, 1.0, 0.0]),
    ],
)
def test_left_out_integrates_even_a_narrow_likelihood(likelihood, y):
    f = one_level(torch.randn(4))(2 + torch.rand(4, 2))
    y = torch.tensor(y)
    z = torch.linspace(-9, 9, 18_001)[:, None]
    terms = dist.Normal(0.0, 1.0).log_prob(z) + likelihood(f.mean + f.stddev * z).log_prob(y.nan_to_num())
    exact = torch.where(y.isnan(), y, (1e-3 * terms.exp().sum(0)).log())
    actual = sparse.Expected(f, likelihood).left_out(y)
    torch.testing.assert_close(actual, exact, rtol=0, atol=1e-3, equal_nan=True)


@both_levels
def test_left_out_under_gaussian_noise_matches_quadrature(build):
    closed = sparse.ExpectedNormal(build(torch.randn(4))(torch.rand(5, 2)), 0.1 + torch.rand(5))
    y = torch.randn(5)
    torch.testing.assert_close(closed.left_out(y), sparse.Expected(closed.f, closed.likelihood).left_out(y))


def test_the_surrogate_of_gaussian_rows_is_exact_at_any_offset():
    x = torch.rand(30, 2)
    first, second, amplitude, y = torch.randn(4, 30)
    noise_scale = 0.3 + torch.rand(30)
    rows = sparse.ExpectedNormal(one_level(torch.zeros(4))(x).affine(first, amplitude), noise_scale)
    process = one_level(None)
    with pyro.poutine.block():
        surrogate_at_mode(rows, y).place("values", process, torch.zeros(4), second)
    torch.testing.assert_close(
        process.values, collapsed(process(x).affine(second, amplitude), y, noise_scale).mean
    )


def test_the_surrogate_finds_the_mode_of_large_counts():
    x = torch.rand(50, 2)
    y = torch.poisson(5000 * x[:, 0].exp())
    process = one_level(torch.zeros(4))
    surrogate_at_mode(sparse.ExpectedPoisson(process(x)), y).place("values", process, torch.zeros(4))
    values = process.values.clone().requires_grad_()

    def log_posterior(values):
        return dist.Poisson(one_level(values)(x).mean.exp()).log_prob(y).sum() - values @ values / 2

    gradient = torch.autograd.grad(log_posterior(values), values)[0]
    hessian = torch.autograd.functional.hessian(log_posterior, values)
    assert -gradient @ torch.linalg.solve(hessian, gradient) < 0.01


def test_a_stray_value_does_not_set_a_columns_spread():
    x = torch.randn(200, 2).exp()
    assert torch.equal(spread_of(x), x.std(0, correction=0))
    stray = torch.cat([x, torch.tensor([[-9999.0, 1.0]])])
    assert spread_of(stray)[0] == pytest.approx(x[:, 0].std(correction=0).item())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
def test_the_pseudo_marginal_sampler_takes_trials_and_offsets():
    x = torch.rand(60, 2)
    dose = torch.randn(60)
    trials = torch.randint(1, 9, (60,)).double()
    y = binomial(dose, trials).sample()
    f = one_level(torch.zeros(4))(x)

    def rows(slope):
        return sparse.Expected(f.affine(slope * dose), binomial, trials=trials)

    def model():
        pyro.sample("y", rows(pyro.sample("slope", dist.Normal(0.0, 1.0))).to_event(1), obs=y)

    slopes = torch.linspace(-1, 3, 400)
    weights = (rows(slopes[:, None]).log_prob(y).sum(-1) - slopes**2 / 2).softmax(0)
    kernel = pyrogp.infer.PseudoMarginal(model)
    fit = pyrogp.sample(kernel, num_chains=1, warmup_steps=200, num_samples=600, seed=0, progress_bar=False)
    mean = weights @ slopes
    assert_moments(fit.samples["slope"], mean, weights @ (slopes - mean) ** 2)
