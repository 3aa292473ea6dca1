"""Which of autograd's nodes are linear operations.

A node tells only its name, which PyTorch does not promise to keep. So each operation is run once on tiny
tensors, and the name is read from its result. A node that no example gives is nonlinear.
"""

import functools
import inspect
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.nn import functional

from pyrogp._util.torch_modes import autograd_enabled, default_device

_Example = Callable[..., Tensor]  # Each of its arguments is a 2 × 2 matrix.
_aten = torch.ops.aten


class Rule(NamedTuple):
    """What kind of operation a node is.

    Attributes:
        factors: It is linear unless the arguments at all of these positions vary. None if it always is.
        only_rescales: Whether it leaves the elements unmixed.
    """

    factors: tuple[int, ...] | None = None
    only_rescales: bool = False

    def is_linear(self, varying: Collection[int]) -> bool:
        """Whether the operation is affine in the arguments at these positions together."""
        return self.factors is None or not all(position in varying for position in self.factors)


_NONLINEAR = Rule(factors=())


def _assigned(target: Tensor, key: int | Tensor, value: Tensor) -> Tensor:
    target[key] = value
    return target


def _rescaling() -> list[_Example]:
    return [
        lambda a, b: a + b,
        lambda a, b: a - b,
        lambda a, b: torch.rsub(a, b),
        lambda a: 1 - a,
        lambda a: -a,
        lambda a: _aten.add.Scalar(a, 2),
        lambda a: _aten.sub.Scalar(a, 2),
        lambda a: _aten.mul.Scalar(a, 2),
        lambda a: _aten.div.Scalar(a, 2),
        lambda a: _aten.div.Scalar_mode(a, 2, rounding_mode=None),
        lambda a: a.clone(),
        lambda a: a.float(),
        lambda a: a[...],
        lambda a: a.expand(2, 2, 2),
        lambda a: a.view(4),
        lambda a: a.T.reshape(4),  # This copies, and the next does not.
        lambda a: a.T.reshape(2, 2, 1),
        lambda a: a.unsqueeze(0),
        lambda a: a.unsqueeze_(0),
        lambda a: a.squeeze(),
        lambda a: a.squeeze(0),
        lambda a: a.squeeze((0, 1)),
        lambda a: a.squeeze_(),
        lambda a: a.squeeze_(0),
        lambda a: a.squeeze_((0, 1)),
    ]


def _selecting(index: Tensor, mask: Tensor) -> list[_Example]:
    return [
        lambda a: a[index],
        lambda a: a[0],
        lambda a: a[:1],
        lambda a: a.index_select(0, index[0]),
        lambda a: a.gather(0, index),
        lambda a: a.take(index),
        lambda a: functional.embedding(index, a),
        lambda a: a.masked_select(mask),
        lambda a: a.split(1)[0],
        lambda a: a.split([1, 1])[0],
        lambda a: a.unbind()[0],
        lambda a: a.diagonal(),
        lambda a: a.as_strided((2,), (1,)),
        lambda a: a.as_strided_((2,), (1,)),
        lambda a: a.unfold(0, 1, 1),
        lambda a: a.tril(),
        lambda a: a.triu(),
        lambda a, b: torch.where(mask, a, b),
    ]


def _placing(index: Tensor, mask: Tensor) -> list[_Example]:
    return [
        lambda a, b: torch.cat([a, b]),
        lambda a, b: torch.stack([a, b]),
        lambda a: a.permute(1, 0),
        lambda a: a.transpose(0, 1),
        lambda a: a.transpose_(0, 1),
        lambda a: a.t(),
        lambda a: a.t_(),
        lambda a: a.flip(0),
        lambda a: a.roll(1),
        lambda a: a.repeat(1, 2),
        lambda a: a.diag_embed(),
        lambda a: functional.pad(a, (1, 1)),
        lambda a: a.masked_fill(mask, 0.0),
        lambda a, b: a.masked_fill(mask, b.sum()),
        lambda a, b: a.masked_scatter(mask, b),
        lambda a, b: a.copy_(b),
        lambda a, b: _assigned(a, 0, b[0]),
        lambda a, b: _assigned(a, index[0], b),
        lambda a, b: a.index_put((index[0],), b),
        lambda a, b: a.index_add(0, index[0], b),
        lambda a, b: a.index_copy(0, index[0], b),
        lambda a: a.scatter(0, index, 0.0),
        lambda a, b: a.scatter(0, index, b),
        lambda a, b: a.scatter_add(0, index, b),
        lambda a, b: a.select_scatter(b[0], 0, 0),
        lambda a, b: a.slice_scatter(b),
    ]


def _mixing() -> list[_Example]:
    return [
        lambda a: a.sum(),
        lambda a: a.sum(0),
        lambda a: a.mean(),
        lambda a: a.mean(0),
        lambda a: a.cumsum(0),
        lambda a, b: torch.sparse.addmm(a, a.new_ones(2, 2).to_sparse(), b),  # Nothing sparse is affine.
        lambda a, b: a.lerp(b, 0.5),
        lambda a: functional.avg_pool2d(a[None], 1),
        lambda a: functional.interpolate(a[None], 3, mode="nearest"),
        lambda a: functional.interpolate(a[None], 3, mode="linear"),
        lambda a: functional.interpolate(a[None, None], 3, mode="nearest"),
        lambda a: functional.interpolate(a[None, None], 3, mode="bilinear"),
        lambda a: torch.fft.rfft(a),
        lambda a: torch.fft.irfft(a.cdouble()),
        lambda a: torch.fft.fft(a.cdouble()),
        lambda a: torch.view_as_complex(a),
        lambda a: torch.view_as_real(a.cdouble()),
        lambda a: a.cdouble().conj(),
    ]


def _examples() -> Iterator[tuple[_Example, Rule]]:
    """Each overload of each operation. Here a rule's ``factors`` count the example's own arguments."""
    index = torch.tensor([[0, 1], [1, 0]])
    mask = index == 0
    yield from ((example, Rule(only_rescales=True)) for example in _rescaling())
    yield from ((example, Rule()) for example in _selecting(index, mask) + _placing(index, mask) + _mixing())

    yield lambda a, b: a * b, Rule((0, 1), only_rescales=True)
    yield lambda a, b: a.mm(b), Rule((0, 1))
    yield lambda a, b: a.mv(b[0]), Rule((0, 1))
    yield lambda a, b: a[0].dot(b[0]), Rule((0, 1))
    yield lambda a, b: a[None].bmm(b[None]), Rule((0, 1))
    yield lambda a, b: functional.conv1d(a[None], b[None]), Rule((0, 1))
    yield lambda a, b, c: a.addmm(b, c), Rule((1, 2))
    yield lambda a, b, c: a[0].addmv(b, c[0]), Rule((1, 2))
    yield lambda a, b, c: a[None].baddbmm(b[None], c[None]), Rule((1, 2))
    yield lambda a, b, c: a.addcmul(b, c), Rule((1, 2))

    yield lambda a, b: a / b, Rule((1,), only_rescales=True)
    yield lambda a, b: a.div(b, rounding_mode=None), Rule((1,), only_rescales=True)
    yield lambda a, b: torch.linalg.solve_triangular(a, b, upper=False), Rule((0,))
    yield lambda a, b: torch.linalg.solve(a, b), Rule((0,))
    yield lambda a, b: a.cholesky_solve(b), Rule((1,))
    yield lambda a, b, c: a.lerp(b, c), Rule((2,))

    # These show whether names tell operations apart at all.
    yield lambda a: a.exp(), _NONLINEAR
    yield lambda a: a.square(), _NONLINEAR
    yield lambda a: a.softmax(0), _NONLINEAR


def _name(node: Node) -> str:
    return node.name()


def _ancestry(node: Node | None, arguments: Collection[Node | None]) -> list[Node]:
    """A node, and those between it and an example's arguments."""
    if node is None or node in arguments:
        return []
    return [node, *(found for parent, _ in node.next_functions for found in _ancestry(parent, arguments))]


def _run(example: _Example, rule: Rule) -> tuple[list[str], Rule | None]:
    """The names of an example's nodes, from the last; and the last one's rule, if its factors are found."""
    count = len(inspect.signature(example).parameters)
    matrices = [torch.eye(2, dtype=torch.float64, requires_grad=True).clone() for _ in range(count)]
    arguments = [matrix.grad_fn for matrix in matrices]
    nodes = _ancestry(example(*matrices).grad_fn, arguments)
    names = list(map(_name, nodes))
    if not nodes or not rule.factors:
        return names, rule
    positions = [
        position
        for factor in rule.factors
        for position, (parent, _) in enumerate(nodes[0].next_functions)
        if _descends(parent, arguments[factor])
    ]
    is_found = len(set(positions)) == len(positions) == len(rule.factors)
    return names, rule._replace(factors=tuple(positions)) if is_found else None


def _descends(node: Node | None, ancestor: Node | None) -> bool:
    parents = [] if node is None else [parent for parent, _ in node.next_functions]
    return node is ancestor or any(_descends(parent, ancestor) for parent in parents)


@functools.cache
def _rules() -> dict[str, Rule | None]:
    """The rules by the nodes' names. A name has None if the examples leave its meaning in doubt."""
    rules: dict[str, Rule | None] = {}
    within_examples: set[str] = set()
    with autograd_enabled(), default_device("cpu"), warnings.catch_warnings(action="ignore"):
        for example, stated in _examples():
            names, rule = _run(example, stated)
            if names and rules.setdefault(names[0], rule) != rule:
                rules[names[0]] = None
            within_examples.update(names)
    return dict.fromkeys(within_examples) | rules


def rule_of(node: Node) -> Rule:
    """What kind of operation made a node.

    Raises:
        RuntimeError: If this PyTorch gives the node's name to unlike operations, or uses the node as an
            unknown part of a linear one.
    """
    rule = _rules().get(_name(node), _NONLINEAR)
    if rule is None:
        raise RuntimeError(
            f"With PyTorch {torch.__version__}, pyrogp cannot tell whether the operation {_name(node)} is "
            "linear, which Laplace's method must know. Upgrade pyrogp, or use method='nuts'."
        )
    return rule
