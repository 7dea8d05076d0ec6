"""Text as people save it reads as the clean file does, or names the cause."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from nsgrid.io import read

pytestmark = pytest.mark.filterwarnings("error")

IMAGE = np.array(
    [
        [113.25, -118.5, 576.5, 94.75],
        [-482.5, 325.5, np.nan, 852.25],
        [-633.75, -1138.5, -560.25, 37.5],
        [-2092.5, -196.25, 0.125, -659.5],
        [-489.5, -284.75, 370.5, 938.25],
    ]
)
MATRIX = "".join(",".join(map(str, row)) + "\n" for row in IMAGE)
ROWS = [f"{j / 2},{18 - 2 * i},{value}\n" for (i, j), value in np.ndenumerate(IMAGE)]
POINTS = "x,y,zinc\n" + "".join(ROWS)
ESRI = "ncols 4\nnrows 5\nxllcorner -0.25\nyllcorner 9\ndx 0.5\ndy 2\nNODATA_value -9999\n"
ESRI += MATRIX.replace(",", " ").replace("nan", "-9999")


@pytest.fixture
def load(tmp_path):
    def load(content, name="data.csv", select="", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(f"{tmp_path / name}{select}", **options)

    return load


def european(text, delimiter=";"):
    return text.replace(",", delimiter).replace(".", ",")


ANY_TEXT = {
    "clean": str,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 without mark": lambda text: text.encode("utf-16-be"),
    "utf32": lambda text: text.encode("utf-32"),
    "code page": lambda text: ("Größe in µm\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: text.replace("\n", "\n \t \n\n"),
    "capitals": str.upper,
    "minus sign": lambda text: text.replace("-", "\u2212"),
    "fence": lambda text: f"```csv\n{text}```",
    "comments": lambda text: "# made on 2024-01-02, at 10:00\n" + text,
}
TABLES = {
    "semicolons": european,
    "tabs": lambda text: text.replace(",", "\t").replace("nan", ""),
    "tabs and decimal commas": lambda text: european(text, "\t"),
    "spaces": lambda text: "a scan in the x y plane\n" + text.replace(",", "   "),
    "spaces and decimal commas": lambda text: european(text, " "),
    "padded": lambda text: text.replace(",", " , "),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "quoted decimal commas": lambda text: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', text),
    "thousands": lambda text: text.replace("-1138.5", '"-1,138.5"'),
    "thousands points": lambda text: european(text).replace("-1138", "-1.138"),
    "title": lambda text: "Scan 12,,\n,,\nExported,2024\n" + text,
    "sep line": lambda text: "sep=;\n" + european(text),
    "trailing delimiter": lambda text: text.replace("\n", ",\n"),
    "bare delimiters": lambda text: text + ",,\n,,\n",
    **{gap: lambda text, gap=gap: text.replace("nan", gap) for gap in ("", "NA", "#N/A", "n/a")},
}


@pytest.mark.filterwarnings("ignore:.*empty cells at the edges")
@pytest.mark.parametrize("change", [*ANY_TEXT, *TABLES])
def test_resaved_tables_read_the_same(load, change):
    resave = (ANY_TEXT | TABLES)[change]
    matrix, points = load(resave(MATRIX)), load(resave(POINTS))
    assert_array_equal(matrix.values, IMAGE)
    assert_array_equal(points.values, IMAGE)
    assert (matrix.spacing, points.spacing, points.origin) == ((1, 1), (-2, 0.5), (18, 0))


@pytest.mark.parametrize("change", [*ANY_TEXT.values(), european], ids=[*ANY_TEXT, "commas"])
def test_resaved_esri_grids_read_the_same(load, change):
    grid = load(change(ESRI), "data.asc")
    assert_array_equal(grid.values, IMAGE)
    assert (grid.spacing, grid.origin) == ((-2, 0.5), (18, 0))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("x,y,zinc\n", "no rows of numbers"),
        (b"\x00\x01\x02\xff" * 9, "not text"),
        (MATRIX.replace("113.25", "about 113"), "line 1, column 1 holds 'about 113'"),
        (MATRIX.replace("113.25", "#DIV/0!"), "line 1, column 1 holds '#DIV/0!'"),
        (MATRIX.replace("37.5", "3_7"), "line 3, column 4"),
        (re.sub(r"-([\d.]+)", r"(\1)", MATRIX), "line 1, column 2"),
        (MATRIX.replace(",37.5", ""), "line 3 has 3 cell"),
        (MATRIX.replace(",94.75", ""), "line 1 has 3 cell"),
        (MATRIX + "Total\n", "line 6 has 1 cell"),
        ("1,2,3\n,,\n4,5,6\n", "line 2 has only empty cells"),
        ("1,5;2,5\n1.5;2,5\n", "mixes decimal points"),
        ("1,234\t12\n7\t2,500\n", "decimal mark or could separate thousands"),
        (POINTS.replace(".", ","), "Decimal commas need semicolons"),
        (POINTS + "0.0,18,7\n", "lines 2 and 22 give different values"),
        (POINTS + ",18,7\n", "line 22 has no finite x and y"),
        (POINTS + "0.7310582,20,7\n", "x coordinates do not lie on a regular grid"),
        ("x,y\n1,2\n", "no column of values"),
        ("x,zinc\n1,2\n2,5\n", "not the other coordinate"),
        ("x,y,a,b\n1,2,3,4\n", "2 value columns: a, b.*FILE:NAME"),
        ("lon,east,y,a\n1,2,3,4\n", "could be the x coordinate"),
        ("".join(",".join(row.strip().split(",")[::-1]) + "\n" for row in ROWS), "columns 2 and 3"),
        (ESRI.replace("37.5", "oops"), "line 10, column 4"),
        (ESRI.replace(" 37.5", ""), "promises 5 x 4 = 20 values, but it holds 19"),
        (ESRI.replace("dx 0.5\n", ""), "CELLSIZE"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_faults_are_named(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


@pytest.mark.parametrize(
    "text",
    [POINTS + "5e8,1e9,1\n", ESRI.replace("ncols 4", "ncols 4000000000000")],
    ids=["stray point", "header"],
)
def test_size_is_refused_before_allocating(load, text):
    with pytest.raises(MemoryError, match="needs about"):
        load(text)


def test_columns_are_found_by_name_with_their_units(load):
    text = "Remark,Fe (ppm),Y [mm],Zn,X [mm]\nok,1,5,10,0\nodd,2,5,20,1\n,3,7,30,0\n"
    grid = load(text, select=":fe")
    assert_array_equal(grid.values, [[3, np.nan], [1, 2]])
    assert (grid.name, grid.units, grid.axis_units) == ("Fe", "ppm", ("mm", "mm"))


@pytest.mark.parametrize("heading", ["", "# x y zinc\n", "x y zinc\nmm mm ppm\n"])
def test_points_need_no_heading(load, heading):
    assert_array_equal(load(heading + "".join(ROWS[::-1]).replace(",", " ")).values, IMAGE)


def test_matrix_can_be_forced(load):
    assert load("".join(ROWS), select=":matrix").values.shape == (20, 3)
    assert_array_equal(load("1,2\n,\n3,4\n", select=":matrix").values[1], [np.nan] * 2)


def test_margins_of_a_matrix(load):
    def labelled(top, side):
        rows = zip(side, MATRIX.splitlines(), strict=True)
        return top + "\n" + "".join(f"{label},{row}\n" for label, row in rows)

    assert_array_equal(load(labelled(",0,1,2,3", range(5))).values, IMAGE)
    assert_array_equal(load(labelled('"","V1","V2","V3","V4"', range(1, 6))).values, IMAGE)
    placed = load(labelled(",10,12,14,16", range(50, 0, -10)))
    assert_array_equal(placed.values, IMAGE)
    assert (placed.spacing, placed.origin) == ((-10, 2), (50, 10))
    with pytest.warns(UserWarning, match="first row is read as labels"):
        assert_array_equal(load("0,1,2,3\n" + MATRIX).values, IMAGE)
    ramp = np.arange(20).reshape(4, 5)
    assert_array_equal(load("\n".join(",".join(map(str, row)) for row in ramp)).values, ramp)


def test_empty_rows_beside_a_wide_gap_are_gaps(load):
    assert load(",,\n,,1.5\n2.5,3.5,9\n,,4\n,,\n7,1,2\n").values.shape == (6, 3)


def test_guesses_about_a_matrix_are_said(load):
    with pytest.warns(UserWarning, match=r"1 column.s. of empty cells at the edges.*:matrix"):
        assert load("1.5,2,\n3,4,\n").values.shape == (2, 2)
    with pytest.warns(UserWarning, match="read as two columns"):
        load("1,5\n-2,25\n")


def test_likely_nodata_is_pointed_out(load):
    text = MATRIX.replace("nan", "-9999")
    with pytest.warns(UserWarning, match="--nodata=-9999"):
        load(text)
    assert_array_equal(load(text, nodata=-9999).values, IMAGE)
    assert load("1,500,998\n999,999,20\n").values.max() == 999


def test_esri_grid_keeps_digits_that_single_precision_would_lose(load):
    values = 1e9 + IMAGE[2:] / 64
    text = "ncols 4\nnrows 3\nxllcenter 0\nyllcenter 0\ncellsize 1\n"
    assert_array_equal(load(text + " ".join(map(str, values.ravel()))).values, values)


def test_a_coordinate_between_nodes_is_pointed_out(load):
    with pytest.warns(UserWarning, match="in steps of 0.1.*stray coordinate"):
        load(POINTS + "0.1,18,7\n")


def test_stage_jitter_is_pooled(load):
    rng = np.random.default_rng(0)
    rows = [
        f"{j + rng.uniform(-0.06, 0.06)},{-i + rng.uniform(-0.06, 0.06)},{value}\n"
        for (i, j), value in np.ndenumerate(IMAGE)
    ]
    with pytest.warns(UserWarning, match="coordinates were moved"):
        assert_array_equal(load("x,y,v\n" + "".join(rows)).values, IMAGE)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32),
    shape=st.tuples(st.integers(1, 25), st.integers(2, 25)),
    step=st.sampled_from([1, 1 / 3, 0.016, 28.5, 1 / 120]),
    start=st.sampled_from([0, -7.3, 9120760.75]),
    digits=st.sampled_from([4, 6, 12]),
)
def test_shuffled_rounded_points_find_their_grid(
    tmp_path_factory, seed, shape, step, start, digits
):
    rng = np.random.default_rng(seed)
    image = rng.standard_normal(shape)
    gaps = rng.random(shape) < 0.4
    gaps[0] = gaps[:, -1] = False
    image[gaps] = np.nan
    rows = [
        f"{start + j * step:.{digits}f},{start - i * step:.{digits}f},{image[i, j]}\n"
        for i, j in rng.permutation(np.argwhere(~gaps))
    ]
    path = tmp_path_factory.mktemp("points") / "points.csv"
    path.write_text("x,y,value\n" + "".join(rows))
    grid = read(path)
    assert_array_equal(grid.values, image)
    assert grid.spacing[1] == pytest.approx(step, rel=0.02)


SURFER = "DSAA\n4 5\n0 1.5\n10 18\n-2092.5 938.25\n"
SURFER += "\n".join(MATRIX.replace(",", " ").replace("nan", "1.70141e+038").splitlines()[::-1])


@pytest.mark.parametrize("text", [ESRI, SURFER], ids=["esri", "surfer"])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: "\ufeff" + text.replace("\n", " \r\n"),
        lambda text: text.replace(".", ","),
        lambda text: text.replace(" ", "\t").encode("utf-16"),
    ],
)
def test_resaved_grids_keep_their_place(load, text, change):
    grid = load(change(text), "data.grd")
    assert_array_equal(grid.values, IMAGE)
    assert (grid.spacing, grid.origin) == ((-2, 0.5), (18, 0))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: re.sub(r"(?m)^(\w+,[^,\n]+)$", r"\1,,", text.replace(" ", ",")),
        lambda text: text.replace(" ", ";").replace(".", ","),
        lambda text: re.sub(r"(?m)^([a-zN]\w+) ", r"\1 = ", text),
        lambda text: text.replace("dx", "xdim").replace("dy", "ydim").replace("_value", ""),
    ],
)
def test_an_esri_header_is_never_passed_over_as_a_title(load, change):
    grid = load(change(ESRI))
    assert_array_equal(grid.values, IMAGE)
    assert (grid.spacing, grid.origin) == ((-2, 0.5), (18, 0))


def test_a_surfer_cell_that_is_no_number_is_not_read_as_zero(load):
    with pytest.raises(ValueError, match="line 8, column 4 holds '#DIV/0!'"):
        load(SURFER.replace("37.5", "#DIV/0!"), "data.grd")
    with pytest.raises(ValueError, match="promises 5 x 4 values, but it holds 21"):
        load(SURFER + " 1", "data.grd")


def test_geo_eas_units_and_commas(load):
    grid = load("cores\n3\nEasting   feet\nNorthing  feet\nZinc      ppm\n" + "".join(ROWS))
    assert_array_equal(grid.values, IMAGE)
    assert (grid.name, grid.units, grid.axis_units) == ("Zinc", "ppm", ("feet", "feet"))


def test_uneven_coordinates_in_the_margins_are_no_pixels(load):
    image = np.random.default_rng(0).normal(size=(5, 6))
    rows = [",".join(map(str, row)) + "\n" for row in image.tolist()]
    labelled = "".join(f"{y},{row}" for y, row in zip(range(10, 20, 2), rows, strict=True))
    for top in (",1,2,3,5,6,7\n", "y,1,2,3,5,6,7\n", ",1,2,NaN,4,5,6\n"):
        with pytest.warns(UserWarning, match="not evenly spaced"):
            assert_array_equal(load(top + labelled).values, image)
    with pytest.warns(UserWarning, match="first row is evenly spaced"):
        assert load("10,12,14,16,18,20\n" + "".join(rows)).values.shape == (6, 6)


@pytest.mark.parametrize(
    ("names", "downwards"),
    [
        *(("irow,icol", True), ("Row #,Col #", True), ("line,sample", True), ("r,c", True)),
        *(("decimalLatitude,decimalLongitude", False), ("N,E", False), ("Y_WGS84,X_WGS84", False)),
    ],
)
def test_names_that_hint_at_y_before_x(load, names, downwards):
    rows = "".join(f"{i},{j},{value}\n" for (i, j), value in np.ndenumerate(IMAGE))
    with pytest.warns(
        UserWarning, match="read as " + ("row and column" if downwards else "y and x")
    ):
        assert_array_equal(load(f"{names},v\n{rows}").values, IMAGE if downwards else IMAGE[::-1])
