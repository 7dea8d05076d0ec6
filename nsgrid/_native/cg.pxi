# Conjugate gradients.

cdef extern from "operator/cg.h" nogil:
    ctypedef struct nsg_solver:
        const nsg_product *covariance
        const nsg_vecchia *vecchia
        const nsg_product *circulant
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


def conjugate_gradients(Product covariance, preconditioner, const double[:, ::1] b,
                        double[:, ::1] x, double tolerance, size_t max_iterations, bint in_energy,
                        bint warm, double[:, :, ::1] steps, Scratch scratch, size_t threads):
    """Solve for each row of b, into x. Returns (iterations, residuals, outcomes); see csrc/operator/cg.h."""
    cdef size_t count = b.shape[0], j
    cdef nsg_solver solver = nsg_solver(&covariance.c, NULL, NULL, max_iterations, in_energy, warm)
    if isinstance(preconditioner, Factor):
        solver.vecchia = &(<Factor>preconditioner).c
    elif preconditioner is not None:
        solver.circulant = &(<Product?>preconditioner).c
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
        raise_for_status(status)
        scratch.give_back(work)
        return (np.array([systems[j].iterations for j in range(count)], int),
                np.array([systems[j].residual for j in range(count)], float),
                np.array([systems[j].outcome for j in range(count)], int))
    finally:
        free(systems)
