"""The code in the README, the docs and the docstrings runs, and says what is true."""

import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import torchcwt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for block in BLOCK.finditer(text):
        exec(compile(block[1], page.name, "exec"), names)
        if "ours" in names:
            ours, theirs = names.pop("ours"), names.pop("theirs")
            stated = re.search(r"Within\s(\S+):\s*$", text[: block.start()])[1]
            assert np.linalg.norm(ours - theirs) < float(stated) * np.linalg.norm(theirs), block[1]
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", BLOCK.sub("", text)):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", torchcwt.__all__)
def test_docstring_examples(name):
    names, runner = {**vars(torchcwt), "torch": torch}, doctest.DocTestRunner()
    item = getattr(torchcwt, name)
    module = item if inspect.ismodule(item) else torchcwt
    for example in doctest.DocTestFinder().find(item, name, module, extraglobs=names):
        assert runner.run(example).failed == 0


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    described = {*re.findall(r"^::: torchcwt\.(\w+)", text, re.MULTILINE)}
    assert described == {*torchcwt.__all__, "plot", "sklearn"}


@pytest.mark.parametrize("name", torchcwt.__all__)
def test_every_public_method_has_a_docstring(name):
    kind = getattr(torchcwt, name)
    for member in {*dir(kind)} - {*dir(torch.nn.Module), *dir(Warning), *dir(inspect)}:
        value = getattr(kind, member)
        if member[0] != "_" and (inspect.isfunction(value) or isinstance(value, property)):
            assert inspect.getdoc(value) or member == "analytic", member


def test_the_site_and_the_readme_list_every_page():
    for index in "mkdocs.yml", "README.md":
        text = (ROOT / index).read_text(encoding="utf-8")
        paths = [page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:]]
        assert [path for path in paths if path not in text and path != "index.md"] == []
