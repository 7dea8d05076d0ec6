"""Stationary covariance kernels, their values on a grid's lags, and their derivatives."""

from nsgrid.kernels._base import (
    Kernel,
    Sum,
    add_terms,
    check_kernel,
    check_numbers,
    lags_on,
    scaled,
    shown_values,
    unit_of,
    unknowns,
    value_of,
    with_values,
)
from nsgrid.kernels._coregional import (
    Coregional,
    check_coregional,
    coregional_terms,
    is_coregional,
    marginal,
    matrix_root,
    noise_of,
    structures_of,
)
from nsgrid.kernels._family import is_matern, quadratic_form
from nsgrid.kernels._lags import Lags, TorusLags, WindowLags, spectrum_on
from nsgrid.kernels._matern import Matern
from nsgrid.kernels._nuggets import total_nugget, with_added_nugget, without_nugget
from nsgrid.kernels._parameters import Description, parameter, parameters_of
from nsgrid.kernels._quasi_matern import QuasiMatern, is_periodic, periodic_spectrum, periodic_torus
from nsgrid.kernels._stationary import Stationary
from nsgrid.kernels._storage import UnknownKernelError, from_record, to_record
from nsgrid.kernels._stripes import LINES, Stripes, is_stripes, stripes_spectrum

__all__ = [
    "LINES",
    "Coregional",
    "Description",
    "Kernel",
    "Lags",
    "Matern",
    "QuasiMatern",
    "Stationary",
    "Stripes",
    "Sum",
    "TorusLags",
    "UnknownKernelError",
    "WindowLags",
    "add_terms",
    "check_coregional",
    "check_kernel",
    "check_numbers",
    "coregional_terms",
    "from_record",
    "is_coregional",
    "is_matern",
    "is_periodic",
    "is_stripes",
    "lags_on",
    "marginal",
    "matrix_root",
    "noise_of",
    "parameter",
    "parameters_of",
    "periodic_spectrum",
    "periodic_torus",
    "quadratic_form",
    "scaled",
    "shown_values",
    "spectrum_on",
    "stripes_spectrum",
    "structures_of",
    "to_record",
    "total_nugget",
    "unit_of",
    "unknowns",
    "value_of",
    "with_added_nugget",
    "with_values",
    "without_nugget",
]
