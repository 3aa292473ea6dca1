"""Expressing small tensor operations as strided loops, each assigning one C expression."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyrogp.infer.tracing.record import Call

C_TYPES = {torch.float64: "double", torch.float32: "float", torch.bool: "_Bool"}

# PyTorch's own loops are threaded and vectorised, so they win on larger tensors.
_MAX_SIZE = 2**15
_MAX_LIBM_SIZE = 64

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
}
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
    """``target = expression``, or ``+=``, over sources ``{0}``, ``{1}``, ... of the target's shape."""

    target: Tensor
    expression: str
    sources: tuple[Tensor, ...] = ()
    accumulate: bool = False


def _literal(value: float) -> str:
    if math.isfinite(value):
        return f"({float(value).hex()})"
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "(-INFINITY)"


def _pointwise(name: str, arguments: dict[str, Any], output: Tensor) -> list[Loop] | None:
    template = _ARITHMETIC.get(name) or (_LIBM.get(name) if output.numel() <= _MAX_LIBM_SIZE else None)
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


def lower(call: Call) -> list[Loop] | None:
    """The loops that perform a call, or None if it is better left to PyTorch."""
    output = call.outputs[0] if len(call.outputs) == 1 else None
    if call.op.namespace != "aten" or output is None or not 0 < output.numel() <= _MAX_SIZE:
        return None
    schema = call.op._schema.arguments
    arguments = {a.name: a.default_value for a in schema}
    arguments |= dict(zip(arguments, call.args, strict=False)) | call.kwargs
    name = call.op.overloadpacket.__name__.removesuffix("_")
    if not _supported(output) or any(isinstance(value, complex) for value in arguments.values()):
        return None
    if name == "sum":
        loops = _sum(arguments["self"], arguments.get("dim"), output)
    else:
        loops = _embedded(name, arguments, output) or _pointwise(name, arguments, output)
    return loops if loops and all(_supported(t) for loop in loops for t in loop.sources) else None


def _supported(tensor: Tensor) -> bool:
    plain = tensor.layout == torch.strided and not (tensor.is_neg() or tensor._is_zerotensor())
    return plain and tensor.is_cpu and tensor.dtype in C_TYPES and tensor.numel() <= _MAX_SIZE
