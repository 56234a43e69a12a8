# Decompositions of one small row-major float64 matrix. `parts` is 1, or 2 if it is complex.
#
# LAPACK sees the transpose, so what it returns is read with the sides exchanged.

cdef inline void subtract_multiple(
    Py_ssize_t parts, Py_ssize_t count, double real, double imaginary, const double *source,
    double *target,
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(parts * count):
        target[i] -= real * source[i]
    for i in range(count if parts == 2 else 0):
        target[2 * i] += imaginary * source[2 * i + 1]
        target[2 * i + 1] -= imaginary * source[2 * i]


cdef double orthonormaliser(
    Py_ssize_t parts, Py_ssize_t n, double *gram, double *out
) noexcept nogil:
    """The triangular W with W gram W^H = I, into zeros. The Gram matrix is destroyed.

    A dependent column gives a row of zeros. Returns the least share that another one kept.
    """
    cdef Py_ssize_t i, j, line = parts * n
    cdef double pivot, share, real, imaginary, least = 1
    for i in range(n):  # each row's first size waits on the diagonal
        out[i * (line + parts)] = gram[i * (line + parts)]
    for i in range(n):
        pivot = gram[i * (line + parts)]
        share = pivot / out[i * (line + parts)] if pivot > 0 else 0
        if not share > 1e-13:
            memset(out + i * line, 0, 8 * line)
            continue
        least, out[i * (line + parts)] = min(least, share), 1
        for j in range(i + 1, n):
            real = gram[j * line + parts * i] / pivot
            imaginary = gram[j * line + 2 * i + 1] / pivot if parts == 2 else 0
            subtract_multiple(
                parts, n - i, real, imaginary, gram + i * (line + parts),
                gram + j * line + parts * i,
            )
            subtract_multiple(parts, i + 1, real, imaginary, out + i * line, out + j * line)
        copy_scaled(line, 1 / sqrt(pivot), out + i * line, 1, out + i * line, 1)
    return least


cdef inline int decomposition_room(Py_ssize_t n) noexcept nogil:
    """The doubles of scratch that the next two need."""
    return <int>(16 * n * n + 160 * n + 64)


cdef void small_svd(
    Py_ssize_t parts, int n, int stride, double *a, double *u, double *values, double *v_adjoint,
    double *scratch,
) noexcept nogil:
    cdef int info, room = 4 * n * n + 70 * n
    cdef int *integers = <int *>scratch
    cdef double *work = scratch + 4 * n
    if n and parts == 2:
        lapack.zgesdd(
            "S", &n, &n, <blas.z *>a, &stride, values, <blas.z *>v_adjoint, &stride, <blas.z *>u,
            &stride, <blas.z *>work, &room, work + 2 * room, integers, &info,
        )
    elif n:
        lapack.dgesdd(
            "S", &n, &n, a, &stride, values, v_adjoint, &stride, u, &stride, work, &room,
            integers, &info,
        )


cdef void small_eigh(
    Py_ssize_t parts, int n, double *a, double *values, double *scratch
) noexcept nogil:
    """Replaces the matrix by the adjoint of its eigenvectors, lowest first."""
    cdef int info, room = 4 * n
    if parts == 2:
        lapack.zheev(
            "V", "L", &n, <blas.z *>a, &n, values, <blas.z *>scratch, &room, scratch + 2 * room,
            &info,
        )
    else:
        lapack.dsyev("V", "L", &n, a, &n, values, scratch, &room, &info)
