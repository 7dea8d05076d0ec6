import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from nsgrid._util.checks import count_threads
from nsgrid.datasets import make_scene


@pytest.mark.parametrize("shape", [(70, 131), (350, 400)])
def test_thread_count_changes_no_bit(shape):
    scene = make_scene("medium", shape, gaps="clouds")
    b = np.random.default_rng(0).standard_normal((scene.observed.sum(), 5))
    one, three = (
        [K @ b, K.solve(b, rtol=1e-3), K.preconditioner("g2") @ b, K.sample(rng=0)]
        for K in (scene.covariance(threads=1), scene.covariance(threads=3))
    )
    for expected, actual in zip(one, three, strict=True):
        np.testing.assert_array_equal(actual, expected)


def test_thread_count_follows_the_argument_then_the_environment(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "5,2")
    assert (count_threads(None), count_threads(3)) == (5, 3)
    monkeypatch.setenv("OMP_NUM_THREADS", "many")
    assert 1 <= count_threads(None) <= os.cpu_count()


# The solve would run for minutes. The second one shows that the interrupt left all in order.
INTERRUPTED = """
import signal, numpy as np, nsgrid
signal.signal(signal.SIGINT, signal.default_int_handler)
K = nsgrid.Covariance((400, 400), shared=nsgrid.QuasiMatern(1, 30, 2), threads=2)
b = np.random.default_rng(0).standard_normal((K.shape[0], 4))
print("solving", flush=True)
try:
    nsgrid.pcg(K, b, preconditioner=None, maxiter=10**7, rtol=0)
except KeyboardInterrupt:
    print("interrupted after", nsgrid.pcg(K, b, preconditioner=None, maxiter=2).iterations)
"""


def test_ctrl_c_stops_a_solve():
    child = subprocess.Popen([sys.executable, "-c", INTERRUPTED], stdout=subprocess.PIPE, text=True)
    try:
        assert child.stdout.readline() == "solving\n"
        with pytest.raises(subprocess.TimeoutExpired):
            child.wait(0.5)
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=30)[0] == "interrupted after 2\n"
    finally:
        child.kill()
