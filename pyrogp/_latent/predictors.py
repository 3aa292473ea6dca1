"""Finding a model's linear predictors in its autograd graph.

Starting from the latent Gaussians, a tensor is *affine* as long as only linear operations lead to it. The
predictors are the last affine tensors on the way to the log likelihood. Autograd can differentiate with
respect to them, so the user need not name them, and may add up effects anywhere in the model.
"""

import enum
import functools
import re
from collections.abc import Iterable

from torch import Tensor
from torch.autograd.graph import GradientEdge, Node, get_gradient_edge

# Operations, by the names of their autograd nodes. The first kind does not mix elements.
_ELEMENTWISE = """Add Sub Rsub Neg Mul Div Clone ToCopy Alias Expand View UnsafeView ReshapeAlias Squeeze
    Unsqueeze"""
_REARRANGING = """Index IndexSelect Gather Take Embedding MaskedSelect Select Slice Split SplitWithSizes
    Unbind Cat Stack Permute Transpose T Flip Roll Repeat Diagonal DiagEmbed AsStrided Unfold ConstantPadNd
    Tril Triu Where MaskedFill MaskedScatter CopySlices Copy Copys IndexPut IndexPutImpl IndexAdd IndexCopy
    Scatter ScatterAdd SelectScatter SliceScatter Sum Mean Cumsum AvgPool2D UpsampleNearest1D
    UpsampleNearest2D UpsampleLinear1D UpsampleBilinear2D FftR2C FftC2R FftC2C ViewAsReal ViewAsComplex
    Conj"""
_RESCALING = frozenset(_ELEMENTWISE.split())
_LINEAR = _RESCALING.union(_REARRANGING.split()) - {"Mul", "Div"}

# For products and quotients: the positions of the factors, and of any argument that is divided by.
_FACTORS = {
    **dict.fromkeys(["Mul", "Mm", "Mv", "Bmm", "Dot", "Convolution"], (0, 1)),
    **dict.fromkeys(["Addmm", "Addmv", "Baddbmm", "Addcmul", "SparseAddmm"], (1, 2)),
}
_DIVISOR = {"Div": 1, "LinalgSolveTriangular": 0, "LinalgSolveEx": 0, "CholeskySolve": 1, "Lerp": 2}


class _Dependence(enum.Enum):
    NONE = enum.auto()
    AFFINE = enum.auto()
    NONLINEAR = enum.auto()


@functools.cache
def _operation(node_name: str) -> str:
    """``Mul`` for ``MulBackward0``."""
    return re.sub(r"^torch::autograd::|Backwards?\d*$", "", node_name)


def _is_linear(node: Node, varying: list[int]) -> bool:
    """Whether an operation is affine in the arguments at these positions together."""
    operation = _operation(node.name())
    if operation in _FACTORS:
        return not all(position in varying for position in _FACTORS[operation])
    if operation in _DIVISOR:
        return _DIVISOR[operation] not in varying
    return operation in _LINEAR


class Dependencies:
    """How the tensors of one run depend on its latent Gaussians, whose residuals are the ``sources``."""

    def __init__(self, sources: Iterable[Tensor]) -> None:
        self._kinds = {get_gradient_edge(source).node: _Dependence.AFFINE for source in sources}
        self._inputs: dict[Node, list[GradientEdge]] = {node: [] for node in self._kinds}

    def _kind(self, tensor: Tensor) -> _Dependence:
        """Classify every node on the way to a tensor. The graph may be too deep for recursion."""
        if tensor.grad_fn is None:
            return _Dependence.NONE
        pending = [tensor.grad_fn]
        while pending:
            node = pending[-1]
            if node in self._kinds:
                pending.pop()
                continue
            unknown = [p for p, _ in node.next_functions if p is not None and p not in self._kinds]
            if unknown:
                pending += unknown
            else:
                self._classify(node)
        return self._kinds[tensor.grad_fn]

    def _classify(self, node: Node) -> None:
        varying = {
            position: GradientEdge(parent, output)
            for position, (parent, output) in enumerate(node.next_functions)
            if parent is not None and self._kinds[parent] is not _Dependence.NONE
        }
        self._inputs[node] = list(dict.fromkeys(varying.values()))
        if not varying:
            self._kinds[node] = _Dependence.NONE
        elif all(map(self._is_affine_edge, varying.values())) and _is_linear(node, list(varying)):
            self._kinds[node] = _Dependence.AFFINE
        else:
            self._kinds[node] = _Dependence.NONLINEAR

    def _is_affine_edge(self, edge: GradientEdge) -> bool:
        return self._kinds[edge.node] is _Dependence.AFFINE

    def is_constant(self, tensor: Tensor) -> bool:
        """Whether a tensor does not depend on the latent Gaussians."""
        return self._kind(tensor) is _Dependence.NONE

    def is_affine(self, tensor: Tensor) -> bool:
        """Whether a tensor depends on them, and only through linear operations."""
        return self._kind(tensor) is _Dependence.AFFINE

    def _upstream(self, nodes: Iterable[Node]) -> dict[GradientEdge, None]:
        """The varying tensors from which these nodes are computed, in an order that every run repeats."""
        found: dict[GradientEdge, None] = {}
        pending = list(nodes)
        while pending:
            for edge in self._inputs[pending.pop()]:
                if edge not in found:
                    found[edge] = None
                    pending.append(edge.node)
        return found

    def _before_rescaling(self, edge: GradientEdge) -> GradientEdge:
        """Step back over shifts and changes of scale, so that η, -η and y - η are one predictor."""
        while len(self._inputs[edge.node]) == 1 and _operation(edge.node.name()) in _RESCALING:
            edge = self._inputs[edge.node][0]
        return edge

    def predictors(self, log_likelihood: Tensor) -> list[GradientEdge]:
        """Affine tensors through which every path to the log likelihood passes, each path through one."""
        if self._kind(log_likelihood) is not _Dependence.NONLINEAR:
            return [] if self.is_constant(log_likelihood) else [get_gradient_edge(log_likelihood)]
        last = get_gradient_edge(log_likelihood).node
        nodes = [last, *(edge.node for edge in self._upstream([last]))]
        nonlinear = [node for node in nodes if self._kinds[node] is _Dependence.NONLINEAR]
        edges = [edge for node in nonlinear for edge in self._inputs[node] if self._is_affine_edge(edge)]
        while True:
            edges = list(dict.fromkeys(map(self._before_rescaling, edges)))
            nested = self._first_nested(edges)
            if nested is None:
                return edges
            edges.remove(nested)
            edges += self._inputs[nested.node]

    def _first_nested(self, edges: list[GradientEdge]) -> GradientEdge | None:
        """One of these tensors that is computed from another, if any is."""
        chosen = set(edges)
        return next((edge for edge in edges if not chosen.isdisjoint(self._upstream([edge.node]))), None)
