import numpy as np
import pytest

import nsgrid
from nsgrid import Covariance, QuasiMatern

SHAPE = (40, 60)
COLUMNS = np.indices(SHAPE)[1]


def wraps(fit):
    return "opposite edges" in " ".join(fit.summary().split())


@pytest.mark.parametrize(("rise", "matters"), [(3, False), (40, True)])
def test_the_note_on_opposite_edges_is_given_where_following_it_matters(rise, matters):
    y = Covariance(SHAPE, shared=QuasiMatern(1, 4, 1, 0.02)).sample(rng=0) + rise * COLUMNS / 60
    fit, wider = (nsgrid.fit(y, regions=None, embedding=factor) for factor in (1.25, 2.5))
    edges = fit.shared(0, [59, 0], shape=SHAPE)
    assert edges[0] > 0.1 * edges[1]
    before, after = (each.parameters["shared.smoothness"] for each in (fit, wider))
    assert (abs(before.value - after.value) > 2 * before.std_error) == matters
    assert (fit.bic - wider.bic > 10) == matters
    assert (wraps(fit), wraps(wider)) == (matters, False)


def test_a_held_kernel_gets_the_note_too():
    assert wraps(nsgrid.fit(COLUMNS, regions=None, shared=QuasiMatern(1, 20, 1.5, 0.01)))
