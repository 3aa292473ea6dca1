"""The public names and their signatures. To record a release: python -m tests.signatures <name>"""

import inspect
import json
import sys
from pathlib import Path

import pyrogp

FOLDER = Path(__file__).with_name("releases")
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


def parameters_of(function):
    """Each parameter as "name", "name=default", "*name" or "**name", with "*" before keyword-only ones."""
    parameters = []
    for item in inspect.signature(function).parameters.values():
        if item.kind is item.KEYWORD_ONLY and not any(text.startswith("*") for text in parameters):
            parameters.append("*")
        stars = {item.VAR_POSITIONAL: "*", item.VAR_KEYWORD: "**"}.get(item.kind, "")
        default = (
            "" if item.default is item.empty else "=" + getattr(item.default, "__name__", repr(item.default))
        )
        parameters.append(stars + item.name + default)
    return parameters


def members_of(kind):
    """The public members that a class has from this package."""
    if kind.__module__.startswith("pyrogp.infer.gibbs") and kind is not pyrogp.infer.Gibbs:
        return []  # A step is only built by users; its methods are for Gibbs to call.
    if kind is pyrogp.models.Program:
        return ["arguments", "arguments_at"]  # The rest is for Fit to call.
    owners = [base for base in kind.__mro__ if base.__module__.startswith("pyrogp")]
    return sorted({name for owner in owners for name in vars(owner) if not name.startswith("_")})


def describe():
    """The parameters of each public function, class and method, and None for any other public member."""
    found = {}
    for module in (pyrogp, *(getattr(pyrogp, name) for name in MODULES)):
        for name in module.__all__:
            item = getattr(module, name)
            path = f"{module.__name__}.{name}"
            is_warning = inspect.isclass(item) and issubclass(item, Warning)
            found[path] = parameters_of(item) if callable(item) and not is_warning else None
            for member in members_of(item) if inspect.isclass(item) else ():
                value = getattr(item, member)
                is_method = inspect.isfunction(value) or inspect.ismethod(value)
                found[f"{path}.{member}"] = parameters_of(value) if is_method else None
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(path)}: {json.dumps(parameters)}" for path, parameters in describe().items())
    (FOLDER / f"{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
