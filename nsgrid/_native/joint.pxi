# A stack of layers: its product and its Vecchia factor.

cdef extern from "operator/joint.h" nogil:
    ctypedef struct nsg_joint:
        size_t n_cells, n_layers
        const uint16_t *layers
        size_t n_terms
        const nsg_convolution *terms
        const double *matrices
        size_t n_noises
        const double *noises
        const double *squares

    size_t nsg_joint_scratch(const nsg_joint *, size_t)
    nsg_status nsg_joint_apply(nsg_context *, const nsg_joint *, size_t, const double **, double **,
                               double *)

cdef extern from "operator/block_regression.h" nogil:
    enum: NSG_MOST_LAYERS

    ctypedef struct nsg_blocks:
        nsg_stencils stencils
        size_t n_layers, n_neighbours
        const double *coefficients
        size_t n_bands
        const int32_t *band_starts

    ctypedef struct nsg_block_model:
        const int32_t *lag_numbers
        size_t n_lags, n_tables, n_terms
        const double *tables
        const int32_t *process
        const double *weights
        const double *matrices
        const uint16_t *layers
        bint predicting

    ctypedef struct nsg_directions:
        size_t count
        const int32_t *table
        const double *matrices

    size_t nsg_blocks_scratch(const nsg_blocks *)
    nsg_status nsg_blocks_apply(nsg_context *, const nsg_blocks *, size_t, const double **,
                                double **, double *)
    nsg_status nsg_blocks_whiten(nsg_context *, const nsg_blocks *, const double *, const double *,
                                 double *)
    nsg_status nsg_blocks_colour(nsg_context *, const nsg_blocks *, const int32_t *, size_t,
                                 double *)
    nsg_status nsg_regress_blocks(nsg_context *, const nsg_blocks *, const nsg_block_model *,
                                  double *)
    nsg_status nsg_block_score(nsg_context *, const nsg_blocks *, const nsg_block_model *,
                               const int32_t *, const int32_t *, const double *, const double *,
                               size_t, double *)
    nsg_status nsg_block_information(nsg_context *, const nsg_blocks *, const nsg_block_model *,
                                     const nsg_directions *, const int32_t *, const double *,
                                     size_t, double *)

MOST_LAYERS = NSG_MOST_LAYERS


cdef int check_layers(size_t n_layers) except -1:
    return require(0 < n_layers <= NSG_MOST_LAYERS, f"1 to {NSG_MOST_LAYERS} layers")


cdef class JointProduct:
    """The sum of `matrices[t]` ⊗ each term of `convolutions`, and of `noises[k]` ⊗ `squares[k]`.

    A bit of `layers` is set where its layer is observed.
    """

    cdef nsg_joint c
    cdef object owned

    def __cinit__(self, Product convolutions not None, const double[:, :, ::1] matrices,
                  const double[:, :, ::1] noises, const double[:, ::1] squares,
                  const uint16_t[::1] layers):
        cdef size_t n_cells = convolutions.c.n_cells, n_layers = matrices.shape[1]
        check_layers(n_layers)
        require(not convolutions.c.folded, "convolutions that are not folded")
        check_shape("matrices", matrices.shape, (convolutions.c.n_terms, n_layers, n_layers))
        check_shape("noises", noises.shape, (noises.shape[0], n_layers, n_layers))
        check_shape("squares", squares.shape, (noises.shape[0], n_cells))
        check_size("layers", layers.shape[0], n_cells)
        self.owned = convolutions, matrices, noises, squares, layers
        self.c = nsg_joint(n_cells, n_layers, &layers[0], convolutions.c.n_terms,
                           convolutions.c.terms, &matrices[0, 0, 0], noises.shape[0],
                           &noises[0, 0, 0], &squares[0, 0])

    def apply(self, const double[:, ::1] x, Scratch scratch not None, size_t threads):
        """The product with each row of x, a flattened stack."""
        check_size("fields", x.shape[1], self.c.n_layers * self.c.n_cells)
        cdef nsg_context context = make_context(threads, x.shape[0] * x.shape[1])
        return apply_to_rows(<row_function>nsg_joint_apply, &self.c, x, &context, scratch,
                             nsg_joint_scratch(&self.c, context.threads), NSG_MAX_THREADS)


cdef class BlockFactor:
    """U, for immutable `stencils` and a model as in csrc/operator/block_regression.h.

    `coefficients` is [stencil, point, layer]. A panel is an array [layer and cell, lane].
    """

    cdef nsg_blocks c
    cdef nsg_block_model model
    cdef object owned
    cdef int32_t[:, ::1] extents
    cdef readonly object stencils, coefficients

    def __cinit__(self, stencils, size_t n_neighbours, const double[:, ::1] tables,
                  const int32_t[::1] process, const double[:, :, ::1] matrices,
                  const double[:, ::1] weights, const uint16_t[::1] layers, bint predicting,
                  size_t threads):
        cdef const int32_t[::1] lag_numbers = stencils.lag_numbers, bands = stencils.band_starts
        cdef nsg_stencils c = unwrap_stencils(stencils)
        cdef size_t n_layers = matrices.shape[1], n_terms = matrices.shape[0]
        check_layers(n_layers)
        require(n_neighbours <= NSG_SELF, f"at most {NSG_SELF} neighbours")
        self.extents = check_stencils(&c, lag_numbers, tables.shape[1], bands)
        require(0 < n_terms <= <size_t>tables.shape[0], "a table for each of one or more matrices")
        check_shape("matrices", matrices.shape, (n_terms, n_layers, n_layers))
        check_size("processes", process.shape[0], tables.shape[0])
        check_range("processes", &process[0], process.shape[0], 0, weights.shape[0])
        check_size("weights", weights.shape[1], c.n_cells)
        check_size("layers", layers.shape[0], c.n_cells)

        self.coefficients = np.empty((c.n_stencils, (n_neighbours + 1) * n_layers, n_layers))
        cdef double[:, :, ::1] coefficients = self.coefficients
        self.stencils = stencils
        self.owned = tables, process, matrices, weights, layers
        self.c = nsg_blocks(c, n_layers, n_neighbours, &coefficients[0, 0, 0], bands.shape[0] - 1,
                            &bands[0])
        self.model = nsg_block_model(&lag_numbers[0], tables.shape[1], tables.shape[0], n_terms,
                                     &tables[0, 0], &process[0], &weights[0, 0],
                                     &matrices[0, 0, 0], &layers[0], predicting)
        cdef nsg_context context = self.context_for(c.n_stencils, threads)
        cdef nsg_status status
        with nogil:
            status = nsg_regress_blocks(&context, &self.c, &self.model, &coefficients[0, 0, 0])
        raise_for_status(status)

    cdef nsg_context context_for(self, size_t n_stencils, size_t threads) noexcept:
        return make_context(threads, PIXELS_PER_STENCIL * self.c.n_layers * n_stencils)

    cdef int check_panels(self, const Py_ssize_t *shape) except -1:
        size = self.c.n_layers * self.c.stencils.n_cells
        return check_shape("panels", shape, (shape[0], size, NSG_LANES))

    def apply(self, const double[:, ::1] x, Scratch scratch not None, size_t threads):
        """U U' times each row of x, a flattened stack."""
        check_size("fields", x.shape[1], self.c.n_layers * self.c.stencils.n_cells)
        cdef nsg_context context = make_context(threads, x.shape[1])
        return apply_to_rows(<row_function>nsg_blocks_apply, &self.c, x, &context, scratch,
                             nsg_blocks_scratch(&self.c), NSG_LANES)

    def whiten(self, const double[:, :, ::1] panels, size_t threads):
        """U' times each stack in `panels`, as rows over [stencils' pixel, layer], weighted."""
        self.check_panels(panels.shape)
        out = np.empty((panels.shape[0] * NSG_LANES, self.c.stencils.n_pixels * self.c.n_layers))
        cdef double[:, ::1] view = out
        cdef const double[::1] scales = np.sqrt(self.stencils.weights)
        check_size("stencil weights", scales.shape[0], self.c.stencils.n_stencils)
        cdef nsg_context context = make_context(threads, view.shape[1])
        cdef nsg_status status = NSG_OK
        cdef Py_ssize_t j = 0
        with nogil:
            while j < panels.shape[0] and status == NSG_OK:
                status = nsg_blocks_whiten(&context, &self.c, &scales[0], &panels[j, 0, 0],
                                           &view[j * NSG_LANES, 0])
                j += 1
        raise_for_status(status)
        return out

    def colour(self, double[:, :, ::1] panels, size_t threads):
        """Replace each stack in `panels` by inv(U') times it."""
        cdef const int32_t[::1] order = checked_order(self.stencils, &self.c.stencils)
        self.check_panels(panels.shape)
        cdef nsg_context context = make_context(threads, panels.shape[0] * panels.shape[1])
        cdef nsg_status status
        with nogil:
            status = nsg_blocks_colour(&context, &self.c, &order[0], panels.shape[0],
                                       &panels[0, 0, 0])
        raise_for_status(status)

    def score(self, const double[:, :, ::1] panels, size_t n_fields, size_t threads):
        """out[field, table, k, l], the score of the likelihood that U defines."""
        self.check_panels(panels.shape)
        require(0 < n_fields <= <size_t>(NSG_LANES * panels.shape[0]), "fields within the panels")
        cdef const int32_t[::1] starts = self.stencils.members[0]
        cdef const int32_t[::1] members = self.stencils.members[1]
        cdef const double[::1] weights = self.stencils.weights
        check_members(&self.c.stencils, self.extents, starts, members)
        check_size("stencil weights", weights.shape[0], self.c.stencils.n_stencils)
        out = np.empty((n_fields, self.model.n_tables, self.c.n_layers, self.c.n_layers))
        cdef double[:, :, :, ::1] view = out
        cdef nsg_context context = self.context_for(self.c.stencils.n_stencils, threads)
        cdef nsg_status status
        with nogil:
            status = nsg_block_score(&context, &self.c, &self.model, &starts[0], &members[0],
                                     &weights[0], &panels[0, 0, 0], n_fields, &view[0, 0, 0, 0])
        raise_for_status(status)
        return out

    def information(self, const int32_t[::1] table, const double[:, :, ::1] matrices,
                    const int32_t[::1] chosen, const double[::1] weights, size_t threads):
        """The Fisher information between the directions `matrices[i]` ⊗ `tables[table[i]]`."""
        cdef size_t count = table.shape[0]
        check_range("tables", &table[0], count, 0, self.model.n_tables)
        check_shape("matrices", matrices.shape, (count, self.c.n_layers, self.c.n_layers))
        check_range("stencils", &chosen[0], chosen.shape[0], 0, self.c.stencils.n_stencils)
        check_size("weights", weights.shape[0], chosen.shape[0])
        out = np.empty((count, count))
        cdef double[:, ::1] view = out
        cdef nsg_directions directions = nsg_directions(count, &table[0], &matrices[0, 0, 0])
        cdef nsg_context context = self.context_for(count * chosen.shape[0], threads)
        cdef nsg_status status
        with nogil:
            status = nsg_block_information(&context, &self.c, &self.model, &directions, &chosen[0],
                                           &weights[0], chosen.shape[0], &view[0, 0])
        raise_for_status(status)
        return out
