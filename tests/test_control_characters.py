"""A name from a file can steer no terminal, and breaks no SVG."""

import xml.etree.ElementTree

import numpy as np
import pytest

import nsgrid
from nsgrid._cli import main
from nsgrid._util.text import printable

NAME = "Fe\x1b]0;title\x07\x9b2J\x08\u202e\uffff"
Y, X = np.random.default_rng(0).normal(size=(2, 12, 14)).cumsum(2)
Y[3:6, 4:7] = np.nan


def is_clean(text):
    return text.replace("\n", "").isprintable()


def test_ordinary_names_are_kept():
    assert printable("Fe Kα, µg/cm² 温度 $\\x") == "Fe Kα, µg/cm² 温度 $\\x"
    assert printable("a\x1b\n\udcff") == r"a\x1b\n\udcff"


@pytest.mark.parametrize("line", ["fit --regions none -o out", "fill -o out.npy"])
def test_the_command(tmp_path, monkeypatch, capsys, line):
    monkeypatch.chdir(tmp_path)
    source = f"{NAME}.npz"
    np.savez(source, **{NAME: Y + 2, f"x{NAME}": X + 20})
    words = [f"{source}:{NAME}", "--covariate", f":x{NAME}", "--log", "--figure", "svg"]
    assert main([*line.split(), *words]) == 0
    assert main(["fit", source]) == 2
    with pytest.raises(SystemExit):
        main(["demo", NAME])
    out, err = capsys.readouterr()
    assert r"xFe\x1b" in out
    assert is_clean(out + err)
    assert [xml.etree.ElementTree.parse(path) for path in tmp_path.rglob("*.svg")]


def test_summaries_and_descriptions():
    summary = nsgrid.fit(Y, covariates={NAME: X}, regions=None).summary()
    assert is_clean(summary + summary._repr_html_())
    assert is_clean(nsgrid.fill(Y, covariates={NAME: X}).description)


def test_errors_and_warnings_about_files(tmp_path):
    np.savez(path := tmp_path / f"{NAME}.npz", **{NAME: np.where(np.isnan(Y), -9999, Y), "b": X})
    with pytest.raises(ValueError, match="2 images") as error:
        nsgrid.io.read(path)
    with pytest.warns(UserWarning) as said:
        grid = nsgrid.io.read(f"{path}:{NAME}")
        nsgrid.io.write(tmp_path / f"{NAME}.npy", Y, like=grid)
    assert len(said) == 2 and said[1].filename == __file__
    assert is_clean(str(error.value) + "".join(str(each.message) for each in said))
