# Textures as distributions of patches, and the labels that balance costs against boundaries.

cdef extern from "regions/patch.h" nogil:
    enum:
        NSG_PATCH

    ctypedef struct nsg_kind:
        pass

    ctypedef struct nsg_patches:
        size_t rows, columns, n_grids, wide
        const double *grids
        const double *slopes
        const int16_t *kind_of
        size_t n_kinds
        const nsg_kind *kinds
        double dof
        const int32_t *cell_rows
        const int32_t *cell_columns
        size_t cells_down, cells_across
        const float *weights

    void nsg_patch_kinds(const double *, double, const int16_t *, size_t, nsg_kind *, double *)
    nsg_status nsg_patch_moments(nsg_context *, const nsg_patches *, double *, double *)
    nsg_status nsg_patch_gram(nsg_context *, const nsg_patches *, double *)
    nsg_status nsg_patch_costs(nsg_context *, const nsg_patches *, const double *, double, float *)
    nsg_status nsg_patch_errors(nsg_context *, const nsg_patches *, float *)

cdef extern from "regions/fields.h" nogil:
    ctypedef struct nsg_extent:
        size_t count, rows, columns

    nsg_status nsg_blur(nsg_context *, nsg_extent, const float *, double, int, float *)
    void nsg_erode(nsg_extent, const float *, float *)
    nsg_status nsg_facing_mean(nsg_context *, nsg_extent, const float *, const float *, double,
                               float *)

cdef extern from "regions/potts.h" nogil:
    ctypedef struct nsg_potts:
        size_t labels, rows, columns
        const float *costs
        const float *guide
        const float *weights
        double refund, softness
        size_t steps

    nsg_status nsg_potts_shares(nsg_context *, const nsg_potts *, float *)


cdef class Patches:
    """One image's patches under one texture; csrc/regions/patch.h describes each method.

    `cells` is the cell of each row, that of each column, the cells' weights and the threads.
    """

    cdef nsg_patches patches
    cdef object arrays
    cdef readonly object precisions

    def __cinit__(self, const double[:, :, ::1] grids, const int16_t[:, ::1] kind_of,
                  const int16_t[::1] patterns, const double[:, ::1] scatter, double dof,
                  double floor):
        cdef Py_ssize_t rows = kind_of.shape[0] - 2, wide = kind_of.shape[1]
        cdef size_t count = patterns.shape[0]
        check_grid(rows, wide)
        require(wide % 8 == 0 and count > 0, "a pattern, and rows of a multiple of 8 patches")
        check_shape("grids", grids.shape, (max(grids.shape[0], 1), rows + 4, wide + 2))
        check_shape("scatter", scatter.shape, (NSG_PATCH, NSG_PATCH))
        check_range("kinds", &kind_of[0, 0], (rows + 2) * wide, -1, count)
        cdef uint8_t[::1] kinds = np.empty(count * sizeof(nsg_kind), np.uint8)
        self.precisions = np.empty((count, NSG_PATCH, NSG_PATCH))
        cdef double[:, :, ::1] precisions = self.precisions
        nsg_patch_kinds(&scatter[0, 0], floor, &patterns[0], count, <nsg_kind *>&kinds[0],
                        &precisions[0, 0, 0])
        self.arrays = grids, kind_of, kinds
        self.patches = nsg_patches(
            rows, 0, grids.shape[0], wide, &grids[0, 0, 0], NULL, &kind_of[0, 0], count,
            <nsg_kind *>&kinds[0], dof, NULL, NULL, 0, 0, NULL,
        )

    cdef nsg_patches on(self, const double[::1] slopes, tuple cells, nsg_context *context) except *:
        cdef const int32_t[::1] rows = cells[0], columns = cells[1]
        cdef const float[:, ::1] weights = cells[2]
        cdef nsg_patches p = self.patches
        p.columns, p.cells_down, p.cells_across = columns.shape[0], weights.shape[0], weights.shape[1]
        check_size("slopes", slopes.shape[0], p.n_grids - 1)
        check_size("rows of cells", rows.shape[0], p.rows)
        require(0 < p.columns <= p.wide - 2, "columns of cells that fit the patches")
        check_range("cells", &rows[0], p.rows, 0, p.cells_down)
        check_range("cells", &columns[0], p.columns, 0, p.cells_across)
        p.slopes, p.weights = &slopes[0], &weights[0, 0]
        p.cell_rows, p.cell_columns = &rows[0], &columns[0]
        context[0] = make_context(cells[3], p.rows * p.columns // 4)
        return p

    def moments(self, slopes, tuple cells):
        cdef nsg_context context
        cdef nsg_patches p = self.on(slopes, cells, &context)
        out = np.zeros((NSG_PATCH, NSG_PATCH)), np.zeros((p.n_kinds, 4))
        cdef double[:, ::1] products = out[0], totals = out[1]
        cdef nsg_status status
        with nogil:
            status = nsg_patch_moments(&context, &p, &products[0, 0], &totals[0, 0])
        raise_for_status(status)
        return out

    def products(self, slopes, tuple cells):
        cdef nsg_context context
        cdef nsg_patches p = self.on(slopes, cells, &context)
        cdef double[:, ::1] out = np.zeros((p.n_grids, p.n_grids))
        cdef nsg_status status
        with nogil:
            status = nsg_patch_gram(&context, &p, &out[0, 0])
        raise_for_status(status)
        return out.base

    def costs(self, slopes, tuple cells, const double[:, ::1] constants, double factor,
              float[:, :, ::1] out):
        cdef nsg_context context
        cdef nsg_patches p = self.on(slopes, cells, &context)
        check_shape("constants", constants.shape, (p.n_kinds, 4))
        check_shape("out", out.shape, (4, p.cells_down, p.cells_across))
        cdef nsg_status status
        with nogil:
            status = nsg_patch_costs(&context, &p, &constants[0, 0], factor, &out[0, 0, 0])
        raise_for_status(status)

    def errors(self, slopes, tuple cells, float[:, :, :, ::1] out):
        cdef nsg_context context
        cdef nsg_patches p = self.on(slopes, cells, &context)
        check_shape("out", out.shape, (p.n_grids, 4, p.rows, p.columns))
        cdef nsg_status status
        with nogil:
            status = nsg_patch_errors(&context, &p, &out[0, 0, 0, 0])
        raise_for_status(status)


cdef nsg_extent fields_of(const float[:, :, ::1] fields) except *:
    check_grid(fields.shape[1], fields.shape[2])
    require(fields.shape[0] > 0, "at least one field")
    return nsg_extent(fields.shape[0], fields.shape[1], fields.shape[2])


cdef float[:, :, ::1] empty_fields(nsg_extent shape):
    return np.empty((shape.count, shape.rows, shape.columns), np.float32)


cdef nsg_context context_for(nsg_extent shape, size_t threads) noexcept:
    return make_context(threads, shape.count * shape.rows * shape.columns // 8)


def blur_fields(const float[:, :, ::1] fields, double sigma, bint average, size_t threads):
    """This and the next two are described in csrc/regions/fields.h."""
    cdef nsg_extent shape = fields_of(fields)
    require(0 < sigma < 1e6, "a blur between 0 and a million cells")
    cdef float[:, :, ::1] out = empty_fields(shape)
    cdef nsg_context context = context_for(shape, threads)
    cdef nsg_status status
    with nogil:
        status = nsg_blur(&context, shape, &fields[0, 0, 0], sigma, average, &out[0, 0, 0])
    raise_for_status(status)
    return out.base


def erode_fields(const float[:, :, ::1] fields):
    cdef nsg_extent shape = fields_of(fields)
    cdef float[:, :, ::1] out = empty_fields(shape)
    with nogil:
        nsg_erode(shape, &fields[0, 0, 0], &out[0, 0, 0])
    return out.base


def facing_mean(const float[:, :, :, ::1] costs, const float[:, :, ::1] guide, double power,
                size_t threads):
    cdef nsg_extent shape = fields_of(guide)
    check_shape("costs", costs.shape, (shape.count, 4, shape.rows, shape.columns))
    cdef float[:, :, ::1] out = empty_fields(shape)
    cdef nsg_context context = context_for(shape, threads)
    cdef nsg_status status
    with nogil:
        status = nsg_facing_mean(&context, shape, &costs[0, 0, 0, 0], &guide[0, 0, 0], power,
                                 &out[0, 0, 0])
    raise_for_status(status)
    return out.base


def potts_shares(const float[:, :, ::1] costs, const float[:, :, ::1] guide,
                 const float[:, :, ::1] weights, double refund, double softness, size_t steps,
                 size_t threads):
    """Each label's share of each cell, as csrc/regions/potts.h describes."""
    cdef nsg_extent shape = fields_of(costs)
    check_shape("guide", guide.shape, (shape.count, shape.rows, shape.columns))
    check_shape("weights", weights.shape, (4, shape.rows, shape.columns))
    cdef float[:, :, ::1] out = empty_fields(shape)
    cdef nsg_potts problem = nsg_potts(
        shape.count, shape.rows, shape.columns, &costs[0, 0, 0], &guide[0, 0, 0], &weights[0, 0, 0],
        refund, softness, steps,
    )
    cdef nsg_context context = context_for(shape, threads)
    cdef nsg_status status
    with nogil:
        status = nsg_potts_shares(&context, &problem, &out[0, 0, 0])
    raise_for_status(status)
    return out.base
