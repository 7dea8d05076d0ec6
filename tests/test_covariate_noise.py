"""`fit(covariate_noise=...)`, and the summary's warning when it is left out."""

import json
import pickle
from dataclasses import replace

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nsgrid
from nsgrid import Covariance, QuasiMatern
from nsgrid._cli import main
from nsgrid._result import parts_of
from nsgrid.estimation import denoise
from nsgrid.estimation._denoising import fit_noise

SHAPE = 48, 72
HALVES = np.indices(SHAPE)[1] // 36
OPTIONS = {"regions": HALVES, "shared": None}
SLOPES = "mean[0].x", "mean[1].x"


def draw(seed, kernel=None, shape=SHAPE):
    return Covariance(shape, shared=kernel or QuasiMatern(1, 3, 1.2)).sample(rng=seed)


SIGNAL, REST = draw(0), draw(1, QuasiMatern(0.3, 3, 0.7, 0.02))
Y = 2 + SIGNAL + REST
X = np.random.default_rng(2).normal(SIGNAL, np.sqrt([0.02, 0.1])[HALVES])


def assert_near(parameter, truth):
    assert abs(parameter.value - truth) < min(3 * parameter.std_error, 0.15)


@pytest.fixture(scope="module")
def gappy():
    y, x = Y.copy(), X.copy()
    y[10:20, 25:45], x[12, 30] = np.nan, np.nan
    return y, x, nsgrid.fit(y, covariates={"x": x}, covariate_noise="auto", **OPTIONS)


def test_noise_that_differs_by_region_is_reported_and_corrected(gappy):
    naive, fit = nsgrid.fit(Y, covariates={"x": X}, **OPTIONS), gappy[2]
    assert naive.compare(*SLOPES).p_value < 1e-6
    assert 'covariate_noise="auto"' in naive.summary()
    message = naive.diagnose().problems["covariate_noise"]
    for k, key in enumerate(SLOPES):
        moved = message.split(f"x in region {k} from ")[1].split()
        assert float(moved[3]) == pytest.approx(1, abs=0.15)
        assert_near(fit.parameters[key], 1)
    assert fit.compare(*SLOPES).p_value > 0.05
    assert "covariate_noise" not in fit.summary()
    known = nsgrid.fit(Y, covariates={"x": X}, covariate_noise={"x": [0.02, 0.1]}, **OPTIONS)
    for key in SLOPES:
        assert_near(known.parameters[key], 1)
        assert known.parameters[key].std_error < fit.parameters[key].std_error


def test_the_image_reveals_noise_that_a_rough_covariate_hides():
    slopes = []
    for seed in range(2, 7):
        signal = draw(seed, QuasiMatern(1, 2, 0.4))
        y, x = signal + REST, np.random.default_rng(seed).normal(signal, 0.06**0.5)
        message = parts_of(nsgrid.fit(y, covariates=x, regions=None)).noise_warning
        slopes.append(float(message.split("to about ")[1].split()[0]))
        assert parts_of(nsgrid.fit(y, covariates=signal, regions=None)).noise_warning is None
    assert np.median(slopes) == pytest.approx(1, abs=0.06)


def test_a_sample_of_the_pixels_does_not_overstate_its_evidence_of_noise():
    x = np.where(np.random.default_rng(0).random(SHAPE) < 0.3, np.nan, X)
    layout = parts_of(nsgrid.fit(x, regions=None, shared=QuasiMatern(1, 1, 1, 1))).problem.layout
    few, every = (
        next(fit_noise(layout, {"x": x}, {"x": "auto"}, (), budget)).variance[1]
        for budget in (250, 40_000)
    )
    assert 2 * every < few < 5 * every


def test_noise_is_found_under_two_scales():
    signal = draw(8, QuasiMatern(0.4, 1.1, 2) + QuasiMatern(3, 15, 0.8), (90, 100))
    x = np.random.default_rng(9).normal(signal, 0.02**0.5)
    held = {"regions": None, "shared": QuasiMatern(1, 1, 1, 1)}
    problem = parts_of(nsgrid.fit(signal, covariates=x, **held)).problem
    (noise,) = denoise(problem, {"x0": "auto"}, ()).fits
    assert noise.variance[0] == pytest.approx(0.02, rel=0.2)


def test_exact_covariates_are_left_alone():
    rows = np.indices(SHAPE)[0]
    trends = {"row": rows, "square": rows**2.0, "band": rows > 20, "half": HALVES}
    trends["wave"] = np.sin(rows / 2) * np.cos(np.arange(SHAPE[1]) / 3)
    plain = nsgrid.fit(REST, covariates=trends, **OPTIONS)
    auto = nsgrid.fit(REST, covariates=trends, covariate_noise="auto", **OPTIONS)
    assert auto.parameters == plain.parameters
    assert parts_of(nsgrid.fit(Y, covariates={"x": SIGNAL}, **OPTIONS)).noise_warning is None
    for seed in range(4):
        white = np.random.default_rng(seed).standard_normal(SHAPE)
        assert parts_of(nsgrid.fit(REST + white, covariates=white, **OPTIONS)).noise_warning is None
    declared = nsgrid.fit(Y, covariates={"x": X}, covariate_noise={"x": 0}, **OPTIONS)
    assert parts_of(declared).noise_warning is None


def test_a_covariate_that_is_correlated_with_a_noisy_one_does_not_take_its_slope():
    covariates = {"x": X, "z": 1e3 * (SIGNAL + draw(3)), "half": HALVES}
    fit = nsgrid.fit(Y, covariates=covariates, covariate_noise={"x": "auto"}, **OPTIONS)
    assert fit.parameters["mean[0].half"].status == "unidentified"
    for k in (0, 1):
        assert_near(fit.parameters[f"mean[{k}].x"], 1)
        z = fit.parameters[f"mean[{k}].z"]
        assert abs(z.value) < min(3 * z.std_error, 1e-4)


def test_denoising_and_its_errors_match_dense_algebra():
    shape, kernel = (16, 21), QuasiMatern(0.2, 2, 0.5, 0.05)
    signal = draw(4, shape=shape)
    x = 50 * np.random.default_rng(5).normal(signal, 0.3)
    y = signal + draw(6, kernel, shape)
    options = {"covariates": {"x": x}, "regions": None, "shared": kernel}
    fit, plain = nsgrid.fit(y, covariate_noise="auto", **options), nsgrid.fit(y, **options)
    (noise,) = denoise(parts_of(plain).problem, {"x": "auto"}, (kernel,)).fits
    K, own = dense.covariance(shape, shared=kernel), noise.estimation
    centred = x.ravel() - own.problem.offset[0] - own.problem.scale * noise.coefficients[0]

    def design(vector):
        (k,) = own.model(vector)
        total = dense.covariance(shape, shared=k)
        signal = dense.covariance(shape, shared=replace(k, nugget=0))
        denoised = x.ravel() - centred + signal @ np.linalg.solve(total, centred)
        return np.column_stack([np.ones(x.size), denoised])

    columns = design(noise.x)
    beta, spread = dense.gls(K, y.ravel(), columns)
    changes = [(design(noise.x + 1e-6 * step) - columns) @ beta / 1e-6 for step in np.eye(4)]
    slopes = dense.gls(K, np.transpose(changes), columns)[0]
    errors = np.sqrt(np.diag(spread + slopes @ noise.covariance @ slopes.T))
    assert errors[1] > 1.05 * spread[1, 1] ** 0.5
    assert_allclose([p.value for p in fit.parameters.values()], beta, rtol=1e-3)
    assert_allclose([p.std_error for p in fit.parameters.values()], errors, rtol=1e-3)
    assert_allclose(fit.residuals.ravel(), y.ravel() - columns @ beta, atol=1e-3)


def test_predictions_use_the_denoised_covariate_and_survive_saving(gappy, tmp_path):
    y, x, fit = gappy
    fit.save(tmp_path / "fit")
    with pytest.warns(UserWarning, match="1 pixels lack a covariate"):
        found = [
            (each.predict(), each.residuals, each.summary(), parts_of(each).estimate.calibration)
            for each in (fit, nsgrid.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)))
        ]
    for prediction, residuals, summary, calibration in found:
        assert_array_equal(prediction, found[0][0])
        assert_array_equal(residuals, fit.residuals)
        assert (summary, calibration.option) == (fit.summary(), {"x": "auto"})
        assert_array_equal(calibration.measured["x"], x)
    (mean, std), gaps = found[0][0], np.isnan(y) & ~np.isnan(x)
    assert 0.6 < np.sqrt(np.mean(((mean - Y)[gaps] / std[gaps]) ** 2)) < 1.4
    denoised = parts_of(fit).problem.regression.covariates["x"]
    assert np.std((denoised - SIGNAL)[gaps]) < 0.75 * np.std((X - SIGNAL)[gaps])


@pytest.mark.parametrize(
    "model", [{"regions": HALVES, "mean": "global"}, {"weights": [HALVES + 0.5]}]
)
def test_one_slope_for_the_whole_image(model):
    x = np.random.default_rng(7).normal(SIGNAL, 0.2)
    fit = nsgrid.fit(Y, covariates=x, covariate_noise="auto", shared=None, **model)
    assert_near(fit.parameters["mean.x0"], 1)


def test_a_likelihood_ratio_of_denoised_slopes_warns(gappy):
    y, x, fit = gappy
    one = nsgrid.fit(y, covariates={"x": x}, covariate_noise="auto", mean="global", **OPTIONS)
    with pytest.warns(RuntimeWarning, match="Use Fit.compare"):
        nsgrid.likelihood_ratio(one, fit)


@pytest.mark.parametrize(
    ("noise", "error", "message"),
    [
        ("yes", ValueError, "must be None"),
        (0.1, TypeError, "must be None"),
        ({"z": 0.1}, ValueError, "the covariates are"),
        ({"x": -1}, ValueError, "at least 0"),
        ({"x": "big"}, TypeError, "real number"),
        ({"x": 50}, ValueError, "whole variance"),
        ({"x": [0.1] * 3}, ValueError, "there are 2 regions"),
    ],
)
def test_bad_noise_is_refused(noise, error, message):
    with pytest.raises(error, match=message):
        nsgrid.fit(Y, covariates={"x": X}, covariate_noise=noise, **OPTIONS)


def test_a_stack_is_refused():
    with pytest.raises(ValueError, match="for one image"):
        nsgrid.fit([Y, REST], covariates={"x": X}, covariate_noise="auto", **OPTIONS)


@pytest.mark.parametrize("given", ["auto", "x=0.02,0.1"])
def test_the_command(given, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, grid in {"y": Y, "x": X, "halves": HALVES}.items():
        np.save(name, grid)
    words = f"fit y.npy --regions halves.npy --no-shared --json --covariate-noise {given}".split()
    assert main([*words, "--covariate", "x.npy"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["parameters"]["mean[1].x"]["value"] == pytest.approx(1, abs=0.15)
    level = facts["derived"]["region[1].level"]["value"]
    assert level == pytest.approx(Y[HALVES == 1].mean(), abs=0.01)
    for more, message in (([], "needs a covariate"), (["--tile", "32"], "whole image at once")):
        assert main([*words, *more]) != 0
        assert message in capsys.readouterr().err


def test_two_isotopes_of_zinc_come_nearer_to_a_slope_of_one(data_folder):
    with np.load(data_folder / "laicpms_tissue.npz") as maps:
        y, x = (np.log(maps[name][:70, :70].astype(float)) for name in ("Zn66", "Zn64"))
    fits = [nsgrid.fit(y, covariates=x, regions=None, covariate_noise=n) for n in (None, "auto")]
    naive, corrected = (abs(fit.parameters["mean.x0"].value - 1) for fit in fits)
    assert corrected < naive / 2
