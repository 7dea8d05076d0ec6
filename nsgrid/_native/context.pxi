# Threads, interrupts, statuses and scratch memory.

cdef extern from "core/sums.h" nogil:
    enum:
        NSG_LANES
        NSG_MAX_THREADS
        NSG_MOST_TERMS

    ctypedef enum nsg_status:
        NSG_OK
        NSG_NO_MEMORY
        NSG_INTERRUPTED

    ctypedef struct nsg_context:
        size_t threads
        int (*poll)() noexcept nogil
        double next_poll

    nsg_status nsg_gram(nsg_context *, const double *, size_t, const double *, size_t, size_t,
                        double *)
    nsg_status nsg_mix_panels(nsg_context *, const double *, size_t, size_t, const double *,
                              double *)
    nsg_status nsg_dot_panels(nsg_context *, const double *, size_t, size_t, const double *,
                              double *)

    ctypedef struct nsg_separable:
        size_t n_terms, stride
        const double *by_row
        const double *by_column

    nsg_status nsg_sum_separable(nsg_context *, const nsg_separable *, const double *, size_t,
                                 const int32_t *, const int32_t *, size_t, double *)

cdef extern from "Python.h":
    # Declared without an exception clause, so that the exception stays set until C has returned.
    int run_signal_handlers "PyErr_CheckSignals"()

LANES = NSG_LANES

# Below this much work for each, more threads cost more to wake than they save.
cdef size_t PIXELS_PER_THREAD = 2048


cdef int poll_signals() noexcept nogil:
    with gil:
        return run_signal_handlers() != 0


cdef nsg_context make_context(size_t threads, size_t pixels) noexcept:
    cdef nsg_context context
    context.threads = max(<size_t>1, min(threads, <size_t>NSG_MAX_THREADS, pixels // PIXELS_PER_THREAD))
    context.poll = poll_signals
    context.next_poll = 0
    return context


cdef int raise_for_status(nsg_status status) except -1:
    if status == NSG_NO_MEMORY:
        raise MemoryError("nsgrid ran out of memory. Crop or coarsen the image.")
    if status == NSG_INTERRUPTED:
        return -1  # The signal handler's exception is already set.
    return PyErr_CheckSignals()


cdef class Scratch:
    """Work arrays kept between calls, to spare the page faults. Each caller borrows its own."""

    cdef list spare

    def __cinit__(self):
        self.spare = []

    cdef double[::1] borrow(self, size_t size):
        array = self.spare.pop() if self.spare else None
        if array is None or <size_t>len(array) < size + 1:
            array = None  # Free the small one first.
            # Room to start on a 64-byte boundary, as FFTW's plans need.
            array = np.empty(size + 9)
            array = array[-array.ctypes.data % 64 // 8:]
        return array

    cdef void give_back(self, double[::1] array):
        self.spare.append(array.base)

    def __reduce__(self):
        return Scratch, ()


ctypedef nsg_status (*row_function)(nsg_context *, const void *, size_t, const double **, double **,
                                    double *) noexcept nogil


cdef apply_to_rows(row_function function, const void *operator, const double[:, ::1] x,
                   nsg_context *context, Scratch scratch, size_t scratch_size, Py_ssize_t most):
    """An operator's product with each row of x, `most` rows to a call."""
    out = np.empty((x.shape[0], x.shape[1]))
    cdef double[:, ::1] view = out
    cdef double[::1] work = scratch.borrow(scratch_size)
    cdef const double *sources[NSG_MAX_THREADS]
    cdef double *targets[NSG_MAX_THREADS]
    cdef nsg_status status = NSG_OK
    cdef Py_ssize_t first = 0, count, j
    with nogil:
        while first < x.shape[0] and status == NSG_OK:
            count = min(most, x.shape[0] - first)
            for j in range(count):
                sources[j] = &x[first + j, 0]
                targets[j] = &view[first + j, 0]
            status = function(context, operator, count, sources, targets, &work[0])
            first += count
    raise_for_status(status)
    scratch.give_back(work)
    return out


def gram(const double[:, ::1] a, const double[:, ::1] b, size_t threads):
    """a @ b.T, with the same bits at any thread count."""
    check_size("rows of b", b.shape[1], a.shape[1])
    out = np.zeros((a.shape[0], b.shape[0]))
    if out.size == 0 or a.shape[1] == 0:
        return out
    cdef double[:, ::1] view = out
    cdef nsg_context context = make_context(threads, a.shape[1])
    cdef nsg_status status
    with nogil:
        status = nsg_gram(&context, &a[0, 0], a.shape[0], &b[0, 0], b.shape[0], a.shape[1],
                          &view[0, 0])
    raise_for_status(status)
    return out


def mix_panels(const double[:, :, ::1] panels, const double[:, ::1] mix, size_t threads):
    """The sum of the grids in `panels[panel, cell, lane]`, each times its `mix[panel, lane]`."""
    cdef size_t count = panels.shape[0], n = panels.shape[1]
    require(count > 0 and n > 0, "a panel")
    check_size("lanes", panels.shape[2], NSG_LANES)
    check_shape("mix", mix.shape, (count, NSG_LANES))
    cdef double[::1] out = np.empty(n)
    cdef nsg_context context = make_context(threads, count * n // 16)
    cdef nsg_status status
    with nogil:
        status = nsg_mix_panels(&context, &panels[0, 0, 0], count, n, &mix[0, 0], &out[0])
    raise_for_status(status)
    return out.base


def dot_panels(const double[:, :, ::1] panels, const double[::1] x, size_t threads):
    """`[panel, lane]`: the product of each grid in `panels` with the grid x."""
    cdef size_t count = panels.shape[0], n = panels.shape[1]
    require(count > 0 and n > 0, "a panel")
    check_size("lanes", panels.shape[2], NSG_LANES)
    check_size("a field", x.shape[0], n)
    cdef double[:, ::1] out = np.empty((count, NSG_LANES))
    cdef nsg_context context = make_context(threads, count * n // 16)
    cdef nsg_status status
    with nogil:
        status = nsg_dot_panels(&context, &panels[0, 0, 0], count, n, &x[0], &out[0, 0])
    raise_for_status(status)
    return out.base


def sum_separable(const double[:, ::1] by_row, const double[:, ::1] by_column, size_t first,
                  const double[:, ::1] weights, const int32_t[::1] rows,
                  const int32_t[::1] columns, size_t threads):
    """`weights @ (by_row[rows] * by_column[columns]).T`, for the tables' terms from `first` on."""
    cdef size_t count = weights.shape[1], stride = by_row.shape[1], n = rows.shape[0]
    check_size("terms", by_column.shape[1], stride)
    check_size("columns", columns.shape[0], n)
    require(count <= NSG_MOST_TERMS and first <= stride and count <= stride - first,
            "weights for terms that the tables have")
    out = np.zeros((weights.shape[0], n))
    if out.size == 0 or count == 0:
        return out
    check_range("rows", &rows[0], n, 0, by_row.shape[0])
    check_range("columns", &columns[0], n, 0, by_column.shape[0])
    cdef double[:, ::1] view = out
    cdef nsg_separable terms = nsg_separable(count, stride, &by_row[0, first], &by_column[0, first])
    cdef nsg_context context = make_context(threads, n)
    cdef nsg_status status
    with nogil:
        status = nsg_sum_separable(&context, &terms, &weights[0, 0], weights.shape[0], &rows[0],
                                   &columns[0], n, &view[0, 0])
    raise_for_status(status)
    return out
