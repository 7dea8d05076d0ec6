"""The white noise in a kernel, whose terms may have a nugget or none."""

from nsgrid.kernels._base import Kernel, add_terms, value_of, with_values
from nsgrid.kernels._family import is_matern
from nsgrid.kernels._matern import Matern
from nsgrid.kernels._parameters import parameters_of


def total_nugget(kernel: Kernel) -> float:
    return sum(value_of(term, "nugget") for term in kernel.terms)


def without_nugget(kernel: Kernel) -> Kernel:
    return add_terms([_noiseless(term) for term in kernel.terms])


def _noiseless(term: Kernel) -> Kernel:
    return with_values(term, nugget=0.0) if "nugget" in parameters_of(term) else term


def with_added_nugget(kernel: Kernel, extra: float) -> Kernel:
    first, *others = kernel.terms
    if is_matern(first):
        return add_terms([with_values(first, nugget=value_of(first, "nugget") + extra), *others])
    return kernel + Matern(0, 1, 0.5, extra)
