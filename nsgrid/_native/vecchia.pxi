# The Vecchia factor: its stencils, its coefficients, and what is done with them.

cdef extern from "operator/vecchia.h" nogil:
    enum:
        NSG_SELF
        NSG_STENCIL_STRIDE

    ctypedef struct nsg_search:
        size_t rows, columns
        const uint8_t *levels
        const int32_t *kinds
        size_t n_candidates
        const int32_t *candidates
        size_t most_foreign
        const uint16_t *layers
        size_t n_neighbours
        uint16_t predicted
        bint wraps_y, wraps_x

    ctypedef struct nsg_stencils:
        size_t n_cells, columns, n_pixels
        const int32_t *pixels
        const int32_t *stencil_of
        size_t n_stencils
        const int32_t *anchors
        const int32_t *offsets
        size_t n_neighbours

    ctypedef struct nsg_vecchia:
        nsg_stencils stencils
        const double *coefficients
        size_t n_bands
        const int32_t *band_starts
        size_t pitch
        const int32_t *pitched_pixels
        const int32_t *pitched_offsets

    void nsg_order_levels(const int32_t *, size_t, size_t, uint8_t *)
    nsg_status nsg_group_stencils(nsg_context *, const nsg_search *, const int32_t *, size_t,
                                  int32_t *, int32_t *, size_t *)
    nsg_status nsg_list_stencils(nsg_context *, const nsg_search *, const int32_t *, size_t,
                                 int32_t *, int32_t *, uint8_t *)
    void nsg_repitch_offsets(const nsg_stencils *, size_t, int32_t *)
    void nsg_list_members(const nsg_stencils *, int32_t *, int32_t *)
    size_t nsg_vecchia_scratch(const nsg_vecchia *, size_t)
    nsg_status nsg_vecchia_apply(nsg_context *, const nsg_vecchia *, size_t, const double **,
                                 double **, double *)
    nsg_status nsg_vecchia_whiten(nsg_context *, const nsg_vecchia *, const double *,
                                  const double *, double *)
    nsg_status nsg_vecchia_colour(nsg_context *, const nsg_vecchia *, const int32_t *, size_t,
                                  double *)

cdef extern from "operator/regression.h" nogil:
    ctypedef struct nsg_lag_model:
        const int32_t *lag_numbers
        size_t n_lags, n_local
        const double *values
        const int32_t *labels
        const double *weights

    ctypedef struct nsg_lag_derivatives:
        size_t n_blocks
        const int32_t *process
        const double *values

    ctypedef struct nsg_fields:
        size_t n_panels, lanes
        const double *values

    nsg_status nsg_regress(nsg_context *, const nsg_stencils *, const nsg_lag_model *, double *)
    nsg_status nsg_regression_score(nsg_context *, const nsg_stencils *, const int32_t *,
                                    const int32_t *, const double *, const nsg_lag_model *,
                                    const nsg_lag_derivatives *, const nsg_fields *, double *)

# A stencil's regression costs about as much as a product does for this many pixels.
cdef size_t PIXELS_PER_STENCIL = 16


def find_stencils(const int32_t[:, ::1] kinds, const int32_t[::1] pixels,
                  const int32_t[:, ::1] candidates, size_t most_foreign, size_t threads,
                  const uint16_t[:, ::1] layers=None, size_t n_neighbours=NSG_SELF,
                  uint16_t predicted=0, bint wraps_y=False, bint wraps_x=False):
    """(levels, stencil_of, anchors, offsets, reach, used), as csrc/operator/stencils.h describes them."""
    cdef size_t rows = kinds.shape[0], columns = kinds.shape[1], n = pixels.shape[0], count = 0
    check_grid(rows, columns)
    check_size("offsets", candidates.shape[1], 2)
    check_range("pixels", &pixels[0], n, 0, rows * columns)
    require(n_neighbours <= NSG_SELF, f"at most {NSG_SELF} neighbours")
    cdef uint8_t[::1] levels = np.empty(rows * columns, np.uint8)
    cdef uint8_t[::1] used = np.zeros(rows * (2 * columns - 1), np.uint8)
    cdef int32_t[::1] stencil_of = np.empty(n, np.int32), anchors = np.empty(n, np.int32)
    cdef nsg_context context = make_context(threads, n)
    cdef nsg_search search = nsg_search(rows, columns, &levels[0], &kinds[0, 0],
                                        candidates.shape[0], &candidates[0, 0], most_foreign,
                                        NULL, n_neighbours, predicted, wraps_y, wraps_x)
    if layers is not None:
        check_shape("layers", layers.shape, (rows, columns))
        search.layers = &layers[0, 0]
    cdef nsg_status status
    with nogil:
        nsg_order_levels(&kinds[0, 0], rows, columns, &levels[0])
        status = nsg_group_stencils(&context, &search, &pixels[0], n, &stencil_of[0], &anchors[0],
                                    &count)
    raise_for_status(status)

    cdef int32_t[:, ::1] offsets = np.empty((count, NSG_STENCIL_STRIDE), np.int32)
    cdef int32_t[::1] reach = np.empty(count, np.int32)
    with nogil:
        status = nsg_list_stencils(&context, &search, &anchors[0], count, &offsets[0, 0],
                                   &reach[0], &used[0])
    raise_for_status(status)
    return (levels.base, stencil_of.base, anchors.base[:count].copy(), offsets.base, reach.base,
            used.base)


cdef int32_t[:, ::1] find_extents(const int32_t *offsets, size_t n_stencils):
    """The least and the greatest offset of each stencil, the pixel's own 0 included."""
    cdef int32_t[:, ::1] extents = np.empty((n_stencils, 2), np.int32)
    cdef int32_t low, high
    cdef size_t s, a
    with nogil:
        for s in range(n_stencils):
            low = high = 0
            for a in range(s * NSG_STENCIL_STRIDE, (s + 1) * NSG_STENCIL_STRIDE):
                low, high = min(low, offsets[a]), max(high, offsets[a])
            extents[s, 0], extents[s, 1] = low, high
    return extents


cdef inline bint stays_inside(int64_t pixel, const int32_t *extent, int64_t n_cells) noexcept nogil:
    return pixel + extent[0] >= 0 and pixel + extent[1] < n_cells


cdef int check_neighbours(const nsg_stencils *c, const int32_t *pixels, const int32_t *extents,
                          size_t n_cells) except -1:
    cdef bint inside = True
    cdef size_t i
    with nogil:
        for i in range(c.n_pixels):
            inside &= stays_inside(pixels[i], extents + 2 * <size_t>c.stencil_of[i], n_cells)
    return require(inside, "every pixel's neighbours within the grid")


cdef int check_lags(const nsg_stencils *c, const int32_t *extents, int64_t n_places) except -1:
    """The longest lag of each stencil has a place in the table of lag numbers."""
    cdef int32_t first, last, columns = c.columns
    cdef size_t s
    for s in range(c.n_stencils):
        require(stays_inside(c.anchors[s], extents + 2 * s, c.n_cells),
                "every anchor's neighbours within the grid")
        first, last = c.anchors[s] + extents[2 * s], c.anchors[s] + extents[2 * s + 1]
        require(last - first + (last // columns - first // columns) * (columns - 1) < n_places,
                "a number for every lag within a stencil")
    return 0


cdef nsg_stencils unwrap_stencils(stencils) except *:
    cdef const int32_t[::1] pixels = stencils.pixels, stencil_of = stencils.stencil_of
    cdef const int32_t[::1] anchors = stencils.anchors
    cdef const int32_t[:, ::1] offsets = stencils.offsets
    rows, columns = stencils.shape
    check_grid(rows, columns)
    check_size("stencil_of", stencil_of.shape[0], pixels.shape[0])
    check_shape("offsets", offsets.shape, (anchors.shape[0], NSG_STENCIL_STRIDE))
    check_range("stencil numbers", &stencil_of[0], pixels.shape[0], 0, anchors.shape[0])
    require(0 <= stencils.neighbours <= NSG_SELF, f"at most {NSG_SELF} neighbours")
    return nsg_stencils(rows * columns, columns, pixels.shape[0], &pixels[0], &stencil_of[0],
                        anchors.shape[0], &anchors[0], &offsets[0, 0], stencils.neighbours)


cdef int32_t[:, ::1] check_stencils(const nsg_stencils *c, const int32_t[::1] lag_numbers,
                                    size_t n_lags, const int32_t[::1] bands):
    """What any factor needs of its stencils. Returns their extents."""
    cdef int32_t[:, ::1] extents = find_extents(c.offsets, c.n_stencils)
    check_neighbours(c, c.pixels, &extents[0, 0], c.n_cells)
    check_lags(c, &extents[0, 0], lag_numbers.shape[0])
    check_range("lag numbers", &lag_numbers[0], lag_numbers.shape[0], 0, n_lags)
    require(bands.shape[0] > 0, "band starts")
    check_range("band starts", &bands[0], bands.shape[0], 0, c.n_pixels + 1)
    return extents


cdef const int32_t[::1] checked_order(stencils, const nsg_stencils *c):
    cdef const int32_t[::1] order = stencils.order
    check_size("order", order.shape[0], c.n_pixels)
    check_range("order", &order[0], order.shape[0], 0, order.shape[0])
    return order


cdef int check_members(const nsg_stencils *c, int32_t[:, ::1] extents, const int32_t[::1] starts,
                       const int32_t[::1] members) except -1:
    check_size("starts", starts.shape[0], c.n_stencils + 1)
    check_range("starts", &starts[0], starts.shape[0], 0, members.shape[0] + 1)
    cdef bint inside = True
    cdef Py_ssize_t s, i
    with nogil:
        for s in range(starts.shape[0] - 1):
            for i in range(starts[s], starts[s + 1]):
                inside &= stays_inside(members[i], &extents[s, 0], c.n_cells)
    return require(inside, "every member's neighbours within the grid")


def list_members(stencils):
    """(starts, members): the pixels, sorted by stencil."""
    cdef nsg_stencils c = unwrap_stencils(stencils)
    cdef int32_t[::1] starts = np.empty(c.n_stencils + 1, np.int32)
    cdef int32_t[::1] members = np.empty(c.n_pixels, np.int32)
    with nogil:
        nsg_list_members(&c, &starts[0], &members[0])
    return starts.base, members.base


def repitch_offsets(stencils, size_t pitch):
    cdef nsg_stencils c = unwrap_stencils(stencils)
    cdef int32_t[:, ::1] offsets = np.empty((c.n_stencils, NSG_STENCIL_STRIDE), np.int32)
    with nogil:
        nsg_repitch_offsets(&c, pitch, &offsets[0, 0])
    return offsets.base


cdef class Factor:
    """U, for immutable `stencils` and the covariances `values[process, lag]`.

    A panel is an array [cell, lane] of `LANES` grids.
    """

    cdef nsg_vecchia c
    cdef nsg_lag_model model
    cdef object owned
    cdef int32_t[:, ::1] extents
    cdef readonly object stencils, diagonal

    def __cinit__(self, stencils, const double[:, ::1] values, const int32_t[:, ::1] labels,
                  const double[:, :, ::1] weights, size_t threads):
        cdef const int32_t[::1] lag_numbers = stencils.lag_numbers, bands = stencils.band_starts
        cdef nsg_stencils c = unwrap_stencils(stencils)
        cdef double[:, ::1] coefficients = np.empty((c.n_stencils, NSG_STENCIL_STRIDE))
        self.stencils = stencils
        cdef const int32_t[::1] pixels
        cdef const int32_t[:, ::1] offsets
        pitch, pixels, offsets = stencils.pitched

        rows, columns = stencils.shape
        self.extents = check_stencils(&c, lag_numbers, values.shape[1], bands)
        require(values.shape[0] > 0, "a shared process")
        require(pitch >= columns, "a pitch of at least the grid's width")
        check_grid(rows, pitch)
        check_size("pitched pixels", pixels.shape[0], c.n_pixels)
        check_shape("pitched offsets", offsets.shape, (c.n_stencils, NSG_STENCIL_STRIDE))
        cdef int32_t[:, ::1] pitched_extents = self.extents
        if &offsets[0, 0] != c.offsets:
            pitched_extents = find_extents(&offsets[0, 0], c.n_stencils)
        check_neighbours(&c, &pixels[0], &pitched_extents[0, 0], rows * pitch)
        check_shape("labels", labels.shape, (rows, columns))
        if weights is not None:
            check_shape("weights", weights.shape, (values.shape[0] - 1, rows, columns))
        elif values.shape[0] > 1:
            check_range("labels", &labels[0, 0], c.n_cells, -1, values.shape[0] - 1)

        self.owned = values, labels, weights, coefficients, pixels, offsets
        self.diagonal = coefficients.base[:, NSG_SELF]
        self.c = nsg_vecchia(c, &coefficients[0, 0], bands.shape[0] - 1, &bands[0], pitch,
                             &pixels[0], &offsets[0, 0])
        self.model = nsg_lag_model(&lag_numbers[0], values.shape[1], values.shape[0] - 1,
                                   &values[0, 0], &labels[0, 0], NULL)
        if weights is not None:
            self.model.weights = &weights[0, 0, 0]
        cdef nsg_context context = make_context(threads, PIXELS_PER_STENCIL * c.n_stencils)
        cdef nsg_status status
        with nogil:
            status = nsg_regress(&context, &c, &self.model, &coefficients[0, 0])
        raise_for_status(status)

    def apply(self, const double[:, ::1] x, Scratch scratch not None, size_t threads):
        """U U' times each row of x, a flattened grid."""
        check_size("fields", x.shape[1], self.c.stencils.n_cells)
        cdef nsg_context context = make_context(threads, x.shape[1])
        return apply_to_rows(<row_function>nsg_vecchia_apply, &self.c, x, &context, scratch,
                             nsg_vecchia_scratch(&self.c, x.shape[0]), NSG_LANES)

    cdef int check_panels(self, const Py_ssize_t *shape) except -1:
        return check_shape("panels", shape, (shape[0], self.c.stencils.n_cells, NSG_LANES))

    def whiten(self, const double[:, :, ::1] panels, size_t threads):
        """U' times each grid in `panels`, as rows over the stencils' pixels, weighted as they are."""
        self.check_panels(panels.shape)
        out = np.empty((panels.shape[0] * NSG_LANES, self.c.stencils.n_pixels))
        cdef double[:, ::1] view = out
        cdef const double[::1] scales = np.sqrt(self.stencils.weights)
        check_size("stencil weights", scales.shape[0], self.c.stencils.n_stencils)
        cdef nsg_context context = make_context(threads, self.c.stencils.n_pixels)
        cdef nsg_status status = NSG_OK
        cdef Py_ssize_t j = 0
        with nogil:
            while j < panels.shape[0] and status == NSG_OK:
                status = nsg_vecchia_whiten(&context, &self.c, &scales[0], &panels[j, 0, 0],
                                            &view[j * NSG_LANES, 0])
                j += 1
        raise_for_status(status)
        return out

    def colour(self, double[:, :, ::1] panels, size_t threads):
        """Replace each grid in `panels` by inv(U') times it."""
        cdef const int32_t[::1] order = checked_order(self.stencils, &self.c.stencils)
        self.check_panels(panels.shape)
        cdef nsg_context context = make_context(threads, panels.shape[0] * panels.shape[1])
        cdef nsg_status status
        with nogil:
            status = nsg_vecchia_colour(&context, &self.c, &order[0], panels.shape[0],
                                        &panels[0, 0, 0])
        raise_for_status(status)

    def score(self, const double[:, :, ::1] derivatives, const int32_t[::1] process,
              const double[:, :, ::1] fields, size_t threads):
        """(information, the score of each field) of the likelihood that U defines.

        `derivatives[block, lag, lane]` belong to `process[block]`; `fields` has 1 or `LANES` lanes.
        """
        cdef size_t p = NSG_LANES * derivatives.shape[0]
        out = np.empty((p + fields.shape[0] * fields.shape[2], p))
        cdef double[:, ::1] view = out
        cdef const int32_t[::1] starts = self.stencils.members[0]
        cdef const int32_t[::1] members = self.stencils.members[1]
        cdef const double[::1] weights = self.stencils.weights
        check_members(&self.c.stencils, self.extents, starts, members)
        check_size("stencil weights", weights.shape[0], self.c.stencils.n_stencils)
        check_shape("derivatives", derivatives.shape, (process.shape[0], self.model.n_lags, NSG_LANES))
        check_range("processes", &process[0], process.shape[0], 0, self.model.n_local + 1)
        check_size("fields", fields.shape[1], self.c.stencils.n_cells)
        require(fields.shape[2] in (1, NSG_LANES), "fields in one lane or in all")
        cdef nsg_lag_derivatives d = nsg_lag_derivatives(
            derivatives.shape[0], &process[0], &derivatives[0, 0, 0])
        cdef nsg_fields f = nsg_fields(fields.shape[0], fields.shape[2], &fields[0, 0, 0])
        cdef nsg_context context = make_context(
            threads, PIXELS_PER_STENCIL * self.c.stencils.n_stencils)
        cdef nsg_status status
        with nogil:
            status = nsg_regression_score(&context, &self.c.stencils, &starts[0], &members[0],
                                          &weights[0], &self.model, &d, &f, &view[0, 0])
        raise_for_status(status)
        return out[:p], out[p:]
