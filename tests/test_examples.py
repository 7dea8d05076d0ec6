"""Every example in a docstring, the README and docs/ runs.

The Python blocks of one page run in order and share their names. A comment on the line before a
block, `<!-- not run: the reason -->`, leaves it out.
"""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import matplotlib
import pytest

import nsgrid

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^(<!-- not run: .+ -->\n+)?```(?:python|pycon)\n((?s:.*?))^```", re.MULTILINE)
# The examples name the real data as it lies beside a checkout.
DATA = "../shared/data"


def blocks_of(text):
    """Each block to run, with the number of lines above it."""
    found = BLOCK.finditer(text)
    return [(text.count("\n", 0, match.start(2)), match[2]) for match in found if not match[1]]


def modules_with_examples():
    for module in pkgutil.walk_packages(nsgrid.__path__, "nsgrid."):
        source = Path(module.module_finder.find_spec(module.name).origin)
        if source.suffix == ".py" and ">>> " in source.read_text("utf-8"):
            yield module.name


PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if blocks_of(page.read_text("utf-8"))
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    matplotlib.use("agg")
    (tmp_path / "checkout").mkdir()
    monkeypatch.chdir(tmp_path / "checkout")


def run_doctest(test):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert not doctest.DocTestRunner(optionflags=flags).run(test, clear_globs=False).failed


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_docstrings(name):
    module = importlib.import_module(name)
    for test in doctest.DocTestFinder().find(module, extraglobs={"nsgrid": nsgrid}):
        run_doctest(test)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, request):
    names = {"__name__": "example"}
    for line, code in blocks_of(page.read_text("utf-8")):
        if DATA in code and not Path(DATA).exists():
            Path(DATA).parent.mkdir()
            Path(DATA).symlink_to(request.getfixturevalue("data_folder"))
        if code.startswith(">>> "):
            test = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), line)
            run_doctest(test)
            names = test.globs
        else:
            exec(compile("\n" * line + code, page, "exec"), names)


def test_only_marked_blocks_are_left_out():
    text = "```python\na\n```\n<!-- not run: slow -->\n```python\nb\n```\n```sh\nc\n```\n"
    assert blocks_of(text + "```pycon\n>>> d\n```\n") == [(1, "a\n"), (11, ">>> d\n")]
