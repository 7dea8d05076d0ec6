"""From a prediction of logarithms to one in the data's own units."""

import numpy as np

from nsgrid._util.checks import Array


def lognormal_moments(mean: Array, std: Array) -> tuple[Array, Array]:
    """The mean and the std of exp(Z), where Z is normal with this mean and std."""
    with np.errstate(over="ignore", invalid="ignore"):
        centre = np.exp(mean + std**2 / 2)
        spread = centre * np.sqrt(np.expm1(std**2))
    if (overflows := ~np.isnan(mean) & ~np.isfinite(spread)).any():
        raise ValueError(
            f"A pixel's logarithm is predicted with a std of {std[overflows].max():.3g}, so its "
            "moments in the data's units are too large for floats. Fill the logarithms "
            "themselves, without --log."
        )
    return centre, spread
