# The tasks of a SliceBatch on one slice, by LAPACK: for slices too large or too few for batches.h.
#
# LAPACK's matrices are by columns, so they are copied in and out. Each function returns nonzero if
# it failed.

ctypedef fused number:
    float
    double
    blas.c
    blas.z

cdef enum:
    REFLECTORS = 32  # in a block of the QR
    PANEL_ROOM = 130  # numbers of workspace for each row and column: two of LAPACK's panels


cdef inline number *slice_at(
    number *spectrum, const SliceBatch *job, Py_ssize_t size
) noexcept nogil:
    if number is float or number is double:
        return spectrum + job.first * size
    else:
        return <number *>(
            <char *>spectrum + (2 * job.first - job.n_real) * size * (sizeof(number) // 2)
        )


cdef void copy_transposed(
    Py_ssize_t rows, Py_ssize_t columns, const number *source, Py_ssize_t source_stride,
    number *target, Py_ssize_t target_stride,
) noexcept nogil:
    """In strips, so that each cache line of the target is filled at once."""
    cdef Py_ssize_t strip, i, j
    for strip in range(ceil_div(rows, 8)):
        for j in range(columns):
            for i in range(8 * strip, min(8 * strip + 8, rows)):
                target[j * target_stride + i] = source[i * source_stride + j]


cdef void conjugate(Py_ssize_t count, number *a) noexcept nogil:
    cdef Py_ssize_t i
    if number is blas.c:
        for i in range(count):
            (<float *>a)[2 * i + 1] *= -1
    elif number is blas.z:
        for i in range(count):
            (<double *>a)[2 * i + 1] *= -1


cdef Py_ssize_t lapack_room(const SliceBatch *job) noexcept nogil:
    """The numbers of scratch that a task needs, for its copies and LAPACK's workspace."""
    cdef Py_ssize_t m = max(job.rows, job.columns), n = min(job.rows, job.columns)
    cdef Py_ssize_t room = m * n + min(PANEL_ROOM, 2 * n) * m + PANEL_ROOM * n + 8192
    if job.task == SVD and job.left != NULL:
        return room + m * max(job.left_width, job.right_width, n) + m * n + 6 * n * n
    if job.task == EIGH or job.task == NORM:
        return room + 3 * n * n
    return room + job.rows * job.left_width


cdef inline int room_after(const SliceBatch *job, number *work) noexcept nogil:
    return <int>min(lapack_room(job) - (work - <number *>job.scratch), INT_MAX)


cdef inline double first_real(bint is_double, const void *a) noexcept nogil:
    return (<const double *>a)[0] if is_double else (<const float *>a)[0]


cdef inline int asked_room(const SliceBatch *job, number *work) noexcept nogil:
    """Given more than it asks for, LAPACK takes blocked paths that are slower on small slices."""
    cdef double asked = first_real(number is double or number is blas.z, work)
    return <int>min(asked * (1 + 1e-6), <double>room_after(job, work))  # a float may round down


cdef int lapack_svd(const SliceBatch *job, number *a) noexcept nogil:
    """Of the slice or its transpose, whichever is tall, since that is the faster."""
    cdef bint flip = job.rows < job.columns, has_vectors = job.left != NULL
    cdef int m = <int>max(job.rows, job.columns), n = <int>min(job.rows, job.columns), info
    cdef Py_ssize_t size = <Py_ssize_t>m * n, square = <Py_ssize_t>n * n * has_vectors, i
    cdef Py_ssize_t u_width = job.right_width if flip else job.left_width
    cdef Py_ssize_t v_width = job.left_width if flip else job.right_width
    cdef char mode = b"A" if u_width > n else b"S" if has_vectors else b"N"
    cdef number *u = a + size
    cdef number *vh = u + m * max(u_width, n) * has_vectors
    cdef int *integers = <int *>(vh + square)
    cdef number *reals = vh + square + 8 * n
    cdef number *work = reals
    if number is blas.c or number is blas.z:
        work += (size + square) * has_vectors + square + 4 * n  # after gesdd's real workspace
    cdef int room = -1, _
    if flip:
        memcpy(a, slice_at(<number *>job.a, job, size), size * sizeof(number))
    else:
        copy_transposed(m, n, slice_at(<number *>job.a, job, size), n, a, m)
    i = job.first * n
    for _ in range(2):  # the first call asks for the size of the workspace
        if number is float:
            lapack.sgesdd(
                &mode, &m, &n, a, &m, <float *>job.values + i, u, &m, vh, &n, work, &room,
                integers, &info,
            )
        elif number is double:
            lapack.dgesdd(
                &mode, &m, &n, a, &m, <double *>job.values + i, u, &m, vh, &n, work, &room,
                integers, &info,
            )
        elif number is blas.c:
            lapack.cgesdd(
                &mode, &m, &n, a, &m, <float *>job.values + i, u, &m, vh, &n, work, &room,
                <float *>reals, integers, &info,
            )
        else:
            lapack.zgesdd(
                &mode, &m, &n, a, &m, <double *>job.values + i, u, &m, vh, &n, work, &room,
                <double *>reals, integers, &info,
            )
        if room < 0:
            room = asked_room(job, work)
    if not has_vectors:
        return info
    cdef number *tall = slice_at(<number *>(job.right if flip else job.left), job, m * u_width)
    cdef number *other = slice_at(<number *>(job.left if flip else job.right), job, n * v_width)
    copy_transposed(u_width, m, u, m, tall, u_width)
    for i in range(n):
        memcpy(other + i * v_width, vh + i * n, v_width * sizeof(number))
    conjugate(m * u_width if flip else n * v_width, tall if flip else other)
    return info


cdef int eigenvalues(
    const SliceBatch *job, char mode, int n, number *a, void *values
) noexcept nogil:
    """Ascending, from the lower triangle. The scratch after a is the workspace."""
    cdef Py_ssize_t square = <Py_ssize_t>n * n
    cdef int info, integer_room = 5 * n + 3, real_room = <int>min(2 * square + 5 * n + 1, INT_MAX)
    cdef int *integers = <int *>(a + square)
    cdef number *reals = a + square + integer_room
    cdef number *work = reals
    if number is blas.c or number is blas.z:
        work += square + 3 * n + 1
    cdef int room = -1, _
    for _ in range(2):  # the first call asks for the size of the workspace
        if number is float:
            lapack.ssyevd(
                &mode, "L", &n, a, &n, <float *>values, work, &room, integers, &integer_room,
                &info,
            )
        elif number is double:
            lapack.dsyevd(
                &mode, "L", &n, a, &n, <double *>values, work, &room, integers, &integer_room,
                &info,
            )
        elif number is blas.c:
            lapack.cheevd(
                &mode, "L", &n, a, &n, <float *>values, work, &room, <float *>reals,
                &real_room, integers, &integer_room, &info,
            )
        else:
            lapack.zheevd(
                &mode, "L", &n, a, &n, <double *>values, work, &room, <double *>reals,
                &real_room, integers, &integer_room, &info,
            )
        if room < 0:
            room = asked_room(job, work)
    return info


cdef inline void scale(bint is_double, Py_ssize_t nbytes, double factor, void *a) noexcept nogil:
    if is_double:
        copy_scaled(nbytes // 8, factor, <double *>a, 1, <double *>a, 1)
    else:
        copy_scaled(nbytes // 4, factor, <float *>a, 1, <float *>a, 1)


cdef int lapack_eigh(const SliceBatch *job, number *a) noexcept nogil:
    """Of minus the Hermitian part, which puts the largest first."""
    cdef bint is_double = number is double or number is blas.z
    cdef Py_ssize_t n = job.rows, real_bytes = 4 << is_double, nbytes = n * n * sizeof(number)
    cdef number *source = slice_at(<number *>job.a, job, n * n)
    cdef char *values = <char *>job.values + job.first * n * real_bytes
    copy_transposed(n, n, source, n, a, n)
    conjugate(n * n, a)
    scale(is_double, nbytes, -0.5, a)
    accumulate(is_double, nbytes // real_bytes, -0.5, <char *>source, <char *>a)
    conjugate(n * n, a)
    cdef char mode = b"N" if job.left == NULL else b"V"
    cdef int info = eigenvalues(job, mode, <int>n, a, values)
    scale(is_double, n * real_bytes, -1, values)
    if job.left != NULL:
        copy_transposed(n, n, a, n, slice_at(<number *>job.left, job, n * n), n)
    return info


cdef inline void set_real(number *entry, double value) noexcept nogil:
    if number is double or number is blas.z:
        (<double *>entry)[0] = value
    else:
        (<float *>entry)[0] = <float>value


cdef int lapack_qr(const SliceBatch *job, number *a) noexcept nogil:
    """By geqrt, whose recursive panels run at the speed of products, unlike geqrf's."""
    cdef int m = <int>job.rows, n = <int>job.columns, k = min(m, n), info = 0
    cdef int block = min(k, REFLECTORS), height, across, count
    cdef Py_ssize_t width = job.left_width, size = job.rows * job.columns, i, top
    cdef number *q = a + size
    cdef number *t = q + m * width
    cdef number *work = t + <Py_ssize_t>block * k
    cdef number *r = slice_at(<number *>job.right, job, width * n)
    cdef number *v
    cdef number *c
    cdef number *u
    copy_transposed(m, n, slice_at(<number *>job.a, job, size), n, a, m)
    if number is float:
        lapack.sgeqrt(&m, &n, &block, a, &m, t, &block, work, &info)
    elif number is double:
        lapack.dgeqrt(&m, &n, &block, a, &m, t, &block, work, &info)
    elif number is blas.c:
        lapack.cgeqrt(&m, &n, &block, a, &m, t, &block, work, &info)
    else:
        lapack.zgeqrt(&m, &n, &block, a, &m, t, &block, work, &info)
    copy_transposed(n, width, a, m, r, n)
    memset(q, 0, m * width * sizeof(number))
    for i in range(width):
        memset(r + i * n, 0, min(i, n) * sizeof(number))
        set_real(q + i * (m + 1), 1)
    # From the last block back, each meets only the corner that is no longer the identity's.
    for i in range(ceil_div(k, block) - 1, -1, -1):
        top = i * block
        height, across, count = <int>(m - top), <int>(width - top), <int>min(block, k - top)
        v, c, u = a + top * (m + 1), q + top * (m + 1), t + top * block
        if number is float:
            lapack.sgemqrt(
                "L", "N", &height, &across, &count, &count, v, &m, u, &block, c, &m, work, &info
            )
        elif number is double:
            lapack.dgemqrt(
                "L", "N", &height, &across, &count, &count, v, &m, u, &block, c, &m, work, &info
            )
        elif number is blas.c:
            lapack.cgemqrt(
                "L", "N", &height, &across, &count, &count, v, &m, u, &block, c, &m, work, &info
            )
        else:
            lapack.zgemqrt(
                "L", "N", &height, &across, &count, &count, v, &m, u, &block, c, &m, work, &info
            )
    copy_transposed(width, m, q, m, slice_at(<number *>job.left, job, m * width), width)
    return info


cdef int lapack_solve(const SliceBatch *job, number *a) noexcept nogil:
    """As in batches.h, a singular slice gives values that are not finite."""
    cdef int n = <int>job.rows, width = <int>job.left_width, info
    cdef Py_ssize_t square = job.rows * job.rows, size = job.rows * job.left_width
    cdef number *x = a + square
    cdef int *pivots = <int *>(x + size)
    cdef number *work = x + size + n
    cdef number *out = slice_at(<number *>job.left, job, size)
    cdef int room = room_after(job, work)
    copy_transposed(n, n, slice_at(<number *>job.a, job, square), n, a, n)
    if number is float:
        lapack.sgetrf(&n, &n, a, &n, pivots, &info)
    elif number is double:
        lapack.dgetrf(&n, &n, a, &n, pivots, &info)
    elif number is blas.c:
        lapack.cgetrf(&n, &n, a, &n, pivots, &info)
    else:
        lapack.zgetrf(&n, &n, a, &n, pivots, &info)
    if info:
        set_real(out, INFINITY)
        return 0
    if job.b == NULL:
        x = a
        if number is float:
            lapack.sgetri(&n, a, &n, pivots, work, &room, &info)
        elif number is double:
            lapack.dgetri(&n, a, &n, pivots, work, &room, &info)
        elif number is blas.c:
            lapack.cgetri(&n, a, &n, pivots, work, &room, &info)
        else:
            lapack.zgetri(&n, a, &n, pivots, work, &room, &info)
    else:
        copy_transposed(n, width, slice_at(<number *>job.b, job, size), width, x, n)
        if number is float:
            lapack.sgetrs("N", &n, &width, a, &n, pivots, x, &n, &info)
        elif number is double:
            lapack.dgetrs("N", &n, &width, a, &n, pivots, x, &n, &info)
        elif number is blas.c:
            lapack.cgetrs("N", &n, &width, a, &n, pivots, x, &n, &info)
        else:
            lapack.zgetrs("N", &n, &width, a, &n, pivots, x, &n, &info)
    copy_transposed(width, n, x, n, out, width)
    return info


cdef int lapack_norm(const SliceBatch *job, number *gap, double *record) noexcept nogil:
    """Raises the record to the slice's squared 2-norm. The squares must be in range.

    The slice is below the record if record - Gram has a Cholesky factor, so only a slice that
    sets a new one costs an eigenvalue problem.
    """
    cdef bint is_double = number is double or number is blas.z
    cdef int m = <int>max(job.rows, job.columns), n = <int>min(job.rows, job.columns), info = 1
    cdef int stride = <int>job.columns
    cdef Py_ssize_t size = job.rows * job.columns, square = <Py_ssize_t>n * n, i
    cdef number *a = slice_at(<number *>job.a, job, size)
    if kernels.energy[is_double](a, size * sizeof(number) // (4 << is_double)) <= record[0]:
        return 0
    cdef char form = b"N" if stride == n else b"C"
    cdef float[2] narrow = [-1, 0]
    cdef double[2] wide = [-1, 0]
    cdef number *values = gap + square
    cdef number *gram = values + n  # minus the Gram matrix
    if number is float:
        blas.ssyrk("L", &form, &n, &m, narrow, a, &stride, &narrow[1], gram, &n)
    elif number is double:
        blas.dsyrk("L", &form, &n, &m, wide, a, &stride, &wide[1], gram, &n)
    elif number is blas.c:
        blas.cherk("L", &form, &n, &m, narrow, a, &stride, &narrow[1], gram, &n)
    else:
        blas.zherk("L", &form, &n, &m, wide, a, &stride, &wide[1], gram, &n)
    if record[0] > 0:
        memcpy(gap, gram, square * sizeof(number))
        for i in range(n):
            set_real(gap + i * (n + 1), record[0] + first_real(is_double, gap + i * (n + 1)))
        if number is float:
            lapack.spotrf("L", &n, gap, &n, &info)
        elif number is double:
            lapack.dpotrf("L", &n, gap, &n, &info)
        elif number is blas.c:
            lapack.cpotrf("L", &n, gap, &n, &info)
        else:
            lapack.zpotrf("L", &n, gap, &n, &info)
    if info:
        info = eigenvalues(job, c"N", n, gram, values)
        record[0] = max(record[0], -first_real(is_double, values))
    return info


cdef int lapack_task(const SliceBatch *job, number *scratch, double *record) noexcept nogil:
    if job.task == SVD:
        return lapack_svd(job, scratch)
    if job.task == EIGH:
        return lapack_eigh(job, scratch)
    if job.task == QR:
        return lapack_qr(job, scratch)
    if job.task == SOLVE:
        return lapack_solve(job, scratch)
    return lapack_norm(job, scratch, record)
