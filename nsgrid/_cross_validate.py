"""`cross_validate`: how well gaps are filled, judged on the user's own image."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsgrid._data.layers import Layers
from nsgrid._data.periodic import as_wraps, wraps_of
from nsgrid._data.where import wanted_pixels
from nsgrid._fill import fill
from nsgrid._util.checks import Array, Mask, Seed, as_count, as_generator, as_real, check_shape
from nsgrid._util.progress import Progress, part_of, reporting
from nsgrid.prediction import Scores, hold_outs, score_errors
from nsgrid.prediction.stacks import hold_outs_in_turn


def cross_validate(
    y: ArrayLike | Mapping[Any, ArrayLike],
    *,
    method: Callable[..., Any] = fill,
    folds: int = 3,
    rng: Seed = 0,
    progress: Progress = None,
    **options: Any,
) -> Scores:
    """Hide parts of the observed pixels that are shaped like the gaps, fill them, and score that.

    The hidden parts are the image's own gaps, flipped and moved, or simulated clouds if it has next
    to none. Each fold starts afresh, and never sees the values that it is scored on. Where most
    of the image is gaps, the hidden parts are wider than those, and the errors larger.

    A stack's layers take turns, so that the others stay as they are. Layers that have much the
    same gaps are hidden together, and in the same places.

    Parameters
    ----------
    y : an image or a stack, as for `fill`
        NaN or a mask marks a gap.
    method : function
        `method(image, **options)` gives grids (mean, std), as `fill` does. The image has NaN in
        the gaps and in the hidden parts. It is a DataArray if `y` is one, else a NumPy array.
    folds : int
        How many times to hide and fill. The errors are pooled.
    rng : int or numpy.random.Generator
        Places the hidden parts. Use one seed for all the methods that you compare.
    progress : True, or a function of (stage, share done)
    **options
        For `method`, such as `times`, `covariates` and `bounds`. With `where`, only the gaps that
        it selects are copied, and `method` gets a mask that includes the hidden parts.

    Returns
    -------
    A result with `mae`, `rmse`, `crps`, `interval_score`, `coverage` (of the 95% intervals) and
    `n_pixels`. Print it for a line with all of them.
    """
    layers = Layers.of(y, 1)  # The spacing and the times are the method's to read.
    image, folds = layers.load(), as_count(folds, "folds")
    if not callable(method):
        raise TypeError(f"method is {method!r}, but must be a function that gives (mean, std).")
    usable = ~np.isnan(image)
    for grid in layers.covariates(options.get("covariates")).values():
        usable &= ~np.isnan(grid)
    if (count := np.count_nonzero(usable)) < 2:
        raise ValueError(f"y has {count} usable pixels, but needs one to hide and one to keep.")
    if usable.sum(axis=(-2, -1)).max() < 2:
        raise ValueError(
            "No layer has two usable pixels, but one needs one to hide and one to keep."
        )

    where = layers.align(options.get("where"), "where")
    wraps = as_wraps(options.get("periodic"), wraps_of(layers.frame))
    wanted = wanted_pixels(where, np.isnan(image), wraps)

    errors, stds = [], []
    with reporting(progress) as report:
        if layers.stack:
            masks = hold_outs_in_turn(usable, as_generator(rng), wanted, folds)
        else:
            masks = hold_outs(usable, as_generator(rng), wanted)
        for fold, hidden in enumerate(itertools.islice(masks, folds)):
            share = part_of(report, fold / folds, (fold + 1) / folds)
            share(f"Fold {fold + 1} of {folds}", 0)
            extra: dict[str, Any] = {"progress": share} if method is fill else {}
            if where is not None:
                extra["where"] = layers.label(hidden | wanted, "labels")
            try:
                result = method(layers.label(np.where(hidden, np.nan, image)), **(options | extra))
            except ValueError as error:
                error.add_note(
                    f"In fold {fold + 1}, with {hidden.sum():,} of the {count:,} pixels hidden."
                )
                raise
            mean, std = _at_hidden(result, hidden, layers)
            errors.append(mean - image[hidden])
            stds.append(std)
        report("Done", 1)
    return score_errors(np.concatenate(errors), np.concatenate(stds))


def _at_hidden(result: Any, hidden: Mask, layers: Layers) -> list[Array]:
    """The mean and the std at the hidden pixels."""
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(
            f"method gave a {type(result).__name__}, but must give the pair (mean, std). "
            "If it has no std, give a grid of zeros for that."
        )
    values = []
    for label, grid in zip(("method's mean", "method's std"), result, strict=True):
        array = as_real(layers.align(grid, label), label)
        check_shape(array, hidden.shape, label)
        values.append(array[hidden])
    if bad := np.count_nonzero(~(np.isfinite(values).all(axis=0) & (values[1] >= 0))):
        raise ValueError(
            f"method left {bad:,} hidden pixels without a finite mean and a std of at least 0, "
            "but must fill every gap to be scored."
        )
    return values
