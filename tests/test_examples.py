"""Every example in a docstring, the README and the manual runs. tools/pages.py has the rules."""

import doctest
import importlib
import pkgutil
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import pytest
from PIL import Image

import nsgrid

ROOT = Path(__file__).parents[1]
tool = SimpleNamespace(**runpy.run_path(str(ROOT / "tools" / "pages.py")))


def modules_with_examples():
    for module in pkgutil.walk_packages(nsgrid.__path__, "nsgrid."):
        source = Path(module.module_finder.find_spec(module.name).origin)
        if source.suffix == ".py" and ">>> " in source.read_text("utf-8"):
            yield module.name


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_docstrings(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    for test in doctest.DocTestFinder().find(module, extraglobs={"nsgrid": nsgrid}):
        tool.run_doctest(test)


@pytest.mark.parametrize("page", tool.pages(), ids=lambda page: page.name)
def test_page(page):
    for block, printed, figure in tool.run_page(page):
        assert (figure is None) == (block["picture"] is None), block["code"]
        if block["printed"] is not None:
            # Digits may differ between machines, but the page's text relies on what has none.
            assert printed and block["printed"], block["code"]
            assert printed == block["printed"] or re.search(r"\d", block["printed"])


def test_marks_decide_which_blocks_run():
    text = (
        "```python\na\n```\n<!-- not run: slow -->\n```python\nb\n```\n```sh\nc\n```\n"
        "```pycon\n>>> d\n```\n<!-- run -->\n```sh\ne\n```\n"
    )
    assert [block["code"] for block in tool.blocks_of(text)] == ["a\n", ">>> d\n", "e\n"]


def test_a_page_gets_what_its_code_prints_and_draws(tmp_path):
    page = tmp_path / "page.md"
    text = (
        "```python\nimport matplotlib.pyplot as plt\nprint(1)\n```\n\n```text\n{}```\n\n"
        "```python\nprint(2)\nplt.figure(figsize=(4, 1))\nplt.show()\n```\n\n```text\n{}```\n\n"
        "![Nothing](empty.png)\n"
    )
    page.write_text(text.format("old\nlines\n", ""))
    tool.refresh(page)
    assert page.read_text() == text.format("1\n", "2\n")
    with Image.open(tmp_path / "empty.png") as picture:
        assert picture.size == (tool.WIDTH, tool.WIDTH // 4)


@pytest.mark.parametrize(
    "block",
    ["```pycon\n>>> 1\n2\n```\n", "<!-- run -->\n```sh\nnsgrid fill no.npy -o a.npy\n```\n"],
)
def test_a_wrong_example_fails(block, tmp_path):
    (tmp_path / "page.md").write_text(block)
    with pytest.raises(AssertionError):
        list(tool.run_page(tmp_path / "page.md"))
