import dense
import numpy as np
import pytest
import scipy.optimize

import nsgrid
from nsgrid import Covariance, Matern, QuasiMatern, Stationary
from nsgrid.datasets import make_scene
from nsgrid.estimation import _search

SHAPE = (24, 36)
SLOPES = np.array([1, -0.5, 2])


@pytest.fixture(scope="module")
def scene():
    return make_scene("medium", SHAPE, gaps="clouds", rng=2)


@pytest.fixture(scope="module")
def iron():
    return 5 + Covariance(SHAPE, shared=QuasiMatern(1, 2, 0.5)).sample(rng=7)


@pytest.fixture(scope="module")
def y(scene, iron):
    return scene.y + 3 + SLOPES[scene.regions] * iron


@pytest.fixture(scope="module")
def fit(scene, y, iron):
    return nsgrid.fit(y, covariates={"iron": iron}, regions=scene.regions)


def values(fit):
    return np.array([p.value for p in fit.parameters.values()])


def dense_log_likelihood(fit, y, **options):
    observed = ~np.isnan(y)
    placement = {} if "weights" in options else {"regions": fit.regions}
    K = dense.covariance(
        y.shape, shared=fit.shared, local=fit.local, observed=observed, **placement, **options
    )
    return dense.log_likelihood(K, fit.residuals[observed])


def test_fit_agrees_with_dense_algebra(scene, y, iron, fit):
    observed = scene.observed
    K = dense.covariance(
        SHAPE, shared=fit.shared, local=fit.local, regions=scene.regions, observed=observed
    )
    X = np.array([((scene.regions == k) * x)[observed] for k in range(3) for x in (1, iron)]).T
    coefficients, spread = dense.gls(K, y[observed], X)
    keys = [f"mean[{k}].{name}" for k in range(3) for name in ("intercept", "iron")]
    errors = np.sqrt(np.diag(spread))
    assert fit.converged
    assert list(fit.parameters)[:6] == keys
    assert np.abs((values(fit)[:6] - coefficients) / errors).max() < 0.01
    np.testing.assert_allclose([fit.parameters[key].std_error for key in keys], errors, rtol=0.01)
    np.testing.assert_allclose(fit.covariance.to_dense(), K, atol=1e-12)
    np.testing.assert_allclose(
        fit.residuals[observed], y[observed] - X @ values(fit)[:6], atol=1e-10
    )
    assert np.isnan(fit.residuals[~observed]).all()
    assert fit.log_likelihood == pytest.approx(dense.log_likelihood(K, y[observed], X), abs=0.1)
    assert fit.bic == pytest.approx(21 * np.log(observed.sum()) - 2 * fit.log_likelihood)
    assert "shared.nugget" not in fit.parameters


@pytest.mark.parametrize("name", ["mild", "medium", "strong"])
def test_estimates_beat_the_true_parameters(name):
    gains = []
    for seed in range(3):
        scene = make_scene(name, (30, 50), rng=seed)
        fit = nsgrid.fit(scene.y, regions=scene.regions, mean="zero")
        truth = dense.log_likelihood(scene.covariance().to_dense(), scene.truth.ravel())
        gains.append(2 * (dense_log_likelihood(fit, scene.y) - truth))
    assert min(gains) > 0
    assert np.mean(gains) > 10


@pytest.mark.parametrize("family", [QuasiMatern, Matern])
def test_a_dense_optimiser_gains_nothing(family):
    shape, spacing, truth = (18, 22), (-2, 1), family(2, 6, 1.2, 0.1, 0.4, 0.6)
    y = Covariance(shape, shared=truth, spacing=spacing).sample(rng=1)
    fit = nsgrid.fit(y, regions=None, shared=family(anisotropy=None, angle=None), spacing=spacing)

    def loss(x):
        K = dense.covariance(shape, shared=family(*np.exp(x[:5]), x[5]), spacing=spacing)
        return -dense.log_likelihood(K, y.ravel(), np.ones((y.size, 1)))

    start = np.append(np.log(values(fit)[1:6]), fit.shared.angle)
    assert loss(start) - scipy.optimize.minimize(loss, start, options={"maxiter": 12}).fun < 0.2
    for name in ("anisotropy", "angle"):
        low, high = fit.parameters[f"shared.{name}"].interval
        assert low < getattr(truth, name) < high < np.inf


@pytest.mark.parametrize(("scale", "offset"), [(1e8, 0), (1e-8, 0), (1, 1e6), (1e-100, 0)])
def test_units_and_offset_change_nothing(scene, y, iron, fit, scale, offset):
    other = nsgrid.fit(
        scale * y + offset,
        covariates={"iron": 1e4 * iron + 1e7},
        regions=scene.regions,
        spacing=1e-3,
    )
    shift = scene.observed.sum() * np.log(scale)
    assert other.log_likelihood + shift == pytest.approx(fit.log_likelihood, abs=1e-3)
    for key, unit in [
        ("local[1].variance", scale**2),
        ("local[1].range", 1e-3),
        ("mean[2].iron", scale / 1e4),
    ]:
        assert other.parameters[key].value == pytest.approx(
            unit * fit.parameters[key].value, rel=1e-3, abs=0
        )


def test_thread_count_changes_no_bit():
    scene = make_scene("medium", (80, 130), gaps="clouds")
    local = QuasiMatern(smoothness=0.7)
    one, three = (
        nsgrid.fit(scene.y, regions=scene.regions, local=local, threads=t) for t in (1, 3)
    )
    assert one.parameters == three.parameters
    assert one.log_likelihood == three.log_likelihood


def test_numbers_are_held_and_only_the_rest_estimated(scene):
    shared = Stationary(lambda dy, dx: 0.3 * np.exp(-np.hypot(dy, dx) / 5))
    local = [QuasiMatern(smoothness=0.4), Matern(2.1, None, 1, 0.07), scene.local[2]]
    fit = nsgrid.fit(scene.y, regions=scene.regions, shared=shared, local=local, mean="global")
    assert list(fit.parameters) == [
        "mean.intercept",
        "local[0].variance",
        "local[0].range",
        "local[0].nugget",
        "local[1].range",
    ]
    assert fit.shared == shared
    assert fit.local[1:] == [Matern(2.1, fit.parameters["local[1].range"].value, 1, 0.07), local[2]]
    assert fit.log_likelihood == pytest.approx(dense_log_likelihood(fit, scene.y), abs=0.2)


def test_fitted_kernels_pass_to_another_fit(scene, y, iron, fit):
    again = nsgrid.fit(y, covariates=iron, regions=fit.regions, shared=fit.shared, local=fit.local)
    assert list(again.parameters)[:2] == ["mean[0].intercept", "mean[0].x0"]
    np.testing.assert_allclose(values(again), values(fit)[:6], atol=1e-3)


def test_start_resumes_an_earlier_fit(scene, y, iron, fit):
    reports = []
    again = nsgrid.fit(
        y,
        covariates=[iron],
        regions=scene.regions,
        start=fit,
        progress=lambda *r: reports.append(r),
    )
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.2)
    shares = [share for _, share in reports]
    assert shares == sorted(shares)
    assert shares[-1] == 1
    assert len(shares) < 15


def test_a_start_with_vanished_variances_is_no_trap(scene, y, iron, fit):
    options = {"covariates": {"iron": iron}, "regions": scene.regions}
    smaller = nsgrid.fit(y, local=QuasiMatern(0, 1, 0.5, 0), **options)
    assert nsgrid.fit(y, start=smaller, **options).log_likelihood > fit.log_likelihood - 0.3


def test_a_tiny_region_spoils_nothing(scene, y, iron, fit):
    regions = scene.regions.copy()
    regions.flat[np.flatnonzero(scene.observed)[300:302]] = 3
    other = nsgrid.fit(y, covariates={"iron": iron}, regions=regions)
    assert other.log_likelihood < fit.log_likelihood + 3
    assert other.parameters["mean[3].iron"].std_error > 0.3
    assert "Region 3 has too few pixels" in other.summary()


def test_general_weights():
    ramp = np.broadcast_to(np.linspace(0, 30, 40), (30, 40))
    weights, local = (
        np.array([ramp, 30 - ramp]),
        [QuasiMatern(2, 4, 1, 0), QuasiMatern(1, 1, 0.5, 0.1)],
    )
    truth = Covariance((30, 40), local=local, weights=weights)
    y = truth.sample(rng=0)
    fit = nsgrid.fit(y, weights=weights, shared=None)
    assert "mean.intercept" in fit.parameters
    assert fit.log_likelihood == pytest.approx(
        dense_log_likelihood(fit, y, weights=weights), abs=0.3
    )
    assert fit.log_likelihood > dense.log_likelihood(truth.to_dense(), y.ravel())


def test_shared_auto_adds_what_the_data_hold_and_no_more():
    def chosen(kernel):
        y = Covariance((60, 70), shared=kernel).sample(rng=0)
        return nsgrid.fit(y, regions=None, shared="auto")

    plain = chosen(QuasiMatern(1, 3, 0.8, 0.1))
    assert list(plain.parameters)[1:] == [
        f"shared.{n}" for n in ("variance", "range", "smoothness", "nugget")
    ]
    crossed = chosen(
        QuasiMatern(1, 6, 1.5, 0.01, 0.15, 0.7) + QuasiMatern(1, 6, 1.5, 0, 0.15, -0.7)
    )
    assert sorted(term.angle for term in crossed.shared.terms) == pytest.approx(
        [-0.7, 0.7], abs=0.1
    )
    assert "shared[1].range" in crossed.parameters


def test_not_converging_is_said(scene, monkeypatch):
    monkeypatch.setattr(_search, "_MOST_EXACT_EVALUATIONS", 0)
    monkeypatch.setattr(_search, "_FINAL_TOLERANCE", -1)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        fit = nsgrid.fit(scene.y, regions=None)
    assert not fit.converged
    assert "did not converge" in fit.summary()


def test_a_slope_that_a_region_cannot_determine_is_marked(scene, y, iron):
    covariate = np.where(scene.regions == 1, 4, iron)
    fit = nsgrid.fit(y, covariates={"iron": covariate}, regions=scene.regions)
    assert fit.parameters["mean[1].iron"].status == "unidentified"
    assert fit.parameters["mean[2].iron"].value == pytest.approx(2, abs=0.3)
    assert fit.log_likelihood == pytest.approx(dense_log_likelihood(fit, y), abs=0.2)


def test_gaps_in_covariates_masks_and_unlabelled_gaps(scene, y, iron):
    holed = np.where(np.arange(36) == 20, np.nan, iron)
    masked = np.ma.masked_array(np.nan_to_num(y, nan=1e9), ~scene.observed)
    with pytest.warns(UserWarning, match=f"gaps at {scene.observed[:, 20].sum()} observed pixels"):
        fit = nsgrid.fit(
            masked,
            covariates=holed,
            regions=np.where(scene.observed, scene.regions, -1),
            shared=scene.shared,
            local=scene.local,
        )
    assert fit.covariance.shape[0] == scene.observed.sum() - scene.observed[:, 20].sum()
    assert fit.regions.min() == 0


ROWS, COLUMNS = np.indices((20, 30))
NOISE = np.random.default_rng(0).standard_normal((20, 30))


@pytest.mark.parametrize(
    ("y", "regions"),
    [
        (NOISE, None),
        (NOISE.reshape(1, -1).cumsum(axis=1), None),
        (NOISE.reshape(-1, 1).astype(">f4"), None),
        (NOISE[:2, :2], None),
        (np.sin(ROWS / 5) + np.cos(COLUMNS / 4), None),
        (np.sin(ROWS / 7 + COLUMNS / 9), None),
        (np.exp(-((ROWS - 9) ** 2 + (COLUMNS - 12) ** 2) / 90), None),
        (ROWS + 2 * COLUMNS, None),
        ((ROWS == 5) & (COLUMNS == 7), None),
        (NOISE * (COLUMNS > 14), COLUMNS > 14),
        (NOISE, (ROWS == 5) & (COLUMNS < 2)),
        (np.where(NOISE > 1.7, ROWS + NOISE, np.nan), None),
    ],
    ids=[
        "white",
        "row",
        "column",
        "four",
        "smooth",
        "wave",
        "bump",
        "plane",
        "spike",
        "constant-region",
        "tiny-region",
        "sparse",
    ],
)
def test_awkward_images_converge(y, regions):
    fit = nsgrid.fit(y, regions=regions)
    assert fit.converged
    exact = dense_log_likelihood(fit, y.astype(float))
    assert fit.log_likelihood == pytest.approx(exact, abs=0.1 + 4 * fit.log_likelihood_error)
    assert not any(
        np.isnan([p.value, p.std_error, *p.interval]).any() for p in fit.parameters.values()
    )


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("xrf_bone_cls", "W"),
        ("xrf_bone_cls", "As"),
        ("laicpms_tissue", "P31"),
        ("heaton_satellite", "truth"),
    ],
)
@pytest.mark.parametrize("regions", [None, np.indices((36, 48))[1] // 16])
def test_real_crops(data_folder, file, name, regions):
    y = np.load(data_folder / f"{file}.npz")[name][60:96, 70:118].astype(float)
    fit = nsgrid.fit(y, regions=regions)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(dense_log_likelihood(fit, y), abs=1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"y": NOISE[0]}, ValueError, r"must be a grid"),
        ({"y": NOISE[:0]}, ValueError, "at least one pixel"),
        ({"y": NOISE * np.nan}, ValueError, "all gaps"),
        ({"y": NOISE * 0 + 0.1}, ValueError, "constant"),
        ({"y": NOISE * 0 + 0.1, "regions": "auto"}, ValueError, "constant"),
        ({"y": NOISE[:1, :1]}, ValueError, "1 observed pixels"),
        ({"y": np.where(ROWS == 3, np.inf, NOISE)}, ValueError, r"y\[3, 0\] is inf"),
        ({"y": NOISE * 1j}, ValueError, "complex"),
        ({"y": NOISE * 1e200}, ValueError, "Change its units"),
        ({"y": np.broadcast_to(1.0, (30_000, 30_000))}, MemoryError, "needs about"),
        ({"covariates": 2 * NOISE}, ValueError, "explained exactly"),
        ({"covariates": NOISE.T}, ValueError, "must match the grid"),
        (
            {"covariates": {"a": ROWS, "b": 1 - 2 * ROWS}},
            ValueError,
            r"'b' is collinear with \['a'\]",
        ),
        ({"covariates": ROWS * 0 + 3}, ValueError, "constant, and so collinear"),
        ({"covariates": {"intercept": ROWS}}, ValueError, "name is taken"),
        ({"covariates": ROWS, "mean": "zero"}, ValueError, "no use for covariates"),
        (
            {
                "y": np.where(ROWS < 9, NOISE, np.nan),
                "covariates": np.where(ROWS < 9, np.nan, ROWS),
            },
            ValueError,
            "gap at every usable pixel",
        ),
        ({"regions": 2 * (ROWS > 9)}, ValueError, "skips the label 1"),
        (
            {"y": np.where(ROWS > 9, np.nan, NOISE), "regions": ROWS > 9},
            ValueError,
            "wholly in a gap",
        ),
        ({"regions": ROWS.T}, ValueError, "must match the grid"),
        ({"regions": "many"}, ValueError, "or None for a stationary model"),
        ({"regions": ROWS > 9, "weights": [NOISE]}, ValueError, "alternatives"),
        ({"weights": [ROWS * 0]}, ValueError, r"weights\[0\] is 0"),
        ({"regions": ROWS > 9, "local": [QuasiMatern()]}, ValueError, "local has 1 kernels"),
        ({"regions": "auto", "local": [QuasiMatern()]}, ValueError, "not known"),
        ({"weights": [ROWS], "shared": None}, ValueError, "every weight there is 0"),
        ({"shared": None}, ValueError, "no kernel"),
        ({"shared": 3}, TypeError, "must be a kernel"),
        ({"mean": "linear"}, ValueError, "must be one of"),
        ({"probes": 0}, ValueError, "probes is 0"),
        ({"probes": 5, "probe_design": "dependent"}, ValueError, "power of two"),
        ({"solver": "paper", "probe_design": "whitened"}, ValueError, "probe_design is 'whitened'"),
        ({"local": QuasiMatern(smoothness=0.5)}, ValueError, "Pass the kernel as shared="),
        ({"y": NOISE * 1e100, "covariates": NOISE**2 * 1e-60}, ValueError, "slope's variance"),
        ({"y": "scene.tif"}, TypeError, "nsgrid.io.read"),
        ({"y": nsgrid.io.Grid(NOISE)}, TypeError, r"Pass its \.values"),
        ({"y": [[1, 2], [3]]}, ValueError, "rectangular"),
        ({"rng": -1}, ValueError, "rng is -1"),
        ({"rng": 1.5}, TypeError, "rng is 1.5"),
        ({"start": {}}, TypeError, "earlier Fit"),
        ({"progress": "yes"}, TypeError, "progress is 'yes'"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        nsgrid.fit(**{"y": NOISE, "regions": None, **options})
