# cython: language_level=3, boundscheck=False, wraparound=False, initializedcheck=False
"""The binding to csrc/. Every call checks its buffers (see checks.pxi), then drops the GIL."""

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport INT32_MIN, int16_t, int32_t, int64_t, uint8_t, uint16_t, uintptr_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

import numpy as np

include "checks.pxi"
include "context.pxi"
include "filter.pxi"
include "product.pxi"
include "vecchia.pxi"
include "joint.pxi"
include "cg.pxi"
include "local.pxi"
include "regions.pxi"
