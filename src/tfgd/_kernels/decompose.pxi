# A decomposition of every slice of a spectrum, on all threads. streams.h lists the tasks.

TASKS = {"svd": SVD, "eigh": EIGH, "qr": QR, "solve": SOLVE, "norm": NORM}

cdef enum:
    BATCH_BYTES = 1 << 21  # of scratch, beyond which the lanes wait for memory

cdef int forced_route = -1


def force_batches(route):
    """For tests: True or False overrules the choice of route, and None restores it."""
    global forced_route
    forced_route = -1 if route is None else route


cdef Py_ssize_t batch_room(const SliceBatch *job) noexcept nogil:
    """The vectors of scratch that batches.h needs, at most."""
    cdef Py_ssize_t m = max(job.rows, job.columns), n = min(job.rows, job.columns)
    cdef Py_ssize_t copies = m * n + job.rows * job.left_width + job.columns * job.right_width
    if job.task == SVD or job.task == EIGH:
        copies += m * n + 2 * n * n
    return 2 * copies + 3 * n


cdef bint suits_batches(const SliceBatch *job, Py_ssize_t slices, bint is_double) noexcept nogil:
    """A batch costs the same however few lanes are filled, and Jacobi's cost grows the faster.

    The reach is the side, for each filled lane, up to which a batch beat LAPACK, on
    sides from 4 to 64 with 1, 3 and all lanes filled.
    """
    cdef Py_ssize_t width = kernels.batch_width[is_double]
    cdef double filled = <double>slices / ceil_div(slices, width), reach
    if job.task == NORM or forced_route >= 0:
        return job.task != NORM and forced_route
    if job.task == QR:
        reach = 12
    elif job.task == SOLVE:
        reach = min(4, 30 / filled)
    elif job.left == NULL:
        reach = 3
    else:
        reach = 4 if job.task == EIGH else 5
    return (
        min(job.rows, job.columns) <= reach * filled
        and batch_room(job) * width * (4 << is_double) <= BATCH_BYTES
    )


cdef int run_task(
    SliceBatch job, bint in_batches, bint is_double, Py_ssize_t first, Py_ssize_t count,
    char *scratch, double *record,
) noexcept nogil:
    job.first, job.count, job.scratch = first, count, scratch
    if in_batches:
        return kernels.decompose_batch[is_double](&job)
    if first >= job.n_real and is_double:
        return lapack_task(&job, <blas.z *>scratch, record)
    if first >= job.n_real:
        return lapack_task(&job, <blas.c *>scratch, record)
    if is_double:
        return lapack_task(&job, <double *>scratch, record)
    return lapack_task(&job, <float *>scratch, record)


def decompose(
    TubeKernel tubes, str task, a, b, Py_ssize_t left_width, Py_ssize_t right_width, int threads
):
    """(left, values, right) for a finite spectrum. An output of no width is None.

    For "norm", the values are those of the threads, and the largest is the squared norm.
    """
    cdef Py_ssize_t rows = a.shape[1], columns = a.shape[2], slices = tubes.n_slices
    cdef Py_ssize_t side = min(rows, columns), index
    cdef SliceBatch job = SliceBatch(
        TASKS[task], rows, columns, left_width, right_width, tubes.n_real, 0, 0,
        tubes.data(a, rows, columns), tubes.data(b, rows, left_width), NULL, NULL, NULL, NULL,
    )
    cdef bint has_square_workspace = left_width and (job.task == SVD or job.task == EIGH)
    if max(rows, columns, left_width, 5 * side * side * has_square_workspace) > INT_MAX:
        raise ValueError(f"slices of {rows} x {columns} are too large for LAPACK's 32-bit counts")
    left = right = values = None
    if left_width:
        left = tubes.empty(tubes.n, rows, left_width)
        job.left = tubes.data(left, rows, left_width)
    if job.task == QR:
        right = tubes.empty(tubes.n, left_width, columns)
        job.right = tubes.data(right, left_width, columns)
    elif right_width:
        right = tubes.empty(tubes.n, columns, right_width)
        job.right = tubes.data(right, columns, right_width)
    if job.task == SVD or job.task == EIGH:
        values = np.empty((slices, side), tubes.dtype)
        job.values = address(values, slices * side * tubes.itemsize)

    cdef bint is_double = tubes.is_double, in_batches = suits_batches(&job, slices, is_double)
    cdef Py_ssize_t width = kernels.batch_width[is_double] if in_batches else 1
    cdef Py_ssize_t batches = ceil_div(slices, width)
    # In the time of a product's multiply-adds. Iterations take ten times as long as eliminations.
    cdef double work = <double>tubes.n * rows * max(columns, left_width) * (side + 16)
    work *= 20 if values is not None else 2
    cdef int team = <int>min(team_size(threads, work), batches), failures = 0
    cdef Py_ssize_t own_bytes = tubes.itemsize * (
        batch_room(&job) * width if in_batches else lapack_room(&job) * (1 + (slices < tubes.n))
    )
    own_bytes = 64 + ceil_div(own_bytes, 64) * 64  # a thread's record, then its scratch
    buffer = np.empty(team * own_bytes + 64, np.uint8)
    cdef char *scratch = address(buffer, team * own_bytes + 64)
    cdef char *own
    scratch += -<size_t>scratch % 64
    for index in range(team):
        (<double *>(scratch + index * own_bytes))[0] = 0
    # A fixed share for each thread, so that the same slices set its record in every run.
    for index in prange(batches, nogil=True, num_threads=team, schedule="static", chunksize=1):
        own = scratch + threadid() * own_bytes
        failures += 0 != run_task(
            job, in_batches, is_double, index * width, min(width, slices - index * width),
            own + 64, <double *>own,
        )
    if failures:
        raise np.linalg.LinAlgError(f"the {task} of a slice did not converge")
    if job.task == NORM:
        values = np.array([(<double *>(scratch + index * own_bytes))[0] for index in range(team)])
    return left, values, right
