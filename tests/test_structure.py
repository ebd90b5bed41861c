"""Rules for the source that no linter checks."""

import ast
from collections import Counter
from pathlib import Path

import torchcwt

SOURCES = [path for path in Path(torchcwt.__file__).parent.rglob("*.py") if path.stem != "__init__"]


def repeated(names):
    return {name for name, count in Counter(names).items() if count > 1}


def test_only_the_backends_parallel_modules_share_a_name():
    assert repeated(path.name for path in SOURCES if path.parent.name != "native") == set()


def test_no_two_classes_share_a_name():
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    assert repeated(n.name.lstrip("_") for n in nodes if isinstance(n, ast.ClassDef)) == set()
