"""Finding a model's linear predictors in its autograd graph.

Starting from the latent Gaussians, a tensor is *affine* as long as only linear operations lead to it. The
predictors are the last affine tensors on the way to the log likelihood. Autograd can differentiate with
respect to them, so the user need not name them, and may add up effects anywhere in the model.
"""

import enum
from collections.abc import Container, Iterable

from torch import Tensor
from torch.autograd.graph import GradientEdge, Node, get_gradient_edge

from pyrogp._latent.linearity import rule_of


class _Dependence(enum.Enum):
    NONE = enum.auto()
    AFFINE = enum.auto()
    NONLINEAR = enum.auto()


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
        elif all(map(self._is_affine_edge, varying.values())) and rule_of(node).is_linear(varying):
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

    def _before_rescaling(self, edge: GradientEdge, visible: Container[GradientEdge]) -> GradientEdge:
        """Step back over shifts and changes of scale, so that η, -η and y - η are one predictor."""
        earliest = edge
        while len(self._inputs[edge.node]) == 1 and rule_of(edge.node).only_rescales:
            edge = self._inputs[edge.node][0]
            if edge in visible:
                earliest = edge
        return earliest

    def predictors(self, log_likelihood: Tensor, visible: Container[GradientEdge]) -> list[GradientEdge]:
        """Affine tensors through which every path to the log likelihood passes, each path through one.

        Args:
            visible: The tensors that may be chosen. The others arise inside one of PyTorch's functions.
        """
        if self.is_constant(log_likelihood):
            return []
        last = get_gradient_edge(log_likelihood)
        nodes = [last.node, *(edge.node for edge in self._upstream([last.node]))]
        nonlinear = [node for node in nodes if self._kinds[node] is _Dependence.NONLINEAR]
        edges = [edge for node in nonlinear for edge in self._inputs[node] if self._is_affine_edge(edge)] or [
            last
        ]
        while True:
            edges = list(dict.fromkeys(self._before_rescaling(edge, visible) for edge in edges))
            unfit = next((edge for edge in edges if edge not in visible), None) or self._first_nested(edges)
            if unfit is None:
                return edges
            edges.remove(unfit)
            edges += self._inputs[unfit.node]

    def _first_nested(self, edges: list[GradientEdge]) -> GradientEdge | None:
        """One of these tensors that is computed from another, if any is."""
        chosen = set(edges)
        return next((edge for edge in edges if not chosen.isdisjoint(self._upstream([edge.node]))), None)
