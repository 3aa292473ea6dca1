"""Every way we know for a sampled value to leave a trace.

Each case depends on its argument only through a threshold far from the recorded point, so a comparison near
that point cannot catch a frozen value: the recorder has to.
"""

import collections
import copy
import ctypes
import io
import pickle
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroSample
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

import pyrogp
from pyrogp._tracing import TracedFunction

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")  # PyTorch's.

TABLE = torch.arange(16.0, dtype=torch.float64).reshape(4, 4).square()
ROW = TABLE[1].clone()


class Tagged(torch.Tensor):
    """A subclass that changes nothing."""


class SlopeThroughNumPy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, t):
        ctx.save_for_backward(t)
        return t.clone()

    @staticmethod
    def backward(ctx, grad):
        return grad * torch.from_numpy(np.exp(ctx.saved_tensors[0].detach().numpy().reshape(1)))[0]


class ValueThroughNumPy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, t):
        return torch.tensor(np.exp(t.detach().numpy()))


class Exponential(torch.autograd.Function):
    @staticmethod
    def forward(ctx, t):
        ctx.result = t.exp()
        return ctx.result.clone()

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.result


LIBRARY = torch.library.Library("tracing_tests", "DEF")
LIBRARY.define("count_up(Tensor k) -> Tensor")
LIBRARY.impl("count_up", lambda k: torch.from_numpy(np.arange(1.0, 5.0)[: 3 - 2 * k.numpy()]), "CPU")


def slope(function, t):
    with torch.enable_grad():
        leaf = t.detach().requires_grad_()
        return torch.autograd.grad(function(leaf).sum(), leaf)[0]


def hooked(hook):
    def function(t):
        square = t * t
        square.register_hook(hook)
        return square * square + square

    return function


def assigned(index, value=0.0):
    table = TABLE.clone()
    table[index] = value
    return table


def through_an_earlier_view(k, t):
    buffer = torch.zeros(1)
    view = buffer.numpy()
    buffer += t
    return torch.tensor(view[0])


def through_borrowed_memory(k, t):
    array = np.zeros(1)
    torch.from_numpy(array).add_(t)
    return torch.tensor(array[0])


def through_a_file(k, t):
    file = io.BytesIO()
    torch.save(t, file)
    return torch.load(io.BytesIO(file.getvalue()))


def through_data(k, t):
    holder = torch.zeros(())
    holder.data = t
    holder.data.mul_(2)
    return holder.exp()


def in_inference_mode(k, t):
    with torch.inference_mode():
        return ROW.tensor_split(k[None] + 1)[0].sum()


def in_forward_mode(k, t):
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(t, torch.ones(()))
        return torch.autograd.forward_ad.unpack_dual((dual * ROW).sin()).tangent


def split_by_itself(k, t):
    both = torch.stack([k + 1, k + 2, k + 3])
    return both.tensor_split(both[:1])[0].sum()


def packed(k, t):
    return torch.nn.utils.rnn.pack_padded_sequence(TABLE, (k + 1).expand(4)).data.sum()


def ctc(k, t):
    scores = TABLE[:, None].log_softmax(-1)
    return functional.ctc_loss(scores, torch.tensor([[1]]), k[None] + 2, torch.tensor([1]))


# In each, k is the integer 0 at the recorded point and 1 far from it, and t is the same as a float.
NOT_FOLLOWED = {
    "index list": lambda k, t: TABLE[[k, k + 1], 0],
    "index tuple": lambda k, t: TABLE[(k, k + 1), 0],
    "nested index list": lambda k, t: TABLE[0, [[k], [2]]],
    "index list of truth values": lambda k, t: TABLE[[k > 0, k < 1, k > 0, k > 0], 1].sum(),
    "index list in an assignment": lambda k, t: assigned(([k, 3], 1)),
    "index list into its own memory": lambda k, t: (pair := torch.stack([k, 5 + k]))[[pair[0]], None],
    "scalar index": lambda k, t: TABLE[k],
    "index into a list": lambda k, t: [ROW, -ROW][k],
    "slice": lambda k, t: ROW[k : k + 2],
    "narrow": lambda k, t: ROW.narrow(0, k, 2),
    "roll": lambda k, t: ROW.roll([k]),
    "tensor": lambda k, t: torch.tensor([[t, 1.0]]),
    "tensor of a deque": lambda k, t: torch.tensor(collections.deque([t, t])),
    "as_tensor": lambda k, t: torch.as_tensor((k, k)),
    "new": lambda k, t: ROW.new([t]),
    "new_tensor": lambda k, t: ROW.new_tensor([t]),
    "legacy constructor": lambda k, t: torch.LongTensor([k]),
    "sparse from lists": lambda k, t: torch.sparse_coo_tensor([[k]], [1.0], (2,)).to_dense(),
    "full": lambda k, t: torch.full((2,), t),
    "alpha": lambda k, t: ROW.add(ROW, alpha=t),
    "arange": lambda k, t: torch.arange(k + 2).sum(),
    "linspace": lambda k, t: torch.linspace(0, 1, k + 2).sum(),
    "shape": lambda k, t: torch.ones(k + 1, 2).sum(),
    "repeat_interleave": lambda k, t: ROW.repeat_interleave((k + 1).expand(4)).sum(),
    "one_hot": lambda k, t: functional.one_hot(k + 1).numel() * ROW,
    "nonzero": lambda k, t: torch.where(30 * t < ROW)[0].sum(),
    "bincount": lambda k, t: k[None].bincount().double().mean(),
    "masked_select": lambda k, t: ROW.masked_select(20 * t < ROW).sum(),
    "mask of bytes": lambda k, t: ROW[(20 * t < ROW).byte()].sum(),
    "tensor_split": split_by_itself,
    "tensordot": lambda k, t: torch.tensordot(TABLE, TABLE, torch.stack([k, k])[:, None]),
    "ctc_loss": ctc,
    "bool": lambda k, t: ROW if k else -ROW,
    "equal": lambda k, t: ROW * torch.equal(t, 0 * t),
    "allclose": lambda k, t: ROW * torch.allclose(t, 0 * t),
    "contains": lambda k, t: ROW * (1.0 in t[None]),
    "max": lambda k, t: max(t, torch.tensor(0.5)),
    "int": lambda k, t: ROW * int(t),
    "complex": lambda k, t: ROW * complex(t).real,
    "format": lambda k, t: ROW * float(f"{t:.2f}"),
    "str": lambda k, t: ROW * ("1" in str(k)),
    "tolist": lambda k, t: ROW * k.tolist(),
    "numpy": lambda k, t: torch.as_tensor(np.exp(np.asarray(t))),
    "numpy of a list": lambda k, t: torch.as_tensor(np.array([t, t])),
    "numpy index": lambda k, t: torch.tensor(np.arange(3.0)[k]),
    "numpy view made earlier": through_an_earlier_view,
    "memory borrowed from numpy": through_borrowed_memory,
    "dlpack": lambda k, t: torch.tensor(np.from_dlpack(t[None])),
    "dlpack capsule": lambda k, t: torch.from_dlpack(torch.utils.dlpack.to_dlpack(t[None])).exp(),
    "pointer": lambda k, t: ROW * ctypes.c_double.from_address(t.data_ptr()).value,
    "storage": lambda k, t: ROW * k.untyped_storage()[0],
    "pickle": lambda k, t: pickle.loads(pickle.dumps(t)),
    "deepcopy": lambda k, t: copy.deepcopy(t).exp(),
    "save": through_a_file,
    "apply_": lambda k, t: t[None].clone().apply_(lambda value: value + 1),
    "map_": lambda k, t: torch.ones(1).map_(t[None], lambda one, value: one + value),
    "numpy in forward": lambda k, t: ValueThroughNumPy.apply(t),
    "numpy in backward": lambda k, t: slope(SlopeThroughNumPy.apply, t),
    "list in a hook": lambda k, t: slope(hooked(lambda grad: grad * grad.tolist()), t),
    "numpy under grad": lambda k, t: torch.func.grad(lambda u: u * torch.tensor([k])[0])(t),
    "inference mode": in_inference_mode,
    "sparse values": lambda k, t: torch.sparse_coo_tensor([[0, 1]], t * ROW[:2], (2,)).to_dense(),
    "to_sparse": lambda k, t: (t * TABLE).to_sparse_csr() @ TABLE,
    "scaled sparse": lambda k, t: (t * TABLE.to_sparse()) @ TABLE,
    "nested": lambda k, t: torch.nested.as_nested_tensor([t * ROW, ROW[:2]]).to_padded_tensor(0.0),
    "masked": lambda k, t: torch.masked.masked_tensor(t * ROW, ROW > 20).sum().get_data(),
    "quantized": lambda k, t: torch.quantize_per_tensor(t.float(), 0.1, 0, torch.qint8).dequantize(),
    "random": lambda k, t: t + functional.dropout(ROW, 1e-30),
}

FOLLOWED = {
    "stacked index": lambda k, t: TABLE[torch.stack([k, k + 1]), [0, 2]],
    "assignment": lambda k, t: assigned(k[None], 7.0),
    "assignment under a mask": lambda k, t: assigned(20 * t < TABLE),
    "gather": lambda k, t: ROW.gather(0, k[None]) + ROW.take(k) + functional.embedding(k, TABLE),
    "searchsorted": lambda k, t: ROW[torch.searchsorted(ROW, 30 * t[None])],
    "constant mask": lambda k, t: (t * ROW).masked_select(ROW > 20),
    "constant bins": lambda k, t: torch.tensor([0, 1, 1, 2]).bincount(t * ROW),
    "shape of an integer": lambda k, t: t.expand_as(k.expand(3)) + ROW.type_as(k)[:3] + k.new_tensor([1]),
    "tensor of a tensor": lambda k, t: torch.tensor(t) + torch.as_tensor(k),
    "literal changed in place": lambda k, t: torch.tensor([1.0, 2.0]).add_(t),
    "data": through_data,
    "out": lambda k, t: torch.add(ROW, t, out=torch.empty(0)),
    "function": lambda k, t: slope(Exponential.apply, t),
    "hook": lambda k, t: slope(hooked(lambda grad: grad.exp()), t),
    "checkpoint": lambda k, t: slope(
        lambda u: checkpoint(torch.sin, u, use_reentrant=False, early_stop=False), t
    ),
    "subclass": lambda k, t: slope(lambda u: (u * ROW.as_subclass(Tagged)).sin(), t),
    "complex": lambda k, t: slope(lambda u: ((u * 1j + ROW).conj() * (2 + 1j)).exp().conj().imag, t),
    "vmap": lambda k, t: slope(lambda u: torch.vmap(lambda row: row @ (u * ROW).sin())(TABLE), t),
    "jacrev": lambda k, t: torch.func.jacrev(torch.sin)(t * ROW),
    "forward mode": in_forward_mode,
    "constant sparse": lambda k, t: slope(lambda u: (TABLE.to_sparse() @ (u * TABLE)).sin(), t),
    "constant sparse rows": lambda k, t: slope(lambda u: (TABLE.to_sparse_csr() @ (u * ROW)).sin(), t),
    "packed sequence": packed,
    "methods in Python": lambda k, t: (1 - t * ROW).unflatten(0, (2, 2)).split(1)[0].norm() ** 2,
    "operator with its own shapes": lambda k, t: torch.ops.tracing_tests.count_up(k).sum(),
}


def compare_far_away(case):
    """The traced function and its notices, once it has matched the case on both sides of the threshold."""

    def function(x):
        k = (x[0] > 3).long()
        return case(k, k.double()).double().flatten()

    problems = []
    traced = TracedFunction(function, np.zeros(1), problems.append)
    results = []
    for compiled in (False, True):
        if compiled:
            traced.compile()
        for point in (5.0, 0.0):
            traced.point[:] = point
            results.append(traced().copy())
            np.testing.assert_allclose(results[-1], function(torch.tensor([point])).detach(), rtol=1e-12)
    assert not np.array_equal(results[0], results[1])
    return traced, problems


@pytest.mark.parametrize("name", NOT_FOLLOWED)
def test_what_cannot_be_followed_runs_eagerly_with_one_notice(name):
    traced, problems = compare_far_away(NOT_FOLLOWED[name])
    assert traced.mode == "eager"
    assert len(problems) == 1
    assert "cannot follow" not in problems[0]  # The notice names a cause, not an error of the tracer's.


@pytest.mark.parametrize("name", FOLLOWED)
def test_what_can_be_followed_is_compiled(name):
    traced, problems = compare_far_away(FOLLOWED[name])
    assert problems == []
    assert traced.mode == "compiled"


@pytest.mark.slow
def test_torch_compile_and_cond_survive_being_traced():
    compiled = torch.compile(lambda t: t.sin(), backend="eager")
    compiled(ROW)
    traced, problems = compare_far_away(lambda k, t: compiled(t * ROW))
    assert (traced.mode, problems) == ("compiled", [])

    traced, problems = compare_far_away(lambda k, t: torch.cond(k > 0, torch.sin, torch.cos, (ROW,)))
    assert (traced.mode, len(problems)) == ("eager", 1)


def test_state_kept_in_a_captured_tensor_is_noticed():
    highest = torch.zeros(1)
    problems = []
    traced = TracedFunction(lambda x: highest.clamp_(min=x.round()) + 0, np.zeros(1), problems.append)
    for point in (5.0, 1.0):
        traced.point[:] = point
        assert traced()[0] == 5.0
    assert len(problems) == 1


def test_a_captured_tensor_that_is_only_written_does_no_harm():
    calls = torch.zeros(())

    def counted(x):
        calls.add_(1)
        return 2 * x

    assert TracedFunction(counted, np.ones(1), pytest.fail).mode == "traced"


def test_a_function_that_changes_its_argument_leaves_the_point_alone():
    problems = []
    traced = TracedFunction(lambda x: x.mul_(2), np.ones(1), problems.append)
    assert [traced()[0], traced()[0]] == [2.0, 2.0]
    assert len(problems) == 1


def test_an_error_of_the_function_is_raised_without_a_notice():
    with pytest.raises(ZeroDivisionError):
        TracedFunction(lambda x: x * (1 / 0), np.ones(1), pytest.fail)


def test_an_error_near_the_start_is_not_raised():
    traced = TracedFunction(lambda x: ROW[(x * 1e6).long()], np.zeros(1), pytest.fail)
    assert traced()[0] == ROW[0]


def test_an_error_under_the_tracer_alone_falls_back():
    def shy(x):
        assert not torch.overrides.has_torch_function((x,))
        return 2 * x

    problems = []
    assert TracedFunction(shy, np.ones(1), problems.append)()[0] == 2.0
    assert len(problems) == 1


@pytest.mark.parametrize("compiled", [False, True])
def test_validation_is_traced_and_still_raises(compiled):
    def density(x):
        return dist.Normal(0.0, x, validate_args=True).log_prob(torch.ones(1))

    traced = TracedFunction(density, np.ones(1), pytest.fail)
    if compiled:
        traced.compile()
    traced.point[:] = -1.0
    with pytest.raises(ValueError, match="scale"):
        traced()
    traced.point[:] = 2.0
    assert traced()[0] == pytest.approx(-1 / 8 - np.log(8 * np.pi) / 2)
    assert traced.mode != "eager"


def test_a_module_with_expanded_priors_is_traced():
    linear = PyroModule[torch.nn.Linear](1, 1)
    linear.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 1]).to_event(2))
    linear.bias = PyroSample(dist.HalfNormal(1.0).expand([1]).to_event(1))

    def model():
        pyro.sample("y", dist.Normal(linear(torch.ones(1)), 1.0).to_event(1), obs=torch.ones(1))

    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        pyro.infer.MCMC(pyrogp.infer.NUTS(model), 5, 5, disable_progbar=True).run()


def test_chains_give_one_notice_and_the_right_posterior():
    def model():
        t = pyro.sample("t", dist.Uniform(0.0, 1.0))
        k = (t > 0.9).long()
        pyro.factor("wall", -10 * TABLE[[k, k], 0].sum())

    with pytest.warns(RuntimeWarning, match="eagerly") as caught:
        fit = pyrogp.sample(model, num_chains=2, num_samples=60, warmup_steps=10, max_tree_depth=2, seed=0)
    assert sum("eagerly" in str(warning.message) for warning in caught) == 1
    assert fit.samples["t"].max() <= 0.9
