"""`load`: a saved fit, as the class that saved it."""

import os

from nsgrid._result import Fit
from nsgrid._saving import read_parts
from nsgrid._util.checks import count_threads


def load(path: str | os.PathLike[str], *, threads: int | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote. It predicts exactly as the saved one did.

    The file holds no pickle, so loading runs no code from it.

    Parameters
    ----------
    path : str or path
    threads : int or None
        For the fit's further work. By default `OMP_NUM_THREADS`, or every core.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved fit, or comes from a newer version of nsgrid.
    """
    parts = read_parts(path, count_threads(threads))
    return Fit(parts.problem, parts.estimate, parts.frame)
