"""Rules for the source as a whole."""

import ast
from collections import Counter
from pathlib import Path

import adjust_torch


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for path in Path(adjust_torch.__file__).parent.rglob("*.py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.ClassDef)
    )
    # The registry finds each solver's `Options` by that name.
    assert {name for name, count in names.items() if count > 1} == {"Options"}
