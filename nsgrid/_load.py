"""`load`: a saved fit, as the class that saved it."""

import os
import zipfile
from typing import Any

from nsgrid._joint import JointFit, restore_joint
from nsgrid._result import Fit
from nsgrid._saving import read_fit, restore_parts
from nsgrid._util.checks import count_threads
from nsgrid.distributed import TiledFit, restore_tiled


def load(path: str | os.PathLike[str], *, threads: int | None = None) -> Fit | TiledFit:
    """Read what any fit's `save` wrote, as the same class. It predicts exactly as that one did.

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
    count = count_threads(threads)

    def restore(archive: zipfile.ZipFile, header: dict[str, Any]) -> Fit | TiledFit:
        if "tiles" in header:
            return TiledFit(*restore_tiled(archive, header), threads and count)
        if "layers" in header:
            return JointFit(*restore_joint(archive, header, count))
        parts = restore_parts(archive, header, count)
        return Fit(parts.problem, parts.estimate, parts.frame, parts.origin)

    return read_fit(path, restore)
