# One iteration of the default solver: L-BFGS on the factors, in float64.
#
# The initial inverse Hessian is the Gauss-Newton one of an isometric operator. It
# takes the gradient G R of L to (I - P_L / 2) G R (R^H R + ridge)^-1, where P_L
# projects on the columns of L, and likewise for R. The product then moves along the
# projection of G on the tangent space, whatever the condition number.

cdef enum:
    MEMORY = 6

cdef enum:  # rows of QuasiNewtonStep.vectors
    POINT
    DIRECTION
    DATA_GRADIENT
    GRADIENT
    WORK
    STEPS
    CHANGES = STEPS + MEMORY
    VECTORS = CHANGES + MEMORY


@cython.final
cdef class QuasiNewtonStep:
    """Minimises loss + sum_j ridge_j (|l_j|^2 + |r_j|^2) / 2, slice by slice.

    Slice s uses its first ranks[s] columns, and the others stay zero. With
    right=None the model is F * F^T. left and right are views of the current point.
    """

    cdef readonly object left, right
    cdef public double scale  # of the initial inverse Hessian
    cdef TubeKernel tubes
    cdef int sides, team
    cdef Py_ssize_t width, size, pairs
    cdef Py_ssize_t rows[2]
    cdef Py_ssize_t offsets[2]
    cdef double curvatures[MEMORY]
    cdef double stiffness
    cdef bint has_moved
    cdef const int64_t[::1] ranks
    cdef const double[:, ::1] ridge
    cdef double[:, ::1] vectors
    cdef double[:, ::1] squares  # per side: inverse Gram matrices, then two of scratch
    cdef double[::1] tall_scratch

    def __init__(self, TubeKernel tubes, left, right, ranks, double scale):
        self.tubes, self.scale = tubes, scale
        self.ranks = np.array(ranks, np.int64)
        self.sides = 1 if right is None else 2
        _, self.rows[0], self.width = left.shape
        self.rows[1] = self.rows[0] if right is None else right.shape[1]
        self.offsets[1] = 0 if right is None else left.size
        self.size = left.size + (0 if right is None else right.size)
        self.team = team_size(tubes.threads, 8.0 * self.size * self.width)
        vectors = np.zeros((VECTORS, self.size))
        self.vectors = vectors
        self.squares = np.zeros((4, tubes.n * self.width * self.width))
        self.tall_scratch = np.zeros(self.size)
        self.left = self.right = vectors[POINT, :left.size].reshape(left.shape)
        self.left[...] = left
        if right is not None:
            self.right = vectors[POINT, left.size:].reshape(right.shape)
            self.right[...] = right

    cdef inline double *vector(self, Py_ssize_t row) noexcept nogil:
        return &self.vectors[row, 0]

    cdef inline Matrix tall(self, double *vector, int side, Py_ssize_t index) noexcept nogil:
        return self.tubes.slice_of(
            vector + self.offsets[side], index, self.rows[side], self.width
        )

    cdef inline Matrix square(self, int which, Py_ssize_t index) noexcept nogil:
        return self.tubes.slice_of(&self.squares[which, 0], index, self.width, self.width)

    cdef double inner(self, const double *a, const double *b) noexcept nogil:
        cdef Py_ssize_t start, split, stop
        cdef double total = 0
        cdef int side
        for side in range(self.sides):
            start = self.offsets[side]
            split = start + self.tubes.n_real * self.rows[side] * self.width
            stop = start + self.tubes.n * self.rows[side] * self.width
            total += self.tubes.weight(0) * dot(split - start, a + start, b + start)
            total += self.tubes.weight(self.tubes.n) * dot(stop - split, a + split, b + split)
        return total * 2 / self.sides  # F stands for both factors

    cdef void add_ridge(self, double *source, double *target) noexcept nogil:
        cdef Py_ssize_t index, row, column, parts, at
        cdef double *a
        cdef double *b
        cdef int side
        for side in range(self.sides):
            for index in range(self.tubes.n_slices):
                a = <double *>self.tall(source, side, index).data
                b = <double *>self.tall(target, side, index).data
                parts = 1 + self.tubes.scalar(index).is_complex
                for row in range(self.rows[side]):
                    for column in range(parts * self.ranks[index]):
                        at = row * parts * self.width + column
                        b[at] += self.ridge[index, column >> (parts - 1)] * a[at]

    cdef void invert_grams(self, Py_ssize_t index) noexcept nogil:
        cdef Scalar scalar = self.tubes.scalar(index)
        cdef Py_ssize_t r = self.ranks[index], column
        cdef Matrix factor, gram = self.square(2, index)
        cdef double *diagonal
        cdef int side
        for side in range(self.sides):
            factor = self.tall(self.vector(POINT), side, index)
            gemm(scalar, ADJOINT_A, r, r, self.rows[side], 1, factor, factor, 0, gram)
            for column in range(r):
                diagonal = <double *>(
                    gram.data + column * (self.width + 1) * scalar_bytes(scalar)
                )
                diagonal[0] *= 1 + 1e-12
                diagonal[0] += self.ridge[index, column] / self.stiffness + 1e-100
            invert_positive(scalar.is_complex, <int>r, gram, self.square(side, index))

    cdef void precondition_slice(self, double *vector, Py_ssize_t index) noexcept nogil:
        cdef Scalar scalar = self.tubes.scalar(index)
        cdef Py_ssize_t r = self.ranks[index], n
        cdef Matrix overlap = self.square(2, index), solved = self.square(3, index)
        cdef Matrix own, value, scaled
        cdef int side
        for side in range(self.sides):
            n = self.rows[side]
            own = self.tall(self.vector(POINT), side, index)
            value = self.tall(vector, side, index)
            scaled = self.tall(&self.tall_scratch[0], side, index)
            gemm(
                scalar, PLAIN, n, r, r, 1, value,
                self.square(self.sides - 1 - side, index), 0, scaled,
            )
            gemm(scalar, ADJOINT_A, r, r, n, 1, own, scaled, 0, overlap)
            gemm(scalar, PLAIN, r, r, r, 1, self.square(side, index), overlap, 0, solved)
            gemm(scalar, PLAIN, n, r, r, -0.5, own, solved, 1, scaled)
            memcpy(value.data, scaled.data, n * self.width * scalar_bytes(scalar))

    cdef void precondition(self, double *vector) noexcept nogil:
        cdef Py_ssize_t index
        for index in prange(self.tubes.n_slices, num_threads=self.team, schedule="dynamic"):
            self.precondition_slice(vector, index)

    cdef void remember_last_move(self) noexcept nogil:
        """Learn the curvature along DIRECTION from the new data gradient in GRADIENT."""
        cdef Py_ssize_t slot = self.pairs % MEMORY, nbytes = 8 * self.size
        cdef double *change = self.vector(WORK)
        memcpy(change, self.vector(GRADIENT), nbytes)
        add_scaled(self.size, -1, self.vector(DATA_GRADIENT), change)
        self.add_ridge(self.vector(DIRECTION), change)
        cdef double curvature = self.inner(self.vector(DIRECTION), change)
        if not curvature > 0:
            return
        memcpy(self.vector(STEPS + slot), self.vector(DIRECTION), nbytes)
        memcpy(self.vector(CHANGES + slot), change, nbytes)
        self.curvatures[slot] = curvature
        self.pairs += 1
        self.precondition(change)
        self.scale = curvature / self.inner(self.vector(CHANGES + slot), change)

    cdef void find_direction(self) noexcept nogil:
        cdef double[MEMORY] shares
        cdef double *direction = self.vector(DIRECTION)
        cdef Py_ssize_t pair, slot, oldest = max(self.pairs - MEMORY, 0)
        cdef double back
        copy_scaled(self.size, -1, self.vector(GRADIENT), 1, direction, 1)
        for pair in range(self.pairs - 1, oldest - 1, -1):
            slot = pair % MEMORY
            shares[slot] = (
                self.inner(self.vector(STEPS + slot), direction) / self.curvatures[slot]
            )
            add_scaled(self.size, -shares[slot], self.vector(CHANGES + slot), direction)
        self.precondition(direction)
        copy_scaled(self.size, self.scale, direction, 1, direction, 1)
        for pair in range(oldest, self.pairs):
            slot = pair % MEMORY
            back = self.inner(self.vector(CHANGES + slot), direction) / self.curvatures[slot]
            add_scaled(self.size, shares[slot] - back, self.vector(STEPS + slot), direction)

    def advance(self, left_gradient, right_gradient, ridge, double stiffness=1):
        """Move, given G * R and G^T * L here. Returns the objective's slope on the move.

        stiffness is the loss's curvature, against which the ridge is weighed.
        """
        cdef Py_ssize_t index
        cdef double slope
        cdef int side
        for side, gradient in enumerate((left_gradient, right_gradient)[:self.sides]):
            memcpy(
                self.vector(GRADIENT) + self.offsets[side],
                self.tubes.data(gradient, self.rows[side], self.width),
                8 * self.tubes.n * self.rows[side] * self.width,
            )
        self.ridge, self.stiffness = ridge, stiffness
        with nogil:
            for index in prange(
                self.tubes.n_slices, num_threads=self.team, schedule="dynamic"
            ):
                self.invert_grams(index)
            if self.has_moved:
                self.remember_last_move()
            memcpy(self.vector(DATA_GRADIENT), self.vector(GRADIENT), 8 * self.size)
            self.add_ridge(self.vector(POINT), self.vector(GRADIENT))
            self.find_direction()
            slope = self.inner(self.vector(GRADIENT), self.vector(DIRECTION))
            add_scaled(self.size, 1, self.vector(DIRECTION), self.vector(POINT))
        self.has_moved = True
        return slope

    def rescale_move(self, double share):
        """Keep only this share of the last move."""
        cdef double *direction = self.vector(DIRECTION)
        add_scaled(self.size, share - 1, direction, self.vector(POINT))
        copy_scaled(self.size, share, direction, 1, direction, 1)

    def column_sizes(self):
        """(|l_j|^2 + |r_j|^2) / 2 by slice: the singular values, if balanced."""
        sizes = np.zeros((self.tubes.n_slices, self.width))
        cdef double[:, ::1] out = sizes
        cdef Py_ssize_t index, row, column, parts
        cdef double *values
        cdef int side
        for side in range(self.sides):
            for index in range(self.tubes.n_slices):
                values = <double *>self.tall(self.vector(POINT), side, index).data
                parts = 1 + self.tubes.scalar(index).is_complex
                for row in range(self.rows[side]):
                    for column in range(parts * self.width):
                        out[index, column >> (parts - 1)] += values[column] * values[column]
                    values += parts * self.width
        return sizes / self.sides
