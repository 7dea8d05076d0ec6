"""Every form of a stack comes in as [layer, row, column], and goes out as it came."""

import datetime
import itertools

import numpy as np
import pytest

from nsgrid._data.stacks import as_stack, is_stack, unlabel_stack
from nsgrid._data.times import as_times

xr = pytest.importorskip("xarray")
VALUES = np.arange(60.0).reshape(3, 4, 5)
DATES = np.array(["2020-01-05", "2020-01-01", "2020-01-02"], "datetime64[ns]")
CUBE = xr.DataArray(
    VALUES,
    dims=("time", "lat", "lon"),
    coords={"time": DATES, "lat": [8.0, 6, 4, 2], "lon": np.arange(5.0)},
    name="sst",
    attrs={"units": "K"},
)


def test_what_is_a_stack():
    assert all(map(is_stack, [VALUES, VALUES[:1], list(VALUES), VALUES.tolist(), CUBE, list(CUBE)]))
    assert not any(map(is_stack, [VALUES[0], VALUES[0].tolist(), CUBE[0], CUBE[:1], [], "a.nc"]))


@pytest.mark.parametrize("order", list(itertools.permutations(CUBE.dims)))
def test_any_order_of_dimensions(order):
    cube = CUBE.transpose(*order)
    y, spacing, labels = unlabel_stack(cube.expand_dims("depth"))
    np.testing.assert_array_equal(as_stack(y), VALUES)
    assert spacing == (-2, 1)
    assert labels.times.tolist() == [0, -4, -3]
    assert labels.names == ("2020-01-05", "2020-01-01", "2020-01-02")
    xr.testing.assert_identical(labels.label(VALUES), cube)
    assert labels.label(np.stack([VALUES] * 2)).dims == ("draw", *order)
    given = {"a": cube.values, "b": CUBE.sortby(["time", "lat"]), "c": CUBE[0].T}
    for name, grids in labels.covariates(given).items():
        np.testing.assert_array_equal(grids, VALUES[0] if name == "c" else VALUES)


def test_lists_and_mappings_of_layers():
    y, _, labels = unlabel_stack([CUBE[0], CUBE[1].T, CUBE[2].sortby("lat")])
    xr.testing.assert_identical(labels.label(as_stack(y)), CUBE)
    for layers in ({"Fe": VALUES[0], "Zn": VALUES[1]}, xr.Dataset({"Fe": CUBE[0], "Zn": CUBE[0]})):
        y, _, labels = unlabel_stack(layers)
        assert labels.names == ("Fe", "Zn")
        assert y.shape == (2, 4, 5)
    masked = [np.ma.masked_less(layer, 1) for layer in VALUES]
    assert np.isnan(as_stack(unlabel_stack(masked)[0])).sum() == 1


def test_bands_have_no_times():
    bands = CUBE.rename(time="band").assign_coords(band=[1, 2, 4]).transpose(..., "band")
    labels = unlabel_stack(bands)[2]
    assert (labels.times, labels.names) == (None, ("1", "2", "4"))


def test_forms_of_covariates():
    labels = unlabel_stack(VALUES)[2]
    for given, ranks in [
        (VALUES[0], [2]),
        (VALUES, [3]),
        (VALUES[:2], [2, 2]),
        ([*VALUES], [2] * 3),
    ]:
        assert [grids.ndim for grids in labels.covariates(given).values()] == ranks


def test_forms_of_times():
    days = [datetime.date(2020, 1, day) for day in (5, 1, 2)]
    for times in (DATES, days, [str(day) for day in days], [0, -4, -3], DATES - DATES[1]):
        assert as_times(times, 3).tolist() == [0, -4, -3]
    assert as_times(np.array(["2020-01", "2020-03"], "datetime64[M]"), 2).tolist() == [0, 60]


@pytest.mark.parametrize(
    ("y", "times", "message"),
    [
        ([VALUES[0], VALUES[1, 1:]], None, r"Layer 1 has shape \(3, 5\)"),
        ([CUBE[0], CUBE[1].assign_coords(lon=CUBE.lon + 1)], None, "the same place"),
        (CUBE.expand_dims(depth=2), None, "three dimensions"),
        (VALUES, [1, 2], "one time for each of the 3"),
        (VALUES, [1, np.nan, 2], "Give every layer a time"),
        (VALUES, ["a", "b", "c"], "all dates"),
        (VALUES * np.nan, None, "all gaps"),
    ],
)
def test_bad_stacks(y, times, message):
    with pytest.raises(ValueError, match=message):
        as_stack(unlabel_stack(y, times=times)[0])
