"""Logarithms of the data, and the way back from a prediction of them."""

import warnings

import numpy as np

from nsgrid._util.checks import Array


def logarithm(values: Array) -> tuple[Array, int]:
    """With gaps for the values that have none, and how many those are."""
    logs = np.log(values, out=np.full(values.shape, np.nan), where=values > 0)
    return logs, int(np.count_nonzero(values <= 0))


def report_nonpositive(count: int, prefix: str = "") -> None:
    """Tell the user what `logarithm` lost."""
    if count:
        warnings.warn(f"{prefix}--log turns {count} values <= 0 into gaps.", stacklevel=3)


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
