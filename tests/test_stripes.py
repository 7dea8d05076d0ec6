import dataclasses
import json

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nsgrid
from nsgrid import Covariance, Matern, QuasiMatern, Stripes
from nsgrid._cli import main
from nsgrid.datasets import make_scene

SHAPE = (18, 23)
SCENE = make_scene("medium", SHAPE, gaps="scattered")
FIELD = QuasiMatern(1, 3, 0.8, 0.05)
ROWS, COLUMNS = np.indices(SHAPE).reshape(2, -1)


def same(lines):
    return np.equal.outer(lines, lines)


@pytest.fixture(scope="module", params=["shared", "both ways", "local", "weights"])
def case(request):
    """The arguments of a covariance, and its matrix on the whole grid."""
    place, shared, local = {"regions": SCENE.regions}, FIELD, list(SCENE.local)
    weight = SCENE.regions.ravel() == 1
    if request.param == "weights":
        place = {"weights": np.random.default_rng(0).uniform(-1, 2, (3, *SHAPE))}
        weight = place["weights"][1].ravel()
    K = Covariance(SHAPE, shared=shared, local=local, **place).to_dense()
    if request.param in ("local", "weights"):
        local[1] += Stripes(2, "columns")
        K += 2 * same(COLUMNS) * np.outer(weight, weight)
    else:
        shared, K = shared + Stripes(0.5), K + 0.5 * same(ROWS)
    if request.param == "both ways":
        shared, K = shared + Stripes(3, "columns"), K + 3 * same(COLUMNS)
    return {"shared": shared, "local": local, **place}, K


def test_products_likelihood_and_kriging_match_dense_algebra(case):
    model, K = case
    assert_allclose(Covariance(SHAPE, **model).to_dense(), K, atol=1e-10)
    seen, y = SCENE.observed.ravel(), SCENE.y.ravel()
    fit = nsgrid.fit(SCENE.y, **model, mean="zero")
    exact = dense.log_likelihood(K[seen][:, seen], y[seen])
    assert abs(fit.log_likelihood - exact) < 4 * fit.log_likelihood_error + 0.01 < 0.7
    weights = np.linalg.solve(K[seen][:, seen], K[seen][:, ~seen])
    mean, std = (grid.ravel()[~seen] for grid in fit.predict())
    assert_allclose(mean, y[seen] @ weights, atol=1e-5)
    variance = np.diag(K)[~seen] - (weights * K[seen][:, ~seen]).sum(axis=0)
    assert_allclose(std, np.sqrt(variance), rtol=0.03)


def test_draws_have_the_covariance(case):
    model, K = case
    draws = Covariance(SHAPE, **model).sample(400, rng=0).reshape(400, -1)
    white = np.linalg.solve(np.linalg.cholesky(K), draws.T)
    assert abs(white.var() - 1) < 0.02
    for lines in (ROWS, COLUMNS):
        contrast = (-1.0) ** lines
        assert_allclose((draws @ contrast).var(), contrast @ K @ contrast, rtol=0.25)


def test_draws_keep_their_stripes_beside_a_kernel_that_no_torus_embeds():
    draws = Covariance(SHAPE, shared=Matern(1, 200, 1, 0) + Stripes(4)).sample(40, rng=0)
    assert_allclose(np.mean(np.diff(draws, axis=1) ** 2) / 2, 4, rtol=0.2)


def test_stripes_add_no_iterations_on_long_lines():
    b = np.random.default_rng(0).standard_normal(30 * 400)
    plain, striped = (
        nsgrid.pcg(K, b, preconditioner=K.preconditioner()).iterations
        for K in (Covariance((30, 400), shared=k) for k in (FIELD, FIELD + Stripes(0.25)))
    )
    assert striped <= plain + 1


@pytest.mark.parametrize(("along", "variance"), [("rows", 0.25), ("columns", 0.01)])
def test_estimates_and_errors_match_dense_algebra(along, variance, tmp_path):
    y = Covariance(SHAPE, shared=FIELD + Stripes(variance, along)).sample(rng=2)
    pattern = QuasiMatern(smoothness=0.8, nugget=0.05) + Stripes(along=along)
    fit = nsgrid.fit(y, regions=None, shared=pattern, mean="zero")
    field, stripes = fit.shared.terms

    def matrix(logs):
        a, b, c = np.exp(logs) * (field.variance, field.range, stripes.variance)
        kernel = dataclasses.replace(field, variance=a, range=b) + Stripes(c, along)
        return Covariance(SHAPE, shared=kernel).to_dense()

    inverse = np.linalg.inv(matrix(np.zeros(3)))
    slopes = [inverse @ (matrix(d) - matrix(-d)) / 2e-4 for d in 1e-4 * np.eye(3)]
    covariance = np.linalg.inv([[(a * b.T).sum() / 2 for a in slopes] for b in slopes])
    score = np.array([(y.ravel() @ s @ inverse @ y.ravel() - s.trace()) / 2 for s in slopes])
    assert score @ covariance @ score / 2 < 0.15
    errors = [p.std_error / p.value for p in fit.parameters.values()]
    assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=0.1)
    fit.save(tmp_path / "fit")
    assert nsgrid.load(tmp_path / "fit").shared == fit.shared


def test_bad_arguments():
    with pytest.raises(ValueError, match="along is 'x'"):
        Stripes(along="x")
    with pytest.raises(ValueError, match="variance"):
        Stripes(-1)
    with pytest.raises(ValueError, match="stripes alone"):
        nsgrid.fit(SCENE.y, regions=None, shared=Stripes())


def test_the_command_does_not_take_stripes_for_regions(tmp_path, capsys):
    offsets = np.random.default_rng(1).standard_normal((30, 1))
    y = Covariance((30, 40), shared=FIELD).sample(rng=0) + offsets / offsets.std()
    np.save(tmp_path / "y.npy", y)
    assert main(["fit", str(tmp_path / "y.npy"), "--stripes", "rows", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["n_regions"] == 1
    assert not any(name.startswith("local") for name in facts["parameters"])
    for name, truth in (("shared[0].range", 3), ("shared[1].variance", 1)):
        low, high = facts["parameters"][name]["interval"]
        assert truth / 4 < low < truth < high < 4 * truth
