"""Rules for the source that no linter checks."""

import ast
import subprocess
import sys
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


def test_importing_leaves_out_the_slow_packages():
    slow = "scipy.signal", "scipy.optimize", "sklearn", "pandas", "matplotlib", "torch._dynamo"
    slow += ("lightning",)
    program = f"import sys, torchcwt; assert not sys.modules.keys() & {slow}"
    subprocess.run([sys.executable, "-c", program], check=True)
