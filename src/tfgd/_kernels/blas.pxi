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


cdef void gemm(
    Scalar scalar, Form form, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t inner,
    double alpha, Matrix a, Matrix b, double beta, Matrix c,
) noexcept nogil:
    """c = alpha * op(a) op(b) + beta * c, with c of shape (rows, columns)."""
    cdef MatrixProduct small
    if <double>rows * columns * inner <= SMALL_PRODUCT:
        small = MatrixProduct(
            scalar.is_complex, form == ADJOINT_A, form == ADJOINT_B,
            rows, columns, inner, a.stride, b.stride, c.stride,
            alpha, beta, a.data, b.data, c.data,
        )
        kernels.small_product[scalar.is_double](&small)
        return

    # BLAS is column-major, so it computes the transpose: op(b)^T op(a)^T.
    cdef char op_a = b"C" if form == ADJOINT_A else b"N"
    cdef char op_b = b"C" if form == ADJOINT_B else b"N"
    cdef int m = <int>columns, n = <int>rows, k = <int>inner
    cdef int lda = <int>a.stride, ldb = <int>b.stride, ldc = <int>c.stride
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
        length = <int>min(count - start, INT_MAX)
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
