"""Elementwise operators as C expressions."""

import math
from typing import Any

import torch
from torch import Tensor

from pyrogp._tracing.loop import Loop

# PyTorch's exponentials and the like are vectorised, so they beat the C library's on larger tensors.
_MAX_LIBM_SIZE = 64
_MAX_VECTORIZED_SIZE = 2**12

# Each expression is written in the names of the operator's schema.
_COMPARISONS = {
    "eq": "{self} == {other}",
    "ne": "{self} != {other}",
    "lt": "{self} < {other}",
    "le": "{self} <= {other}",
    "gt": "{self} > {other}",
    "ge": "{self} >= {other}",
}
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
    **_COMPARISONS,
}
_LIBM = {
    **{name: name + "({self})" for name in ["exp", "expm1", "log", "log1p", "sin", "cos", "tanh"]},
    "sigmoid": "1 / (1 + exp(-{self}))",
    "pow": "pow({self}, {exponent})",
    "xlogy": "{self} * log({self} == 0 && {other} == {other} ? 1 : {other})",
    "lgamma": "lgamma({self})",
    "softplus": "{self} * {beta} > {threshold} ? {self} : log1p(exp({self} * {beta})) / {beta}",
    "softplus_backward": "{grad_output} / ({self} * {beta} > {threshold} ? 1 : 1 + exp(-{self} * {beta}))",
    "log_sigmoid_forward": "smaller({self}, 0) - log1p(exp(-fabs({self})))",
    "log_sigmoid_backward": "{grad_output} / (1 + exp({self}))",
}
_VECTORIZED = (
    "exp",
    "expm1",
    "log",
    "log1p",
    "xlogy",
    "sigmoid",
    "log_sigmoid_forward",
    "log_sigmoid_backward",
)
_POWERS: dict[object, str] = {
    1: "{self}",
    2: "{self} * {self}",
    3: "{self} * {self} * {self}",
    -1: "1 / {self}",
    -2: "1 / ({self} * {self})",
    -3: "1 / ({self} * {self} * {self})",
}
_UNSET_OPERANDS = {"alpha": 1.0, "min": -math.inf, "max": math.inf}


def pointwise(name: str, arguments: dict[str, Any], output: Tensor, vector_math: bool) -> list[Loop] | None:
    """The loop of an elementwise operator, or None if it has no expression that would be quick."""
    template = _template(name, arguments, output.numel(), vector_math)
    if template is None:
        return None
    rounding = "(double)(float)" if _works_in_float32(name, arguments, output) else ""
    given = {key: value for key, value in arguments.items() if value is not None}
    sources: list[Tensor] = []
    operands = {}
    for key, value in (_UNSET_OPERANDS | given).items():
        if "{" + key + "}" not in template:
            continue
        if isinstance(value, Tensor):
            operands[key] = rounding + "{" + str(len(sources)) + "}"
            sources.append(value.expand(output.shape))
        else:
            operands[key] = rounding + _literal(value)
    return [Loop(output, template.format_map(operands), tuple(sources))]


def _template(name: str, arguments: dict[str, Any], size: int, vector_math: bool) -> str | None:
    if arguments.get("rounding_mode") is not None:
        return None
    if name in _ARITHMETIC:
        return _ARITHMETIC[name]
    if name == "pow" and not isinstance(arguments["exponent"], Tensor) and arguments["exponent"] in _POWERS:
        return _POWERS[arguments["exponent"]]
    max_size = _MAX_VECTORIZED_SIZE if vector_math and name in _VECTORIZED else _MAX_LIBM_SIZE
    return _LIBM.get(name) if size <= max_size else None


def _works_in_float32(name: str, arguments: dict[str, Any], output: Tensor) -> bool:
    """Whether PyTorch first rounds all operands to float32, Python's numbers too."""
    if name in _COMPARISONS:
        return torch.result_type(arguments["self"], arguments["other"]) == torch.float32
    return output.dtype == torch.float32


def _literal(value: float) -> str:
    """A number as exact C."""
    if math.isnan(value):
        return "NAN"
    if math.isinf(value):
        return "INFINITY" if value > 0 else "(-INFINITY)"
    return f"({float(value).hex()})"
