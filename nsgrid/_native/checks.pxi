# C trusts its arguments, so each entry checks here the size of every buffer that it hands over, and
# every value that C uses as an index. Users' mistakes are caught earlier, with a remedy.

ctypedef fused index_t:
    int16_t
    uint16_t
    int32_t


cdef int require(bint holds, str rule) except -1:
    if not holds:
        raise ValueError(f"nsgrid's compiled code needs {rule}.")
    return 0


cdef int check_size(str name, Py_ssize_t size, Py_ssize_t wanted) except -1:
    if size != wanted:
        require(False, f"{name} of size {wanted}, but got {size}")
    return 0


cdef int check_shape(str name, const Py_ssize_t *shape, tuple wanted) except -1:
    """`shape` is a memoryview's, which is all zeros for None."""
    cdef Py_ssize_t axis
    found = tuple([shape[axis] for axis in range(len(wanted))])
    if found != wanted:
        require(False, f"{name} of shape {wanted}, but got {found}")
    return 0


cdef int check_range(str name, const index_t *values, size_t count, int64_t least,
                     int64_t end) except -1:
    """Every value is at least `least`, and below `end`."""
    if count == 0:
        return 0
    cdef index_t low = values[0], high = values[0]
    cdef size_t i
    with nogil:
        for i in range(count):
            low, high = min(low, values[i]), max(high, values[i])
    if low < least or high >= end:
        require(False, f"{name} from {least} to {end - 1}, but got {low if low < least else high}")
    return 0


cdef int check_grid(Py_ssize_t rows, Py_ssize_t columns) except -1:
    # Lags are numbered on a grid of twice the width, in 32 bits.
    return require(rows > 0 and 0 < columns <= (1 << 30) // rows, "a grid of 1 to 2³⁰ cells")
