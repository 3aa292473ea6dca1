"""A Griffe extension that reads the docstrings' few Sphinx habits."""

import re

import griffe

_ROLE = re.compile(r":(?:class|func|meth|attr|mod):`~?")


class PlainDocstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring is not None:
            obj.docstring.value = _ROLE.sub("`", obj.docstring.value).replace("\nExample:\n", "\nExamples:\n")
