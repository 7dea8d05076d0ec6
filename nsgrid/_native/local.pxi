# Kriging from a few neighbours, tile by tile.

cdef extern from "operator/local.h" nogil:
    enum:
        NSG_TILE_SIDE
        NSG_TILE_NEIGHBOURS

    ctypedef struct nsg_tiles:
        size_t rows, columns, n_tiles
        const int32_t *corners
        int32_t *neighbours
        bint wraps_y, wraps_x

    ctypedef struct nsg_local_model:
        size_t n_local, width, n_lags
        const double *values
        const double *nuggets
        const int32_t *labels
        const double *weights

    nsg_status nsg_find_tile_neighbours(nsg_context *, const nsg_tiles *, const int32_t *,
                                        const int32_t *, size_t, int32_t *)
    nsg_status nsg_krige_locally(nsg_context *, const nsg_tiles *, const nsg_local_model *,
                                 const int32_t *, size_t, const double *, size_t, double *, double *)

TILE_SIDE = NSG_TILE_SIDE

# A tile costs about as much as a product does for this many pixels.
cdef size_t PIXELS_PER_TILE = 256


cdef class Tiles:
    """At least one tile, with its neighbours. `reach` holds the largest lags that they need."""

    cdef nsg_tiles c
    cdef object owned
    cdef readonly object reach

    def __cinit__(self, const int32_t[::1] corners, const int32_t[:, ::1] nearest,
                  const int32_t[:, ::1] pattern, size_t threads, bint wraps_y=False,
                  bint wraps_x=False):
        cdef size_t count = corners.shape[0], n_cells = nearest.shape[0] * nearest.shape[1]
        check_grid(nearest.shape[0], nearest.shape[1])
        require(count > 0, "at least one tile")
        check_size("offsets", pattern.shape[1], 2)
        check_range("corners", &corners[0], count, 0, n_cells)
        check_range("nearest cells", &nearest[0, 0], n_cells, 0, n_cells)
        cdef int32_t[:, ::1] neighbours = np.empty((count, NSG_TILE_NEIGHBOURS), np.int32)
        cdef int32_t[:, ::1] spans = np.empty((count, 2), np.int32)
        self.owned = corners, neighbours
        self.c = nsg_tiles(nearest.shape[0], nearest.shape[1], count, &corners[0], &neighbours[0, 0],
                           wraps_y, wraps_x)
        cdef nsg_context context = make_context(threads, PIXELS_PER_TILE * count)
        cdef nsg_status status
        with nogil:
            status = nsg_find_tile_neighbours(&context, &self.c, &nearest[0, 0], &pattern[0, 0],
                                              pattern.shape[0], &spans[0, 0])
        raise_for_status(status)
        self.reach = tuple(spans.base.max(axis=0).tolist())

    def krige(self, const double[:, ::1] values, const double[::1] nuggets,
              const int32_t[:, ::1] labels, const double[:, :, ::1] weights,
              const int32_t[::1] targets, size_t n_targets, const double[:, ::1] fields,
              size_t threads):
        """(variances, predictions), as csrc/operator/local.h describes them."""
        cdef size_t n_cells = self.c.rows * self.c.columns
        ry, rx = self.reach
        require(values.shape[0] > 0 and values.shape[1] > ry * (2 * rx + 1) + rx,
                "a value for every lag within the tiles' reach")
        check_size("nuggets", nuggets.shape[0], n_cells)
        check_shape("labels", labels.shape, (self.c.rows, self.c.columns))
        check_size("targets", targets.shape[0], n_cells)
        check_range("targets", &targets[0], n_cells, -1, n_targets)
        check_size("fields", fields.shape[1], n_cells)
        cdef double[::1] variances = np.empty(n_targets)
        cdef double[:, ::1] out = np.empty((fields.shape[0], n_targets))
        cdef nsg_local_model model = nsg_local_model(
            values.shape[0] - 1, 2 * self.reach[1] + 1, values.shape[1], &values[0, 0], &nuggets[0],
            &labels[0, 0], NULL)
        if weights is not None:
            check_shape("weights", weights.shape, (model.n_local, self.c.rows, self.c.columns))
            model.weights = &weights[0, 0, 0]
        cdef nsg_context context = make_context(threads, PIXELS_PER_TILE * self.c.n_tiles)
        cdef nsg_status status
        with nogil:
            status = nsg_krige_locally(&context, &self.c, &model, &targets[0], n_targets,
                                       &fields[0, 0], fields.shape[0], &variances[0], &out[0, 0])
        raise_for_status(status)
        return variances.base, out.base
