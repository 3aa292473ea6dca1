"""Expressing small tensor operations as strided loops, each assigning one C expression."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyrogp._engine.tracing.record import Call, storages

C_TYPES = {torch.float64: "double", torch.float32: "float", torch.bool: "_Bool"}

# PyTorch's own loops are threaded and vectorised, so they win on larger tensors.
_MAX_SIZE = 2**15
_MAX_LIBM_SIZE = 64
_MAX_PRODUCTS = 2**17

# Each expression is written in the names of the operator's schema.
_ARITHMETIC = {
    **dict.fromkeys(["clone", "_to_copy", "lift_fresh_copy"], "{self}"),
    **dict.fromkeys(["zero", "zeros", "zeros_like", "new_zeros"], "0"),
    **dict.fromkeys(["ones", "ones_like", "new_ones"], "1"),
    "copy": "{src}",
    "fill": "{value}",
    "add": "{self} + {alpha} * {other}",
    "sub": "{self} - {alpha} * {other}",
    "rsub": "{other} - {alpha} * {self}",
    "mul": "{self} * {other}",
    "div": "{self} / {other}",
    "neg": "-{self}",
    "reciprocal": "1 / {self}",
    "abs": "fabs({self})",
    "sqrt": "sqrt({self})",
    "rsqrt": "1 / sqrt({self})",
    "sgn": "({self} > 0) - ({self} < 0)",
    "where": "{condition} ? {self} : {other}",
    "masked_fill": "{mask} ? {value} : {self}",
    "clamp": "smaller(larger({self}, {min}), {max})",
    "clamp_min": "larger({self}, {min})",
    "maximum": "larger({self}, {other})",
    "minimum": "smaller({self}, {other})",
    "sigmoid_backward": "{grad_output} * (1 - {output}) * {output}",
    "isnan": "{self} != {self}",
    "logical_and": "{self} && {other}",
    **{name: f"{{self}} {sign} {{other}}" for name, sign in [("eq", "=="), ("ne", "!="), ("lt", "<")]},
    **{name: f"{{self}} {sign} {{other}}" for name, sign in [("le", "<="), ("gt", ">"), ("ge", ">=")]},
}
_LIBM = {
    **{name: name + "({self})" for name in ["exp", "expm1", "log", "log1p", "sin", "cos", "tanh"]},
    "sigmoid": "1 / (1 + exp(-{self}))",
    "pow": "pow({self}, {exponent})",
    "lgamma": "lgamma({self})",
    "softplus": "{self} * {beta} > {threshold} ? {self} : log1p(exp({self} * {beta})) / {beta}",
    "softplus_backward": "{grad_output} / ({self} * {beta} > {threshold} ? 1 : 1 + exp(-{self} * {beta}))",
    "log_sigmoid_forward": "smaller({self}, 0) - log1p(exp(-fabs({self})))",
    "log_sigmoid_backward": "{grad_output} / (1 + exp({self}))",
}
_VECTORIZED = ("exp", "log", "log1p", "sigmoid", "log_sigmoid_forward", "log_sigmoid_backward")
_POWERS = {
    1: "{self}",
    2: "{self} * {self}",
    3: "{self} * {self} * {self}",
    -1: "1 / {self}",
    -2: "1 / ({self} * {self})",
    -3: "1 / ({self} * {self} * {self})",
}


@dataclass
class Loop:
    """``target = expression``, or ``+=``, over sources ``{0}``, ``{1}``, ... of the target's shape.

    With an ``index`` of offsets into storage, the loop takes its shape instead. It addresses the target if
    the loop accumulates, and otherwise the first source.
    """

    target: Tensor
    expression: str
    sources: tuple[Tensor, ...] = ()
    accumulate: bool = False
    index: Tensor | None = None


def _literal(value: float) -> str:
    if math.isfinite(value):
        return f"({float(value).hex()})"
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "(-INFINITY)"


def _pointwise(name: str, arguments: dict[str, Any], output: Tensor, vector_math: bool) -> list[Loop] | None:
    most = 2**12 if vector_math and name in _VECTORIZED else _MAX_LIBM_SIZE
    template = _ARITHMETIC.get(name) or (_LIBM.get(name) if output.numel() <= most else None)
    if name == "pow" and not isinstance(arguments["exponent"], Tensor):
        template = _POWERS.get(arguments["exponent"], template)
    if template is None or arguments.get("rounding_mode") is not None:
        return None
    # PyTorch rounds a Python number to float32 before comparing it with a float32 tensor.
    single = getattr(arguments.get("self"), "dtype", None) == torch.float32 and output.dtype != torch.float64
    sources: list[Tensor] = []
    operands = {"alpha": "1", "min": "(-INFINITY)", "max": "INFINITY"}
    for key, value in arguments.items():
        if f"{{{key}}}" not in template or value is None:
            continue
        if isinstance(value, Tensor):
            operands[key] = f"{{{len(sources)}}}"
            sources.append(value.expand(output.shape))
        else:
            operands[key] = _literal(value)
        operands[key] = f"(double)(float){operands[key]}" if single else operands[key]
    return [Loop(output, template.format_map(operands), tuple(sources))]


def _sum(source: Tensor, dims: list[int] | None, output: Tensor) -> list[Loop] | None:
    if output.dtype != torch.float64 and source.numel() > _MAX_LIBM_SIZE:
        return None  # A long running sum in float32 loses digits.
    summed = {dim % max(source.dim(), 1) for dim in dims or range(source.dim())}
    kept = output.view([1 if dim in summed else size for dim, size in enumerate(source.shape)])
    return [Loop(output, "0"), Loop(kept.expand(source.shape), "{0}", (source,), accumulate=True)]


def _reduction(name: str, source: Tensor, dims: list[int] | None, output: Tensor) -> list[Loop] | None:
    loops = _sum(source, dims, output)
    if loops is None or name == "sum":
        return loops
    if name == "mean":
        return [*loops, Loop(output, f"{{0}} / {source.numel() // output.numel()}", (output,))]
    if source.numel() != 2 or output.numel() != 1:  # A folded distribution's logsumexp.
        return None
    pair = tuple(part.reshape(output.shape) for part in source.flatten())
    return [Loop(output, "{0} == {1} ? {0} + log(2) : larger({0}, {1}) + log1p(exp(-fabs({0} - {1})))", pair)]


def _product(left: Tensor, right: Tensor, output: Tensor) -> list[Loop] | None:
    shape = (*left.shape, right.shape[1])
    if math.prod(shape) > _MAX_PRODUCTS or output.dtype != torch.float64:
        return None
    sources = left[:, :, None].expand(shape), right[None].expand(shape)
    return [Loop(output, "0"), Loop(output[:, None].expand(shape), "{0} * {1}", sources, accumulate=True)]


def _offsets(tensor: Tensor) -> Tensor:
    """Where each element lies in memory, from the first."""
    span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return torch.arange(span).as_strided(tensor.shape, tensor.stride())


def _indexed(name: str, a: dict[str, Any], output: Tensor, changing: set[int]) -> list[Loop] | None:
    """Gathers and scatters at constant positions, which are found by indexing the offsets themselves."""
    indices = a["indices"] if "indices" in a else [*[None] * (a["dim"] % max(output.dim(), 1)), a["index"]]
    if storages(indices) & changing or a["self"].dim() == 0 or ("index" in a and a["index"].dim() != 1):
        return None
    if name in ("index", "index_select"):
        return [Loop(output, "{0}", (a["self"],), index=torch.ops.aten.index(_offsets(a["self"]), indices))]
    if a.get("accumulate") is False or a.get("alpha", 1) != 1:
        return None
    index = torch.ops.aten.index(_offsets(output), indices)
    values = a["values" if name == "index_put" else "source"]
    if values.dim() > index.dim():
        return None
    return [
        Loop(output, "{0}", (a["self"],)),
        Loop(output, "{0}", (values.expand(index.shape),), True, index),
    ]


def _embedded(name: str, arguments: dict[str, Any], output: Tensor) -> list[Loop] | None:
    """Operations that copy their sources into parts of the output."""
    a = arguments
    if name == "stack":
        return [Loop(v, "{0}", (t,)) for v, t in zip(output.unbind(a["dim"]), a["tensors"], strict=True)]
    if name == "cat":
        parts = [t for t in a["tensors"] if t.numel()]
        views = output.split([t.shape[a["dim"]] for t in parts], a["dim"])
        return [Loop(v, "{0}", (t,)) for v, t in zip(views, parts, strict=True)]
    if name == "slice_backward":
        view = torch.ops.aten.slice(output, a["dim"], a["start"], a["end"], a["step"])
    elif name == "select_backward":
        view = output.select(a["dim"], a["index"])
    else:
        return None
    return [Loop(output, "0"), Loop(view, "{0}", (a["grad_output"].expand(view.shape),))]


def lower(call: Call, changing: set[int], vector_math: bool = False) -> list[Loop] | None:
    """The loops that perform a call, or None if it is better left to PyTorch.

    Args:
        changing: The memory that any call writes.
        vector_math: Whether the C library has vectorised exponentials and logarithms.
    """
    # The second output of log_sigmoid serves only its backward, whose loop does without it.
    single = len(call.outputs) == 1 or call.op is torch.ops.aten.log_sigmoid_forward.default
    output = call.outputs[0] if single else None
    if call.op.namespace != "aten" or output is None or not 0 < output.numel() <= _MAX_SIZE:
        return None
    schema = call.op._schema.arguments
    arguments = {a.name: a.default_value for a in schema}
    arguments |= dict(zip(arguments, call.args, strict=False)) | call.kwargs
    name = call.op.overloadpacket.__name__.removesuffix("_")
    if not _supported(output) or any(isinstance(value, complex) for value in arguments.values()):
        return None
    if name in ("sum", "mean", "logsumexp"):
        loops = _reduction(name, arguments["self"], arguments.get("dim"), output)
    elif name == "mm":
        loops = _product(arguments["self"], arguments["mat2"], output)
    elif name in ("index", "index_select", "index_put", "index_add"):
        loops = _indexed(name, arguments, output, changing)
    else:
        loops = _embedded(name, arguments, output) or _pointwise(name, arguments, output, vector_math)
    return (
        loops
        if loops
        and all(
            _supported(t, _MAX_PRODUCTS if name == "mm" else _MAX_SIZE)
            for loop in loops
            for t in loop.sources
        )
        else None
    )


def _supported(tensor: Tensor, most: int = _MAX_SIZE) -> bool:
    plain = tensor.layout == torch.strided and not (tensor.is_neg() or tensor._is_zerotensor())
    return plain and tensor.is_cpu and tensor.dtype in C_TYPES and tensor.numel() <= most
