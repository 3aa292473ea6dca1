"""The chain of ``loops.banded_qr``, by an orthogonal cyclic reduction. LᵀL is never formed.

A *form* is a sum of squares (B x)ᵀ G (B x), held as its rows B and weights G. The last entry of x is 1.
Forms are added by stacking their rows, and an unknown is eliminated by a step of modified Gram-Schmidt.

Node j has row j of L and the observations between points j - 1 and j. A run of nodes from a to b - 1, with
all that lies inside it eliminated, is a form in

    x = (d[a-1], d[b-1], f[b] - f[a-1], f[a-1], 1),    where d[j] = f[j+1] - f[j].

These are differences, so that a long length scale is merely a large weight, as in the loop. Given f[a-1] and
f[b], L determines the two steps, so their pivots are positive. What the data say of those two outer values
may be nothing, and is left in G unfactorised. No pivot is then ever zero, and autograd can follow it all.
Only f[a-1] can be observed directly, so a precise observation swamps no other entry of G.

Joining runs is associative, so a scan gives each node its *state*: all earlier nodes, as a form in
(d[j-1], f[j], 1). From there every node finds its row of the chain at once.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrogp._util.devices import working
from pyrogp.ops.dense import identity
from pyrogp.ops.operator import broadcast_shapes
from pyrogp.ops.scans.prefix import Elements, interleave, matrices, scan, take

_SNAP = 1e-12  # A position this little beyond a node belongs to it.


def _unknowns(count: int, like: Tensor) -> tuple[Tensor, ...]:
    """Each of so many unknowns, as a row of coefficients."""
    return identity(count, like).unbind()


def _in_terms_of(form: Elements, *unknowns: Tensor) -> Elements:
    """A form in other unknowns, given each of its own as a combination of those."""
    return form[0] @ torch.stack(unknowns), form[1]


def _block_diagonal(first: Tensor, second: Tensor) -> Tensor:
    after = second.shape[-1]
    before = first.shape[-1]
    return torch.cat([pad(first, (0, after)), pad(second, (before, 0))], -2)


def _add(first: Elements, second: Elements) -> Elements:
    return torch.cat([first[0], second[0]], -2), _block_diagonal(first[1], second[1])


def _eliminate(form: Elements) -> tuple[Tensor, Tensor, Elements]:
    """Split off pivot · (x[0] + row · x[1:])². Returns the pivot, the row and the rest, a form in x[1:]."""
    rows, weights = form
    column = rows[..., :1]
    others = rows[..., 1:]
    weighted = column.mT @ weights
    pivot = weighted @ column
    row = weighted @ others / pivot
    return pivot, row, (others - column * row, weights)


def _compress(form: Elements, num_pivots: int) -> Elements:
    """The same form with a row for each unknown, and the first few unknowns factorised."""
    rows, weights = form
    if not num_pivots:
        gram = rows.mT @ weights @ rows
        return identity(rows.shape[-1], rows).expand_as(gram), gram
    pivot, row, rest = _eliminate(form)
    rows, weights = _compress(rest, num_pivots - 1)
    return torch.cat([pad(row, (1, 0), value=1.0), pad(rows, (1, 0))], -2), _block_diagonal(pivot, weights)


def locate(position: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The first node at or after each position, and how far behind it the position lies."""
    node = (position.detach().nan_to_num() - _SNAP).ceil().clamp(0, size - 1).long()
    return node, torch.where(node > 0, node - position, 0.0)


def _observations(size: int, position: Tensor, weight: Tensor, data: Tensor) -> tuple[Tensor, ...]:
    """Each node's observations f[j] - s d[j-1] = y, as their mean s, mean y and weights (..., n, 3, 3).

    The weights are on (f[j] - mean s · d[j-1] - mean y, d[j-1], 1). Any means would give the same form, so
    they need no gradient; these keep a precise observation from swamping what else is known.
    """
    node, behind = locate(position, size)

    def by_node(values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], size).index_add(-1, node, values)

    terms = torch.stack(torch.broadcast_tensors(weight, weight * behind, weight * data)).detach()
    total, *sums = by_node(terms)
    mean_behind, mean_data = (part / torch.where(total > 0, total, 1.0) for part in sums)
    departures = [mean_behind[..., node] - behind, mean_data[..., node] - data]
    entries = torch.stack([torch.ones_like(departures[0]), *departures])
    weights = by_node(weight * entries * entries[:, None])
    return mean_behind, mean_data, weights.movedim((0, 1), (-2, -1))


def _nodes(bands: Tensor, position: Tensor, weight: Tensor, data: Tensor) -> Elements:
    """Each node as a form in (d[j-1], d[j], f[j], 1). Steps beyond the ends are folded into the centre."""
    size = bands.shape[-1]
    batch = broadcast_shapes(bands.shape[:-2], weight.shape[:-1], data.shape[:-1])
    behind, seen, weights = _observations(size, position, weight, data.expand(*batch, data.shape[-1]))
    left, centre, right = bands.expand(*batch, 3, size).unbind(-2)
    centre = centre + pad(left[..., :1], (0, size - 1)) + pad(right[..., -1:], (size - 1, 0))
    zero = torch.zeros_like(centre)
    one = torch.ones_like(centre)
    rows = matrices(
        [pad(left[..., 1:], (1, 0)), pad(-right[..., :-1], (0, 1)), centre, zero],
        [-behind, zero, one, -seen],
        [one, zero, zero, zero],
        [zero, zero, zero, one],
    )
    return working(rows), working(_block_diagonal(one[..., None, None], weights))


def _pair(first: Elements, second: Elements) -> Elements:
    """Two neighbouring nodes as a run."""
    step_in, step_out, rise, start, one = _unknowns(5, first[0])
    between = rise - step_in - step_out
    first = _in_terms_of(first, step_in, between, start + step_in, one)
    second = _in_terms_of(second, between, step_out, start + rise - step_out, one)
    return _compress(_add(first, second), 2)


def _join(first: Elements, second: Elements) -> Elements:
    """Two neighbouring runs as one."""
    between, to_second, step_in, step_out, rise, start, one = _unknowns(7, first[0])
    first = _in_terms_of(first, step_in, between, to_second + between, start, one)
    second = _in_terms_of(second, between, step_out, rise - to_second, start + to_second, one)
    form = _add(first, second)
    for _ in range(2):
        form = _eliminate(form)[2]
    return _compress(form, 2)


def _even_states(nodes: Elements) -> Elements:
    """The states of nodes 0, 2, 4, ... The first has a standard normal d[-1], which nothing reads."""
    runs = scan(_join, _pair(take(nodes, slice(0, -2, 2)), take(nodes, slice(1, -1, 2))))
    step_in, step_out, end, one = _unknowns(4, nodes[0])
    from_zero = _in_terms_of(runs, step_in, step_out, end, 0 * one, one)
    states = _compress(_eliminate(from_zero)[2], 1)
    basis = _unknowns(3, nodes[0])
    first = (torch.stack(basis), basis[0].diag())
    shape = (*nodes[0].shape[:-3], 1, 3, 3)
    return [torch.cat([start.expand(shape), rest], -3) for start, rest in zip(first, states, strict=True)]


def _advance(states: Elements, nodes: Elements) -> tuple[Tensor, Elements]:
    """Some nodes' rows (..., 1, 4) of the chain, and the states of the nodes after them."""
    step_in, _, value, one = _unknowns(4, nodes[0])
    pivot, row, rest = _eliminate(_add(_in_terms_of(states, step_in, value, one), nodes))
    on_step, on_value, constant = row.split(1, -1)
    step, next_value, one = _unknowns(3, nodes[0])
    next_states = _compress(_in_terms_of(rest, step, next_value - step, one), 1)
    return torch.cat([pivot, on_value, on_step, -constant], -1), next_states


def chain(bands: Tensor, position: Tensor, weight: Tensor, data: Tensor) -> Tensor:
    """The posterior (..., n, 4), for the arguments of ``ops.banded.condition``."""
    size = bands.shape[-1]
    nodes = _nodes(bands, position, weight, data)
    even, after_even = _advance(_even_states(nodes), take(nodes, slice(0, None, 2)))
    odd, after_odd = _advance(take(after_even, slice(size // 2)), take(nodes, slice(1, None, 2)))
    # Nothing reads f[n]. With it at zero, the last state is about d[n-1] = -f[n-1].
    rows, weights = take(after_even if size % 2 else after_odd, slice(-1, None))
    last = pad(weights[..., 0, :1], (0, 3)) + pad(rows[..., 0, 2:], (3, 0))
    return torch.cat([last, interleave(even, odd)[..., 1:, 0, :]], -2).double()
