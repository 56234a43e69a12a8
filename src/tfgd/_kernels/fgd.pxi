# One iteration of factorized gradient descent.

@cython.final
cdef class FgdStep:
    """Owns the factors' spectra and every buffer, so a step allocates nothing.

    With right=None the model is F * F^T. Otherwise it is L * R^T, and the loss has
    the term (balance / 4) |L^T * L - R^T * R|^2.
    """

    cdef readonly object left, right, tensor
    cdef TubeKernel tubes
    cdef Py_ssize_t n1, n2, width
    cdef double step, balance
    cdef bint psd
    cdef list owned
    cdef char *factors[2]
    cdef char *moves[2]
    cdef char *spectrum
    cdef char *imbalance
    cdef char *panels
    cdef char *current
    cdef char *previous

    def __init__(self, TubeKernel tubes, left, right, double step, double balance):
        self.tubes, self.step, self.balance = tubes, step, balance
        self.psd = right is None
        self.left = np.array(left, tubes.dtype, order="C")
        self.right = self.left if self.psd else np.array(right, tubes.dtype, order="C")
        _, self.n1, self.width = self.left.shape
        self.n2 = self.right.shape[1]
        self.tensor = tubes.expand(self.left, self.right)
        self.owned = [tubes.new_panels(self.n1, self.n2, self.width)]
        self.panels = address(self.owned[0], self.owned[0].nbytes)
        self.current = tubes.data(self.tensor, self.n1, self.n2)
        self.factors[0] = tubes.data(self.left, self.n1, self.width)
        self.factors[1] = tubes.data(self.right, self.n2, self.width)
        self.moves[0] = self.allocate(self.n1, self.width)
        self.moves[1] = self.allocate(self.n2, self.width)
        self.imbalance = self.allocate(self.width, self.width)
        self.spectrum = self.allocate(self.n1, self.n2)
        self.previous = self.spectrum  # free again once the factors have moved

    cdef char *allocate(self, Py_ssize_t rows, Py_ssize_t columns) except NULL:
        buffer = self.tubes.empty(self.tubes.n, rows, columns)
        self.owned.append(buffer)
        return self.tubes.data(buffer, rows, columns)

    cdef void move_slice(self, Py_ssize_t index) noexcept nogil:
        cdef Py_ssize_t n1 = self.n1, n2 = self.n2, r = self.width
        cdef Scalar scalar = self.tubes.scalar(index)
        cdef Py_ssize_t parts = 1 + scalar.is_complex
        cdef Matrix g = self.tubes.slice_of(self.spectrum, index, n1, n2)
        cdef Matrix left = self.tubes.slice_of(self.factors[0], index, n1, r)
        cdef Matrix right = self.tubes.slice_of(self.factors[1], index, n2, r)
        cdef Matrix left_move = self.tubes.slice_of(self.moves[0], index, n1, r)
        cdef Matrix right_move = self.tubes.slice_of(self.moves[1], index, n2, r)
        cdef Matrix gap = self.tubes.slice_of(self.imbalance, index, r, r)
        # Where both factors are one array, half a step on each is the step along the
        # symmetric part of the gradient.
        cdef double step = self.step / 2 if self.psd else self.step
        gemm(scalar, PLAIN, n1, r, n2, 1, g, right, 0, left_move)
        gemm(scalar, ADJOINT_A, n2, r, n1, 1, g, left, 0, right_move)
        if not self.psd:
            gemm(scalar, ADJOINT_A, r, r, n1, self.balance, left, left, 0, gap)
            gemm(scalar, ADJOINT_A, r, r, n2, -self.balance, right, right, 1, gap)
            gemm(scalar, PLAIN, n1, r, r, 1, left, gap, 1, left_move)
            gemm(scalar, PLAIN, n2, r, r, -1, right, gap, 1, right_move)
        accumulate(scalar.is_double, parts * n1 * r, -step, left_move.data, left.data)
        accumulate(scalar.is_double, parts * n2 * r, -step, right_move.data, right.data)

    def advance(self, gradient):
        """Step along M*(M(X) - y); returns the relative change of the tensor."""
        cdef char *source = self.tubes.data(gradient, self.n1, self.n2)
        cdef Py_ssize_t index, size = self.n1 * self.n2 * self.tubes.n
        cdef int team = team_size(self.tubes.threads, 4.0 * size * self.width)
        cdef bint is_double = self.tubes.is_double
        cdef double before, moved
        with nogil:
            self.tubes.transform(True, source, self.spectrum, self.n1 * self.n2)
            for index in prange(self.tubes.n_slices, num_threads=team, schedule="dynamic"):
                self.move_slice(index)
            memcpy(self.previous, self.current, size * self.tubes.itemsize)
            self.tubes.expand_into(
                ADJOINT_B, self.n1, self.n2, self.width, self.factors[0],
                self.factors[1], self.panels, self.current,
            )
            before = kernels.energy[is_double](self.previous, size)
            accumulate(is_double, size, -1, self.current, self.previous)
            moved = kernels.energy[is_double](self.previous, size)
        return sqrt(moved / before) if moved != 0 else 0.0
