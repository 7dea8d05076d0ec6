import dataclasses
import re

import dense
import numpy as np
import pytest
from scipy import stats

import nsgrid
from nsgrid import Covariance, QuasiMatern, likelihood_ratio

SHAPE = (30, 40)
HALVES = np.indices(SHAPE)[1] // 20
COVARIATE = np.random.default_rng(0).standard_normal(SHAPE)
PATTERN = QuasiMatern(smoothness=1, nugget=0.01)


@pytest.fixture(scope="module")
def y():
    local = [QuasiMatern(1, 0.7, 1, 0.01), QuasiMatern(1, 3, 1, 0.01)]
    return (
        Covariance(SHAPE, local=local, regions=HALVES).sample(rng=0)
        + (1 + 0.1 * HALVES) * COVARIATE
    )


def fit_halves(y, **options):
    defaults = {
        "covariates": {"<b>": COVARIATE},
        "regions": HALVES,
        "shared": None,
        "local": PATTERN,
    }
    return nsgrid.fit(y, **{**defaults, **options})


@pytest.fixture(scope="module")
def fit(y):
    return fit_halves(y)


def test_standard_errors_match_the_dense_information():
    y = 10 * Covariance(SHAPE, shared=QuasiMatern(1, 2, 1.5, 0.05)).sample(rng=0)
    fit = nsgrid.fit(y, regions=None)
    kernel, names = fit.shared, ("variance", "range", "smoothness", "nugget")
    K = dense.covariance(SHAPE, shared=kernel)
    products = []
    for name in names:
        moved = dataclasses.replace(kernel, **{name: getattr(kernel, name) + 1e-6})
        products.append(np.linalg.solve(K, dense.covariance(SHAPE, shared=moved) - K) / 1e-6)
    errors = np.diag(np.linalg.inv(np.einsum("aij,bji->ab", products, products) / 2)) ** 0.5
    found = [fit.parameters[f"shared.{name}"] for name in names]
    np.testing.assert_allclose([p.std_error for p in found], errors, rtol=0.06)
    spread = np.exp(1.959964 * found[1].std_error / kernel.range)
    assert found[1].interval == pytest.approx((kernel.range / spread, kernel.range * spread))


def test_noisy_probes_widen_the_intervals(y, fit):
    noisy = fit_halves(y, probes=3, probe_design="independent")
    ratios = [
        noisy.parameters[k].std_error / noisy.parameters[k].value * p.value / p.std_error
        for k, p in fit.parameters.items()
        if k.startswith("local")
    ]
    assert np.mean(ratios) > 1.05


def test_bounds_and_unidentified_parameters_get_no_false_precision():
    noise = np.random.default_rng(1).standard_normal(SHAPE)
    white = nsgrid.fit(noise, regions=None).parameters
    assert white["shared.smoothness"].status != "ok"
    assert white["shared.variance"].status != "ok"
    low, high = white["shared.nugget"].interval
    assert low < 1 < high
    assert white["shared.smoothness"].std_error == np.inf
    smooth = Covariance(SHAPE, shared=QuasiMatern(1, 0.4, 30, 1e-4)).sample(rng=0)
    fit = nsgrid.fit(smooth, regions=None)
    found = fit.parameters["shared.smoothness"]
    assert (found.status, found.std_error, found.interval[1]) == ("upper bound", np.inf, np.inf)
    assert "upper bound" in fit.summary()


def test_comparisons_at_a_bound_and_without_information():
    local = [QuasiMatern(1, 2, 1e-3, 0), QuasiMatern(1, 0.4, 30, 1e-4)]
    y = Covariance(SHAPE, local=local, regions=HALVES).sample(rng=0)
    fit = nsgrid.fit(y, regions=HALVES, shared=None, local=QuasiMatern(nugget=1e-4))
    assert fit.parameters["local[1].smoothness"].status == "upper bound"
    assert fit.compare("local[0].smoothness", "local[1].smoothness").p_value < 1e-3
    white = nsgrid.fit(COVARIATE, regions=HALVES)
    with pytest.warns(UserWarning, match="cannot reject"):
        assert white.compare("local[0].range", "local[1].range").p_value == 1


def test_wald_and_likelihood_ratio_tests(y, fit):
    a, b = (fit.parameters[f"mean[{k}].<b>"] for k in range(2))
    slopes = fit.compare("mean[0].<b>", "mean[1].<b>")
    expected = (a.value - b.value) ** 2 / (a.std_error**2 + b.std_error**2)
    assert (slopes.statistic, slopes.df) == (pytest.approx(expected, rel=1e-3), 1)
    assert slopes.p_value == pytest.approx(stats.chi2.sf(expected, 1), rel=0.02)
    assert fit.compare("local[0].range", "local[1].range").p_value < 1e-4

    smaller = fit_halves(y, mean="global")
    test = likelihood_ratio(smaller, fit)
    exact = [
        dense.log_likelihood(f.covariance.to_dense(), f.residuals.ravel()) for f in (smaller, fit)
    ]
    assert test.df == 2
    assert test.error < 0.1
    assert test.statistic == pytest.approx(2 * (exact[1] - exact[0]), abs=0.02 + 4 * test.error)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 2))


def test_misuse_of_the_tests(y, fit):
    with pytest.raises(ValueError, match="not among the estimated"):
        fit.compare("local[0].smoothness", "local[1].smoothness")
    with pytest.raises(ValueError, match="different kinds"):
        fit.compare("local[0].range", "local[0].variance")
    with pytest.raises(ValueError, match="two parameters"):
        fit.compare("local[0].range", "local[0].range")
    with pytest.raises(ValueError, match="Swap them"):
        likelihood_ratio(fit, fit)
    with pytest.raises(ValueError, match="different data"):
        likelihood_ratio(fit_halves(2 * y, mean="global"), fit)
    with pytest.raises(TypeError, match="must be a Fit"):
        likelihood_ratio(fit, 3)
    worse = fit_halves(y, local=QuasiMatern(range=0.05, smoothness=0.1, nugget=0))
    with pytest.warns(RuntimeWarning, match="not nested"):
        assert likelihood_ratio(fit_halves(y, local=fit.local), worse).p_value == 1


def test_a_slope_that_cannot_be_estimated_is_not_counted(y, fit, tmp_path):
    smaller = fit_halves(y, covariates=None, local=fit.local)
    fit_halves(y, covariates=COVARIATE * HALVES, local=fit.local).save(tmp_path / "larger")
    larger = nsgrid.load(tmp_path / "larger")
    assert len(larger.parameters) == 4
    assert likelihood_ratio(smaller, larger).df == 1
    assert larger.bic + 2 * larger.log_likelihood == pytest.approx(3 * np.log(y.size))
    assert re.search(r"Parameters: +3\n", larger.summary())


@pytest.mark.filterwarnings("error")
def test_means_must_be_nested(y, fit):
    other = np.random.default_rng(1).standard_normal(SHAPE)
    for options in (
        {"covariates": other},
        {"regions": np.indices(SHAPE)[0] // 15},
    ):
        with pytest.warns(RuntimeWarning, match="mean of larger lacks"):
            likelihood_ratio(fit_halves(y, local=fit.local, **options), fit)
    for options in (
        {"covariates": {"renamed": 5 - 1e6 * COVARIATE}, "mean": "global"},
        {"covariates": None, "mean": "zero"},
    ):
        assert likelihood_ratio(fit_halves(y, local=fit.local, **options), fit).df > 0


def test_summary_lists_every_estimate_and_escapes_names(fit):
    text, page = str(fit.summary()), fit.summary()._repr_html_()
    lines = {line.split()[0]: line.split() for line in text.splitlines()}
    for key, p in fit.parameters.items():
        assert [float(cell) for cell in lines[key][1:5]] == pytest.approx(
            [p.value, p.std_error, *p.interval], rel=0.01
        )
    assert lines["local[0].smoothness"][1:] == ["1", "held"]
    assert "take the regions as given" in text
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
