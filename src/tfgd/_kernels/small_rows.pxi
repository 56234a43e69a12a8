# A dense operator that fits in the cache, read by one thread without the GIL.
#
# Float64 rows are read through a float32 copy. It supplies only the difference from the last exact
# read, the anchor, so its rounding shrinks with the residual.

ctypedef struct Reading:
    double *tensor
    double *residual
    double *gradient
    double energy


cdef inline void convert(
    Py_ssize_t count, bint to_double, double factor, const double *source, void *target
) noexcept nogil:
    cdef Py_ssize_t i
    if to_double:
        copy_scaled(count, factor, source, 1, <double *>target, 1)
    else:
        for i in range(count):
            (<float *>target)[i] = <float>(factor * source[i])


cdef inline void add_converted(
    Py_ssize_t count, bint from_double, double factor, const void *source, double *target
) noexcept nogil:
    cdef Py_ssize_t i
    if from_double:
        add_scaled(count, factor, <const double *>source, target)
    else:
        for i in range(count):
            target[i] += factor * (<const float *>source)[i]


cdef class SmallRows(FactorAlgebra):
    """The equations rows / gain = y / y_unit."""

    cdef readonly double gain, y_unit
    cdef readonly Py_ssize_t reads
    cdef const Settings *rules
    cdef const char *rows
    cdef const double *y
    cdef Py_ssize_t m, n1, n2, length
    cdef bint is_double, is_psd
    cdef const char *compact  # NULL if there is no copy
    cdef char *buffers[3]  # of the row kernel: x, the residual and the gradient
    cdef double *difference
    cdef Reading anchor

    @cython.final
    cdef char *aligned(self, Py_ssize_t nbytes) except NULL nogil:
        cdef char *room = <char *>push(&self.stack, nbytes + 64, False)
        return room + (-<size_t>room) % 64

    @cython.final
    cdef int make_reading(self, Reading *reading) except -1 nogil:
        reading[0] = Reading(
            self.numbers(self.length), self.numbers(self.m), self.numbers(self.length), 0
        )
        return 0

    @cython.final
    cdef int symmetrise(self, double *tensor) except -1 nogil:
        cdef Allocation *mark = self.stack
        cdef Spectrum *a = self.new(self.n1, self.n2, False)
        self.tubes.transform(True, <char *>tensor, <char *>a.data, self.n1 * self.n2, self.lane)
        self.make_hermitian(a)
        self.tubes.transform(False, <char *>tensor, <char *>a.data, self.n1 * self.n2, self.lane)
        release(&self.stack, mark)
        return 0

    @cython.final
    cdef int survey(self, int count) except -1 nogil:
        """Set the units from a sample of rows. True if they look like a Gaussian operator's."""
        cdef Py_ssize_t i, j, nonzero = 0, length = self.length
        cdef Py_ssize_t row_bytes = length * (8 if self.is_double else 4)
        cdef double *sample = self.numbers(count * length)
        cdef double *gram = self.numbers(count * count)
        cdef double *row
        cdef double total, sums = 0, energy = 0, least = INFINITY, most = 0, fourths = 0
        for i in range(count):
            row, j = sample + i * length, i * (self.m - 1) // (count - 1)
            add_converted(length, self.is_double, 1, self.rows + j * row_bytes, row)
            for j in range(length):
                nonzero += row[j] != 0
                if nonzero > 2 * count:
                    break
            if self.is_psd:
                self.symmetrise(row)
        gemm(
            Scalar(True, False), ADJOINT_B, count, count, length, 1, matrix(sample, length),
            matrix(sample, length), 0, matrix(gram, count),
        )
        row = self.numbers(length)
        for j in range(length):
            row[j] = 1
        for i in range(count):
            total = dot(length, sample + i * length, row)
            sums += total * total
            total = gram[i * (count + 1)]
            energy, least, most = energy + total, min(least, total), max(most, total)
        total = (length + self.n1 * self.tubes.n_real) / 2.0 if self.is_psd else length
        self.gain = sqrt(energy * self.m / count / total)
        self.y_unit = sqrt(dot(self.m, self.y, self.y))
        # Beyond this range, squares and float32's answers need the care of the general path.
        total = 1e140 if self.is_double else 1e10
        if not (1 / total < self.gain < total and 1 / total < self.y_unit < total):
            return False
        for i in range(self.m):
            total = self.y[i] / self.y_unit
            fourths += (total * total) * (total * total)
        if (
            nonzero <= 2 * count or most >= self.rules.uneven * least
            or self.m * fourths > 4 + 30 / sqrt(<double>self.m)
            or sums > self.rules.spike * energy * (1 + self.is_psd)
        ):
            return False
        # The cosines' largest eigenvalue is below a limit if the difference has a Cholesky factor.
        total = 2 * (1 + sqrt(2.0 * count / length)) ** 2 - 1
        for i in range(count):
            gram[i * (count + 1)] *= 1 - total
        copy_scaled(count * count, -1, gram, 1, gram, 1)
        cdef int info
        lapack.dpotrf("L", &count, gram, &count, &info)
        return info == 0

    @cython.final
    cdef int prepare(self) except -1 nogil:
        cdef double scale = 1 / self.gain
        cdef RowPacking job
        self.buffers[0], self.buffers[1] = self.aligned(8 * self.length), self.aligned(8 * self.m)
        self.buffers[2], self.difference = self.aligned(8 * self.length), self.numbers(self.length)
        self.make_reading(&self.anchor)
        self.anchor.energy = -1  # it is at zero, and has not been read
        if self.is_double:
            self.compact = self.aligned(4 * self.m * self.length)
            job = RowPacking(
                self.rows, self.m, self.length, self.length, NULL, NULL, &scale,
                <char *>self.compact,
            )
            kernels.pack_to_float[1](&job)
            self.reads += 1
        return 0

    @cython.final
    cdef void add_read(
        self, bint of_copy, const double *x, bint has_y, Reading *out
    ) noexcept nogil:
        cdef bint is_double = self.is_double and not of_copy
        cdef double scale = 1 if of_copy else 1 / self.gain
        convert(self.length, is_double, scale, x, self.buffers[0])
        if has_y:
            convert(self.m, is_double, 1 / self.y_unit, self.y, self.buffers[1])
        memset(self.buffers[2], 0, self.length * (8 if is_double else 4))
        cdef const char *rows = self.compact if of_copy else self.rows
        cdef const char *y = self.buffers[1] if has_y else NULL
        cdef RowStream job = RowStream(
            rows, self.m, self.length, self.buffers[0], y, NULL, self.buffers[1], self.buffers[2]
        )
        kernels.stream_rows[is_double](&job)
        add_converted(self.m, is_double, 1, self.buffers[1], out.residual)
        add_converted(self.length, is_double, scale, self.buffers[2], out.gradient)
        out.energy = dot(self.m, out.residual, out.residual)
        self.reads += 1

    @cython.final
    cdef void read(self, Reading *out) noexcept nogil:
        """At its tensor."""
        cdef Py_ssize_t i
        if self.compact != NULL:
            for i in range(self.length):
                self.difference[i] = out.tensor[i] - self.anchor.tensor[i]
            memcpy(out.residual, self.anchor.residual, 8 * self.m)
            memcpy(out.gradient, self.anchor.gradient, 8 * self.length)
            self.add_read(True, self.difference, self.anchor.energy < 0, out)
            if out.energy >= self.rules.trusted_residual ** 2 * dot(
                self.length, self.difference, self.difference
            ):
                return
        memset(out.residual, 0, 8 * self.m)
        memset(out.gradient, 0, 8 * self.length)
        self.add_read(False, out.tensor, True, out)
        self.copy_reading(out, &self.anchor)

    @cython.final
    cdef void copy_reading(self, const Reading *source, Reading *target) noexcept nogil:
        memcpy(target.tensor, source.tensor, 8 * self.length)
        memcpy(target.residual, source.residual, 8 * self.m)
        memcpy(target.gradient, source.gradient, 8 * self.length)
        target.energy = source.energy
