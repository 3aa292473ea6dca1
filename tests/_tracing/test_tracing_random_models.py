"""Random models from a wide set of operations: traced and compiled, against eager, far from the start.

A model is a chain of operations on a growing pool of 4 x 4 matrices. Each operation takes two of them, in a
random memory layout, and its result is folded back into a matrix.
"""

import math
import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.nn import functional

from pyrogp._tracing import TracedFunction
from pyrogp.ops import banded, circulant, dense
from pyrogp.ops.bessel import matern_correlation

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # PyTorch's, about its prototype features.

SIDE = 4
NUM_OPERATIONS = 10
GENERATOR = torch.Generator().manual_seed(0)
CONSTANT = torch.randn(SIDE, SIDE, generator=GENERATOR, dtype=torch.float64)
WEIGHTS = torch.randn(SIDE, SIDE, generator=GENERATOR, dtype=torch.float64)
ROWS = torch.tensor([2, 0, 2, -1])
MASK = CONSTANT > 0


def positive(a):
    return a.square() + 0.5


def definite(a):
    return a @ a.mT + torch.diag(torch.arange(1.0, SIDE + 1))


def position(a):
    """Integers that are 0 near the start, and up to 3 far from it."""
    return a.detach().abs().floor().clamp(max=SIDE - 1).long()


def assigned(a, index, value):
    a = a.clone()
    a[index] = value
    return a


def updated_through_views(a, b):
    buffer = torch.zeros(SIDE, SIDE)
    column = buffer[:, 1]
    before = buffer + 1
    buffer += a
    buffer[:, 2] -= b[0]
    buffer.diagonal().mul_(0.5)
    buffer.T[2].copy_(b[1])
    return buffer * before + column


def recursion(a, b):
    state = torch.tensor([0.1, 0.2, 0.3, 0.4])
    for row in range(1, SIDE):
        state[row] = state[row - 1].clone() * a[row, 0].tanh() + b[0, row]
    return state


def second_derivative(a, b):
    a = a if a.requires_grad else a.clone().requires_grad_()
    return torch.autograd.grad((a.sin() * b).sum() + functional.logsigmoid(a).sum(), a, create_graph=True)[0]


ELEMENTWISE = (
    "abs neg sin cos tanh sigmoid atan asinh erf erfc sinc relu sgn sign floor ceil round trunc frac square "
    "nan_to_num detach"
)
OF_POSITIVE = "log log2 log10 log1p sqrt rsqrt reciprocal lgamma digamma"
OF_BOUNDED = "exp exp2 expm1 sinh cosh tan asin acos atanh erfinv i0"
ACTIVATIONS = "softplus logsigmoid elu gelu silu selu mish leaky_relu softsign hardtanh tanhshrink normalize"
BINARY = "add sub mul maximum minimum fmax logaddexp copysign matmul kron eq ne lt le gt ge logical_and"
REDUCTIONS = (
    "sum mean prod amax amin logsumexp std var cumsum cumprod logcumsumexp softmax log_softmax argmax"
)


def named(names, make):
    return {name: make(name) for name in names.split()}


FOLLOWED = {
    **named(ELEMENTWISE, lambda name: lambda a, b: getattr(torch, name)(a)),
    **named(OF_POSITIVE, lambda name: lambda a, b: getattr(torch, name)(positive(a))),
    **named(OF_BOUNDED, lambda name: lambda a, b: getattr(torch, name)(0.9 * a.sin())),
    **named(ACTIVATIONS, lambda name: lambda a, b: getattr(functional, name)(a)),
    **named(BINARY, lambda name: lambda a, b: getattr(torch, name)(a.contiguous(), b.contiguous())),
    **{f"{name} of rows": lambda a, b, name=name: getattr(torch, name)(a, 0) for name in REDUCTIONS.split()},
    **{
        f"{name} of columns": lambda a, b, name=name: getattr(torch, name)(a, -1)
        for name in REDUCTIONS.split()
    },
    "numbers": lambda a, b: (2 - a) * 3 / 7 + 1 / positive(b) + True,
    "alpha": lambda a, b: a.add(b, alpha=-2).sub(b[0], alpha=0.5) + torch.rsub(a, b, alpha=3),
    "powers": lambda a, b: a**2 + a**3 + positive(b) ** -2 + positive(b) ** 0.5 + 2 ** a.sin() + a**0,
    "tensor power": lambda a, b: positive(a) ** b.sin(),
    "division": lambda a, b: a / positive(b) + a.div(positive(b), rounding_mode="floor") + a % 1.7,
    "broadcast": lambda a, b: a[:, None, :2] * b[0, :, None] + a[1, 1],
    "fused": lambda a, b: a.addcmul(a, b, value=0.5).addcdiv(a, positive(b)).lerp(b, 0.3),
    "clamp": lambda a, b: a.clamp(-1, 2) + a.clamp(min=b) + a.clamp(max=0.3) + a.clamp_min(b[0]),
    "where": lambda a, b: torch.where(a > 1, a, b) + torch.where(MASK, 1.0, b),
    "masked_fill": lambda a, b: a.masked_fill(b > 1, 2.0) + a.masked_fill(MASK[0], b[0, 0]),
    "truth values": lambda a, b: ((a > 1) & ~(b > 0) | MASK) * a + ((a > 0) + (b > 0)) + (a > 1).sum(0),
    "integers": lambda a, b: (position(a) * 3 // 2 - position(b)) * a + position(a).sum(),
    "float32": lambda a, b: (position(a).float() / 4 + 0.5) * b + (torch.full((), 0.1).float()[None] < b),
    "atan2": lambda a, b: (
        torch.atan2(a, positive(b)) + torch.hypot(a, positive(b)) + torch.xlogy(a, positive(b))
    ),
    "normal tail": lambda a, b: torch.special.log_ndtr(a) + torch.special.ndtr(b),
    "whole reductions": lambda a, b: a.sum() + b.mean() + a.max() + b.median() + a.norm() + a.trace(),
    "kept axes": lambda a, b: a.reshape(2, 2, SIDE).sum((0, 2), keepdim=True) + b.mean(1, keepdim=True).T,
    "empty": lambda a, b: a[:0].sum(0) + torch.cat([a[:0], b, torch.zeros(0)]) + a[:, :0] @ b[:0],
    "pair": lambda a, b: a[:2, 1].logsumexp(0) + b[1:2, ::2].logsumexp(1, keepdim=True),
    "sort": lambda a, b: (a + CONSTANT).sort(0).values + (b + WEIGHTS).topk(1).values + a.cummax(1).values,
    "quantile": lambda a, b: (a + CONSTANT).quantile(0.3, 0),
    "slices": lambda a, b: a[1:, ::2].sum(0) * b[-1, 1:3] + a.diff(dim=0)[1, :2],
    "join": lambda a, b: torch.cat([a[:, :1], b[:, 1:]], -1) + torch.stack([a[0], b[:, 1], a[2], MASK[0]], 1),
    "split": lambda a, b: a.chunk(2)[1] * b.split([2, 2], 1)[0].T + a.unbind(1)[2],
    "rearrange": lambda a, b: (
        a.flip(0) + b.roll(1, 1) + a.rot90() + a.tril() + b[0].diag() + a[:2].repeat(2, 1)
    ),
    "pad": lambda a, b: (
        functional.pad(a, (1, -1), value=0.5) + functional.pad(b, (1, 1), "reflect")[:, :SIDE]
    ),
    "unfold": lambda a, b: a.flatten().unfold(0, 4, 3)[:SIDE] * b,
    "constant index": lambda a, b: (
        a[ROWS] + b[:, ROWS] + a[ROWS, ROWS] + b[[0, 1, 1, 3]] + a[ROWS[:, None], ROWS]
    ),
    "separated indices": lambda a, b: a.reshape(2, 2, SIDE)[ROWS % 2, :, ROWS],
    "constant mask": lambda a, b: a[MASK].sum() + b[MASK[0]].sum(0),
    "index_select": lambda a, b: a.index_select(-1, ROWS % SIDE) + b.index_select(0, torch.tensor(1)),
    "index_add": lambda a, b: a.index_add(1, ROWS % SIDE, b) + a.index_add(0, ROWS % SIDE, b, alpha=2),
    "index_put": lambda a, b: a.index_put((ROWS,), b[0], accumulate=True).index_put((MASK,), b[0, 0]),
    "sampled index": lambda a, b: (
        a[position(b)[0]] + a.gather(1, position(b)) + CONSTANT[position(a), position(b)]
    ),
    "scatter": lambda a, b: a.scatter_add(0, position(b), b) + a.index_add(0, position(b)[1], b),
    "buckets": lambda a, b: torch.bucketize(a.detach().contiguous(), torch.tensor([-1.1, 1.3])) * b,
    "assignment": lambda a, b: assigned(a, (slice(1, 3), 0), b[0, :2]) + assigned(a, b > 1, 0.0),
    "views in place": updated_through_views,
    "methods in place": lambda a, b: (a * 1).add_(b).mul_(0.5).clamp_(-2, 2).t_().sigmoid_(),
    "fill": lambda a, b: a.new_empty(SIDE, SIDE).fill_(b[0, 0]).fill_diagonal_(1.0) + torch.ones_like(a),
    "recursion": recursion,
    "products": lambda a, b: a @ b[0] + a[0] @ b[1] + torch.addmm(a, a, b.T, beta=0.5) + a[0].outer(b[1]),
    "einsum": lambda a, b: torch.einsum("ij,kj,k->ik", a, b, a[0]) + torch.stack([a, b]).matmul(b).sum(0),
    "distances": lambda a, b: torch.cdist(a + CONSTANT, b + WEIGHTS),
    "cholesky": lambda a, b: torch.cholesky_solve(b, torch.linalg.cholesky(definite(a))),
    "solve": lambda a, b: torch.linalg.solve(definite(a), b) + definite(b).inverse(),
    "determinant": lambda a, b: definite(a).logdet() + torch.linalg.slogdet(definite(b))[1],
    "eigenvalues": lambda a, b: torch.linalg.eigvalsh(definite(a)) + torch.linalg.svdvals(definite(b)),
    "matrix_exp": lambda a, b: torch.linalg.matrix_exp(a.sin().contiguous()),
    "fft": lambda a, b: torch.fft.irfft2(torch.fft.rfft2(a) * torch.fft.rfft2(b).conj(), a.shape),
    "complex": lambda a, b: (torch.complex(a, b.sin()) * (1 - 2j)).conj().imag + (a * 1j).exp().real,
    "convolution": lambda a, b: functional.conv1d(a[None], b[:, :, None]) + functional.avg_pool1d(b, 3, 1, 1),
    "layer_norm": lambda a, b: functional.layer_norm(a + CONSTANT, (SIDE,), b[0], b[1]),
    "interpolate": lambda a, b: functional.interpolate(a[None], scale_factor=1.5, mode="linear"),
    "sparse": lambda a, b: CONSTANT.relu().to_sparse() @ a + CONSTANT.relu().to_sparse_csr() @ b[0],
    "vmap": lambda a, b: torch.vmap(lambda row, other: (row @ other).sin() * row)(a, b),
    "second derivative": second_derivative,
    "Normal": lambda a, b: dist.Normal(a, positive(b), validate_args=True).log_prob(CONSTANT),
    "StudentT": lambda a, b: dist.StudentT(positive(a), b, 1.0).log_prob(CONSTANT),
    "Gamma": lambda a, b: dist.Gamma(positive(a), positive(b)).log_prob(positive(CONSTANT)),
    "Bernoulli": lambda a, b: dist.Bernoulli(logits=a).log_prob(MASK.double()),
    "Categorical": lambda a, b: dist.Categorical(logits=a).log_prob(position(b)),
    "NegativeBinomial": lambda a, b: dist.NegativeBinomial(positive(a), logits=b).log_prob(3.0 * MASK),
    "Dirichlet": lambda a, b: dist.Dirichlet(positive(a)).log_prob(b.softmax(-1)),
    "MultivariateNormal": lambda a, b: dist.MultivariateNormal(b, definite(a)).log_prob(CONSTANT),
    "FoldedDistribution": lambda a, b: dist.FoldedDistribution(dist.Normal(a[0, 0], 1.0)).log_prob(
        b[0, 0].abs()
    ),
    "simplex": lambda a, b: dist.transforms.StickBreakingTransform()(a),
    "correlation": lambda a, b: dist.transforms.CorrCholeskyTransform()(a[:, :3].sin()),
    "tridiagonal": lambda a, b: banded.solve(positive(a[:3]), b) + banded.logdet(positive(a[1:])),
    "hartley": lambda a, b: circulant.hartley(a, 2),
    "matern": lambda a, b: matern_correlation(positive(a), 1.2),
    "symmetric_exp": lambda a, b: dense.symmetric_exp((a + a.T)[:2, :2].sin()),
}

NOT_FOLLOWED = {
    "index list": lambda a, b: a[[position(b)[0, 0], position(b)[1, 1]], 1],
    "scalar index": lambda a, b: a[position(b)[0, 0]],
    "slice": lambda a, b: a[position(b)[0, 0] :].sum(0),
    "literal": lambda a, b: a * torch.tensor([position(b)[0, 0], 1, 2, 3]),
    "branch": lambda a, b: a if b[0, 0] < 1 else -a,
    "numpy": lambda a, b: a * torch.from_numpy(position(b).numpy() + 1),
    "mask": lambda a, b: a[b.abs() < 1].sum(),
    "unique": lambda a, b: a * len(position(b).unique()),
}

LAYOUTS = [
    lambda a: a,
    lambda a: a.T.contiguous(),
    lambda a: a.T,
    lambda a: a[1].expand(SIDE, SIDE),
    lambda a: torch.stack([a, -a], -1)[..., 1],
]


def as_matrix(result):
    """Any result as a matrix of moderate size, to which each of its entries contributes."""
    flat = result.double().flatten()
    rounds = math.ceil(len(flat) / SIDE**2)
    repeated = flat.repeat(math.ceil(rounds * SIDE**2 / len(flat)))[: rounds * SIDE**2]
    return repeated.view(rounds, SIDE, SIDE).sum(0).asinh()


def random_model(seed):
    """A function from a flat vector to (value, *gradient), and the names of its operations."""
    rng = random.Random(seed)
    # The first seeds work through the table. After them, every fifth model has a part that is not followed.
    table = list(FOLLOWED)
    names = [table[(seed * NUM_OPERATIONS + k) % len(table)] for k in range(NUM_OPERATIONS)]
    if seed * NUM_OPERATIONS >= len(table):
        names = rng.choices(table, k=NUM_OPERATIONS)
        if seed % 5 == 0:
            names.append(rng.choice(list(NOT_FOLLOWED)))
    rng.shuffle(names)
    operations = [(FOLLOWED | NOT_FOLLOWED)[name] for name in names]
    picks = [rng.choices(range(3 + k), k=2) for k in range(len(names))]
    layouts = [rng.choices(LAYOUTS, k=2) for _ in names]

    def function(x, context):
        x = x.detach().requires_grad_()
        pool = [*x.view(2, SIDE, SIDE), context.view(SIDE, SIDE)]
        for operation, (i, j), (first, second) in zip(operations, picks, layouts, strict=True):
            pool.append(as_matrix(operation(first(pool[i]), second(pool[j]))))
        value = sum((matrix * WEIGHTS).sum() for matrix in pool)
        return torch.cat([value.detach()[None], *torch.autograd.grad(value, x)])

    return function, names


def check_model(seed):
    function, names = random_model(seed)
    rng = np.random.default_rng(seed)
    context = 0.3 * rng.standard_normal(SIDE**2)
    problems = []
    with pyro.validation_enabled(False):
        traced = TracedFunction(function, 0.3 * rng.standard_normal(2 * SIDE**2), problems.append, [context])
        for mode in ("traced", "compiled"):
            if mode == "compiled":
                traced.compile()
            for visit, distance in enumerate((2.0, 5.0, 0.3, 3.0)):
                traced.point[:] = distance * rng.standard_normal(2 * SIDE**2)
                if visit % 2:
                    context = distance * rng.standard_normal(SIDE**2)
                    traced.set_context([context])
                expected = function(torch.tensor(traced.point), torch.tensor(context)).numpy()
                assert np.isfinite(expected).all(), names
                slack = 1e-9 * np.abs(expected).max()
                np.testing.assert_allclose(traced(), expected, rtol=0, atol=slack, err_msg=f"{mode} {names}")
            if not set(names) & set(NOT_FOLLOWED):
                assert (traced.mode, problems) == (mode, []), names
    assert len(problems) == (traced.mode == "eager")


NUM_QUICK = math.ceil(len(FOLLOWED) / NUM_OPERATIONS) + 3


@pytest.mark.parametrize("seed", range(NUM_QUICK))
def test_a_random_model_matches_eager_far_from_its_start(seed):
    check_model(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(NUM_QUICK, 300))
def test_many_more_random_models(seed):
    check_model(seed)
