import numpy as np
import pytest

import nsgrid
from nsgrid import find_regions, rand_index
from nsgrid._scenes import make_scene


@pytest.mark.parametrize(("method", "least"), [("refined", 0.98), ("merge", 0.7)])
def test_strong_scene_is_recovered(method, least):
    scene = make_scene("strong", (50, 100), rng=1)
    found = find_regions(scene.y, method=method)
    assert rand_index(found, scene.regions) > least
    assert np.all(np.diff(np.bincount(found.labels.ravel())) <= 0)


def test_fit_finds_its_own_regions():
    scene = make_scene("strong", (40, 60), rng=2)
    assert rand_index(nsgrid.fit(scene.y).regions, scene.regions) > 0.95
