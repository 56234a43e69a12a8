# L-BFGS on the factors, at fixed ranks.
#
# The initial inverse Hessian is the Gauss-Newton one of an isometric operator. It
# takes the gradient G R of L to (I - P_L / 2) G R (R^H R + ridge)^-1, where P_L
# projects on the columns of L, and likewise for R. The product then moves along the
# projection of G on the tangent space, whatever the condition number.

cdef enum:
    MEMORY = 6


@cython.final
cdef class QuasiNewton(FactorAlgebra):
    """Minimises loss + sum_j ridge_j (|l_j|^2 + |r_j|^2) / 2, slice by slice."""

    cdef Pair *point  # NULL before a start
    cdef Pair *direction
    cdef Pair *data_gradient
    cdef Pair *steps[MEMORY]
    cdef Pair *changes[MEMORY]
    cdef double curvatures[MEMORY]
    cdef Spectrum *inverse_grams[2]
    cdef double *ridge  # (slices, width)
    cdef double scale  # of the initial inverse Hessian
    cdef Py_ssize_t pairs
    cdef int sides
    cdef bint has_moved

    cdef int restart(self, Pair *start, double scale) except -1 nogil:
        self.point = NULL
        release(&self.stack, NULL)
        self.sides, self.scale = 1 + (start.left != start.right), scale
        self.pairs, self.has_moved = 0, False
        self.direction, self.data_gradient = self.copy_pair(start), self.copy_pair(start)
        self.ridge = self.numbers(self.slices * start.left.width)
        memset(self.steps, 0, sizeof(self.steps))
        self.point = self.copy_pair(start)
        return 0

    cdef inline Spectrum *side(self, Pair *a, int side) noexcept nogil:
        return a.right if side else a.left

    cdef double slope(self, Pair *a, Pair *b) noexcept nogil:
        """The inner product, in which F stands for both factors."""
        cdef double left = self.inner(a.left, b.left)
        return left + (self.inner(a.right, b.right) if self.sides == 2 else left)

    cdef void add(self, double factor, Pair *a, Pair *b) noexcept nogil:
        cdef int side
        for side in range(self.sides):
            add_scaled(
                self.size(self.side(a, side)), factor, self.side(a, side).data,
                self.side(b, side).data,
            )

    cdef void assign(self, double factor, Pair *a, Pair *b) noexcept nogil:
        cdef int side
        for side in range(self.sides):
            copy_scaled(
                self.size(self.side(a, side)), factor, self.side(a, side).data, 1,
                self.side(b, side).data, 1,
            )

    cdef void add_ridge(self, Pair *source, Pair *target) noexcept nogil:
        cdef Py_ssize_t index, row, column, parts, at, width = source.left.width
        cdef double *a
        cdef double *b
        cdef int side
        for side in range(self.sides):
            for index in range(self.slices):
                a = self.slice(self.side(source, side), index)
                b = self.slice(self.side(target, side), index)
                parts = self.parts(index)
                for row in range(self.side(source, side).rows):
                    for column in range(parts * self.point.ranks[index]):
                        at = row * parts * width + column
                        b[at] += self.ridge[index * width + (column >> (parts - 1))] * a[at]

    cdef int invert_grams(self, double stiffness) except -1 nogil:
        cdef Py_ssize_t index, column, width = self.point.left.width
        cdef Spectrum *gram
        cdef Spectrum *root
        cdef double *diagonal
        cdef int side
        for side in range(self.sides):
            gram = self.product(ADJOINT_A, self.side(self.point, side), self.side(self.point, side))
            root = self.new(width, width)
            for index in range(self.slices):
                for column in range(self.point.ranks[index]):
                    diagonal = self.slice(gram, index) + column * (width + 1) * self.parts(index)
                    diagonal[0] *= 1 + 1e-12
                    diagonal[0] += self.ridge[index * width + column] / stiffness + 1e-100
                orthonormaliser(
                    self.parts(index), width, self.slice(gram, index), self.slice(root, index)
                )
            self.inverse_grams[side] = self.product(ADJOINT_A, root, root)
        return 0

    cdef int precondition(self, Pair *a) except -1 nogil:
        cdef Allocation *mark = self.stack
        cdef Spectrum *own
        cdef Spectrum *scaled
        cdef Spectrum *shared
        cdef int side
        for side in range(self.sides):
            own = self.side(self.point, side)
            scaled = self.product(
                PLAIN, self.side(a, side), self.inverse_grams[self.sides - 1 - side]
            )
            shared = self.product(
                PLAIN, self.inverse_grams[side], self.product(ADJOINT_A, own, scaled)
            )
            self.multiply(PLAIN, -0.5, own, shared, 1, scaled)
            memcpy(self.side(a, side).data, scaled.data, 8 * self.size(scaled))
            release(&self.stack, mark)
        return 0

    cdef int remember_last_move(self, Pair *gradient) except -1 nogil:
        """Learn the curvature along the direction from the new gradient of the loss."""
        cdef Py_ssize_t slot = self.pairs % MEMORY
        cdef Pair *change = self.copy_pair(gradient)
        self.add(-1, self.data_gradient, change)
        self.add_ridge(self.direction, change)
        cdef double curvature = self.slope(self.direction, change)
        if not curvature > 0:
            return 0
        self.assign(1, self.direction, self.steps[slot])
        self.assign(1, change, self.changes[slot])
        self.curvatures[slot] = curvature
        self.pairs += 1
        self.precondition(change)
        self.scale = curvature / self.slope(self.changes[slot], change)
        return 0

    cdef int find_direction(self, Pair *gradient) except -1 nogil:
        cdef double[MEMORY] shares
        cdef Pair *direction = self.direction
        cdef Py_ssize_t pair, slot, oldest = max(self.pairs - MEMORY, 0)
        cdef double back
        self.assign(-1, gradient, direction)
        for pair in range(self.pairs - 1, oldest - 1, -1):
            slot = pair % MEMORY
            shares[slot] = self.slope(self.steps[slot], direction) / self.curvatures[slot]
            self.add(-shares[slot], self.changes[slot], direction)
        self.precondition(direction)
        self.assign(self.scale, direction, direction)
        for pair in range(oldest, self.pairs):
            slot = pair % MEMORY
            back = self.slope(self.changes[slot], direction) / self.curvatures[slot]
            self.add(shares[slot] - back, self.steps[slot], direction)
        return 0

    cdef double advance(self, Pair *gradient, double stiffness) except? -1 nogil:
        """Move, given G R and G^H L here, which are overwritten. Returns the slope on the move.

        stiffness is the loss's curvature, against which the ridge is weighed.
        """
        cdef Py_ssize_t slot = self.pairs % MEMORY
        if self.has_moved and self.steps[slot] == NULL:
            self.changes[slot] = self.copy_pair(gradient)
            self.steps[slot] = self.copy_pair(gradient)
        cdef Allocation *mark = self.stack
        self.invert_grams(stiffness)
        if self.has_moved:
            self.remember_last_move(gradient)
        self.assign(1, gradient, self.data_gradient)
        self.add_ridge(self.point, gradient)
        self.find_direction(gradient)
        self.add(1, self.direction, self.point)
        self.has_moved = True
        release(&self.stack, mark)
        return self.slope(gradient, self.direction)

    cdef void rescale_move(self, double share) noexcept nogil:
        """Keep only this share of the last move."""
        self.add(share - 1, self.direction, self.point)
        self.assign(share, self.direction, self.direction)
