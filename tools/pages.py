"""Run the manual's examples, and put what they draw and print back into their pages.

    python tools/pages.py [PAGE ...]

The blocks of one page run in order, in an empty folder, and share their names. What directly
follows a block is its result:

- a picture, `![...](images/name.png)`, is the figure that the block shows with `plt.show()`;
- a block of `text` is what it prints.

A comment on the line before a block, `<!-- not run: the reason -->`, leaves it out. Shell blocks
are left out too, unless the comment is `<!-- run -->`; they may hold only nsgrid's commands.
"""

import contextlib
import doctest
import io
import re
import shlex
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import matplotlib.pyplot as plt
from matplotlib.image import AxesImage
from PIL import Image

from nsgrid._cli import main as command

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"^(?:<!-- (?P<mark>run|not run: .+) -->\n+)?"
    r"```(?P<language>python|pycon|sh)\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?P<printed>(?s:.*?))^```\n)?"
    r"(?:\n!\[[^]]*\]\((?P<picture>[^)]+)\)\n)?",
    re.MULTILINE,
)
# Of a picture, in pixels: about one and a half times that of the site's text.
WIDTH = 1200


def blocks_of(text: str) -> list[re.Match[str]]:
    """Those that are to run."""
    return [
        block
        for block in BLOCK.finditer(text)
        if block["mark"] == ("run" if block["language"] == "sh" else None)
    ]


def pages() -> list[Path]:
    found = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
    return [page for page in found if page.exists() and blocks_of(page.read_text("utf-8"))]


def run_doctest(test: doctest.DocTest) -> None:
    flags, report = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE, io.StringIO()
    if (
        doctest.DocTestRunner(optionflags=flags)
        .run(test, out=report.write, clear_globs=False)
        .failed
    ):
        raise AssertionError(report.getvalue())


def run_block(block: re.Match[str], page: Path, names: dict[str, Any]) -> None:
    code, line = block["code"], block.string.count("\n", 0, block.start("code"))
    if block["language"] == "sh":
        for program, *arguments in (shlex.split(each, comments=True) for each in code.splitlines()):
            if program != "nsgrid" or command(arguments):
                raise AssertionError(f"{page.name}: {program} {shlex.join(arguments)} failed.")
    elif code.startswith(">>> "):
        test = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), line)
        run_doctest(test)
        names.update(test.globs)
    else:
        exec(compile("\n" * line + code, page, "exec"), names)


def run_page(page: Path) -> Iterator[tuple[re.Match[str], str, Any]]:
    """Each block, with what it printed and the figure that it showed, if any."""
    plt.switch_backend("agg")
    names = {"__name__": "example"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in blocks_of(page.read_text("utf-8")):
            with mock.patch.object(plt, "show") as show:
                with contextlib.redirect_stdout(io.StringIO()) as printed:
                    run_block(block, page, names)
                yield block, printed.getvalue(), plt.gcf() if show.called else None
            plt.close("all")


def save_small(figure: Any, path: Path) -> None:
    """With sharp pixels and a palette of 256 colours, which take a fraction of the bytes."""
    with io.BytesIO() as full:
        for image in figure.findobj(AxesImage):
            image.set_interpolation("nearest")
        figure.savefig(full, format="png", dpi=WIDTH / figure.get_figwidth())
        picture = Image.open(full).convert("RGB")
    picture.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1).save(path, optimize=True)


def refresh(page: Path) -> None:
    text = page.read_text("utf-8")
    for block, printed, figure in reversed(list(run_page(page))):
        if figure is not None:
            save_small(figure, page.parent / block["picture"])
        if block["printed"] is not None:
            lines = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
            text = text[: block.start("printed")] + lines + text[block.end("printed") :]
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        if any(
            b["picture"] or b["printed"] is not None for b in blocks_of(page.read_text("utf-8"))
        ):
            print(page.name, flush=True)
            refresh(page)
