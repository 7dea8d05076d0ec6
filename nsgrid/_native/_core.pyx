# cython: language_level=3, boundscheck=False, wraparound=False, initializedcheck=False
"""The binding to csrc/. Callers have checked shapes and values; every call drops the GIL."""

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int32_t, uint8_t, uintptr_t
from libc.stdlib cimport calloc, free

import numpy as np

include "context.pxi"
include "product.pxi"
include "vecchia.pxi"
include "cg.pxi"
include "local.pxi"
include "regions.pxi"
