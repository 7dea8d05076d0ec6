"""Non-stationary Gaussian-process models for large gridded data."""

from nsgrid import datasets as datasets
from nsgrid import distributed as distributed
from nsgrid import interop as interop
from nsgrid import io as io
from nsgrid._cross_validate import cross_validate
from nsgrid._fill import fill
from nsgrid._fit import fit
from nsgrid._joint import JointFit
from nsgrid._likelihood_ratio import likelihood_ratio
from nsgrid._load import load
from nsgrid._moved import keep_old_places as _keep_old_places
from nsgrid._result import Fit
from nsgrid._util.version import version as _version
from nsgrid.kernels import Coregional, Kernel, Matern, QuasiMatern, Stationary, Stripes, parameter
from nsgrid.linalg import ConvergenceError, Covariance, pcg
from nsgrid.partition import Partition, find_regions, rand_index

# Without the submodules: `from nsgrid import *` must not replace Python's io or Dask's distributed.
__all__ = [
    "ConvergenceError",
    "Coregional",
    "Covariance",
    "Fit",
    "JointFit",
    "Kernel",
    "Matern",
    "Partition",
    "QuasiMatern",
    "Stationary",
    "Stripes",
    "cross_validate",
    "fill",
    "find_regions",
    "fit",
    "likelihood_ratio",
    "load",
    "parameter",
    "pcg",
    "rand_index",
]

__version__ = _version()
_keep_old_places()


def __dir__() -> list[str]:
    return [*__all__, "__version__", "datasets", "distributed", "interop", "io"]
