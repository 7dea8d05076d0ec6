"""GSTools' covariance models as kernels, and back."""

import copy
import math
import warnings
from typing import Any

import numpy as np

from nsgrid._result import Fit, parts_of
from nsgrid._util.checks import Array
from nsgrid._util.optional import require
from nsgrid.interop._matching import nearest_matern
from nsgrid.kernels import (
    Kernel,
    Matern,
    QuasiMatern,
    Stationary,
    check_kernel,
    check_numbers,
    value_of,
)

# Above this smoothness, gstools.Matern is a Gaussian model.
_SMOOTHEST = 20
# Below this smoothness, a quasi-Matérn is far from the Matérn with its parameters at any range.
_ROUGHEST_ALIKE = 0.4


class _ModelCovariance:
    """A private copy of a CovModel, as a function of the lags (dy, dx) without its nugget."""

    def __init__(self, model: Any) -> None:
        self.model = copy.deepcopy(model)

    def __call__(self, dy: Array, dx: Array) -> Array:
        if self.model.var == 0:
            return np.zeros(np.shape(dy))
        return np.reshape(self.model.cov_spatial([np.ravel(dx), np.ravel(dy)]), np.shape(dy))

    def __repr__(self) -> str:
        return f"gstools.{self.model!r}"


def from_gstools(model: Any) -> Kernel:
    """The kernel of a 2-D `gstools.CovModel`, exactly, with its anisotropy, angle and nugget.

    GSTools' first axis is x, along the columns, so its structured fields are transposed images.
    Later changes to the model do not reach the kernel.

    Returns
    -------
    kernel
        A `Matern` for GSTools' Matern and Exponential, and a `Stationary` for any other model.

    Examples
    --------
    >>> import gstools
    >>> from_gstools(gstools.Exponential(dim=2, var=2, len_scale=[10, 4], angles=0.5))
    Matern(variance=2.0, range=10.0, smoothness=0.5, nugget=0.0, anisotropy=0.4, angle=0.5)
    """
    gstools = require("gstools", "gstools")
    if not isinstance(model, gstools.CovModel):
        raise TypeError(
            f"model is {model!r}, but must be a gstools.CovModel, such as gstools.Matern(dim=2)."
        )
    if model.latlon:
        raise ValueError(
            "model has latlon=True, but must be on a plane, where a covariance depends on the lag "
            "alone. Project the grid, and use a model with dim=2."
        )
    if model.dim != 2:
        raise ValueError(f"model has dim={model.dim}, but a grid needs dim=2. Create it with that.")
    # A subclass may have any covariance, so these go by the exact type.
    if type(model) is gstools.Exponential:
        smoothness, length = 0.5, model.len_rescaled
    elif type(model) is gstools.Matern and model.nu <= _SMOOTHEST:
        smoothness, length = model.nu, model.len_rescaled / math.sqrt(model.nu)
    else:
        return Stationary(_ModelCovariance(model), model.nugget)
    return Matern(model.var, length, smoothness, model.nugget, model.anis[0], model.angles[0])


def to_gstools(kernel: Kernel, *, fit: Fit | None = None) -> Any:
    """The `gstools.CovModel` of a kernel of numbers, such as `Fit.shared`.

    A `Matern`, and a kernel from `from_gstools`, convert exactly. The terms of a sum must have one
    anisotropy and angle, as GSTools requires.

    Parameters
    ----------
    kernel : kernel
    fit : Fit
        The fit that the kernel came from. A `QuasiMatern` exists only on a grid, and becomes the
        Matérn whose variogram is nearest on this one. Without `fit` it keeps its parameters,
        which is close if its smoothness is 0.5 or more and its range is from three pixels to a
        tenth of the grid.

    Examples
    --------
    >>> to_gstools(nsgrid.Matern(variance=2, range=10, smoothness=4, nugget=0.1))
    Matern(dim=2, var=2.0, len_scale=20.0, nugget=0.1, nu=4.0)
    """
    gstools = require("gstools", "gstools")
    if fit is not None and not isinstance(fit, Fit):
        raise TypeError(f"fit is a {type(fit).__name__}, but must be the kernel's Fit.")
    models = []
    for term in check_kernel(kernel, "kernel").terms:
        check_numbers(term, "kernel", "a CovModel")
        if type(term) is QuasiMatern and term.variance:
            if fit is not None:
                term = nearest_matern(term, parts_of(fit).problem.layout.grid, _SMOOTHEST)
            elif value_of(term, "smoothness") < _ROUGHEST_ALIKE:
                warnings.warn(
                    f"A QuasiMatern of smoothness {term.smoothness:.2g} is far from the Matérn "
                    "with the same parameters. Pass fit=, to match its variogram on the grid.",
                    stacklevel=2,
                )
        models.append(_to_model(gstools, term))
    if len(models) == 1:
        return models[0]
    # A pure nugget has no direction.
    first, *others = [model for model in models if model.var] or models[:1]
    for other in others:
        if not np.allclose(_ellipse(other), _ellipse(first), rtol=0, atol=1e-12):
            raise ValueError(
                f"The terms of {kernel} differ in anisotropy or angle, but those of a GSTools sum "
                "share them. Convert each of kernel.terms, and add the fields."
            )
    for model in models:
        model.anis, model.angles = first.anis, first.angles
    return gstools.SumModel(*models)


def _ellipse(model: Any) -> Array:
    matrix = model.isometrize(np.eye(2))
    return matrix.T @ matrix


def _to_model(gstools: Any, term: Kernel) -> Any:
    if type(term) is Stationary and isinstance(term.function, _ModelCovariance):
        model = copy.deepcopy(term.function.model)
        model.nugget = term.nugget
        return model
    # A subclass may have any covariance, so this goes by the exact type.
    if type(term) not in (Matern, QuasiMatern):
        raise TypeError(
            f"A {type(term).__name__} kernel holds a function of your own, which GSTools cannot "
            "represent. Subclass gstools.CovModel for it."
        )
    nu = value_of(term, "smoothness")
    length = value_of(term, "range") * math.sqrt(nu)
    if nu > _SMOOTHEST:
        warnings.warn(
            f"The smoothness is {nu:g}, but gstools.Matern is a Matérn only up to {_SMOOTHEST}. "
            "It is lowered to that, at the same len_scale.",
            stacklevel=3,
        )
        nu = _SMOOTHEST
    model = gstools.Matern(
        dim=2,
        var=value_of(term, "variance"),
        len_scale=length,
        nugget=value_of(term, "nugget"),
        anis=value_of(term, "anisotropy"),
        angles=value_of(term, "angle"),
    )
    least, *rest = model.opt_arg_bounds["nu"]
    model.set_arg_bounds(nu=[min(least, nu), *rest])
    model.nu = nu
    return model
