"""Kernels that users write: their values, estimates, summaries and saved fits."""

import dataclasses
import json
import pickle
import sys
import zipfile
from dataclasses import dataclass

import dense
import numpy as np
import pytest
import scipy.optimize

import nsgrid
from nsgrid import Covariance, Kernel, Matern, QuasiMatern, Stationary, parameter

SHAPE = (18, 23)


@dataclass(frozen=True)
class Cauchy(Kernel):
    variance: float | None = None
    range: float | None = None
    decay: float | None = None
    nugget: float | None = None

    def covariance(self, dy, dx):
        return self.variance * (1 + (dy**2 + dx**2) / self.range**2) ** -self.decay


@dataclass(frozen=True)
class Lines(Kernel):
    variance: float | None = None
    along: str = "rows"

    def covariance(self, dy, dx):
        return self.variance * ((dy if self.along == "rows" else dx) == 0)


@dataclass(frozen=True)
class Sheared(Kernel):
    """None of the usual names, and every kind of scale."""

    sill: float | None = parameter(unit="variance")
    length: float | None = parameter(unit="length")
    shear: float | None = parameter(bounds=(None, None))
    share: float | None = parameter(bounds=(0, 1))

    def covariance(self, dy, dx):
        d = np.hypot(dy, dx - self.shear * dy) / self.length
        return self.sill * (self.share * np.exp(-d) + (1 - self.share) * (d == 0))


@dataclass(frozen=True)
class LinedMatern(Matern):
    amplitude: float | None = None

    def covariance(self, dy, dx):
        return super().covariance(dy, dx) + self.amplitude**2 * (dy == 0)


@dataclass(frozen=True)
class LinedQuasiMatern(QuasiMatern):
    lines: float | None = parameter(unit="variance")

    def covariance(self, dy, dx):
        return super().covariance(dy, dx) + self.lines * (dy == 0)


def matrix(kernel, spacing=1):
    y, x = spacing * np.indices(SHAPE).reshape(2, -1)
    dy, dx = np.ix_(*(spacing * np.r_[0:n, 1 - n : 0] for n in SHAPE))
    table = kernel(dy, dx, shape=SHAPE, spacing=spacing)
    return table[(y[:, None] - y) // spacing, (x[:, None] - x) // spacing]


def draw(kernel, spacing=1):
    noise = np.random.default_rng(3).standard_normal(np.prod(SHAPE))
    return (np.linalg.cholesky(matrix(kernel, spacing)) @ noise).reshape(SHAPE)


@pytest.mark.parametrize(
    ("truth", "pattern", "spacing"),
    [
        (Cauchy(400, 60, 0.8, 20), Cauchy(), 30),
        (Sheared(1e-4, 100, -0.8, 0.8), Sheared(), 30),
        (LinedMatern(9, 2, 0.5, 0, amplitude=3), LinedMatern(smoothness=0.5, nugget=0), 1),
        (LinedQuasiMatern(9, 1, 1, 1, lines=5), LinedQuasiMatern(smoothness=1, nugget=1), 1),
    ],
)
def test_estimates_match_the_dense_maximum(truth, pattern, spacing, tmp_path):
    y = draw(truth, spacing)
    fit = nsgrid.fit(y, regions=None, shared=pattern, spacing=spacing, mean="zero")
    names = [name for name, value in vars(pattern).items() if value is None]
    found = [fit.parameters[f"shared.{name}"] for name in names]
    values, errors = np.array([(p.value, p.std_error) for p in found]).T
    assert fit.converged
    assert np.isfinite(errors).all()

    def covariance(z):
        changes = dict(zip(names, values * np.exp(z * errors / values), strict=True))
        return matrix(dataclasses.replace(pattern, **changes), spacing)

    def loss(z):
        return -dense.log_likelihood(covariance(z), y.ravel())

    zero = np.zeros(len(names))
    best = scipy.optimize.minimize(loss, zero, bounds=[(-1.5, 1.5)] * len(names), tol=1e-5)
    assert loss(zero) - best.fun < 0.25
    assert np.abs(best.x).max() < 0.6
    inverse = np.linalg.inv(covariance(zero))
    slopes = [inverse @ (covariance(d) - covariance(-d)) / 2e-4 for d in 1e-4 * np.eye(len(names))]
    information = [[(a * b.T).sum() / 2 for a in slopes] for b in slopes]
    np.testing.assert_allclose(np.diag(np.linalg.inv(information)) ** 0.5, 1, rtol=0.1)

    assert all(f"shared.{name}" in fit.summary() for name in names)
    fit.save(tmp_path / "fit")
    for twin in (nsgrid.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert (twin.shared, twin.summary()) == (fit.shared, fit.summary())


@pytest.fixture(scope="module")
def lined():
    y = draw(Lines(4, "columns") + Matern(1, 2, 0.5, 0.1))
    y[4:7, 5:9] = np.nan
    return y, nsgrid.fit(y, regions=None, shared=Lines(along="columns") + Matern(smoothness=0.5))


def test_a_kernel_needs_no_range_or_nugget(lined):
    y, fit = lined
    low, high = fit.parameters["shared[0].variance"].interval
    assert 1 < low < 4 < high < 16
    K, seen = matrix(fit.shared), ~np.isnan(y.ravel())
    level = np.nanmean(y - fit.residuals)
    exact = level + K[:, seen] @ np.linalg.solve(K[seen][:, seen], y.ravel()[seen] - level)
    np.testing.assert_allclose(fit.predict(noise=False)[0].ravel()[~seen], exact[~seen], atol=0.01)
    assert np.isfinite(fit.simulate(rng=0, conditional=False)).all()


def test_tiles_estimate_a_new_parameter():
    y = Covariance((48, 48), shared=Sheared(50, 3, -0.8, 0.9)).sample(rng=1)
    fit = nsgrid.distributed.fit_tiled(y, tile=24, regions=None, shared=Sheared())
    shear = fit.parameters["shared.shear"]
    assert abs(shear.value + 0.8) < 3 * shear.std_error < 0.5


def test_a_bound_holds_and_is_reported():
    @dataclass(frozen=True)
    class Short(Matern):
        range: float | None = parameter(bounds=(0.1, 0.7))

    fit = nsgrid.fit(draw(Matern(9, 4, 0.5, 0)), regions=None, shared=Short(smoothness=0.5))
    found = fit.parameters["shared.range"]
    assert (found.status, found.interval[1]) == ("upper bound", 0.7)
    assert fit.shared.range == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"family": "Absent", "module": "this"}, "'Absent'.*no such class is defined"),
        ({"fields": {"variance": 1}}, "Define the class as it was"),
    ],
)
def test_loading_needs_the_class_and_imports_nothing(lined, tmp_path, change, message):
    lined[1].save(tmp_path / "fit")
    assert nsgrid.load(tmp_path / "fit").shared.terms[0].along == "columns"
    with zipfile.ZipFile(tmp_path / "fit") as old, zipfile.ZipFile(tmp_path / "new", "w") as new:
        header = json.loads(old.read("header.json"))
        header["kernels"][0][0] |= change
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "header.json" else old.read(name))
    with pytest.raises(ValueError, match=message):
        nsgrid.load(tmp_path / "new")
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    "kernel",
    [
        QuasiMatern(2, 3, 0.8, 0.1, 0.5, 0.4),
        Matern(2, 3, 0.8, 0.1, 0.5, 0.4) + Stationary(lambda dy, dx: np.exp(-abs(dx)), 0.2),
    ],
)
def test_values_at_lags_match_dense(kernel):
    spacing = (-2, 1.5)
    dy, dx = np.ix_(*(s * np.r_[0:n, 1 - n : 0] for s, n in zip(spacing, SHAPE, strict=True)))
    on_grid = kernel(dy, dx, shape=SHAPE, spacing=spacing)
    np.testing.assert_allclose(on_grid, dense.lag_table(kernel, SHAPE, spacing), atol=1e-12)
    endless = dense.lag_table(kernel, SHAPE, spacing, embedding=(200, 200))
    np.testing.assert_allclose(kernel(dy, dx, spacing=spacing), endless, atol=1e-12)
    assert kernel(0, 0).shape == ()


@pytest.mark.parametrize("kernel", [Cauchy(1, 2, 1), LinedMatern(1, 2, 1, amplitude=1)])
def test_gstools_is_not_given_a_matern_in_its_place(kernel):
    pytest.importorskip("gstools")
    with pytest.raises(TypeError, match="cannot represent"):
        nsgrid.interop.to_gstools(kernel)


class Undecorated(Matern):
    extra: float | None = None


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (Undecorated, "not a dataclass"),
        (lambda: Sheared(share=1.5), "share is 1.5, but must be at most 1"),
        (lambda: Cauchy(1, 2)(0, 1), "decay is None"),
        (lambda: QuasiMatern(1, 2, 1)(0, 0.5), "multiples of the spacing"),
        (lambda: parameter(bounds=(2, 1)), "less than high"),
        (lambda: parameter(bounds=(0, 1), start=2), "start is 2"),
        (lambda: parameter(bounds=(-1, 1), scale="log"), "lower bound of 0"),
    ],
)
def test_mistakes_are_explained(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
