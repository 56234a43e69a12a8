# Fused float32 passes over whole tensors, for completion by smoothness.

cdef enum:
    PASS_CHUNK = 4096  # entries: a few arrays' worth stays in the L1 cache


cdef inline float *floats(array, Py_ssize_t count, bint writable=False) except? NULL:
    return <float *>address(array, 4 * count, writable)


cdef void constraint_chunk(
    Py_ssize_t start, Py_ssize_t stop, const float *values, const float *mask,
    const float *estimate, float relaxation, float *dual, float *target,
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(start, stop):
        target[i] = mask[i] * (values[i] - estimate[i])
    for i in range(start, stop):
        dual[i] += relaxation * target[i]
        target[i] += estimate[i] + dual[i]


def constraint_step(values, mask, estimate, dual, float relaxation, int threads):
    """With e = mask (values - estimate): dual += relaxation e; estimate + e + dual."""
    cdef Py_ssize_t chunk, count = values.size
    target = np.empty(values.shape, np.float32)
    cdef float *y = floats(values, count)
    cdef float *seen = floats(mask, count)
    cdef float *x = floats(estimate, count)
    cdef float *u = floats(dual, count, True)
    cdef float *out = floats(target, count)
    cdef int team = team_size(threads, 5.0 * count)
    for chunk in prange(
        ceil_div(count, PASS_CHUNK), nogil=True, num_threads=team, schedule="static"
    ):
        constraint_chunk(
            chunk * PASS_CHUNK, min((chunk + 1) * PASS_CHUNK, count),
            y, seen, x, relaxation, u, out,
        )
    return target


cdef void laplacian_chunk(
    Py_ssize_t start, Py_ssize_t stop, Py_ssize_t count, Py_ssize_t stride,
    const float *field, const float *weights, float *out,
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(start, min(stop, count - stride)):
        out[i] += weights[i] * (field[i] - field[i + stride])
    for i in range(max(start, stride), stop):
        out[i] += weights[i - stride] * (field[i] - field[i - stride])


def weighted_laplacian(field, weights, const int64_t[::1] strides, int threads):
    """Sum of D^T W D field; weights[a].flat[i] joins entries i and i + strides[a]."""
    cdef Py_ssize_t chunk, axis, start, stop, count = field.size
    result = np.empty(field.shape, np.float32)
    cdef float *source = floats(field, count)
    cdef float *links = floats(weights, count * strides.shape[0])
    cdef float *out = floats(result, count)
    cdef int team = team_size(threads, 10.0 * count)
    for chunk in prange(
        ceil_div(count, PASS_CHUNK), nogil=True, num_threads=team, schedule="static"
    ):
        start = chunk * PASS_CHUNK
        stop = min(start + PASS_CHUNK, count)
        memset(out + start, 0, 4 * (stop - start))
        for axis in range(strides.shape[0]):
            laplacian_chunk(
                start, stop, count, strides[axis], source, links + axis * count, out
            )
    return result


cdef void mix_chunk(
    Py_ssize_t start, Py_ssize_t stop, Py_ssize_t count, const float *gains,
    const float *first, const float *second, float *state,
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(start, stop):
        state[i] = (
            gains[i] * state[i]
            + gains[count + i] * first[i]
            + gains[2 * count + i] * second[i]
        )


def mix_into(state, first, second, gains, int threads):
    """state = gains[0] state + gains[1] first + gains[2] second, entry by entry."""
    cdef Py_ssize_t chunk, count = state.size
    cdef float *out = floats(state, count, True)
    cdef float *a = floats(first, count)
    cdef float *b = floats(second, count)
    cdef float *factors = floats(gains, 3 * count)
    cdef int team = team_size(threads, 5.0 * count)
    for chunk in prange(
        ceil_div(count, PASS_CHUNK), nogil=True, num_threads=team, schedule="static"
    ):
        mix_chunk(
            chunk * PASS_CHUNK, min((chunk + 1) * PASS_CHUNK, count), count,
            factors, a, b, out,
        )
