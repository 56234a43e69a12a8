# Single passes that NumPy would make in several, or against the grain of the cache.


def transpose(source, target, Py_ssize_t rows, Py_ssize_t columns, bint reverses, bint conjugates):
    """Exchanges the first two axes of (rows, columns, n). Returns whether all of it is finite.

    `reverses` takes each tube backwards from its first entry.
    """
    cdef Py_ssize_t nbytes = source.nbytes, size = source.itemsize
    cdef int parts = 1 + (source.dtype.kind == "c")
    if rows < 1 or columns < 1 or nbytes < 1 or nbytes % (rows * columns * size):
        raise ValueError(f"a kernel got {nbytes} bytes; expected {rows} x {columns} tubes")
    cdef Transposition job = Transposition(
        parts, reverses, conjugates, rows, columns, nbytes // (rows * columns * size),
        address(source, nbytes), address(target, nbytes, True),
    )
    cdef bint is_finite
    with nogil:
        is_finite = kernels.transpose[size == 8 * parts](&job)
    return is_finite


cdef inline double largest_gap(
    Py_ssize_t parts, Py_ssize_t n, const floating *a, double factor
) noexcept nogil:
    """The largest squared entry of factor * (a - a^H)."""
    cdef Py_ssize_t strip, i, j
    cdef double real, imaginary = 0, most = 0
    for strip in range(ceil_div(n, 8)):
        for j in range(8 * strip, n):
            for i in range(8 * strip, min(8 * strip + 8, j + 1)):
                real = factor * a[parts * (i * n + j)] - factor * a[parts * (j * n + i)]
                if parts == 2:
                    imaginary = factor * a[2 * (i * n + j) + 1] + factor * a[2 * (j * n + i) + 1]
                most = max(most, real * real + imaginary * imaginary)
    return most


def asymmetry(TubeKernel tubes, spectrum, double unit):
    """The largest entry of the square slices minus their adjoints, in this unit."""
    cdef Py_ssize_t n = spectrum.shape[1], index, parts
    cdef char *data = tubes.data(spectrum, n, n)
    cdef char *a
    cdef double most = 0
    with nogil:
        for index in range(tubes.n_slices):
            a, parts = tubes.slice_of(data, index, n, n).data, 1 + (index >= tubes.n_real)
            if tubes.is_double:
                most = max(most, largest_gap(parts, n, <double *>a, 1 / unit))
            else:
                most = max(most, largest_gap(parts, n, <float *>a, 1 / unit))
    return sqrt(most)


def distance_from_identity(TubeKernel tubes, spectrum):
    """The largest Frobenius norm of a square slice minus I, which is left in its place."""
    cdef Py_ssize_t n = spectrum.shape[1], index, parts, i
    cdef char *data = tubes.data(spectrum, n, n)
    cdef char *a
    cdef double most = 0, squares
    with nogil:
        for index in range(tubes.n_slices):
            a, parts = tubes.slice_of(data, index, n, n).data, 1 + (index >= tubes.n_real)
            for i in range(n):
                if tubes.is_double:
                    (<double *>a)[parts * i * (n + 1)] -= 1
                else:
                    (<float *>a)[parts * i * (n + 1)] -= 1
            squares = kernels.energy[tubes.is_double](a, parts * n * n)
            most = max(most, squares) if isfinite(squares) else INFINITY
    return sqrt(most)


def sum_of_squares(array):
    """Of a contiguous array of real numbers, in float64."""
    cdef Py_ssize_t count = array.size, size = array.itemsize
    cdef char *data = address(array, count * size)
    cdef double total
    with nogil:
        total = kernels.energy[size == 8](data, count)
    return total
