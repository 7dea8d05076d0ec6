"""`Fit.derived`, and the comparisons that use it, against dense algebra."""

import csv
import pickle
import re
from dataclasses import dataclass, replace

import dense
import numpy as np
import pytest

import nsgrid
from nsgrid import Covariance, Matern, QuasiMatern
from nsgrid._cli import main
from nsgrid.datasets import make_scene

SHAPE, SPACING = (18, 23), (-2, 1.5)
SCENE = make_scene("medium", SHAPE, gaps="clouds")
X = np.random.default_rng(1).standard_normal(SHAPE)
SHARED = Matern(0.5, 6, 0.5, 0.1, 0.5, 0.4)
LOCAL = [QuasiMatern(1, 3, 1, 0.2), Matern(2, 2, 1.5, 0.05), QuasiMatern(0.5, 4, 0.5, 0.3)]
HALVES = np.indices((30, 48))[1] // 24


@pytest.mark.parametrize(
    "placement",
    [
        {},
        {"regions": SCENE.regions, "local": LOCAL},
        {"weights": np.random.default_rng(2).normal(1, 1, (3, *SHAPE)), "local": LOCAL},
    ],
    ids=["stationary", "regions", "weights"],
)
def test_levels_and_semivariances_match_dense_algebra(placement):
    model = {"shared": SHARED, "spacing": SPACING, "regions": None, **placement}
    fit = nsgrid.fit(SCENE.y + 5 + X, covariates={"x": X}, **model)
    K, seen = dense.covariance(SHAPE, **model), SCENE.observed.ravel()
    quiet = {"shared": replace(SHARED, nugget=0)}
    quiet["local"] = [replace(kernel, nugget=0) for kernel in fit.local]
    signal = dense.covariance(SHAPE, **model | quiet)
    inside = np.array([fit.regions.ravel() == k for k in range(fit.regions.max() + 1)])
    design = np.vstack([inside, inside * X.ravel()]).T
    y, K_seen = (SCENE.y + 5 + X).ravel()[seen], K[np.ix_(seen, seen)]
    beta, spread = dense.gls(K_seen, y, design[seen])
    shares = inside / inside.sum(axis=1, keepdims=True)
    weights = np.linalg.solve(K_seen, signal[seen] @ shares.T).T
    shifts = shares @ design - weights @ design[seen]
    levels = weights @ y + shifts @ beta
    errors = (shares @ signal - weights @ signal[seen]) @ shares.T + shifts @ spread @ shifts.T

    numbers = np.arange(X.size).reshape(SHAPE)
    halves = (np.diag(K) + np.diag(K)[:, None]) / 2 - K
    for k, level in enumerate(levels):
        found = fit.derived[f"region[{k}].level"]
        assert found.std_error == pytest.approx(errors[k, k] ** 0.5, rel=1e-3)
        assert found.value == pytest.approx(level, abs=0.02 * found.std_error)
        for lag in (1, 4):
            pairs = (numbers[lag:], numbers[:-lag]), (numbers[:, lag:], numbers[:, :-lag])
            means = [halves[a, b][inside[k][a] & inside[k][b]].mean() for a, b in pairs]
            assert fit.derived[f"region[{k}].semivariance_{lag}"].value == pytest.approx(
                np.mean(means)
            )
    if len(levels) > 1:
        expected = (levels[0] - levels[1]) ** 2 / (errors[0, 0] + errors[1, 1] - 2 * errors[0, 1])
        test = fit.compare("region[0].level", "region[1].level")
        assert test.statistic == pytest.approx(expected, rel=0.02)
        with pytest.raises(ValueError, match="nothing to test"):
            fit.compare("region[0]", "region[1]")
        with pytest.raises(ValueError, match="nothing to test"):
            fit.compare("region[0].semivariance_1", "region[1].semivariance_1")


@dataclass(frozen=True)
class Decay(nsgrid.Kernel):
    variance: float | None = None
    range: float | None = None
    nugget: float | None = None

    def covariance(self, dy, dx):
        return self.variance * np.exp(-np.hypot(dy, dx) / self.range)


def test_errors_of_a_users_kernel_follow_from_the_dense_information():
    y = 1e3 * Covariance(SHAPE, shared=Decay(1, 3, 0.2)).sample(rng=3)
    fit = nsgrid.fit(y, regions=None, shared=Decay())
    k, points = fit.shared, np.indices(SHAPE).reshape(2, -1)
    distances = np.hypot(*(points[:, None] - points[:, :, None]))

    def derivatives(d):
        decay = np.exp(-d / k.range)
        return np.array([decay, k.variance * decay * d / k.range**2, d == 0])

    parts = derivatives(distances)
    solved = np.linalg.solve(k.variance * parts[0] + k.nugget * parts[2], parts)
    spread = np.linalg.inv(np.einsum("iab,jba->ij", solved, solved) / 2)
    for lag in (1, 4, 16):
        gradient = derivatives(0.0) - derivatives(float(lag))
        found = fit.derived[f"region[0].semivariance_{lag}"]
        assert found.value == pytest.approx(k(0, 0) - k(0, lag))
        assert found.std_error == pytest.approx((gradient @ spread @ gradient) ** 0.5, rel=0.1)


def halves_fit(left, right, pattern):
    y = Covariance(HALVES.shape, local=[left, right], regions=HALVES).sample(rng=0)
    return nsgrid.fit(y + 9 * HALVES, regions=HALVES, shared=None, local=pattern)


def test_textures_are_told_apart_by_scale_or_direction_but_not_by_level():
    kernel, directed = QuasiMatern(1, 2, 1, 0.05), QuasiMatern(anisotropy=None, angle=None)
    alike = halves_fit(kernel, kernel, QuasiMatern()).compare("region[0]", "region[1]")
    assert (alike.df, alike.p_value > 0.05) == (3, True)
    finer = halves_fit(kernel, replace(kernel, range=1), QuasiMatern())
    assert finer.compare("region[1]", "region[0]").p_value < 1e-4
    crossed = halves_fit(*(QuasiMatern(1, 3, 1, 0.05, 0.4, a) for a in (0.8, -0.8)), directed)
    assert crossed.compare("region[0].semivariance_1", "region[1].semivariance_1").p_value > 0.01
    assert crossed.compare("region[0]", "region[1]").p_value < 1e-4


def test_with_only_variances_free_the_test_of_texture_compares_those():
    kernel = QuasiMatern(1, 2, 1, 0)
    fit = halves_fit(kernel, replace(kernel, variance=1.2), replace(kernel, variance=None))
    test = fit.compare("region[0]", "region[1]")
    expected = fit.compare("local[0].variance", "local[1].variance").statistic
    assert (test.df, test.statistic) == (1, pytest.approx(expected, rel=0.05))


def test_derived_leads_the_summary_and_survives_saving(tmp_path):
    fit = nsgrid.fit(SCENE.y, regions=SCENE.regions)
    assert any(each.status != "ok" for each in fit.parameters.values())
    assert [each.status for each in fit.derived.values()] == ["ok"] * 12
    text = fit.summary()
    assert max(map(text.index, fit.derived)) < text.index("mean[0].intercept")
    fit.save(tmp_path / "fit")
    assert nsgrid.load(tmp_path / "fit").derived == fit.derived
    assert pickle.loads(pickle.dumps(fit)).derived == fit.derived
    for other, message in [
        ("region[3].level", "is not among"),
        ("region[0].level", "Both names"),
        ("region[1]", "different kinds"),
        ("region[1].semivariance_1", "different kinds"),
        ("mean[0].intercept", "different kinds"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.compare("region[0].level", other)


def test_lags_that_do_not_fit_are_left_out():
    fit = nsgrid.fit(X[:1, :12], regions=None, mean="zero")
    names = "level", "semivariance_1", "semivariance_4"
    assert list(fit.derived) == [f"region[0].{name}" for name in names]


def test_the_command_sets_the_observed_values_beside_the_estimates(tmp_path, capsys):
    rows, columns = np.indices(HALVES.shape)
    y = Covariance(HALVES.shape, shared=QuasiMatern(1, 3, 1, 0.05)).sample(rng=0) + rows / 3
    y[(rows > 20) & (HALVES == 1)] = np.nan
    labels = (columns >= 12) + HALVES
    y[(rows > 14) & (labels == 0)] = np.nan
    np.savez(tmp_path / "a.npz", y=y, labels=labels)
    options = "--regions", ":labels", "--no-shared", "--figure", "none", "-o", str(tmp_path / "out")
    main(["fit", f"{tmp_path / 'a.npz'}:y", *options])
    with open(tmp_path / "out" / "derived.csv") as file:
        found = {row["parameter"]: float(row["observed"]) for row in csv.DictReader(file)}
    part = y[:21, 24:]
    halves = [np.mean((grid[4:] - grid[:-4]) ** 2) / 2 for grid in (part, part.T)]
    assert found["region[2].level"] == pytest.approx(part.mean())
    assert found["region[2].semivariance_4"] == pytest.approx(np.mean(halves))
    assert np.isnan(found["region[0].semivariance_16"])
    text = capsys.readouterr().out
    assert re.search(rf"region\[2\].semivariance_4 .* {np.mean(halves):.4g}\n", text)
    assert re.search(r"Gaps move the level of regions? (0, )?2\.", text)
