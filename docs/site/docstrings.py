"""Reads a docstring that opens with "Attributes:", whose entries the formatter does not let us indent."""

import textwrap

import griffe

_OPENING = "Attributes:\n\n"


class OpeningAttributes(griffe.Extension):
    def on_class_instance(self, *, cls: griffe.Class, **_: object) -> None:
        if cls.docstring and cls.docstring.value.startswith(_OPENING):
            entries = textwrap.indent(cls.docstring.value.removeprefix(_OPENING), "    ")
            cls.docstring.value = f"Attributes:\n{entries}"
