# Threaded reads of a dense operator.
#
# Each thread owns a fixed range of rows and a partial gradient. The partials are
# added in order, so the bits depend only on the input and the thread count.

cdef enum:
    # From this many right-hand sides, arithmetic costs more than the read.
    GEMM_SIDES = 5
    GEMM_ROWS = 96


cdef void finish_residual(
    Py_ssize_t count, floating *residual, const floating *y, const floating *weights,
    floating *weighted,
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        if y != NULL:
            residual[i] -= y[i]
        weighted[i] = residual[i] if weights == NULL else residual[i] * weights[i]


cdef void stream_sides(
    RowStream job, bint is_double, Py_ssize_t sides, Py_ssize_t side_stride, char *scratch
) noexcept nogil:
    """A RowStream for several right-hand sides, side_stride elements apart in y."""
    cdef Scalar scalar = Scalar(is_double, False)
    cdef Py_ssize_t size = scalar_bytes(scalar), length = job.length
    cdef bint by_gemm = sides >= GEMM_SIDES and job.x != NULL and length <= INT_MAX
    cdef Py_ssize_t height = job.count if sides == 1 else GEMM_ROWS
    cdef Py_ssize_t top = 0, side, offset
    cdef RowStream part = job
    cdef Matrix rows
    if sides > 1 and not by_gemm:
        height = max(8, (1 << 20) // (length * size) // 4 * 4)
    while top < job.count:
        part.count = min(height, job.count - top)
        part.rows = <const char *>job.rows + top * length * size
        rows = matrix(part.rows, length)
        if by_gemm:
            gemm(
                scalar, ADJOINT_B, sides, part.count, length, 1, matrix(job.x, length),
                rows, 0, matrix(<char *>job.residual + top * size, side_stride),
            )
        for side in range(sides):
            offset = (side * side_stride + top) * size
            part.y = shifted(<const char *>job.y, offset)
            part.weights = shifted(<const char *>job.weights, offset)
            part.residual = shifted(<char *>job.residual, offset)
            if not by_gemm:
                part.x = shifted(<const char *>job.x, side * length * size)
                part.gradient = shifted(<char *>job.gradient, side * length * size)
                kernels.stream_rows[is_double](&part)
            elif is_double:
                finish_residual(
                    part.count, <double *>part.residual, <const double *>part.y,
                    <const double *>part.weights, <double *>scratch + side * GEMM_ROWS,
                )
            else:
                finish_residual(
                    part.count, <float *>part.residual, <const float *>part.y,
                    <const float *>part.weights, <float *>scratch + side * GEMM_ROWS,
                )
        if by_gemm and job.gradient != NULL:
            gemm(
                scalar, PLAIN, sides, length, part.count, 1, matrix(scratch, GEMM_ROWS),
                rows, 1, matrix(job.gradient, length),
            )
        top += height


def read_rows(
    rows, Py_ssize_t first, x, y, weights, residual, gradient, int threads
):
    """One read of rows, which are measurements first, first + 1, ... of m.

    Writes residual = x rows^T - y and adds (weights * residual) rows to gradient. x and
    gradient are (k, N); y, weights and residual are (k, m). Without x and residual,
    adds y rows to gradient. Any of y, weights and gradient may be None.
    """
    cdef Py_ssize_t count = rows.shape[0], length = rows.shape[1], size = rows.itemsize
    cdef Py_ssize_t sides, m, part, top
    sides, m = (y if residual is None else residual).shape
    if first < 0 or first + count > m:
        raise ValueError(f"rows {first} to {first + count} are outside 0 to {m}")
    cdef int team = team_size(threads, 4.0 * count * length * sides)
    cdef Py_ssize_t height = ceil_div(count, team), side_bytes = sides * length * size
    cdef Py_ssize_t partial_bytes = ceil_div(side_bytes + sides * GEMM_ROWS * size, 64) * 64
    partials = aligned_empty((team, partial_bytes), np.uint8)
    cdef char *scratch = address(partials, team * partial_bytes)
    cdef char *matrix_data = address(rows, count * length * size)
    cdef char *x_data = address(x, side_bytes)
    cdef char *y_data = address(y, sides * m * size)
    cdef char *weight_data = address(weights, sides * m * size)
    cdef char *residual_data = address(residual, sides * m * size, True)
    cdef char *total = address(gradient, side_bytes, True)
    cdef char *outputs = NULL
    cdef char *partial
    if total != NULL:
        outputs = scratch
    with nogil:
        for part in prange(team, num_threads=team, schedule="static"):
            top = min(part * height, count)
            partial = scratch + part * partial_bytes
            memset(partial, 0, side_bytes)
            stream_sides(
                RowStream(
                    matrix_data + top * length * size, min(height, count - top), length,
                    x_data, shifted(y_data, (first + top) * size),
                    shifted(weight_data, (first + top) * size),
                    shifted(residual_data, (first + top) * size),
                    shifted(outputs, part * partial_bytes),
                ),
                size == 8, sides, m, partial + side_bytes,
            )
        if total != NULL:
            for part in range(team):
                accumulate(
                    size == 8, sides * length, 1, scratch + part * partial_bytes, total
                )


def row_energy(rows, int threads):
    """The sum of squares of each row, in float64."""
    cdef Py_ssize_t count = rows.shape[0], length = rows.shape[1], size = rows.itemsize
    cdef Py_ssize_t row
    cdef char *data = address(rows, count * length * size)
    energy = np.empty(count)
    cdef double *out = <double *>address(energy, count * 8)
    cdef int team = team_size(threads, 2.0 * count * length)
    for row in prange(count, nogil=True, num_threads=team, schedule="static"):
        out[row] = kernels.energy[size == 8](data + row * length * size, length)
    return energy


def pack_rows(rows, first, second, scale, out, int threads):
    """out[:, p] = scale[p] * (rows[:, first[p]] + rows[:, second[p]]).

    Without first and second, out = scale[0] * rows.
    """
    cdef Py_ssize_t count = rows.shape[0], length = rows.shape[1], size = rows.itemsize
    cdef Py_ssize_t packed = length if first is None else len(first)
    cdef Py_ssize_t out_size = out.itemsize, part, top
    cdef RowPacking whole = RowPacking(
        address(rows, count * length * size), count, length, packed,
        <ptrdiff_t *>address(first, packed * sizeof(ptrdiff_t)),
        <ptrdiff_t *>address(second, packed * sizeof(ptrdiff_t)),
        <double *>address(scale, 8 if first is None else 8 * packed),
        address(out, count * packed * out_size, True),
    )
    cdef int team = team_size(threads, 4.0 * count * length)
    cdef Py_ssize_t height = ceil_div(count, team)
    for part in prange(team, nogil=True, num_threads=team, schedule="static"):
        top = min(part * height, count)
        pack_range(whole, top, min(height, count - top), size, out_size)


cdef void pack_range(
    RowPacking job, Py_ssize_t top, Py_ssize_t count, Py_ssize_t size, Py_ssize_t out_size
) noexcept nogil:
    job.rows = <const char *>job.rows + top * job.length * size
    job.out = <char *>job.out + top * job.packed_length * out_size
    job.count = count
    if out_size == 8:
        kernels.pack_to_double[size == 8](&job)
    else:
        kernels.pack_to_float[size == 8](&job)
