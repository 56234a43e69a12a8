# Coded exposure, with each pixel's frames in a row.

def read_snapshot(
    const floating[:, ::1] masks, const floating[:, ::1] x, floating[::1] residual,
    const floating[::1] weights, floating[:, ::1] gradient, int threads,
):
    """residual += (masks x).sum(1); gradient = masks weights residual. None skips a part."""
    cdef Py_ssize_t pixel, k, count = masks.shape[0], frames = masks.shape[1]
    cdef bint has_x = x is not None, has_weights = weights is not None
    cdef bint has_gradient = gradient is not None
    cdef floating total
    if (
        residual.shape[0] != count
        or (has_weights and weights.shape[0] != count)
        or (has_x and (x.shape[0] != count or x.shape[1] != frames))
        or (has_gradient and (gradient.shape[0] != count or gradient.shape[1] != frames))
    ):
        raise ValueError("a kernel got a buffer that does not match the masks")
    cdef int team = team_size(threads, 10.0 * count * frames)
    for pixel in prange(count, nogil=True, num_threads=team, schedule="static"):
        total = residual[pixel]
        if has_x:
            for k in range(frames):
                total = total + masks[pixel, k] * x[pixel, k]
            residual[pixel] = total
        if has_weights:
            total = total * weights[pixel]
        if has_gradient:
            for k in range(frames):
                gradient[pixel, k] = masks[pixel, k] * total
