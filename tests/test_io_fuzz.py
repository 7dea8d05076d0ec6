"""Damaged files end in a grid or in a one-line error that names the file."""

import os
import random

import numpy as np
import pytest

from nsgrid.io import Grid, read, write

ROUNDS = int(os.environ.get("NSGRID_FUZZ_ROUNDS", "400"))
PIECES = [
    *(b",", b";", b"\t", b" ", b"\n", b"\r", b'"', b"#", b".", b"-", b"\x00", b"\xff\xfe", b"|"),
    *(b"nan", b"inf", b"1e308", b"-1e308", b"1e-320", b"9" * 30, b"x", b"y", b"(", b"sep=;\n"),
    *(b",,,\n", b"x,y\n", b"ncols 2\n", b"0", "٣".encode(), "²".encode(), "\u2028".encode()),
]


def mutate(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 4, 10])):
        at = rng.randrange(len(data) + 1)
        match rng.randrange(6):
            case 0:
                data[at : at + 1] = rng.randbytes(1)
            case 1:
                del data[at : at + rng.choice([1, 5, 40, 10**6])]
            case 2:
                data[at:at] = data[rng.randrange(at + 1) : at][:60]
            case 3:
                data = data.replace(rng.choice(PIECES), rng.choice(PIECES))
            case _:
                data[at : at + rng.randrange(4)] = rng.choice(PIECES)
    return bytes(data)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::SyntaxWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "name", ["matrix.csv", "matrix.txt", "points.csv", "points.xyz", "a.asc", "a.npy", "a.npz"]
)
def test_damaged_files(tmp_path, name):
    image = np.random.default_rng(0).normal(0, 900, (4, 5)).round(2)
    image[1, 2] = np.nan
    path = tmp_path / name
    write(path, image, like=Grid(image, (-2, 0.5), None if "matrix" in name else (7, 3)))
    clean, rng, refused = path.read_bytes(), random.Random(name), 0
    for _ in range(ROUNDS):
        path.write_bytes(mutate(clean, rng))
        try:
            grid = read(path)
        except ValueError as error:
            refused += 1
            assert str(error).startswith(str(path)), path.read_bytes()
            assert len(str(error).splitlines()) == 1
        else:
            assert grid.values.ndim == 2 and grid.values.size and grid.values.dtype == float
            assert np.isfinite(grid.spacing).all() and all(grid.spacing)
    assert 0 < refused < ROUNDS
