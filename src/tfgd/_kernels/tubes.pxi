# The transform along the tubes, and slice-wise products between its two directions.
#
# A spectrum is a real array (n, rows, columns), as large as its tensor. Its real
# slices come first, one plane each: for the FFT, those that are their own conjugate. Each
# complex slice then fills two planes, interleaved.

cdef enum Engine:
    PLANS
    SHORT_MATRIX
    LONG_MATRIX
    LANE_FFT

cdef enum:
    ALL_LANES = -1
    BLOCK_BYTES = 16384  # a block of tubes and its transform stay in the L1 cache
    PANEL_BYTES = 524288  # a panel of a product stays in the L2 cache

ctypedef struct Lane:  # one thread's buffers and plans
    char *tubes
    char *slices
    PlanCall forward
    PlanCall inverse


cdef inline void copy_scaled(
    Py_ssize_t count, double factor, const floating *source, Py_ssize_t source_step,
    floating *target, Py_ssize_t target_step,
) noexcept nogil:
    cdef Py_ssize_t i
    if source_step == 1 and target_step == 1:
        for i in range(count):
            target[i] = <floating>factor * source[i]
    else:
        for i in range(count):
            target[i * target_step] = <floating>factor * source[i * source_step]


@cython.final
cdef class TubeKernel:
    """Plans and scratch for tubes of length n. It serves one caller at a time."""

    cdef readonly Py_ssize_t n, n_real, n_slices
    cdef readonly double gain  # the transform's factor on energy
    cdef readonly int threads
    cdef readonly object dtype
    cdef Py_ssize_t itemsize, block, lane_stride, lane_parts
    cdef bint is_double
    cdef Engine engine
    cdef const char *matrices[2]  # inverse, forward
    cdef const double[:, ::1] scales  # likewise, by slice
    cdef const int64_t[::1] places, mirrors  # in FFTW's output, of each slice and its conjugate
    cdef Lane *lanes
    cdef list owned

    def __init__(self, recipe, dtype, int threads):
        self.n, self.n_real, self.gain = recipe.n, recipe.n_real, recipe.gain
        self.n_slices, self.threads = (self.n + self.n_real) // 2, threads
        self.dtype = np.dtype(dtype)
        self.itemsize = self.dtype.itemsize
        self.is_double = self.itemsize == 8
        self.block = max(16, BLOCK_BYTES // (self.n * self.itemsize) // 16 * 16)
        lanes = np.zeros(threads * sizeof(Lane), np.uint8)
        self.lanes, self.owned = <Lane *>address(lanes, lanes.size, True), [lanes]
        if recipe.matrices is not None:
            self.take_matrices(recipe.matrices)
        elif (roots := recipe.roots(LARGEST_RADIX)) is not None:
            self.take_roots(roots)
        else:
            self.make_plans(recipe)

    cdef char *own(self, array) except NULL:
        self.owned.append(array)
        return address(array, array.nbytes)

    cdef take_matrices(self, matrices):
        self.block = max(self.block // 64 * 64, 128)
        self.engine = LONG_MATRIX if 8 < self.n == self.n_real else SHORT_MATRIX
        for side in range(2):
            self.matrices[<int>side] = self.own(
                np.ascontiguousarray(matrices[side], self.dtype).reshape(self.n, self.n)
            )
        self.make_scratch()

    cdef take_roots(self, roots):
        self.engine = LANE_FFT
        self.matrices[0] = self.matrices[1] = self.own(roots.view(np.float64).astype(self.dtype))
        self.make_scratch()

    cdef make_scratch(self):
        for lane in range(self.threads):
            self.lanes[<int>lane].tubes = self.own(aligned_empty((2 * self.n, RUN_BYTES), np.uint8))

    cdef make_plans(self, recipe):
        cdef Lane *lane
        cdef int index
        self.engine = PLANS
        self.places, self.mirrors, self.scales = recipe.places, recipe.mirrors, recipe.scales
        # The padding keeps the stride off multiples of 4096 bytes.
        self.lane_stride = self.block + 8
        for index in range(self.threads):
            lane = &self.lanes[index]
            tubes, slices, forward, inverse = recipe.plans(self.block, self.lane_stride, self.dtype)
            lane.tubes, lane.slices = self.own(tubes), self.own(slices)
            self.lane_parts = slices.shape[2]
            self.owned += [forward, inverse]
            lane.forward, lane.inverse = call_of(forward), call_of(inverse)

    cdef inline Scalar scalar(self, Py_ssize_t index) noexcept nogil:
        return Scalar(self.is_double, index >= self.n_real)

    cdef inline double weight(self, Py_ssize_t index) noexcept nogil:
        """The share of a slice in an inner product of tensors."""
        return (1.0 if index < self.n_real else 2.0) / self.gain

    cdef inline Matrix slice_of(
        self, const void *spectrum, Py_ssize_t index, Py_ssize_t rows, Py_ssize_t columns
    ) noexcept nogil:
        cdef Py_ssize_t plane = index + max(index - self.n_real, 0)
        return matrix(<char *>spectrum + plane * rows * columns * self.itemsize, columns)

    cdef inline void copy(
        self, Py_ssize_t count, double factor, const char *source,
        Py_ssize_t source_step, char *target, Py_ssize_t target_step,
    ) noexcept nogil:
        if self.is_double:
            copy_scaled(
                count, factor, <const double *>source, source_step,
                <double *>target, target_step,
            )
        else:
            copy_scaled(
                count, factor, <const float *>source, source_step,
                <float *>target, target_step,
            )

    cdef void exchange(
        self, Lane *lane, bint forward, char *spectrum, Py_ssize_t total,
        Py_ssize_t start, Py_ssize_t count,
    ) noexcept nogil:
        """Move a block between FFTW's layout and the spectrum, and normalise it."""
        cdef Py_ssize_t index, parts, step, tube_bytes = self.lane_parts * self.itemsize
        cdef double factor
        cdef char *near
        cdef char *far
        for index in range(self.n_slices):
            parts = 1 + (index >= self.n_real)
            step, factor = self.lane_parts // parts, self.scales[<int>forward, index]
            near = lane.slices + self.places[index] * self.lane_stride * tube_bytes
            far = self.slice_of(spectrum, index, total, 1).data + start * parts * self.itemsize
            if forward:
                self.copy(count * parts, factor, near, step, far, 1)
                continue
            # FFTW destroys its input: what is left over could grow to overflow.
            if step == 2 or count < self.block:
                memset(near, 0, self.block * tube_bytes)
            self.copy(count * parts, factor, far, 1, near, step)
            if self.mirrors[index] >= 0:
                far = lane.slices + self.mirrors[index] * self.lane_stride * tube_bytes
                self.copy(self.block, 1, near, 2, far, 2)
                self.copy(self.block, -1, near + self.itemsize, 2, far + self.itemsize, 2)

    cdef void transform_block(
        self, int thread, bint forward, char *tubes, char *spectrum, Py_ssize_t total,
        Py_ssize_t start,
    ) noexcept nogil:
        cdef Py_ssize_t n = self.n, count = min(self.block, total - start)
        cdef Py_ssize_t tube_bytes = n * self.itemsize
        cdef Matrix block = matrix(tubes + start * tube_bytes, n)
        cdef Matrix planes = matrix(spectrum + start * self.itemsize, total)
        cdef Matrix basis = matrix(self.matrices[1], n)
        cdef Lane *lane = &self.lanes[thread]
        cdef TubeProduct job
        if self.engine == SHORT_MATRIX or self.engine == LANE_FFT:
            job = TubeProduct(
                forward, n, self.n_real, total, start, start + count, self.matrices[<int>forward],
                tubes, spectrum, lane.tubes,
            )
            if self.engine == LANE_FFT:
                kernels.long_tubes[self.is_double](&job)
            else:
                kernels.short_tubes[self.is_double](&job)
        elif self.engine == LONG_MATRIX and forward:
            gemm(self.scalar(0), ADJOINT_B, n, count, n, 1, basis, block, 0, planes)
        elif self.engine == LONG_MATRIX:
            gemm(self.scalar(0), ADJOINT_A, count, n, n, 1, planes, basis, 0, block)
        elif forward:
            memcpy(lane.tubes, block.data, count * tube_bytes)
            memset(lane.tubes + count * tube_bytes, 0, (self.block - count) * tube_bytes)
            run_plan(&lane.forward)
            self.exchange(lane, True, spectrum, total, start, count)
        else:
            self.exchange(lane, False, spectrum, total, start, count)
            run_plan(&lane.inverse)
            memcpy(block.data, lane.tubes, count * tube_bytes)

    cdef void transform(
        self, bint forward, const char *tubes, const char *spectrum, Py_ssize_t total,
        int lane=ALL_LANES,
    ) noexcept nogil:
        """A caller that is one of several threads names its own lane."""
        cdef Py_ssize_t index
        cdef double work_each = 20.0
        if self.engine == SHORT_MATRIX or self.engine == LONG_MATRIX:
            work_each += self.n / 4.0
        cdef int team = team_size(self.threads, work_each * total * self.n)
        if team == 1 or lane != ALL_LANES:
            for index in range(ceil_div(total, self.block)):
                self.transform_block(
                    max(lane, 0), forward, <char *>tubes, <char *>spectrum, total,
                    index * self.block,
                )
            return
        for index in prange(
            ceil_div(total, self.block), num_threads=team, schedule="guided"
        ):
            self.transform_block(
                threadid(), forward, <char *>tubes, <char *>spectrum, total,
                index * self.block,
            )

    cdef Py_ssize_t panel_rows(
        self, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t inner
    ) noexcept nogil:
        # Every panel reads the whole right factor, so it cannot be much thinner than it.
        cdef Py_ssize_t height = max(
            PANEL_BYTES // (columns * self.n * self.itemsize), inner // 2, 8
        )
        cdef Py_ssize_t rounds = ceil_div(rows, height * self.threads)
        return ceil_div(rows, rounds * self.threads)

    cdef void expand_into(
        self, Form form, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t inner,
        const char *left, const char *right, char *panels, char *out,
    ) noexcept nogil:
        """The tensor of a product of spectra, by panels that never leave the cache."""
        cdef Py_ssize_t height = self.panel_rows(rows, columns, inner)
        cdef Py_ssize_t row_bytes = columns * self.n * self.itemsize
        cdef Py_ssize_t panel, index, top, count
        cdef int team = team_size(self.threads, (20.0 + inner) * rows * columns * self.n)
        cdef char *scratch
        cdef Matrix a, b
        for panel in prange(ceil_div(rows, height), num_threads=team, schedule="dynamic"):
            top = panel * height
            count = min(height, rows - top)
            scratch = panels + threadid() * height * row_bytes
            for index in range(self.n_slices):
                a = matrix(
                    self.slice_of(left, index, rows, inner).data
                    + top * inner * scalar_bytes(self.scalar(index)),
                    inner,
                )
                if form == ADJOINT_B:
                    b = self.slice_of(right, index, columns, inner)
                else:
                    b = self.slice_of(right, index, inner, columns)
                gemm(
                    self.scalar(index), form, count, columns, inner, 1, a, b, 0,
                    self.slice_of(scratch, index, count, columns),
                )
            for index in range(ceil_div(count * columns, self.block)):
                self.transform_block(
                    threadid(), False, out + top * row_bytes, scratch, count * columns,
                    index * self.block,
                )

    cdef empty(self, Py_ssize_t first, Py_ssize_t second, Py_ssize_t third):
        return np.empty((first, second, third), self.dtype)

    cdef char *data(self, array, Py_ssize_t rows, Py_ssize_t columns) except? NULL:
        return address(array, rows * columns * self.n * self.itemsize)

    cdef new_panels(self, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t inner):
        height = self.panel_rows(rows, columns, inner)
        return self.empty(self.threads * height, columns, self.n)

    def forward(self, tensor):
        """(rows, columns, n) to its spectrum."""
        cdef Py_ssize_t rows = tensor.shape[0], columns = tensor.shape[1]
        spectrum = self.empty(self.n, rows, columns)
        cdef char *source = self.data(tensor, rows, columns)
        cdef char *target = self.data(spectrum, rows, columns)
        with nogil:
            self.transform(True, source, target, rows * columns)
        return spectrum

    def inverse(self, spectrum, spare=None):
        """The tensor. It overwrites `spare`, another spectrum, if that is of its size."""
        cdef Py_ssize_t rows = spectrum.shape[1], columns = spectrum.shape[2]
        if spare is None or spare.size != spectrum.size:
            tensor = self.empty(rows, columns, self.n)
        else:
            tensor = spare.reshape(rows, columns, self.n)
        cdef char *source = self.data(spectrum, rows, columns)
        cdef char *target = self.data(tensor, rows, columns)
        with nogil:
            self.transform(False, target, source, rows * columns)
        return tensor

    cdef void multiply_band(
        self, Form form, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t inner, double alpha,
        const char *a, const char *b, double beta, char *c, Py_ssize_t index, Py_ssize_t top,
        Py_ssize_t height,
    ) noexcept nogil:
        cdef Py_ssize_t size = scalar_bytes(self.scalar(index))
        cdef Matrix left = self.slice_of(a, index, rows, inner)
        cdef Matrix right = self.slice_of(b, index, inner, columns)
        cdef Matrix out = self.slice_of(c, index, rows, columns)
        if form == ADJOINT_A:
            left.stride = rows
        if form == ADJOINT_B:
            right.stride = inner
        left.data += top * size * (1 if form == ADJOINT_A else inner)
        out.data += top * size * columns
        gemm(self.scalar(index), form, height, columns, inner, alpha, left, right, beta, out)

    cdef void multiply_into(
        self, Form form, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t inner, double alpha,
        const char *a, const char *b, double beta, char *c, int threads,
    ) noexcept nogil:
        """c = alpha op(a) op(b) + beta c in each slice."""
        cdef int team = team_size(threads, <double>rows * columns * inner * self.n)
        # Too few slices to share out evenly are cut into bands of rows.
        cdef Py_ssize_t bands = team if self.n_slices < 4 * team else 1
        cdef Py_ssize_t height = ceil_div(rows, bands), task, top
        if team == 1:
            for task in range(self.n_slices):
                self.multiply_band(form, rows, columns, inner, alpha, a, b, beta, c, task, 0, rows)
            return
        for task in prange(self.n_slices * bands, num_threads=team, schedule="dynamic"):
            top = min(task % bands * height, rows)
            self.multiply_band(
                form, rows, columns, inner, alpha, a, b, beta, c, task // bands, top,
                min(height, rows - top),
            )

    def multiply(self, a, b, *, bint adjoint_a=False, bint adjoint_b=False):
        """The spectrum of a slice-wise product; at most one side is an adjoint."""
        cdef Form form = ADJOINT_A if adjoint_a else ADJOINT_B if adjoint_b else PLAIN
        cdef Py_ssize_t rows = a.shape[2 if adjoint_a else 1]
        cdef Py_ssize_t inner = a.shape[1 if adjoint_a else 2]
        cdef Py_ssize_t columns = b.shape[1 if adjoint_b else 2]
        out = self.empty(self.n, rows, columns)
        cdef char *left = self.data(a, rows, inner)
        cdef char *right = self.data(b, inner, columns)
        cdef char *target = self.data(out, rows, columns)
        with nogil:
            self.multiply_into(form, rows, columns, inner, 1, left, right, 0, target, self.threads)
        return out

    def expand(self, left, right):
        """The tensor L * R^T from the spectra of L and R."""
        cdef Py_ssize_t rows = left.shape[1], columns = right.shape[1]
        cdef Py_ssize_t inner = left.shape[2]
        panels = self.new_panels(rows, columns, inner)
        out = self.empty(rows, columns, self.n)
        cdef char *a = self.data(left, rows, inner)
        cdef char *b = self.data(right, columns, inner)
        cdef char *scratch = address(panels, panels.nbytes)
        cdef char *target = self.data(out, rows, columns)
        with nogil:
            self.expand_into(ADJOINT_B, rows, columns, inner, a, b, scratch, target)
        return out

    cdef bint starts_finite(self, const char *spectrum, Py_ssize_t total) noexcept nogil:
        """Every entry of a tube enters the first slice, so a scan of it stands for all."""
        return isfinite(kernels.energy[self.is_double](spectrum, total * (1 + (self.n_real == 0))))

    def product(self, a, b, bint checks=False):
        """The t-product of two tensors. With `checks`, None if either may not be finite."""
        cdef Py_ssize_t rows = a.shape[0], inner = a.shape[1], columns = b.shape[1]
        cdef Py_ssize_t tube_bytes = self.n * self.itemsize
        cdef Py_ssize_t panel = self.threads * self.panel_rows(rows, columns, inner)
        cdef Py_ssize_t tubes = rows * inner + inner * columns + panel * columns
        work = self.empty(tubes, 1, self.n)
        out = self.empty(rows, columns, self.n)
        cdef char *a_data = self.data(a, rows, inner)
        cdef char *b_data = self.data(b, inner, columns)
        cdef char *target = self.data(out, rows, columns)
        cdef char *left = self.data(work, tubes, 1)
        cdef char *right = left + rows * inner * tube_bytes
        cdef char *panels = right + inner * columns * tube_bytes
        cdef bint is_finite
        with nogil:
            self.transform(True, a_data, left, rows * inner)
            self.transform(True, b_data, right, inner * columns)
            is_finite = not checks or (
                self.starts_finite(left, rows * inner)
                and self.starts_finite(right, inner * columns)
            )
            if is_finite:
                self.expand_into(PLAIN, rows, columns, inner, left, right, panels, target)
        return out if is_finite else None
