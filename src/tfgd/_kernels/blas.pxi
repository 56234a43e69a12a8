# Row-major matrix products and solves on SciPy's BLAS and LAPACK.

cdef enum:
    # Multiply-adds below which the call costs more than the arithmetic.
    SMALL_PRODUCT = 96

cdef enum Form:
    PLAIN = 0
    ADJOINT_A = 1
    ADJOINT_B = 2

ctypedef struct Matrix:
    char *data
    Py_ssize_t stride  # in elements

ctypedef struct Scalar:
    bint is_double
    bint is_complex


cdef inline Matrix matrix(const void *data, Py_ssize_t stride) noexcept nogil:
    return Matrix(<char *>data, stride)


cdef inline Py_ssize_t scalar_bytes(Scalar scalar) noexcept nogil:
    return 4 << (scalar.is_double + scalar.is_complex)


# SciPy's BLAS counts in 32 bits.
cdef Py_ssize_t blas_limit = INT_MAX


def largest_blas_count():
    return blas_limit


def set_largest_blas_count(Py_ssize_t limit):
    """For tests, which cannot hold 2**31 entries. Returns the old value."""
    global blas_limit
    previous, blas_limit = blas_limit, limit
    return previous


cdef inline Matrix advanced(
    Scalar scalar, Matrix m, bint downwards, Py_ssize_t count
) noexcept nogil:
    return Matrix(m.data + count * (m.stride if downwards else 1) * scalar_bytes(scalar), m.stride)


cdef inline bint suits_tiles(const MatrixProduct *job, bint is_double) noexcept nogil:
    """It takes AVX-512's registers, and tiles that are not mostly padding, to beat BLAS."""
    cdef int lanes = kernels.batch_width[is_double]
    return (
        job.alpha == 1 and job.beta == 0 and job.k > 0 and lanes << is_double == 16
        and job.n << job.is_complex >= 8 and job.m << job.is_complex >= 6
    )


cdef void gemm(
    Scalar scalar, Form form, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t inner,
    double alpha, Matrix a, Matrix b, double beta, Matrix c,
) noexcept nogil:
    """c = alpha * op(a) op(b) + beta * c, with c of shape (rows, columns)."""
    cdef MatrixProduct job = MatrixProduct(
        scalar.is_complex, form == ADJOINT_A, form == ADJOINT_B,
        rows, columns, inner, a.stride, b.stride, c.stride,
        alpha, beta, a.data, b.data, c.data,
    )
    if suits_tiles(&job, scalar.is_double):
        kernels.tiled_product[scalar.is_double](&job)
        return
    if <double>rows * columns * inner <= SMALL_PRODUCT:
        kernels.small_product[scalar.is_double](&job)
        return

    # Halve whatever is too long. A stride that is too long matters until one row is left.
    cdef bint flips_a = form == ADJOINT_A, flips_b = form == ADJOINT_B
    cdef bint wide_a = a.stride > blas_limit, wide_b = b.stride > blas_limit
    cdef bint wide_c = c.stride > blas_limit
    cdef Py_ssize_t half
    if rows > (1 if wide_c or (wide_a and not flips_a) else blas_limit):
        half = rows // 2
        gemm(scalar, form, half, columns, inner, alpha, a, b, beta, c)
        a, c = advanced(scalar, a, not flips_a, half), advanced(scalar, c, True, half)
        gemm(scalar, form, rows - half, columns, inner, alpha, a, b, beta, c)
        return
    if columns > (1 if wide_b and flips_b else blas_limit):
        half = columns // 2
        gemm(scalar, form, rows, half, inner, alpha, a, b, beta, c)
        b, c = advanced(scalar, b, flips_b, half), advanced(scalar, c, False, half)
        gemm(scalar, form, rows, columns - half, inner, alpha, a, b, beta, c)
        return
    if inner > (1 if (wide_a and flips_a) or (wide_b and not flips_b) else blas_limit):
        half = inner // 2
        gemm(scalar, form, rows, columns, half, alpha, a, b, beta, c)
        a, b = advanced(scalar, a, flips_a, half), advanced(scalar, b, not flips_b, half)
        gemm(scalar, form, rows, columns, inner - half, alpha, a, b, 1, c)
        return

    # BLAS is column-major, so it computes the transpose: op(b)^T op(a)^T.
    cdef char op_a = b"C" if form == ADJOINT_A else b"N"
    cdef char op_b = b"C" if form == ADJOINT_B else b"N"
    cdef int m = <int>columns, n = <int>rows, k = <int>inner
    cdef int lda = <int>min(a.stride, blas_limit), ldb = <int>min(b.stride, blas_limit)
    cdef int ldc = <int>min(c.stride, blas_limit)
    cdef double[4] wide = [alpha, 0, beta, 0]
    cdef float[4] narrow = [<float>alpha, 0, <float>beta, 0]
    if scalar.is_double and scalar.is_complex:
        blas.zgemm(
            &op_b, &op_a, &m, &n, &k, <blas.z *>wide, <blas.z *>b.data, &ldb,
            <blas.z *>a.data, &lda, <blas.z *>&wide[2], <blas.z *>c.data, &ldc,
        )
    elif scalar.is_double:
        blas.dgemm(
            &op_b, &op_a, &m, &n, &k, wide, <double *>b.data, &ldb,
            <double *>a.data, &lda, &wide[2], <double *>c.data, &ldc,
        )
    elif scalar.is_complex:
        blas.cgemm(
            &op_b, &op_a, &m, &n, &k, <blas.c *>narrow, <blas.c *>b.data, &ldb,
            <blas.c *>a.data, &lda, <blas.c *>&narrow[2], <blas.c *>c.data, &ldc,
        )
    else:
        blas.sgemm(
            &op_b, &op_a, &m, &n, &k, narrow, <float *>b.data, &ldb,
            <float *>a.data, &lda, &narrow[2], <float *>c.data, &ldc,
        )


cdef double dot(Py_ssize_t count, const double *a, const double *b) noexcept nogil:
    cdef int length, one = 1
    cdef double total = 0
    cdef Py_ssize_t start = 0
    while start < count:
        length = <int>min(count - start, blas_limit)
        total += blas.ddot(&length, <double *>a + start, &one, <double *>b + start, &one)
        start += length
    return total


cdef void add_scaled(
    Py_ssize_t count, double factor, const floating *source, floating *target
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        target[i] += <floating>factor * source[i]


cdef void accumulate(
    bint is_double, Py_ssize_t count, double factor, const char *source, char *target
) noexcept nogil:
    if is_double:
        add_scaled(count, factor, <const double *>source, <double *>target)
    else:
        add_scaled(count, factor, <const float *>source, <float *>target)
