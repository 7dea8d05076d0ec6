"""nsgrid in someone else's process: threads, forks, pickles, pyFFTW, memory and global state."""

import copy
import os
import pickle
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import nsgrid
from nsgrid._native import forks
from nsgrid.datasets import make_scene
from nsgrid.linalg import PRECONDITIONERS

SETUP = """
import numpy as np, nsgrid
from nsgrid.datasets import make_scene

def work(shape=(70, 90), threads=2):
    K = make_scene("medium", shape, gaps="clouds").covariance(threads=threads)
    return K.solve(np.arange(K.shape[0]) % 7).tobytes()
"""


def run(*parts):
    """The output of a new interpreter, which must succeed."""
    command = [sys.executable, "-c", "\n".join(parts)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


@pytest.fixture
def eager_switching():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


def test_threads_share_one_new_operator(eager_switching):
    scene = make_scene("medium", (60, 80), gaps="clouds")
    b = np.random.default_rng(0).standard_normal((scene.observed.sum(), 5))
    tasks = [
        lambda K: K.solve(b, rtol=1e-4),
        lambda K: K.solve(b[:, 0], rtol=1e-2, preconditioner="g2"),
        lambda K: K @ b,
        lambda K: K.preconditioner() @ b[:, :2],
        lambda K: K.sample(rng=0),
        lambda K: pickle.loads(pickle.dumps(K)) @ b[:, 1],
    ]
    expected = [task(scene.covariance(threads=1)) for task in tasks]
    for _ in range(3):
        shared = [scene.covariance(threads=2)] * 24
        with ThreadPoolExecutor(6) as pool:
            results = list(pool.map(lambda task, K: task(K), tasks * 4, shared))
        for actual, wanted in zip(results, expected * 4, strict=True):
            np.testing.assert_array_equal(actual, wanted)


def test_threads_fit_and_share_one_fit(eager_switching):
    y = make_scene("mild", (24, 30), gaps="clouds").y
    fit = nsgrid.fit(y, regions=None)
    tasks = [
        lambda: fit.predict()[1],
        lambda: fit.simulate(rng=0),
        lambda: fit.covariance.logdet(),
        lambda: nsgrid.fit(y, regions=None).log_likelihood,
    ]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda task: task(), tasks * 2))
    for actual, wanted in zip(results, [task() for task in tasks] * 2, strict=True):
        np.testing.assert_array_equal(actual, wanted)


# Other threads keep solving, setting up and planning, so forks land inside all three. The set-up
# is on one thread, since scipy.fft refuses work for its own threads while a fork is under way.
FORK = """
import os
os.environ["OMP_NUM_THREADS"] = "1"
import faulthandler, itertools, signal, threading, time, warnings
from nsgrid._native.plans import plans_for
warnings.simplefilter("ignore", DeprecationWarning)
expected, stop = work(), threading.Event()

K = make_scene("medium", (70, 90)).covariance(threads=2)
x = K.solve(np.ones(6300))

def solve():
    while not stop.is_set():
        assert np.array_equal(K.solve(np.ones(6300)), x)

def set_up():
    while not stop.is_set():
        assert work(threads=1) == expected

def plan():
    lengths = itertools.cycle(range(100, 300))
    while not stop.is_set():
        plans_for((next(lengths), next(lengths)))

threads = [threading.Thread(target=target) for target in (solve, set_up, plan)]
for thread in threads:
    thread.start()
statuses = []
while len(statuses) < 8 and not any(statuses):
    time.sleep(0.013)
    if not (child := os.fork()):
        faulthandler.register(signal.SIGALRM, chain=True)
        signal.alarm(30)
        work((33, 47))
        os._exit(work() != expected)
    statuses.append(os.waitpid(child, 0)[1])
stop.set()
for thread in threads:
    thread.join()
print(any(statuses))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_in_the_middle_of_work_can_solve():
    assert run(SETUP, FORK) == "False\n"


FORK_WHILE_THE_HOST_PLANS = """
import os, signal, threading, time, warnings, pyfftw

warnings.simplefilter("ignore", DeprecationWarning)
line, started = pyfftw.empty_aligned(30030, complex), threading.Event()

def plan():
    started.set()
    pyfftw.FFTW(line, line.copy(), flags=["FFTW_PATIENT"], planning_timelimit=0.5)

work((5, 6))
thread = threading.Thread(target=plan)
thread.start()
started.wait()
time.sleep(0.1)
if not (child := os.fork()):
    signal.alarm(60)
    work((33, 47))
    os._exit(0)
print(os.waitpid(child, 0)[1])
thread.join()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_waits_for_a_plan_of_the_host():
    assert run(SETUP, FORK_WHILE_THE_HOST_PLANS) == "0\n"


def test_a_child_that_cannot_plan_says_so(monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(forks, "_lock_may_be_lost", True)
    monkeypatch.setattr(forks, "_await_planner", released.wait)
    monkeypatch.setattr(forks, "_PATIENCE_SECONDS", 0.01)
    try:
        with pytest.raises(RuntimeError, match="forkserver"):
            nsgrid.Covariance((1, 7919), shared=nsgrid.QuasiMatern(1, 1000, 1, 0.1))
    finally:
        released.set()


def test_no_cached_property_holds_a_lock_across_a_fork():
    """That of `functools` does in Python 3.11."""
    pattern = re.compile(r"functools(\.| import .*)cached_property")
    sources = Path(nsgrid.__file__).parent.rglob("*.py")
    assert [p.name for p in sources if pattern.search(p.read_text("utf-8"))] == ["cached.py"]


PYFFTW = """
import threading, pyfftw
from nsgrid._native import plans

def host():
    for n in range(20, 50):
        a, b = (pyfftw.empty_aligned((2, n), complex) for _ in "ab")
        plan = pyfftw.FFTW(a, b, flags=["FFTW_MEASURE"], threads=2, planning_timelimit=0.01)
        a[:] = np.arange(n)
        errors.append(np.abs(plan() - np.fft.fft(np.arange(n))).max())

shape = 20, 30
expected, errors = work(shape), []
pyfftw.config.NUM_THREADS, pyfftw.config.PLANNER_EFFORT = 2, "FFTW_PATIENT"
pyfftw.interfaces.cache.enable()
plans._plans.cache_clear()
assert work(shape) == expected

# The host's wisdom about a transform that both need may change the last bits.
thread = threading.Thread(target=host)
thread.start()
while thread.is_alive():
    plans._plans.cache_clear()
    assert np.allclose(np.frombuffer(work(shape)), np.frombuffer(expected), atol=1e-3)
pyfftw.forget_wisdom()
assert np.allclose(np.frombuffer(work(shape)), np.frombuffer(expected), atol=1e-3)
print(len(errors), max(errors) < 1e-10)
"""


def test_beside_another_user_of_pyfftw():
    assert run(SETUP, PYFFTW) == "30 True\n"


QUIET = """
import logging, os, random, signal, sys, threading, warnings
import numpy as np, pyfftw, scipy.fft, scipy.ndimage, scipy.optimize, scipy.sparse.linalg

def state():
    return repr([
        np.geterr(), np.get_printoptions(), np.random.get_state()[1].tolist(), random.getstate(),
        warnings.filters, dict(os.environ), os.getcwd(), sys.path, sys.excepthook,
        signal.getsignal(signal.SIGINT), signal.pthread_sigmask(signal.SIG_BLOCK, []),
        logging.root.handlers, logging.root.level, threading.enumerate(), scipy.fft.get_workers(),
        pyfftw.config.NUM_THREADS, pyfftw.config.PLANNER_EFFORT,
        pyfftw.interfaces.cache.is_enabled(), np.float64(5e-324) * 2,
    ])

def packages():
    return {name.partition(".")[0] for name in sys.modules}

before, loaded = state(), packages()
import nsgrid
y = nsgrid.Covariance((70, 90), shared=nsgrid.QuasiMatern(1, 3, 1, 0.1), threads=2).sample(rng=0)
y[5:9, 5:9] = np.nan
fit = nsgrid.fit(y[:20, :20], regions=None)
fit.predict(), fit.simulate(), fit.summary(), nsgrid.interop.from_gstools
assert state() == before
new = packages() - loaded - sys.stdlib_module_names
print(*sorted(name for name in new - {"numpy", "scipy", "tqdm"} if not name.startswith("_")))
"""


def test_importing_loads_nothing_optional():
    script = "import sys, nsgrid; print(*{name.partition('.')[0] for name in sys.modules})"
    assert not set(run(script).split()) & {"dask", "xarray", "matplotlib", "rasterio", "sklearn"}


LATE_DASK = """
import sys
hooks, known = sys.meta_path, list(sys.meta_path)
nsgrid.fit(make_scene("mild", (16, 16)).y, regions=None)
assert "dask.array" not in sys.modules and sys.meta_path is hooks and hooks[: len(known)] == known
{}
import dask.array
np.testing.assert_allclose(dask_fft.fft(dask.array.ones(4)).compute(), [4, 0, 0, 0])
"""


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", "import pyfftw.interfaces.dask_fft as dask_fft"),
        ("import dask", "import pyfftw; dask_fft = pyfftw.interfaces.dask_fft"),
    ],
)
def test_a_fit_leaves_dask_to_whoever_wants_pyfftws_interface_to_it(before, after):
    pytest.importorskip("dask")
    assert run(before, SETUP, LATE_DASK.format(after)) == ""


def test_nothing_is_printed_changed_or_imported():
    assert run(QUIET) == "nsgrid\n"


@pytest.mark.parametrize(
    ("name", "library"),
    [
        ("from_gstools", "gstools"),
        ("GridGenerator", "gstools"),
        ("GridRegressor", "sklearn"),
        ("Gridder", "verde"),
    ],
)
def test_a_missing_library_names_its_extra(name, library, monkeypatch):
    for module in [library, *sys.modules]:
        if module.partition(".")[0] == library:
            monkeypatch.setitem(sys.modules, module, None)
    for module in nsgrid.interop._CLASSES.values():
        monkeypatch.delitem(sys.modules, f"nsgrid.interop.{module}", raising=False)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{library}\]"'):
        getattr(nsgrid.interop, name)(None)


def separable(dy, dx):
    return np.exp(-abs(dy) / 3 - abs(dx))


@pytest.mark.parametrize("duplicate", [lambda x: pickle.loads(pickle.dumps(x)), copy.deepcopy])
def test_kernels_operators_and_fits_are_copied_as_parameters(duplicate):
    kernel = nsgrid.QuasiMatern(1, 3, 1) + nsgrid.Matern(1, 2, 1) + nsgrid.Stationary(separable)
    assert duplicate(kernel) == kernel
    scene = make_scene("medium", (20, 30), gaps="clouds")
    K, b = scene.covariance(), scene.truth[scene.observed]
    size = len(pickle.dumps(K))
    for operator in (K, 2 * K.T + K, *map(K.preconditioner, PRECONDITIONERS)):
        np.testing.assert_array_equal(duplicate(operator) @ b, operator @ b)
    np.testing.assert_array_equal(K.solve(b), duplicate(K).solve(b))
    assert len(pickle.dumps(K)) == size < 5 * 600 + 2000

    fit = nsgrid.fit(scene.y, regions=scene.regions, shared=scene.shared, local=scene.local)
    size, expected = len(pickle.dumps(fit)), fit.predict()
    fit.covariance.solve(b)
    np.testing.assert_array_equal(duplicate(fit).predict(), expected)
    assert len(pickle.dumps(fit)) == size


# No collector: an operator's memory must go as soon as the operator does.
MEMORY = """
import gc, itertools
gc.disable()
kernel = nsgrid.QuasiMatern(1, 2, 0.5, 0.1)
shapes = list(itertools.product(range(10, 50), range(10, 40)))
for i in np.random.default_rng(0).permutation(len(shapes)):
    regions = np.indices(shapes[i])[1] // 6 % 2
    K = nsgrid.Covariance(shapes[i], shared=kernel, local=[kernel] * 2, regions=regions)
    nsgrid.pcg(K, np.ones(K.shape[0]), preconditioner=("vecchia", "g2")[i % 2], maxiter=1)
    print(open("/proc/self/statm").read().split()[1])
"""


@pytest.mark.memory
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_thousand_operators_leave_memory_flat():
    resident = np.array(run(SETUP, MEMORY).split(), int) * os.sysconf("SC_PAGE_SIZE")
    assert resident[1199] - resident[199] < 2e6
