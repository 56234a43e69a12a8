# Threaded work on the observed entries of a tensor.

def sampled_gradient(
    const floating[::1] x, const int64_t[::1] positions, const floating[::1] y,
    floating[::1] residual, floating[::1] gradient, int threads,
):
    """residual = x[positions] - y, also written to gradient[positions]."""
    cdef Py_ssize_t i, count = positions.shape[0]
    cdef int team = team_size(threads, 10.0 * count)
    for i in prange(count, nogil=True, num_threads=team, schedule="static"):
        residual[i] = x[positions[i]] - y[i]
        gradient[positions[i]] = residual[i]


@cython.final
cdef class EntryKernel:
    """Products with a sparse tensor, which is never formed; see entries.h."""

    cdef Py_ssize_t n1, n2, n3, count
    cdef int threads
    cdef EntryStream pattern
    cdef int64_t[::1] row_bounds
    cdef tuple owned

    def __init__(self, shape, lengths, group_starts, columns, basis, int threads):
        self.n1, self.n2, self.n3 = shape
        self.count = len(columns)
        self.threads = team_size(threads, 20.0 * self.count)
        self.owned = (group_starts, columns, basis, np.array(lengths, np.int64))
        self.pattern.n_axes, self.pattern.is_complex = len(lengths), math.prod(lengths) < self.n3
        self.pattern.lengths = <int64_t *>address(self.owned[3], 8 * len(lengths))
        self.pattern.n3 = self.n3
        self.pattern.columns = <int32_t *>address(columns, 4 * self.count)
        self.pattern.basis = <double *>address(basis, 8 * math.prod(lengths) ** 2)
        self.pattern.group_starts = <int64_t *>address(
            group_starts, 8 * (self.n1 * self.n3 + 1)
        )
        shares = np.arange(self.threads + 1) * self.count // self.threads
        self.row_bounds = np.searchsorted(group_starts[::self.n3], shares).astype(np.int64)

    cdef void run_part(self, EntryStream job, Py_ssize_t part) noexcept nogil:
        cdef Py_ssize_t length = job.width * self.n3
        job.row_start = self.row_bounds[part]
        job.row_stop = self.row_bounds[part + 1]
        job.scratch += part * (2 * (length + self.n3) + 16)
        if job.right_out != NULL:
            job.right_out += part * self.n2 * length
        if job.left_out == NULL and job.right_out == NULL:
            kernels.entry_values(&job)
        else:
            kernels.entry_products(&job)

    cdef run(self, values, left, right, left_out, right_outs):
        cdef EntryStream job = self.pattern
        cdef Py_ssize_t part
        job.width = (right if left is None else left).shape[1]
        cdef Py_ssize_t row_bytes = 8 * job.width * self.n3
        scratch = aligned_empty((self.threads, 2 * (job.width + 1) * self.n3 + 16), np.float64)
        job.scratch = <double *>address(scratch, scratch.nbytes)
        job.values = <double *>address(values, 8 * self.count)
        job.left = <double *>address(left, self.n1 * row_bytes)
        job.right = <double *>address(right, self.n2 * row_bytes)
        job.left_out = <double *>address(left_out, self.n1 * row_bytes)
        job.right_out = <double *>address(right_outs, self.threads * self.n2 * row_bytes)
        for part in prange(
            self.threads, nogil=True, num_threads=self.threads, schedule="static"
        ):
            self.run_part(job, part)

    def values(self, left, right):
        """The observed entries of L * R^T."""
        out = np.empty(self.count)
        self.run(out, left, right, None, None)
        return out

    def times(self, values, right):
        """G * R, where G holds the values."""
        out = np.zeros((self.n1, right.shape[1], self.n3))
        self.run(values, None, right, out, None)
        return out

    def adjoint_times(self, values, left):
        """G^T * L."""
        partials = np.zeros((self.threads, self.n2, left.shape[1], self.n3))
        self.run(values, left, None, None, partials)
        return partials.sum(axis=0)
