"""A resumed result is never stale, and keeps its warnings."""

import functools
import os
import threading
import types
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

import nsgrid
from nsgrid._cli import main
from nsgrid.distributed import Record, fit_stack
from nsgrid.distributed._fingerprint import fingerprint
from nsgrid.io import Grid, write

Y = nsgrid.Covariance((12, 14), shared=nsgrid.QuasiMatern(1, 2, 1, 0.1)).sample(rng=0)


def used(generator):
    generator.random()
    return generator


def spawned(generator):
    generator.spawn(1)
    return generator


def own_kernel(power):
    @dataclass(frozen=True)
    class Own(nsgrid.Kernel):
        variance: float | None = None

        def covariance(self, dy, dx):
            return self.variance * np.exp(-(np.hypot(dy, dx) ** power))

    return Own()


def labelled(**attributes):
    return xr.DataArray(Y, {"x": ("x", np.arange(14), attributes)}, ("y", "x"))


def values():
    bits = [np.random.PCG64, np.random.MT19937, np.random.Philox, np.random.SFC64]
    makers = [
        *bits,
        *(lambda seed, kind=kind: np.random.Generator(kind(seed)) for kind in bits),
        np.random.RandomState,
        np.random.SeedSequence,
        lambda seed: np.random.SeedSequence(np.r_[np.zeros(999, int), seed, np.zeros(999, int)]),
        lambda seed: used(np.random.RandomState(seed)),
        lambda seed: used(np.random.default_rng(seed)),
        lambda seed: spawned(np.random.default_rng(seed)),
        own_kernel,
        lambda scale: nsgrid.Stationary(lambda dy, dx: np.exp(-np.hypot(dy, dx) / scale)),
        lambda scale: functools.partial(np.multiply, scale),
        lambda scale: functools.wraps(np.mean)(lambda x: scale * np.mean(x)),
        lambda bound: (None, bound),
        lambda row: Y[row, 0] < Y,
        lambda n: labelled(units="m" * n),
        lambda n: labelled(axis="XY"[n - 1]),
        lambda n: labelled().assign_coords(spatial_ref=((), 0, {"crs_wkt": str(n)})),
        lambda n: labelled().assign_attrs(nodata=n).to_dataset(name="a"),
    ]
    edited = [lambda dy, dx: dy + dx, lambda dy, dx: dy * dx]
    return [make(n) for make in makers for n in (1, 2)] + list(map(nsgrid.Stationary, edited))


def test_equal_values_of_any_option_share_a_key_and_others_do_not():
    first, second = ([fingerprint("fit", Y, {"new": each}) for each in values()] for _ in range(2))
    assert first == second
    assert len(set(first)) == len(first)


def test_using_a_kernel_does_not_change_its_key():
    kernel = nsgrid.QuasiMatern(1, 2, 1, 0.1) + nsgrid.Matern(1, 2, 0.5, 0)
    before = fingerprint("fit", Y, {"shared": kernel})
    nsgrid.fit(Y, regions=None, shared=kernel)
    assert fingerprint("fit", Y, {"shared": kernel}) == before


def test_what_cannot_be_compared_is_never_resumed():
    options = {"new": threading.Lock()}
    assert fingerprint("fit", Y, options) != fingerprint("fit", Y, options)


def test_an_edit_that_keeps_the_size_and_the_time_is_seen(tmp_path):
    source, output = tmp_path / "in", tmp_path / "out"
    for path in (source, output):
        path.write_text("1")
    Record(output, [source], {}).keep([output], "note")
    assert Record(output, [source], {}).recall() == ([output], "note")
    before = source.stat()
    while source.stat().st_ctime_ns == before.st_ctime_ns:
        source.write_text("2")
        os.utime(source, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert Record(output, [source], {}).recall() is None


def test_resumed_layers_keep_their_warnings(client, tmp_path):
    covariate = np.where(np.eye(12, 14), np.nan, Y[::-1])
    said, stamps = [], []
    for _ in range(2):
        with warnings.catch_warnings(record=True) as found:
            warnings.simplefilter("always")
            fit_stack([Y], covariates=covariate, regions=None, client=client, checkpoint=tmp_path)
        said.append([(each.category, str(each.message)) for each in found])
        stamps.append([path.stat().st_mtime_ns for path in tmp_path.glob("*.nsgrid")])
    assert said[0] == said[1] != []
    assert stamps[0] == stamps[1]


@pytest.mark.parametrize("mode", ["", "--tile 16"])
def test_the_command_repeats_warnings(client, tmp_path, monkeypatch, capsys, mode):
    monkeypatch.chdir(tmp_path)
    write("a.asc", Y + 1, like=Grid(Y, (-1, 1), (0, 0)))
    line = f"fit a.asc --layers --log --regions none --figure none -o out {mode} --scheduler"

    def said():
        assert main([*line.split(), client.scheduler.address]) == 0
        return capsys.readouterr().err.splitlines()

    first = said()
    assert "a.asc: --log turns" in first[0]
    assert said() == ["nsgrid: note: 1 of 1 images were done already.", *first]


@pytest.mark.parametrize("file", ["own_shapes.py", "own_shapes/inner.py"])
def test_an_edit_to_a_module_that_a_kernel_calls_is_seen(tmp_path, file):
    (path := tmp_path / file).parent.mkdir(exist_ok=True)
    module = types.ModuleType("own_shapes")
    vars(module).update({"__path__": [path.parent]} if "/" in file else {"__file__": path})
    kernel, keys = nsgrid.Stationary(lambda dy, dx: module.decay(dy, dx)), []
    for power in (1, 2, 1):
        path.write_text(f"def decay(dy, dx): return 0.5 ** (dy**2 + dx**2) ** ({power} / 2)")
        keys.append(fingerprint("fit", Y, {"shared": kernel}))
    assert keys[0] == keys[2] != keys[1]


def test_an_edit_to_a_module_that_a_kernel_imports_as_it_runs_is_seen(tmp_path, monkeypatch):
    def decay(dy, dx):
        from own_rates import RATE

        return np.exp(-RATE * np.hypot(dy, dx))

    monkeypatch.syspath_prepend(tmp_path)
    keys = []
    for rate in (1, 2, 1):
        (tmp_path / "own_rates.py").write_text(f"RATE = {rate}")
        keys.append(fingerprint("fit", Y, {"shared": nsgrid.Stationary(decay)}))
    assert keys[0] == keys[2] != keys[1]


def test_a_gstools_model_has_a_key_of_its_own():
    gstools = pytest.importorskip("gstools")
    kernels = (nsgrid.interop.from_gstools(gstools.Stable(dim=2, alpha=a)) for a in (1, 1.5, 1))
    keys = [fingerprint("fit", Y, {"shared": kernel}) for kernel in kernels]
    assert keys[0] == keys[2] != keys[1]


def test_code_that_many_functions_share_is_read_once():
    def twice(inner):
        left, right = (lambda: inner()), (lambda: -inner())
        return lambda: left() + right()

    functions = [functools.reduce(lambda f, _: twice(f), range(40), f) for f in (min, max, min)]
    keys = [fingerprint("fit", Y, {"new": each}) for each in functions]
    assert keys[0] == keys[2] != keys[1]
