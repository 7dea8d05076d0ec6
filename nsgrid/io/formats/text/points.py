"""Rows of x, y and value, in any order, placed on their grid."""

import itertools

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.axis_names import axis_of, counts_rows, split_units
from nsgrid._data.lattice import Lattice, lattices
from nsgrid.io._grid import Grid
from nsgrid.io._request import Request
from nsgrid.io.formats.text.table import Table
from nsgrid.io.formats.values import unpack

_SPARSE = 0.05
_NOTICEABLE = 0.02


def named_axes(request: Request, table: Table) -> tuple[int, int] | None:
    """The columns that the heading calls y and x."""
    names = table.names or []
    found = [[i for i, name in enumerate(names) if axis_of(name) == axis] for axis in (0, 1)]
    if not all(found):
        return None
    for columns, letter in zip(found, "yx", strict=True):
        exact = [i for i in columns if split_units(names[i])[0].casefold() == letter]
        columns[:] = exact or columns
        if len(columns) > 1:
            raise request.error(
                f"both {names[columns[0]]!r} and {names[columns[1]]!r} could be the {letter} "
                f"coordinate. Name just one column {letter}."
            )
    return found[0][0], found[1][0]


def read_points(request: Request, table: Table, axes: tuple[int, int]) -> Grid:
    """North-up, whatever the order of the lines, unless y is a count of rows from the top."""
    column = value_column(request, table, axes)
    table.check_numeric(request, np.isin(np.arange(table.numbers.shape[1]), (*axes, column)))
    kept = np.flatnonzero([any(cells) for _, cells in table.rows])
    lines = np.array([line for line, _ in table.rows])[kept]
    y, x, values = (table.numbers[kept, each] for each in (*axes, column))
    if len(unplaced := np.flatnonzero(~((np.abs(x) < 1e300) & (np.abs(y) < 1e300)))):
        raise request.error(
            f"line {lines[unplaced[0]]} has no finite x and y. Complete the line or delete it."
        )
    along_y, along_x = _lattice_pair(request, y, x)
    shape = (along_y.size, along_x.size)
    remedy = (
        f"x runs from {x.min():.10g} to {x.max():.10g} in steps of {along_x.step:.6g}, and y from "
        f"{y.min():.10g} to {y.max():.10g} in steps of {along_y.step:.6g}. Look for a stray "
        "coordinate, or round the coordinates to a coarser grid."
    )
    request.check_size(*shape, remedy)
    cells = (shape[0] - 1 - along_y.index(y)) * shape[1] + along_x.index(x)
    values = unpack(request, values)
    _check_repeats(request, cells, values, lines)
    # One coordinate between two nodes divides the step, and leaves whole lines vacant.
    vacant = any(
        len(np.unique(each)) < 0.7 * size for each, size in zip((y, x), shape, strict=True)
    )
    if vacant or len(cells) < _SPARSE * shape[0] * shape[1]:
        request.warn(
            f"its {len(cells)} rows fill little of a {shape[0]} x {shape[1]} grid: {remedy}"
        )
    if (error := max(along_y.error, along_x.error)) > _NOTICEABLE:
        request.warn(f"coordinates were moved by up to {error:.0%} of a step to lie on a grid.")
    image = np.full(shape, np.nan)
    image.flat[cells] = values
    (y_name, y_units), (x_name, x_units), (name, units) = (
        _label(table, each, default)
        for each, default in zip((*axes, column), ("y", "x", ""), strict=True)
    )
    dy, top = -along_y.step, along_y.start + along_y.step * (shape[0] - 1)
    if counts_rows(y_name, y_units):
        image, dy, top = image[::-1].copy(), along_y.step, along_y.start
    return Grid(
        image,
        spacing=(dy, along_x.step),
        origin=(top, along_x.start),
        name=name,
        units=units,
        axis_names=(y_name, x_name),
        axis_units=(y_units, x_units),
    )


def _label(table: Table, column: int, default: str) -> tuple[str, str]:
    if not table.names or (default and axis_of(table.names[column]) is None):
        return default, ""
    name, units = split_units(table.names[column])
    return name, units or (table.units[column] if table.units else "")


def value_column(
    request: Request, table: Table, axes: tuple[int, ...], nested: bool = False
) -> int:
    """The one that the request names, or gives the number of."""
    names = table.names or [""] * table.numbers.shape[1]
    others = [i for i in range(len(names)) if i not in axes]
    numeric = [i for i in others if not np.isnan(table.numbers[:, i]).all()]
    if not others:
        raise request.error("it has x and y columns, but no column of values.")
    if request.name is None:
        # Beside named columns, one without a name is the row number that pandas and R write.
        columns = [i for i in numeric if names[i]] or numeric or others
    else:
        columns = others
    labels = [names[i] or str(i + 1) for i in columns]
    if request.name and request.name not in labels:
        if request.name in (numbers := [str(i + 1) for i in columns]):
            labels = numbers
        bare = [split_units(label)[0] for label in labels]
        if request.name.casefold() in map(str.casefold, bare):
            labels = bare
    return columns[request.choose(request.name, labels, "value column", nested)]


def _lattice_pair(
    request: Request, y: NDArray[np.float64], x: NDArray[np.float64]
) -> tuple[Lattice, Lattice]:
    (exact_y, pooled_y), (exact_x, pooled_x) = lattices(y), lattices(x)
    # Close positions are one node only if that gives a well-filled grid without collisions.
    for along_y, along_x in itertools.product((pooled_y, exact_y), (pooled_x, exact_x)):
        if along_y and along_x and 0.3 * along_y.size * along_x.size <= len(x):
            cells = along_y.index(y) * along_x.size + along_x.index(x)
            exact = along_y is exact_y and along_x is exact_x
            if exact or len(np.unique(cells)) == len(np.unique(x + 1j * y)):
                return along_y, along_x
    if exact_y and exact_x:
        return exact_y, exact_x
    name, positions = ("x", np.unique(x)) if exact_y else ("y", np.unique(y))
    steps = np.diff(positions)
    raise request.error(
        f"the {name} coordinates do not lie on a regular grid: the steps between them run from "
        f"{steps.min():.6g} to {steps.max():.6g}. Round them to the grid, or bin scattered "
        "points into pixels first."
    )


def _check_repeats(
    request: Request,
    cells: NDArray[np.int64],
    values: NDArray[np.float64],
    lines: NDArray[np.int64],
) -> None:
    order = np.argsort(cells, kind="stable")
    first, second = order[:-1], order[1:]
    same = (values[first] == values[second]) | (np.isnan(values[first]) & np.isnan(values[second]))
    if len(clashes := np.flatnonzero((cells[first] == cells[second]) & ~same)):
        a, b = first[clashes[0]], second[clashes[0]]
        raise request.error(
            f"lines {lines[a]} and {lines[b]} give different values ({values[a]:g} and "
            f"{values[b]:g}) for the same x and y. Keep one row per pixel."
        )
