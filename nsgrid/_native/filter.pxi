# Separable filters of a grid.

cdef extern from "core/filter.h" nogil:
    ctypedef struct nsg_filter:
        size_t radius
        const double *taps

    nsg_status nsg_filter_grid(nsg_context *, const double *, size_t, size_t, const nsg_filter *,
                               const nsg_filter *, double *)


def filter_grid(const double[:, ::1] grid, int32_t radius, const double[:, ::1] taps):
    """`taps` are two rows, for down and across, or None; see csrc/core/filter.h."""
    check_grid(grid.shape[0], grid.shape[1])
    require(radius >= 0, "a radius of at least 0")
    cdef nsg_filter down = nsg_filter(radius, NULL), across = down
    if taps is not None:
        check_shape("taps", taps.shape, (2, 2 * down.radius + 1))
        down.taps, across.taps = &taps[0, 0], &taps[1, 0]
    cdef double[:, ::1] out = np.empty((grid.shape[0], grid.shape[1]))
    cdef nsg_context context = make_context(1, 0)
    cdef nsg_status status
    with nogil:
        status = nsg_filter_grid(&context, &grid[0, 0], grid.shape[0], grid.shape[1], &down,
                                 &across, &out[0, 0])
    raise_for_status(status)
    return out.base
