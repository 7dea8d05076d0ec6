# Masked convolutions and their sums.

from pyfftw.pyfftw cimport FFTW, fftw_exe

cdef extern from "operator/product.h" nogil:
    ctypedef struct nsg_plans:
        void (*execute)(void *, void *, void *) noexcept nogil
        void *first[2]
        void *second[2]
        const double *twiddles
        size_t length
        bint interleaved

    ctypedef struct nsg_convolution:
        nsg_plans along_rows, along_columns
        size_t top, left, rows, columns, m1, m2, down, across, stride
        const double *spectrum
        const int32_t *labels
        int32_t label
        const double *weights

    ctypedef struct nsg_product:
        size_t n_cells, n_terms
        const nsg_convolution *terms
        bint folded

    enum: NSG_MOST_FOLDED

    size_t nsg_convolution_scratch(const nsg_convolution *, size_t, size_t)
    nsg_status nsg_bilinear(nsg_context *, const nsg_convolution *, size_t, const double *,
                            const double *, double *, double *)
    size_t nsg_product_scratch(const nsg_product *, size_t)
    nsg_status nsg_product_apply(nsg_context *, const nsg_product *, size_t, const double **,
                                 double **, double *)


MOST_FOLDED = NSG_MOST_FOLDED


def plan_addresses(FFTW plan):
    """Where this build believes that a plan's arrays are, to check pyFFTW's binary layout."""
    return <uintptr_t>plan._input_pointer, <uintptr_t>plan._output_pointer


cdef int unwrap_plans(plans, size_t length, nsg_plans *c) except -1:
    cdef const double[::1] twiddles = plans.twiddles
    cdef fftw_exe plan
    cdef int direction
    for step in (*plans.first, *plans.second):
        check_size("plans", step.input_array.size, 2 * length)
    if twiddles is not None:
        check_size("twiddles", twiddles.shape[0], 2 * length)
    for direction in range(2):
        plan = (<FFTW?>plans.first[direction]).get_fftw_exe()
        c.execute, c.first[direction] = plan._fftw_execute, plan._plan
        if twiddles is not None:
            c.second[direction] = (<FFTW?>plans.second[direction]).get_fftw_exe()._plan
            c.twiddles, c.length = &twiddles[0], twiddles.shape[0] // 2
    c.interleaved = plans.interleaved
    return 0


cdef class Convolution:
    """W C W on a box (top, left, rows, columns), for spectra [count, m2 // 2 + 1, m1].

    W selects `label` (-1 for every observed pixel), unless `weights` is given. A `Product` uses the
    first spectrum.
    """

    cdef nsg_convolution c
    cdef size_t n_spectra, n_cells
    cdef object owned

    def __cinit__(self, box, torus, plans, const double[:, :, ::1] spectra,
                  const int32_t[:, ::1] labels, int32_t label, const double[:, ::1] weights):
        self.owned = plans, spectra, labels, weights
        self.n_spectra = spectra.shape[0]
        self.c.top, self.c.left, self.c.rows, self.c.columns = box
        self.c.m1, self.c.m2 = torus
        check_grid(labels.shape[0], labels.shape[1])
        self.n_cells = labels.shape[0] * labels.shape[1]
        for start, length, side, period in zip(box[:2], box[2:], (labels.shape[0], labels.shape[1]),
                                               torus):
            require(0 < length <= min(side - start, period), "a box within the grid and the torus")
        check_shape("spectra", spectra.shape, (max(self.n_spectra, 1), self.c.m2 // 2 + 1, self.c.m1))
        columns, rows = plans
        unwrap_plans(rows, self.c.m2, &self.c.along_rows)
        unwrap_plans(columns, self.c.m1, &self.c.along_columns)
        self.c.stride = labels.shape[1]
        self.c.spectrum = &spectra[0, 0, 0]
        self.c.labels = &labels[0, 0]
        self.c.label = label
        if weights is not None:
            check_shape("weights", weights.shape, (labels.shape[0], labels.shape[1]))
            self.c.weights = &weights[0, 0]

    def bilinear(self, const double[:, ::1] a, const double[:, ::1] b, Scratch scratch not None,
                 size_t threads):
        """out[j, i] = a[j]' W C_i W b[j]."""
        check_size("fields", a.shape[1], self.n_cells)
        check_shape("b", b.shape, (a.shape[0], self.n_cells))
        out = np.empty((a.shape[0], self.n_spectra))
        cdef double[:, ::1] view = out
        cdef nsg_context context = make_context(threads, self.c.rows * self.c.columns)
        cdef double[::1] work = scratch.borrow(nsg_convolution_scratch(&self.c, 2, context.threads))
        cdef nsg_status status = NSG_OK
        cdef Py_ssize_t j = 0
        with nogil:
            while j < a.shape[0] and status == NSG_OK:
                status = nsg_bilinear(&context, &self.c, self.n_spectra, &a[j, 0], &b[j, 0],
                                      &view[j, 0], &work[0])
                j += 1
        raise_for_status(status)
        scratch.give_back(work)
        return out


cdef bint can_fold(const nsg_convolution *shared, const nsg_convolution *region) noexcept:
    return (region.m1 == shared.m1 and region.m2 == shared.m2
            and shared.top <= region.top and region.top + region.rows <= shared.top + shared.rows
            and shared.left <= region.left
            and region.left + region.columns <= shared.left + shared.columns)


cdef class Product:
    """A sum of convolutions, on grids of `n_cells`. For `folded`, see csrc/operator/convolution.h."""

    cdef nsg_product c
    cdef object owned

    def __cinit__(self, terms, size_t n_cells, bint folded=False):
        self.owned = tuple(terms)
        require(n_cells > 0, "a grid with cells")
        require(not folded or 2 <= len(self.owned) <= 1 + NSG_MOST_FOLDED,
                "a shared term and a few regions to fold")
        cdef nsg_convolution *copies = <nsg_convolution *>calloc(
            len(self.owned) + 1, sizeof(nsg_convolution))
        if copies == NULL:
            raise_for_status(NSG_NO_MEMORY)
        self.c.terms = copies
        self.c.n_cells = n_cells
        self.c.n_terms = len(self.owned)
        self.c.folded = folded
        cdef size_t k
        for k in range(self.c.n_terms):
            require(isinstance(self.owned[k], Convolution), "convolutions as terms")
            check_size("a term", (<Convolution>self.owned[k]).n_cells, n_cells)
            copies[k] = (<Convolution>self.owned[k]).c
            if folded:
                require(can_fold(&copies[0], &copies[k]), "folded terms within the first, on its torus")
                copies[k].down = copies[k].top - copies[0].top
                copies[k].across = copies[k].left - copies[0].left

    def __dealloc__(self):
        free(<void *>self.c.terms)

    def apply(self, const double[:, ::1] x, Scratch scratch not None, size_t threads):
        """The product with each row of x, a flattened grid."""
        check_size("fields", x.shape[1], self.c.n_cells)
        cdef nsg_context context = make_context(threads, x.shape[0] * x.shape[1])
        return apply_to_rows(<row_function>nsg_product_apply, &self.c, x, &context, scratch,
                             nsg_product_scratch(&self.c, context.threads), NSG_MAX_THREADS)
