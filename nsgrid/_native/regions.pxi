# Patch models of textures, and the annealing of boundaries between them.

from libc.math cimport M_PI, lgamma, log
from libc.stdint cimport uint64_t

cdef extern from "regions/anneal.h" nogil:
    enum:
        NSG_PATCH
        NSG_NEAR
        NSG_OBSERVED

    const int *nsg_neighbour_rows
    const int *nsg_neighbour_columns

    ctypedef struct nsg_image:
        const double *values
        const double *wide
        const uint16_t *seen
        size_t size, width, layers

    ctypedef struct nsg_texture:
        const double *mean
        const double *scatter
        const double *slopes
        double patch_dof, spread, dof, log_normaliser

    ctypedef struct nsg_annealing:
        const nsg_texture *textures
        size_t n_textures
        const uint8_t *movable
        double apart, tension
        const double *temperatures
        size_t sweeps
        uint64_t seed

    void nsg_own_patterns(const nsg_image *, const int16_t *, const int32_t *, size_t, uint16_t *)
    nsg_status nsg_patch_costs(const nsg_image *, const nsg_texture *, const int16_t *, double,
                               const int32_t *, size_t, double *)
    nsg_status nsg_patch_costs_given(const nsg_image *, const nsg_texture *, const int32_t *,
                                     const uint16_t *, size_t, double *)
    void nsg_patch_moments(const nsg_image *, const nsg_texture *, const int32_t *,
                           const uint16_t *, size_t, double *, double *)
    nsg_status nsg_patch_innovations(const nsg_image *, const nsg_texture *, const int32_t *,
                                     const uint16_t *, size_t, double *)
    nsg_status nsg_patch_scores(const nsg_image *, const nsg_texture *, const int32_t *,
                                const uint16_t *, const int32_t *, size_t, double *, double *)
    void nsg_boundary_lengths(const int16_t *, size_t, size_t, size_t, double *)
    nsg_status nsg_anneal(const nsg_image *, const nsg_annealing *, int16_t *)

cdef extern from "regions/curves.h" nogil:
    ctypedef struct nsg_curves:
        size_t size, n_steps
        const int32_t *shifts
        const float *gains
        const float *turns
        const uint8_t *inside
        float discount
        size_t horizon

    nsg_status nsg_curve_values(const nsg_curves *, float *)

PATCH_NEIGHBOURS = tuple(
    [(nsg_neighbour_rows[j], nsg_neighbour_columns[j]) for j in range(NSG_NEAR)]
)


cdef nsg_texture view_texture(texture, size_t layers) except *:
    """It points into the texture's arrays, so the caller must keep the texture."""
    cdef const double[::1] mean = texture.mean, slopes = texture.slopes
    cdef const double[:, ::1] scatter = texture.scatter
    cdef double dof = texture.dof
    check_size("a texture's mean", mean.shape[0], NSG_PATCH)
    check_shape("a texture's scatter", scatter.shape, (NSG_PATCH, NSG_PATCH))
    require(<size_t>slopes.shape[0] + 1 >= layers, "a slope for each covariate")
    return nsg_texture(
        &mean[0], &scatter[0, 0], &slopes[0], texture.patch_dof, texture.spread, dof,
        lgamma(dof / 2) - lgamma((dof + 1) / 2) + log(M_PI * dof) / 2,
    )


cdef class Patches:
    """The patches of one image; csrc/regions/patch.h describes each method. Threads may share it."""

    cdef nsg_image image
    cdef object arrays

    def __cinit__(self, const double[:, :, ::1] values, const double[:, :, ::1] wide,
                  const uint16_t[:, ::1] seen):
        check_grid(seen.shape[0], seen.shape[1])
        shape = seen.shape[0], seen.shape[1], max(values.shape[2], 1)
        check_shape("values", values.shape, shape)
        check_shape("wide means", wide.shape, shape)
        self.arrays = values, wide, seen
        self.image = nsg_image(&values[0, 0, 0], &wide[0, 0, 0], &seen[0, 0],
                               seen.shape[0] * seen.shape[1], seen.shape[1], values.shape[2])

    cdef size_t margin(self) noexcept:
        """How far back a patch reaches, in flat indices: two rows and two columns."""
        return 2 * self.image.width + 2

    cdef int check_pixels(self, const int32_t[::1] pixels) except -1:
        return check_range("pixels", &pixels[0], pixels.shape[0], self.margin(), self.image.size)

    cdef int check_patterns(self, const int32_t[::1] pixels, const uint16_t[::1] patterns,
                            size_t n_patterns) except -1:
        self.check_pixels(pixels)
        check_size("patterns", patterns.shape[0], pixels.shape[0])
        return check_range("patterns", &patterns[0], patterns.shape[0], 0, n_patterns)

    cdef int check_labels(self, const Py_ssize_t *shape) except -1:
        return check_shape("labels", shape, (self.image.size // self.image.width, self.image.width))

    def own_patterns(self, const int16_t[:, ::1] labels, const int32_t[::1] pixels):
        self.check_labels(labels.shape)
        self.check_pixels(pixels)
        out = np.empty(pixels.shape[0], np.uint16)
        cdef uint16_t[::1] view = out
        with nogil:
            nsg_own_patterns(&self.image, &labels[0, 0], &pixels[0], pixels.shape[0], &view[0])
        return out

    def costs(self, texture, const int32_t[::1] pixels, const int16_t[:, ::1] labels=None,
              double apart=0):
        self.check_pixels(pixels)
        out = np.empty(pixels.shape[0])
        cdef double[::1] view = out
        cdef nsg_texture model = view_texture(texture, self.image.layers)
        cdef const int16_t *first = NULL
        if labels is not None:
            self.check_labels(labels.shape)
            first = &labels[0, 0]
        cdef nsg_status status
        with nogil:
            status = nsg_patch_costs(&self.image, &model, first, apart, &pixels[0],
                                     pixels.shape[0], &view[0])
        raise_for_status(status)
        return out

    def costs_given(self, texture, const int32_t[::1] pixels, const uint16_t[::1] patterns):
        self.check_patterns(pixels, patterns, 2 * NSG_OBSERVED)
        out = np.empty(pixels.shape[0])
        cdef double[::1] view = out
        cdef nsg_texture model = view_texture(texture, self.image.layers)
        cdef nsg_status status
        with nogil:
            status = nsg_patch_costs_given(&self.image, &model, &pixels[0], &patterns[0],
                                           pixels.shape[0], &view[0])
        raise_for_status(status)
        return out

    def moments(self, texture, const int32_t[::1] pixels, const uint16_t[::1] patterns):
        self.check_patterns(pixels, patterns, 2 * NSG_OBSERVED)
        sums, distances = np.zeros((NSG_PATCH + 1, NSG_PATCH + 1)), np.empty(pixels.shape[0])
        cdef double[:, ::1] sums_view = sums
        cdef double[::1] view = distances
        cdef nsg_texture model = view_texture(texture, self.image.layers)
        with nogil:
            nsg_patch_moments(&self.image, &model, &pixels[0], &patterns[0], pixels.shape[0],
                              &sums_view[0, 0], &view[0])
        return sums + np.tril(sums, -1).T, distances

    def innovations(self, texture, const int32_t[::1] pixels, const uint16_t[::1] patterns):
        self.check_patterns(pixels, patterns, NSG_OBSERVED)
        out = np.empty((self.image.layers, pixels.shape[0]))
        cdef double[:, ::1] view = out
        cdef nsg_texture model = view_texture(texture, self.image.layers)
        cdef nsg_status status
        with nogil:
            status = nsg_patch_innovations(&self.image, &model, &pixels[0], &patterns[0],
                                           pixels.shape[0], &view[0, 0])
        raise_for_status(status)
        return out

    def scores(self, texture, const int32_t[::1] pixels, const uint16_t[::1] patterns,
               const int32_t[::1] cells, size_t n_cells):
        self.check_patterns(pixels, patterns, NSG_OBSERVED)
        check_size("cells", cells.shape[0], pixels.shape[0])
        check_range("cells", &cells[0], cells.shape[0], 0, n_cells)
        squares = np.zeros(NSG_PATCH + 1 + self.image.layers)
        sums = np.zeros((n_cells, len(squares)))
        cdef double[:, ::1] sums_view = sums
        cdef double[::1] view = squares
        cdef nsg_texture model = view_texture(texture, self.image.layers)
        cdef nsg_status status
        with nogil:
            status = nsg_patch_scores(&self.image, &model, &pixels[0], &patterns[0], &cells[0],
                                      pixels.shape[0], &sums_view[0, 0], &view[0])
        raise_for_status(status)
        return sums, squares

    def anneal(self, textures, int16_t[:, ::1] labels, const uint8_t[::1] movable, double apart,
               double tension, const double[::1] temperatures, uint64_t seed):
        """Move the boundaries of `labels`, in place."""
        self.check_labels(labels.shape)
        require(len(textures) > 0, "at least one texture")
        cdef const int16_t *flat = &labels[0, 0]
        cdef size_t size = self.image.size, margin = min(self.margin(), size)
        check_range("labels", flat, size, INT32_MIN, movable.shape[0])
        if len(textures) > 1:
            check_range("labels", flat, size, INT32_MIN, len(textures))
        check_range("labels on the border", flat, margin, INT32_MIN, 0)
        check_range("labels on the border", flat + size - margin, margin, INT32_MIN, 0)
        cdef nsg_texture *models = <nsg_texture *>calloc(len(textures), sizeof(nsg_texture))
        if models == NULL:
            raise_for_status(NSG_NO_MEMORY)
        cdef nsg_annealing plan = nsg_annealing(models, len(textures), &movable[0], apart, tension,
                                                &temperatures[0], temperatures.shape[0], seed)
        cdef nsg_status status
        cdef size_t k
        try:
            for k in range(plan.n_textures):
                models[k] = view_texture(textures[k], self.image.layers)
            with nogil:
                status = nsg_anneal(&self.image, &plan, &labels[0, 0])
        finally:
            free(models)
        raise_for_status(status)


def boundary_lengths(const int16_t[:, ::1] labels, size_t n_labels):
    """The symmetric table of the lengths between labels."""
    check_range("labels", &labels[0, 0], labels.shape[0] * labels.shape[1], INT32_MIN, n_labels)
    out = np.zeros((n_labels, n_labels))
    cdef double[:, ::1] view = out
    with nogil:
        nsg_boundary_lengths(&labels[0, 0], labels.shape[0], labels.shape[1], n_labels, &view[0, 0])
    return out + out.T


def curve_values(const float[:, :, ::1] gains, const int32_t[::1] shifts, const float[:, ::1] turns,
                 const uint8_t[:, ::1] inside, float discount, size_t horizon):
    """See csrc/regions/curves.h."""
    check_shape("gains", gains.shape, (shifts.shape[0], inside.shape[0], inside.shape[1]))
    check_shape("turns", turns.shape, (shifts.shape[0], shifts.shape[0]))
    out = np.empty_like(gains)
    cdef float[:, :, ::1] view = out
    cdef nsg_curves curves = nsg_curves(inside.shape[0] * inside.shape[1], shifts.shape[0],
                                        &shifts[0], &gains[0, 0, 0], &turns[0, 0], &inside[0, 0],
                                        discount, horizon)
    cdef nsg_status status
    with nogil:
        status = nsg_curve_values(&curves, &view[0, 0, 0])
    raise_for_status(status)
    return out
