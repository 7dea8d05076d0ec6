# Conjugate gradients.

cdef extern from "operator/cg.h" nogil:
    ctypedef struct nsg_solver:
        const nsg_product *covariance
        const nsg_joint *joint
        const nsg_vecchia *vecchia
        const nsg_blocks *blocks
        const nsg_product *circulant
        nsg_status (*custom)(void *, const double *, double *) noexcept nogil
        void *custom_arg
        size_t max_iterations
        bint in_energy, warm

    ctypedef struct nsg_system:
        const double *b
        double *x
        double tolerance
        double *steps
        size_t iterations
        double residual
        int outcome

    size_t nsg_cg_scratch(const nsg_solver *, size_t, size_t)
    nsg_status nsg_cg(nsg_context *, const nsg_solver *, nsg_system *, size_t, double *)


cdef class Callback:
    """A preconditioner in Python. What it raises is kept until C has returned."""

    cdef object function, error
    cdef size_t n_cells

    cdef int apply(self, const double *x, double *out) except -1:
        cdef double[::1] field = np.empty(self.n_cells)
        memcpy(&field[0], x, self.n_cells * sizeof(double))
        cdef const double[::1] result = self.function(field.base)
        check_size("a preconditioned field", result.shape[0], self.n_cells)
        memcpy(out, &result[0], self.n_cells * sizeof(double))
        return 0


cdef nsg_status call_back(void *callback, const double *x, double *out) noexcept nogil:
    with gil:
        try:
            (<Callback>callback).apply(x, out)
        except BaseException as error:
            (<Callback>callback).error = error
            return NSG_INTERRUPTED
    return NSG_OK


def conjugate_gradients(covariance, preconditioner, const double[:, ::1] b,
                        double[:, ::1] x, double tolerance, size_t max_iterations, bint in_energy,
                        bint warm, double[:, :, ::1] steps, Scratch scratch not None,
                        size_t threads):
    """Solve for each row of b, into x. Returns (iterations, residuals, outcomes); see csrc/operator/cg.h.

    `covariance` is a `Product` or a `JointProduct`. `preconditioner` is a `Factor`, a `BlockFactor`,
    a `Product`, a function of one field, or None.
    """
    cdef nsg_solver solver = nsg_solver(NULL, NULL, NULL, NULL, NULL, NULL, NULL, max_iterations,
                                        in_energy, warm)
    cdef size_t count = b.shape[0], n_cells, j
    if isinstance(covariance, JointProduct):
        solver.joint = &(<JointProduct>covariance).c
        n_cells = solver.joint.n_layers * solver.joint.n_cells
    else:
        require(isinstance(covariance, Product), "a product to solve with")
        solver.covariance = &(<Product>covariance).c
        n_cells = solver.covariance.n_cells
    check_size("fields", b.shape[1], n_cells)
    check_shape("x", x.shape, (count, n_cells))
    if steps is not None:
        check_shape("steps", steps.shape, (count, max_iterations, 2))
    cdef Callback callback = Callback()
    if isinstance(preconditioner, Factor):
        solver.vecchia = &(<Factor>preconditioner).c
        check_size("a preconditioner", solver.vecchia.stencils.n_cells, n_cells)
    elif isinstance(preconditioner, BlockFactor):
        solver.blocks = &(<BlockFactor>preconditioner).c
        check_size("a preconditioner", solver.blocks.n_layers * solver.blocks.stencils.n_cells,
                   n_cells)
    elif isinstance(preconditioner, Product):
        solver.circulant = &(<Product>preconditioner).c
        check_size("a preconditioner", solver.circulant.n_cells, n_cells)
    elif preconditioner is not None:
        callback.function, callback.n_cells = preconditioner, n_cells
        solver.custom, solver.custom_arg = call_back, <void *>callback
    cdef nsg_context context = make_context(threads, min(count, <size_t>NSG_LANES) * b.shape[1])
    cdef double[::1] work = scratch.borrow(nsg_cg_scratch(&solver, count, context.threads))
    cdef nsg_system *systems = <nsg_system *>calloc(count + 1, sizeof(nsg_system))
    if systems == NULL:
        raise_for_status(NSG_NO_MEMORY)
    cdef nsg_status status
    try:
        for j in range(count):
            systems[j].b = &b[j, 0]
            systems[j].x = &x[j, 0]
            systems[j].tolerance = tolerance
            systems[j].steps = NULL if steps is None else &steps[j, 0, 0]
        with nogil:
            status = nsg_cg(&context, &solver, systems, count, &work[0])
        if callback.error is not None:
            raise callback.error
        raise_for_status(status)
        scratch.give_back(work)
        return (np.array([systems[j].iterations for j in range(count)], int),
                np.array([systems[j].residual for j in range(count)], float),
                np.array([systems[j].outcome for j in range(count)], int))
    finally:
        callback.error = None
        free(systems)
