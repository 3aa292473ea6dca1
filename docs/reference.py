"""Writes the API reference from the signatures and docstrings. Run: python docs/reference.py"""

import inspect
import textwrap
from pathlib import Path

import pyrogp

MODULES = (
    "models",
    "distributions",
    "kernels",
    "reparam",
    "infer",
    "sparse",
    "likelihoods",
    "priors",
    "plots",
)
PAGE = Path(__file__).with_name("api.md")


def signature(name, function):
    parameters = [
        p.replace(
            annotation=p.empty,
            default=Named(p.default) if callable(p.default) and p.default is not p.empty else p.default,
        )
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


class Named:
    """Shows a default that is a function by its name."""

    def __init__(self, function):
        self.name = function.__name__

    def __repr__(self):
        return self.name


def entry(name, item, indent=""):
    called = callable(item) and not (inspect.isclass(item) and issubclass(item, Warning))
    title = textwrap.fill(signature(name, item) if called else name, 106, subsequent_indent=" " * 8)
    return textwrap.indent(f"{title}\n{textwrap.indent(inspect.cleandoc(item.__doc__), '    ')}", indent)


def members(kind):
    """Those that the class itself documents."""
    for name, member in vars(kind).items():
        documented = (callable(member) or isinstance(member, property | classmethod)) and member.__doc__
        if documented and (not name.startswith("_") or name == "__call__"):
            yield entry(f".{name}", getattr(kind, name), "    ")


def render():
    lines = [
        "# API reference",
        "Every public name, with its docstring. `python docs/reference.py` writes this page.",
    ]
    for module in (pyrogp, *(getattr(pyrogp, name) for name in MODULES)):
        lines += [f"## `{module.__name__}`", " ".join(module.__doc__.split())]
        for name in module.__all__:
            if callable(item := getattr(module, name)):
                parts = [entry(name, item), *(members(item) if inspect.isclass(item) else ())]
                text = "\n\n".join(parts).replace("``", "`")
                for role in (":class:", ":func:", ":meth:"):
                    text = text.replace(f"{role}`~", "`").replace(role, "")
                lines += [f"### `{name}`", f"```text\n{text}\n```"]
    return "\n\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render())
