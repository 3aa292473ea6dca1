import itertools
import math

import numpy as np
import pytest
import torch

from pyrogp._tracing import TracedFunction, function, lowering, recorder

CONSTANT = torch.linspace(-1, 1, 6, dtype=torch.float64)


def writes_in_place(x):
    buffer, literal = torch.zeros(8), torch.tensor([1.0, 2.0])
    before = buffer + 1
    buffer[1:7] += x
    literal.mul_(x[:2])
    return torch.cat([buffer * before, literal, x.clone().unsqueeze_(0).relu_()[0]])


def with_gradient(x):
    x = x.detach().requires_grad_()
    matrix = x.reshape(2, 3)
    value = (
        torch.linalg.cholesky(matrix @ matrix.T + torch.eye(2)).sum() + x[[0, 0, 3]].prod() + x[1::2].std()
    )
    value = value + torch.fft.irfft(torch.fft.rfft(x) * x[:4]).logsumexp(0) + x.cumsum(0)[2].sigmoid()
    return torch.cat([value.detach()[None], *torch.autograd.grad(value, x)])


def branches_on_constants(x):
    return x[CONSTANT > 0] * CONSTANT.max().item() if CONSTANT.numpy().any() else x


def reshapes(x):
    matrix = x.reshape(2, 3)
    sums = [
        matrix.sum(0),
        matrix.T.sum(-1),
        matrix.sum(1, keepdim=True)[:, 0],
        x.sum()[None],
        x[0].sum()[None],
    ]
    return torch.cat([*sums, torch.stack([matrix, -matrix], 1).flatten(), x[:0], x.float().square().double()])


def crosses_elements(x):
    """Long loops that may not share a pass: each reads a total, or another's neighbouring elements."""
    wave = (x[:, None] * torch.arange(1.0, 41.0)).flatten().cos()
    centered = wave - wave.mean()
    shifted = centered.clone()
    shifted[1:] += 2 * centered[:-1]
    shifted[::2] *= centered[1::2]
    rows = shifted.reshape(3, 80)
    mixed = (x.reshape(2, 3) @ rows).expm1() * rows[1].float() + rows.sum(0) * (rows[2] > 0)
    return torch.cat([mixed.flatten(), torch.xlogy(wave.clamp(min=0), wave.abs()), shifted / shifted.sum()])


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    "original", [writes_in_place, with_gradient, branches_on_constants, reshapes, crosses_elements]
)
def test_replay_matches_the_function(original, compiled):
    traced = TracedFunction(original, np.random.randn(6), pytest.fail)
    if compiled:
        traced.compile()
    for point in np.random.randn(3, 6):
        traced.point[:] = point
        np.testing.assert_allclose(traced(), original(torch.tensor(point)), rtol=1e-11)
    assert traced.mode == ("compiled" if compiled else "traced")


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_c_agrees_with_pytorch_on_special_values(dtype):
    def everything(x):
        a, b = x.to(dtype).reshape(-1, 2).T
        unary = "neg reciprocal abs sqrt rsqrt sgn exp expm1 log log1p sin cos tanh sigmoid isnan".split()  # noqa: SIM905
        binary = "add sub mul div maximum minimum eq ne lt le gt ge logical_and pow xlogy".split()  # noqa: SIM905
        results = [getattr(torch, name)(a) for name in unary] + [
            getattr(torch, name)(a, b) for name in binary
        ]
        results += [a**k for k in (1, 2, 3, -1, -2, -3, 1.7)] + [2**a, 1 - a, a.sub(b, alpha=3), a <= 0.1]
        results += [a.clamp(-1, 1), a.clamp(max=b), a.clamp_min(0), a.where(b > 0, -math.inf)]
        results += [a.masked_fill(b > 0, math.nan), torch.ops.aten.sigmoid_backward(a, b), a.bool()]
        return torch.cat([result.double() for result in results])

    points = np.ravel(list(itertools.product([math.nan, math.inf, -math.inf, 0.0, 0.1, -2.5, 3.0], repeat=2)))
    traced = TracedFunction(everything, np.ones(len(points)))
    assert all(lowering.lower(call, set()) for call in traced._stages[1])
    traced.compile()
    traced.point[:] = points
    tolerance = 1e-14 if dtype == torch.float64 else 1e-6
    np.testing.assert_allclose(traced(), everything(torch.tensor(points)), rtol=tolerance)
    assert traced.mode == "compiled"


def hides_a_branch(x):
    try:
        return x if x[0] > 0 else -x
    except Exception:
        return x


def branches_on_a_view(x):
    buffer = torch.zeros(2)
    view = buffer[:1]
    buffer += x[:2]
    return x * view.item()


@pytest.mark.parametrize(
    ("original", "reason"),
    [
        (lambda x: x if x[0] > -100 else -x, "branches on a sampled value"),
        (hides_a_branch, "branches on a sampled value"),
        (branches_on_a_view, "Python number"),
        (lambda x: x * math.exp(x[0]), "Python number"),
        (lambda x: x * torch.from_numpy(np.sign(x.numpy() + 100)), "NumPy"),
        (lambda x: x * (np.asarray(x)[0] > -100), "NumPy"),
        (lambda x: x * (x.tolist()[0] > -100), "NumPy"),
        (lambda x: x[:2] * torch.tensor([x[0], x[1]]).sign(), "Python"),
        (lambda x: x[x > -100], "mask"),
        (lambda x: x.unique(), "shape depends"),
        (lambda x: x + torch.randn(6) * 0, "random numbers"),
        (lambda x: x * np.random.rand(), "do not explain"),
    ],
)
def test_an_unfaithful_trace_is_never_used(original, reason):
    problems = []
    traced = TracedFunction(original, np.arange(1.0, 7.0), problems.append)
    assert traced.mode == "eager" and len(problems) == 1 and reason in problems[0]


def test_a_later_change_of_hidden_state_is_noticed():
    state, problems = {"factor": 1.0}, []
    traced = TracedFunction(lambda x: x * state["factor"], np.ones(2), problems.append)
    state["factor"] = 2.0
    assert [traced()[0] for _ in range(64)][-1] == 2.0 and len(problems) == 1


def magnifies_rounding(x):
    return (1e15 * x.reshape(10, -1).sum(1)).sin()


@pytest.mark.parametrize(
    ("original", "execution"),
    [
        (magnifies_rounding, "traced but not compiled, because C's rounding changes its result"),
        (lambda x: 1e14 * magnifies_rounding(x), "traced and compiled to C"),
        (lambda x: torch.cat([x, (x - x.mean()).sum()[None]]), "traced and compiled to C"),
        (lambda x: x.float().exp().lerp(x.float(), 0.3).sigmoid().double(), "traced and compiled to C"),
    ],
    ids=["ill-conditioned", "diverging", "an entry that cancels", "float32"],
)
def test_rounding_is_not_taken_for_a_faulty_trace(original, execution):
    traced = TracedFunction(original, np.random.randn(1000), pytest.fail)
    traced.compile()
    assert traced.execution == execution


def test_one_ill_conditioned_point_does_not_slow_the_rest_of_a_run():
    traced = TracedFunction(lambda x: x.reshape(10, -1).sum(1).sin(), np.random.randn(1000), pytest.fail)
    traced.point[:] *= 1e15
    traced.compile()
    for _ in range(210):
        traced()
    assert traced.mode == "traced"
    traced.point[:] /= 1e15
    for _ in range(50):
        traced()
    assert traced.mode == "compiled"


def test_a_function_that_may_not_compile_never_does():
    traced = TracedFunction(torch.exp, np.ones(3), pytest.fail, may_compile=False)
    for _ in range(1100):
        traced()
    assert traced.execution == "traced"


def test_a_check_that_falls_on_a_divergence_is_soon_repeated():
    hidden = [1.0]
    traced = TracedFunction(lambda x: hidden[0] * x, np.ones(2))
    hidden[0] = 2.0
    traced.point[:] = math.inf
    for _ in range(traced.history.next_check):
        traced()
    traced.point[:] = 1.0
    for _ in range(20):
        traced()
    assert traced.mode == "eager"


def test_a_long_sum_in_float32_keeps_its_digits():
    traced = TracedFunction(lambda x: x.float().reshape(-1, 2).sum(0).double(), np.full(30_000, 0.1))
    traced.compile()
    np.testing.assert_allclose(traced(), 1500, rtol=2e-6)


def test_a_failing_operation_goes_back_to_the_function():
    def root(x):
        try:
            return torch.linalg.cholesky(x[None])[0]
        except torch.linalg.LinAlgError:
            return -torch.ones(1)

    traced = TracedFunction(root, np.array([4.0]), pytest.fail)
    for point, expected in [(-4.0, -1.0), (9.0, 3.0)]:
        traced.point[:] = point
        assert traced()[0] == expected


@pytest.mark.parametrize(
    ("compiler", "mode"), [("cc", "compiled"), ("no-such-compiler", "traced"), ("false", "traced")]
)
def test_only_a_long_run_with_a_compiler_compiles(monkeypatch, compiler, mode):
    monkeypatch.setenv("CC", compiler)
    traced = TracedFunction(lambda x: 3 * x, np.ones(2), pytest.fail)
    for _ in range(function.COMPILE_AFTER - 1):
        traced()
    assert traced.mode == "traced"
    assert traced().tolist() == [3.0, 3.0] and traced.mode == mode


def test_a_tape_too_large_to_keep_is_dropped_quietly(monkeypatch):
    monkeypatch.setattr(recorder, "_MAX_BYTES", 100)
    traced = TracedFunction(lambda x: x.exp().log(), np.ones(10), pytest.fail)
    assert traced.mode == "eager" and traced() == pytest.approx(np.ones(10))


def test_c_agrees_with_pytorch_on_gathers_products_and_their_gradients():
    rows, mask, weights = torch.tensor([3, 0, 3, 1]), torch.rand(20, 15) > 0.5, torch.randn(15, 7)

    def everything(x):
        x = x.detach().requires_grad_()
        table, functional = x.reshape(20, 15), torch.nn.functional
        parts = [
            table[mask],
            table.T[:, rows],
            table[rows, rows],
            table.index_select(1, rows),
            table @ weights,
        ]
        parts += [
            table[:5].index_add(0, rows, table[8:12]),
            table.mean(0),
            functional.logsigmoid(9 * x),
            x.exp().log1p(),
        ]
        parts += [functional.softplus(30 * x[:9]), x[:2].logsumexp(0), x[:5].exp().lgamma()]
        values = torch.cat([part.flatten() for part in parts])
        return torch.cat([values.detach(), *torch.autograd.grad(values.square().sum(), x)])

    traced = TracedFunction(everything, np.random.randn(300), pytest.fail)
    traced.compile()
    traced.point[:] = point = np.random.randn(300)
    np.testing.assert_allclose(traced(), everything(torch.tensor(point)), rtol=1e-11, atol=1e-12)
    assert traced.mode == "compiled" and len(traced._steps[1]) < len(traced._stages[1]) / 4
