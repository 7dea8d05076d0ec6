# Textures as distributions of patches, and the labels that balance costs against boundaries.

cdef extern from "regions/patch.h" nogil:
    enum:
        NSG_PATCH

    ctypedef struct nsg_patches:
        size_t rows, columns
        const double *values
        const int16_t *kinds
        size_t n_kinds
        const double *precisions
        double dof, floor
        const int32_t *cell_rows
        const int32_t *cell_columns
        size_t cells_down, cells_across

    nsg_status nsg_patch_moments(const nsg_patches *, const float *, double *, double *, double *)
    nsg_status nsg_patch_costs(const nsg_patches *, const double *, const uint8_t *, float *)
    nsg_status nsg_patch_errors(const nsg_patches *, const uint8_t *, float *)

cdef extern from "regions/potts.h" nogil:
    ctypedef struct nsg_potts:
        size_t labels, rows, columns
        const float *costs
        const float *weights
        size_t steps

    nsg_status nsg_potts_shares(const nsg_potts *, float *, float *)


cdef class Patches:
    """One image's patches under one texture; csrc/regions/patch.h describes each method."""

    cdef nsg_patches patches
    cdef object arrays
    cdef tuple cells

    def __cinit__(self, const double[:, ::1] values, const int16_t[:, ::1] kinds,
                  const double[:, :, ::1] precisions, double dof, double floor,
                  const int32_t[::1] cell_rows, const int32_t[::1] cell_columns):
        cdef Py_ssize_t rows = cell_rows.shape[0], columns = cell_columns.shape[0]
        check_grid(rows, columns)
        check_shape("values", values.shape, (rows + 4, columns + 4))
        check_shape("kinds", kinds.shape, (rows + 2, columns + 2))
        check_shape("precisions", precisions.shape,
                    (max(precisions.shape[0], 1), NSG_PATCH, NSG_PATCH))
        check_range("kinds", &kinds[0, 0], (rows + 2) * (columns + 2), -1, precisions.shape[0])
        cdef int64_t down = <int64_t>cell_rows[rows - 1] + 1
        cdef int64_t across = <int64_t>cell_columns[columns - 1] + 1
        self.cells = down, across
        check_range("cells", &cell_rows[0], rows, 0, down)
        check_range("cells", &cell_columns[0], columns, 0, across)
        self.arrays = values, kinds, precisions, cell_rows, cell_columns
        self.patches = nsg_patches(
            rows, columns, &values[0, 0], &kinds[0, 0], precisions.shape[0], &precisions[0, 0, 0],
            dof, floor, &cell_rows[0], &cell_columns[0], down, across,
        )

    def moments(self, const float[:, ::1] weights):
        check_shape("weights", weights.shape, self.cells)
        count = self.patches.n_kinds
        out = np.zeros((NSG_PATCH, NSG_PATCH)), np.zeros((count, 2)), np.zeros((count, 2))
        cdef double[:, ::1] products = out[0], totals = out[1], logs = out[2]
        cdef nsg_status status
        with nogil:
            status = nsg_patch_moments(&self.patches, &weights[0, 0], &products[0, 0],
                                       &totals[0, 0], &logs[0, 0])
        raise_for_status(status)
        return out

    def costs(self, const double[:, ::1] constants, const uint8_t[:, ::1] wanted):
        check_shape("constants", constants.shape, (self.patches.n_kinds, 4))
        check_shape("wanted", wanted.shape, self.cells)
        out = np.zeros((4, *self.cells), np.float32)
        cdef float[:, :, ::1] costs = out
        cdef nsg_status status
        with nogil:
            status = nsg_patch_costs(&self.patches, &constants[0, 0], &wanted[0, 0], &costs[0, 0, 0])
        raise_for_status(status)
        return out

    def errors(self, const uint8_t[:, ::1] wanted, float[:, :, ::1] out):
        check_shape("wanted", wanted.shape, self.cells)
        check_shape("out", out.shape, (4, self.patches.rows, self.patches.columns))
        cdef nsg_status status
        with nogil:
            status = nsg_patch_errors(&self.patches, &wanted[0, 0], &out[0, 0, 0])
        raise_for_status(status)


def potts_shares(const float[:, :, ::1] costs, const float[:, :, ::1] weights,
                 float[:, :, :, ::1] flows, size_t steps):
    """Each label's share of each cell, as csrc/regions/potts.h describes. Updates `flows`."""
    cdef Py_ssize_t labels = max(costs.shape[0], 1), rows = costs.shape[1], columns = costs.shape[2]
    check_grid(rows, columns)
    check_shape("costs", costs.shape, (labels, rows, columns))
    check_shape("weights", weights.shape, (4, rows, columns))
    check_shape("flows", flows.shape, (labels, 4, rows, columns))
    out = np.empty((labels, rows, columns), np.float32)
    cdef float[:, :, ::1] shares = out
    cdef nsg_potts problem = nsg_potts(labels, rows, columns, &costs[0, 0, 0], &weights[0, 0, 0], steps)
    cdef nsg_status status
    with nogil:
        status = nsg_potts_shares(&problem, &flows[0, 0, 0, 0], &shares[0, 0, 0])
    raise_for_status(status)
    return out
