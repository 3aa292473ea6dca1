import mpmath
import pytest
import torch

from pyrogp.ops import banded


def random_problem(n, m, one_sided=False, batch=(2,)):
    bands = torch.rand(*batch, 3, n) + 0.2
    if one_sided:
        bands[..., 2, :] = 0
    return bands, torch.rand(m) * (n - 1), torch.rand(*batch, m) + 0.5, torch.randn(*batch, m)


def dense_root(bands):
    left, centre, right = bands
    return torch.diag(left + centre + right) - torch.diag(left[1:], -1) - torch.diag(right[:-1], 1)


def hat_functions(position, n):
    return (1 - (position[:, None] - torch.arange(n)).abs()).clamp(min=0)


@pytest.mark.parametrize("one_sided", [False, True])
@pytest.mark.parametrize(("n", "m"), [(1, 3), (2, 0), (2, 5), (7, 4), (8, 30)])
def test_matches_dense_algebra(n, m, one_sided):
    bands, position, weight, data = random_problem(n, m, one_sided, batch=())
    position[: m // 2] = position[: m // 2].round()
    weight[-1:] = 0
    root, design, x = dense_root(bands), hat_functions(position, n), torch.randn(n)
    torch.testing.assert_close(banded.multiply(bands, x), root @ x)
    torch.testing.assert_close(banded.solve(bands, root @ x), x)
    torch.testing.assert_close(banded.logdet(bands), root.logdet())

    covariance = torch.inverse(root.T @ root + design.T * weight @ design)
    mean = covariance @ design.T @ (weight * data)
    squares = (root @ mean).square().sum() + weight @ (data - design @ mean).square()
    evidence, chain = banded.condition(bands, position, weight, data)
    torch.testing.assert_close(evidence, (covariance.logdet() - squares) / 2)
    torch.testing.assert_close(banded.color(chain, torch.zeros(n)), mean)
    factor = banded.color(chain, torch.eye(n)) - mean
    torch.testing.assert_close(factor.T @ factor, covariance)
    variance, cross, _ = banded.moments(chain)
    torch.testing.assert_close(variance, covariance.diag())
    torch.testing.assert_close((variance + cross)[:-1], covariance.diag(1))


@pytest.mark.parametrize("n", [1, 2, 6])
def test_adjoints(n):
    bands, position, weight, data = (t.requires_grad_() for t in random_problem(n, 9))
    noise = torch.randn(2, n, requires_grad=True)

    def everything(bands, position, weight, data, noise):
        evidence, chain = banded.condition(bands, position, weight, data)
        posterior = banded.color(chain, noise), *banded.moments(chain)
        return banded.logdet(bands), banded.solve(bands, noise), evidence, chain, *posterior

    position = position.detach() if n == 1 else position
    assert torch.autograd.gradcheck(everything, (bands, position, weight, data, noise))


def test_opcheck():
    bands, position, weight, data = (t.requires_grad_() for t in random_problem(5, 7))
    noise = torch.randn(2, 5, requires_grad=True)
    chain = banded.condition(bands, position, weight, data)[1].detach().requires_grad_()
    ops = torch.ops.pyrogp
    for op, args in [
        (ops.tridiagonal_logdet, (bands,)),
        (ops.tridiagonal_solve, (bands, noise)),
        (ops.banded_qr, (bands, position, weight, data)),
        (ops.chain_color, (chain, noise)),
        (ops.chain_moments, (chain,)),
    ]:
        assert set(torch.library.opcheck(op.default, args).values()) == {"SUCCESS"}


def test_second_derivatives_are_refused():
    bands = random_problem(4, 0)[0].requires_grad_()
    (gradient,) = torch.autograd.grad(banded.logdet(bands).sum(), bands, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        gradient.sum().backward()


def exact_log_likelihood(log_rho, log_noise, data):
    """The GMRF's marginal likelihood on a unit grid, from its covariance in 120-digit arithmetic."""
    n = len(data)
    root = mpmath.zeros(n)
    for j, value in enumerate(log_rho):
        rho = mpmath.exp(value)
        for k in range(max(j - 1, 0), min(j + 2, n)):
            root[j, k] = (1 + 2 * rho**2 if j == k else -(rho**2)) / (2 * mpmath.sqrt(rho))
    covariance = (root.T * root) ** -1 + mpmath.exp(2 * log_noise) * mpmath.eye(n)
    y = mpmath.matrix(data)
    return -(mpmath.log(mpmath.det(covariance)) + (y.T * mpmath.lu_solve(covariance, y))[0]) / 2


def our_log_likelihood(log_rho, log_noise, data):
    rho, n = log_rho.exp(), len(data)
    bands = torch.stack([rho**2, torch.ones(n), rho**2]) / (2 * rho.sqrt())
    weight = torch.full((n,), -2.0 * log_noise).exp()
    evidence, _ = banded.condition(bands, torch.arange(n).double(), weight, data)
    return evidence + banded.logdet(bands) - n * log_noise


@pytest.mark.parametrize("log_noise", [-5.0, -20.0, -40.5])
def test_quadratic_form_does_not_cancel_at_small_noise(log_noise):
    log_rho, data = torch.randn(12), torch.randn(12)
    with mpmath.workdps(120):
        expected = float(exact_log_likelihood(log_rho.tolist(), log_noise, data.tolist()))
    assert our_log_likelihood(log_rho, log_noise, data).item() == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("ratio", [1e4, 2.6e5, 1e8])
def test_long_length_scales_keep_value_and_gradient_exact(ratio):
    log_rho, data = torch.randn(24), torch.randn(24)
    log_rho[4:20] += torch.tensor(ratio).log()
    value = our_log_likelihood(log_rho.requires_grad_(), -2.0, data)
    (gradient,) = torch.autograd.grad(value, log_rho)
    with mpmath.workdps(120):
        point, step = [mpmath.mpf(v) for v in log_rho.tolist()], mpmath.mpf("1e-30")
        expected = exact_log_likelihood(point, -2.0, data.tolist())
        assert value.item() == pytest.approx(float(expected), rel=1e-12)
        for j in (3, 4, 11):
            moved = exact_log_likelihood([*point[:j], point[j] + step, *point[j + 1 :]], -2.0, data.tolist())
            assert gradient[j].item() == pytest.approx(float((moved - expected) / step), rel=1e-8, abs=1e-6)
